"""Learning the funnel map from gradients, by two small regressions for each coordinate.

Given the tops t, the mean curvature −∂²/∂xᵢ² is E[gᵢ² | t] = 1 / sᵢ², and xᵢ + sᵢ² gᵢ estimates the conditional mean.
In a normal hierarchy both hold at every single point, without noise. So they can be learnt from chains that have not
mixed, and from points deeper in the neck than any chain has been.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsamp.mcmc.metropolis import GradientState
from jaxsamp.workflow.funnel import DEEPEST, MAX_TOPS, FunnelMap
from jaxsamp.workflow.target import Target

_NUM_DRAWS, _NUM_PUSHED = 160, 96
_MAX_SCALES, _NEWTON_STEPS = 6, 3
# A scale is a top if the other coordinates hold this much Fisher information on it, in units of its own variance.
# It is low, since a funnel that is mild where the chains are may still have a long neck.
_LEAST_INFORMATION = 0.05
_LEAST_SWAY = 0.1  # The sd of a log precision below which a coordinate is left as it is.
_LEAST_PULL = 0.5  # A location is a top if one sd of it moves three children by this many of theirs.
_MAX_FALL = 20  # In nats. A pushed point that loses more has left the mass, or the map is wrong there.


class _Probes(NamedTuple):
    """Points, their gradients, and a guess at the conditional sd of each coordinate there."""

    x: np.ndarray
    gradients: np.ndarray
    widths: np.ndarray


def _pushed(
    rng: np.random.Generator, target: Target, draws: GradientState, funnel: FunnelMap
) -> tuple[np.ndarray, np.ndarray]:
    """Copies of the draws that `funnel` has carried down a neck, and their gradients, if they stayed in the mass."""
    y, count = funnel.inverse(draws.position), len(draws.position)
    floor = draws.logdensity + funnel.forward(y)[1] - _MAX_FALL
    forces = draws.gradient * funnel.conditional(y)[0] ** -0.5
    slots = rng.choice(np.flatnonzero(funnel.steepest), count)
    y[range(count), funnel.tops[slots]] += (
        DEEPEST * rng.random(count) ** 2 * funnel.spreads[slots] / funnel.steepest[slots]
    )
    (x, log_jacobians), widths = funnel.forward(y), funnel.conditional(y)[0] ** -0.5
    values, gradients = target.gradients(x := target.rounded(x))
    # Where the map's mean is off, Newton's method takes each child to where it is pulled as hard as before.
    for _ in range(_NEWTON_STEPS):
        moved = target.rounded(x + (funnel.data_precision > 0) * widths * (gradients * widths - forces))
        new_values, new_gradients = target.gradients(moved)
        is_better = (new_values > values) & (values + log_jacobians < floor)
        values[is_better], x[is_better], gradients[is_better] = (
            a[is_better] for a in (new_values, moved, new_gradients)
        )
    is_kept = values + log_jacobians > floor
    return x[is_kept], gradients[is_kept]


def _probes(rng: np.random.Generator, target: Target, draws: GradientState, previous: FunnelMap) -> _Probes:
    chosen = rng.permutation(len(draws.position))[:_NUM_DRAWS]
    x, _, gradients = draws = GradientState(*(leaf[chosen] for leaf in draws))
    if not previous.is_identity:
        deeper = _pushed(rng, target, GradientState(*(leaf[:_NUM_PUSHED] for leaf in draws)), previous)
        x, gradients = np.vstack([x, deeper[0]]), np.vstack([gradients, deeper[1]])
    widths = previous.conditional(x)[0] ** -0.5
    return _Probes(x, gradients, widths / np.sqrt(np.mean((gradients * widths) ** 2, axis=0)))


def _curvatures(rng: np.random.Generator, target: Target, probes: _Probes, held: list[int]) -> np.ndarray:
    """By moving all coordinates but those `held` at once, with random signs, so that the cross terms average to 0."""
    x, gradients, widths = probes
    shifts = rng.choice([-0.5, 0.5], x.shape) * widths * ~np.isin(np.arange(x.shape[1]), held)
    moved = target.rounded(x + shifts)
    estimates = np.nan_to_num((gradients - target.gradients(moved)[1]) / (moved - x), posinf=0, neginf=0)
    return np.maximum(
        estimates, 0.1 * np.minimum(widths**-2, np.quantile(np.abs(estimates), 0.1, axis=0)) + 1e-100
    )


def _solve(design: np.ndarray, responses: np.ndarray, damping: Any) -> np.ndarray:
    """A least-squares fit for each coordinate, from (coordinate, point, feature) and (coordinate, point)."""
    gram = design.mT @ design
    gram += np.eye(gram.shape[-1]) * (damping * np.diagonal(gram, 0, 1, 2)[..., None] + 1e-9)
    return np.linalg.solve(gram, design.mT @ responses[..., None])[..., 0]


def _with_constant(t: np.ndarray) -> np.ndarray:
    return np.column_stack([t, np.ones(len(t))])


def _scale_tops(z: np.ndarray, log_curvatures: np.ndarray) -> list[int]:
    """Greedily, the standardised coordinates `z` that explain most of the others' log curvatures."""
    tops: list[int] = []
    while len(tops) < min(_MAX_SCALES, z.shape[1] - 1):
        basis = np.linalg.qr(_with_constant(z[:, tops]))[0]
        candidates, unexplained = (part - basis @ (basis.T @ part) for part in (z, log_curvatures))
        # A top is not itself mapped, so it loses what the earlier ones could have done for it.
        loss = log_curvatures.var(0) - unexplained.var(0)
        unexplained[:, tops] = 0
        slopes = candidates.T @ unexplained / len(z) / np.maximum(candidates.std(0), 0.1 * z.std(0))[:, None]
        # Chance alone gives each squared slope this much, and their sum an sd of √2 times its norm.
        noise = unexplained.var(0) / len(z)
        information = ((slopes**2 - noise).sum(1) - (np.diag(slopes) ** 2 - noise) - loss) / 2
        if not information.max() > _LEAST_INFORMATION + 3 * np.linalg.norm(noise):
            break
        tops.append(int(information.argmax()))
    return tops


def _fit_precisions(design: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(design · c) + k for each column of `curvatures`, by Fisher scoring of a gamma regression."""
    responses, slopes = curvatures.T, np.linalg.lstsq(design, np.log(curvatures))[0].T
    log_k = (slopes @ design.T).min(1) - 1
    for _ in range(12):
        prior = np.exp(slopes @ design.T)
        precision = prior + np.exp(log_k)[:, None]
        share, errors = (prior / precision)[..., None], np.minimum(responses / precision - 1, 5)
        # The noisier a coordinate's curvatures, the more cautious its steps.
        damping = 1e-5 + 0.02 * np.minimum(errors.var(1), 1)[:, None, None]
        step = _solve(np.concatenate([share * design, 1 - share], axis=2), errors, damping)
        step /= np.maximum(1, np.abs(step).max(1, keepdims=True))
        slopes, log_k = slopes + step[:, :-1], log_k + step[:, -1]
    return slopes.T, np.exp(log_k)


def _location_tops(target: Target, probes: _Probes, trends: np.ndarray, scales: list[int]) -> list[int]:
    """The coordinates that pull many others along, by the Hessian at the narrowest probe, where the priors decide.

    `trends` is the part of each log precision that the `scales` explain.
    """
    x, gradient, widths = (part[trends.sum(1).argmax()] for part in probes)
    moved = target.rounded(x + np.diag(widths / 2))
    hessian = (gradient - target.gradients(moved)[1]) / np.diag(moved - x)[:, None]
    pulls = (
        np.abs(hessian)
        * probes.x.std(0)[:, None]
        / np.sqrt(np.abs(np.diag(hessian)))
        * (trends.std(0) > _LEAST_SWAY)
    )
    pulls = np.nan_to_num(pulls, posinf=0) * (1 - np.eye(len(x)))
    pulls[scales], tops = 0, []
    while len(scales) + len(tops) < MAX_TOPS and (counts := (pulls > _LEAST_PULL).sum(1)).max() >= 3:
        tops.append(top := int((counts + 1 - 1 / (1 + pulls.sum(1))).argmax()))
        pulls[top], pulls[:, top] = 0, 0
    return tops


def _fit_means(t: np.ndarray, means: np.ndarray, precision: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The coefficients of (share t, share, 1) in each column of `means`, weighted by its precision."""
    root = np.sqrt(precision).T[..., None]
    # A last feature, the sd itself, takes up a constant in y, which the map need not know.
    design = np.concatenate([root * share.T[..., None] * _with_constant(t), root, root / root], axis=2)
    return _solve(design, root[..., 0] * means.T, 1e-10).T[:-1]


def fit_funnel(
    rng: np.random.Generator, target: Target, draws: GradientState, previous: FunnelMap
) -> FunnelMap:
    """The map that suits `draws`, and the necks that the `previous` map can follow from them."""
    probes = x, gradients, _ = _probes(rng, target, draws, previous)
    funnel, centres, spreads = (
        FunnelMap.identity(target.dimension),
        draws.position.mean(0),
        draws.position.std(0),
    )
    z = (x - centres) / spreads
    if not np.isfinite(z / probes.widths).all():
        return funnel
    rough = np.log(_curvatures(rng, target, probes, []))
    if not (scales := _scale_tops(z, rough)):
        return funnel
    design = _with_constant(z[:, scales])
    tops = scales + _location_tops(target, probes, design @ np.linalg.lstsq(design, rough)[0], scales)
    slopes, k = _fit_precisions(design, _curvatures(rng, target, probes, tops))
    prior = np.exp(design @ slopes)
    is_child = np.log(prior + k).std(0) > _LEAST_SWAY
    is_child[tops] = False

    own, used, precision = np.flatnonzero(is_child), np.arange(len(tops)), (prior + k)[:, is_child]
    means = x[:, own] - centres[own] + gradients[:, own] / precision
    coefficients = _fit_means(z[:, tops], means, precision, prior[:, own] / precision)
    funnel.tops[used], funnel.centres[used], funnel.spreads[used] = tops, centres[tops], spreads[tops]
    funnel.log_prior_precision[np.ix_([*used[: len(scales)], -1], own)] = slopes[:, own]
    funnel.prior_mean[np.ix_([*used, -1], own)] = coefficients[:-1]
    funnel.data_precision[own], funnel.data_mean[own] = k[own], centres[own] + coefficients[-1]
    return funnel
