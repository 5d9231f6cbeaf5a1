"""Looking for the ways in which a proposal can fail: missed support, or tails that are too light.

A proposal's own draws cannot show either, since both lie where it does not go. So the target and the proposal
are also compared at probes. The two densities run in JAX, and the search around them in NumPy.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import random, tracing
from jaxsamp.core.checks import check_count, check_key
from jaxsamp.core.status import Status
from jaxsamp.core.tree import LogDensity, PyTree, as_function, is_float, is_traced, unravel
from jaxsamp.importance.weights import log_densities, pareto_limit, raise_for, weigh
from jaxsamp.proposals.base import as_proposal, draw_like

Densities: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_RADII = 2.0 ** np.arange(-4, 21)
_CHUNK = 4096  # probes per call, so that one compilation serves them all
_LIGHTER = 1.05  # how much faster than the target the proposal must decay to count as lighter
_UNDERFLOW = -80.0  # a log density that falls this far and then reads -inf has merely underflowed

_log_densities = tracing.jit(log_densities)


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check_proposal` found. It prints as advice.

    Attributes:
        ok: nothing was found: support and tails are covered, and the sampled weights are well behaved.
        covers_support: no probe had a positive target density and a zero proposal density.
        covers_tails: along no ray did the proposal decay faster than the target.
        ess, pareto_k: of the sampled weights.
        advice: one paragraph for each finding.
    """

    ok: bool
    covers_support: bool
    covers_tails: bool
    ess: float
    pareto_k: float
    advice: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n".join(self.advice)

    def __bool__(self) -> bool:
        return self.ok


def _densities(logdensity: LogDensity, proposal: Any, like: PyTree) -> Densities:
    """log π and log q as a function of NumPy rows, under any leading axes."""

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = points.reshape(-1, points.shape[-1])
        chunks = np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK, rows.shape[1]))
        values = np.concatenate([_log_densities(logdensity, proposal, unravel(c, like)) for c in chunks], 1)
        log_p, log_q = values[:, : len(rows)].astype(np.float64).reshape(2, *points.shape[:-1])
        return log_p, log_q

    return evaluate


def _confine(draws: np.ndarray, anchor: np.ndarray, is_integer: np.ndarray, densities: Densities) -> Any:
    """A function that rounds the integer coordinates of probes, and keeps those that index a table inside it.

    JAX clamps an index that is out of range, which would pass for mass at every integer.
    """
    low, high = np.where(is_integer, -(2.0**30), -np.inf), np.where(is_integer, 2.0**30, np.inf)
    for j in np.flatnonzero(is_integer):
        line = np.tile(anchor, (1024, 1))
        line[:, j] = draws[:, j].max() + np.arange(len(line))
        line[-1, j] = high[j]  # a flat stretch of a real support ends before here
        log_p = densities(line)[0]
        if np.isfinite(log_p[-1]) and log_p[-1] == log_p[-2]:
            low[j] = min(0, draws[:, j].min())
            high[j] = line[np.flatnonzero(log_p != log_p[-1]).max(initial=-1) + 1, j]
    return lambda points: np.clip(np.where(is_integer, np.round(points), points), low, high)


def _directions(offsets: np.ndarray, spread: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Both ways along some draws, the heaviest ones, the axes, and where the weights stretch the draws."""
    z = offsets / spread
    found = [z[:32], z[np.argsort(log_weights)[-32:]], np.eye(len(spread))]
    if 1 < len(spread) <= 500 and np.isfinite(log_weights.max()):
        tamed = z / np.maximum(1, np.abs(z).max(1, keepdims=True) / 10)
        values, vectors = np.linalg.eigh(tamed.T @ tamed / len(z))
        root = vectors * np.sqrt(np.maximum(values, 1e-12))
        white, weights = tamed @ np.linalg.inv(root).T, np.exp(log_weights - log_weights.max())
        found += [root.T, (root @ np.linalg.eigh((white.T * weights) @ white)[1]).T]
    rays = np.concatenate(found)
    rays = rays[np.abs(rays).max(1) > 0]
    rays = rays / np.abs(rays).max(1, keepdims=True) * spread
    return np.concatenate([rays, -rays])


def _last_inside(
    anchor: np.ndarray, outside: np.ndarray, confine: Any, densities: Densities, num_halvings: int
) -> np.ndarray:
    """The edge of the proposal's support, between `anchor` and each of the points `outside`."""
    inside = np.tile(anchor, (len(outside), 1))
    for _ in range(num_halvings):
        middle = confine((inside + outside) / 2)
        is_inside = (densities(middle)[1] > -np.inf)[:, None]
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return inside


def _towards_edges(
    anchor: np.ndarray, steps: np.ndarray, eps: float, densities: Densities
) -> tuple[np.ndarray, np.ndarray]:
    """Rays that close in on where the proposal's support ends along `steps`, and their log distances to it."""
    outside = anchor + steps * _RADII[-1]
    outside = outside[densities(outside)[1] == -np.inf] if len(steps) else outside
    edges = _last_inside(anchor, outside, lambda points: points, densities, 48) if len(outside) else outside
    # They stop where rounding would blur the distance. Zero has rays of its own, which go much closer.
    nearest = 64 * eps * np.abs(edges * (edges != anchor)).max(1) / np.abs(edges - anchor).max(1)
    is_clear = (nearest < 1e-2) & (nearest > eps)
    log_distance = np.log(np.maximum(nearest[is_clear, None], 1e-6)) * np.linspace(0, 1, len(_RADII))
    edges = edges[is_clear, None]
    return edges + (anchor - edges) * np.exp(log_distance)[..., None], log_distance


def _lighter(log_p: np.ndarray, log_q: np.ndarray, log_volume: np.ndarray) -> np.ndarray:
    """For each ray, the last probe at which the proposal decays faster than the target, or -1.

    The comparison is over the last eightfold change in distance at which both densities are finite.
    """
    is_finite = np.isfinite(log_p) & np.isfinite(log_q)
    rays, last = np.arange(len(log_p)), log_p.shape[1] - 1 - np.argmax(is_finite[:, ::-1], axis=1)
    first, beyond = np.maximum(last - 3, 0), np.minimum(last + 1, log_p.shape[1] - 1)
    fall = lambda values: values[rays, first] - values[rays, last]
    # A ray that runs out of the target's support, rather than out of precision, has no tail.
    has_ended = ~np.isfinite(log_p[rays, beyond]) & (log_p[rays, last] - np.nanmax(log_p, 1) > _UNDERFLOW / 4)
    has_ended |= ~np.isfinite(log_q[rays, beyond]) & (
        log_q[rays, last] - np.nanmax(log_q, 1) > _UNDERFLOW / 4
    )
    excess = fall(log_q) - fall(log_p)
    is_lighter = (excess > 0.1) & (excess > (_LIGHTER - 1) * (fall(log_p) + fall(log_volume)))
    return np.where(is_lighter & is_finite[rays, first] & is_finite[rays, last] & ~has_ended, last, -1)


def _probe(
    rng: np.random.Generator, draws: np.ndarray, log_weights: np.ndarray, like: PyTree, densities: Densities
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A point that the proposal misses, and a point in a lighter tail; None where none was found."""
    is_integer = np.concatenate([np.full(leaf.size, not is_float(leaf)) for leaf in jax.tree.leaves(like)])
    low, centre, high = np.quantile(draws[:_CHUNK], [0.1, 0.5, 0.9], axis=0, method="nearest")
    spread = np.where(high > low, (high - low) / 2, 1)
    live = draws[log_weights > -np.inf] if (log_weights > -np.inf).any() else draws
    anchor = live[np.argmin(np.abs((live - centre) / spread).sum(1))]
    confine = _confine(draws, anchor, is_integer, densities)

    # Rays run outwards, and also towards zero in each coordinate and towards other ends of the support.
    directions = _directions(draws - anchor, spread, log_weights)
    outward = anchor + directions[:, None] * _RADII[:, None]
    axes = np.eye(len(anchor))[~is_integer & ((draws >= 0).all(0) | (draws <= 0).all(0))]
    inward = anchor * (_RADII[0] / _RADII[:, None]) ** axes[:, None]
    steps = np.diag(spread)[~is_integer]
    eps = max((float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(like) if is_float(x)), default=0.0)
    edgeward, log_distance = _towards_edges(anchor, np.concatenate([steps, -steps]), eps, densities)
    rays = confine(np.concatenate([outward, inward, edgeward]))
    log_volume = np.repeat([1, -1], [len(outward), len(inward)])[:, None] * np.log(_RADII)
    log_volume = np.concatenate([log_volume, log_distance])
    log_p, log_q = densities(rays)
    ends = _lighter(log_p, log_q, log_volume)
    light = next((ray[end] for ray, end in zip(rays, ends, strict=True) if end >= 0), None)

    # Scattered probes: draws pushed in or out by all sorts of factors, in every coordinate or in one.
    base = draws[rng.integers(len(draws), size=4 * _CHUNK)]
    factors = rng.choice([-1, 1], (len(base), 1)) * 2 ** (2 * rng.standard_t(3, (len(base), 1)))
    is_moved = (np.arange(len(anchor)) == rng.integers(len(anchor), size=factors.shape)) | (
        rng.random(factors.shape) < 0.5
    )
    pushed = centre + np.clip(factors, -1e6, 1e6) * (
        base - centre + 0.5 * is_integer * rng.normal(size=base.shape)
    )
    points = np.concatenate([confine(np.where(is_moved, pushed, base)), rays.reshape(-1, len(anchor))])
    log_p, log_q = densities(points)
    is_missed = (log_p > -np.inf) & (log_q == -np.inf)
    missed = points[is_missed][np.argsort(-log_p[is_missed])[:_CHUNK]]
    return _first_true_miss(missed, anchor, confine, densities), light


def _first_true_miss(missed: np.ndarray, anchor: np.ndarray, confine: Any, densities: Densities) -> Any:
    """The first of the points at which log q is -inf because the support has ended, and not by underflow."""
    if not len(missed):
        return None
    inside = _last_inside(anchor, missed, confine, densities, 30)
    log_p, log_q = densities(np.concatenate([anchor[None], inside]))
    # Where both densities have faded to nothing, the edge is one of precision.
    has_faded = (log_q[1:] - log_q[0] < _UNDERFLOW / 8) & (log_p[1:] - log_p[0] < _UNDERFLOW / 8)
    return next(iter(missed[~has_faded]), None)


@tracing.entry_point
def check_proposal(key: Array, logdensity: LogDensity, proposal: Any, *, num_draws: int = 20_000) -> Report:
    """Look for reasons why importance sampling from `proposal` would fail. The report prints as advice.

    It weighs `num_draws` draws, and then probes where the proposal seldom or never goes: along rays out to a
    million times its spread, towards zero, and at scattered points. `covers_support` is false if the target
    has mass where the proposal has none. `covers_tails` is false if along some ray the proposal's log density
    falls over 5% faster than the target's. `ok` also needs a small Pareto k̂.

    A pass is evidence and not proof: a distant, narrow mode can hide from every probe. It runs eagerly only.

    >>> cauchy = lambda x: -jnp.log1p(x**2)
    >>> report = js.check_proposal(jax.random.key(0), cauchy, js.proposals.Normal(0.0, 3.0))
    >>> report.ok, report.covers_support, report.covers_tails
    (False, True, False)
    """
    check_key(key)
    logdensity, proposal = as_function(logdensity, "logdensity"), as_proposal(proposal)
    num_draws = check_count(num_draws, "num_draws", 100)
    weighted, num_nan = weigh(key, logdensity, proposal, num_draws)
    if is_traced(weighted):
        raise TypeError("check_proposal returns advice in words, so call it outside jit and vmap.")
    status = Status(int(weighted.status))
    if status != Status.NO_WEIGHT:
        raise_for(status)

    like = draw_like(proposal)
    columns = [
        np.asarray(leaf, np.float64).reshape(num_draws, -1) for leaf in jax.tree.leaves(weighted.position)
    ]
    rng = random.generator(key)
    log_weights = np.asarray(weighted.log_weights, np.float64)
    with np.errstate(all="ignore"):
        missed, light = _probe(
            rng, np.hstack(columns), log_weights, like, _densities(logdensity, proposal, like)
        )

    show = lambda point: jax.tree.map(
        lambda x: np.array2string(x, precision=4, threshold=8), unravel(point, like)
    )
    ess, k = float(weighted.ess), float(weighted.pareto_k)
    advice = []
    if missed is not None:
        advice.append(
            f"The proposal misses part of the target's support, such as {show(missed)}, so estimates are "
            "biased. Use a proposal that reaches there, or js.proposals.defensive with a wide part that "
            "does. If the target should be zero there, return -jnp.inf."
        )
    if light is not None:
        advice.append(
            f"The proposal has lighter tails than the target, towards {show(light)}, so the weights are "
            "unbounded and their variance may be infinite. Use a wider or heavier-tailed proposal such as "
            "StudentT, or js.proposals.defensive."
        )
    if status == Status.NO_WEIGHT:
        advice.append(status.message)
    elif k > pareto_limit(num_draws):
        advice.append(
            "The sampled weights are heavy-tailed. Move the proposal nearer the target with js.tune."
        )
    ok = not advice
    if ok:
        advice.append("No fault was found in the support or the tails. That is evidence, not proof.")
    if int(num_nan):
        advice.append(
            f"logdensity was NaN at {int(num_nan)} draws, which were taken to be outside the support."
        )
    advice.append(f"ESS {ess:.0f} of {num_draws} draws, Pareto k̂ {k:.2f}.")
    return Report(ok, missed is None and status != Status.NO_WEIGHT, light is None, ess, k, tuple(advice))
