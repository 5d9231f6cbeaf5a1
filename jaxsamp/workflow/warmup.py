"""Warm-up of a Hamiltonian jump within a funnel map. The fitting is done on the host, between runs of one program."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxsamp.jumps.hamiltonian import Hamiltonian
from jaxsamp.jumps.integrators import default_breadth
from jaxsamp.jumps.metric import Metric, default_rank, fit_metric
from jaxsamp.mcmc.metropolis import GradientState
from jaxsamp.run.progress import Progress
from jaxsamp.workflow.chains import Steps, join, mapped_kernel, take_steps
from jaxsamp.workflow.funnel import FunnelMap
from jaxsamp.workflow.funnel_fit import fit_funnel
from jaxsamp.workflow.interweaving import Interweaving
from jaxsamp.workflow.target import Target

NUM_CHAINS = 8  # R-hat needs 100 effective draws of each, so more would only lengthen the run.
# In calls. Short windows follow the chains to the mass for as long as they climb, and longer ones measure it.
_TRANSIT_WINDOW, _MAX_TRANSIT_WINDOWS, _WINDOWS = 2, 30, (3, 4, 7, 12)
_SETTLING_CALLS = 5
STEPS_PER_CALL = 10
_MAX_TRANSIT_STEPS, _MAX_STEPS = 24, 128
_TARGET_RATE = 0.9
# A map earns its keep in a neck, which the draws may not show. So it wins a close call only if a search fell into one.
_ADVANTAGE = 3.0
_ROUGH = 20.0  # An energy error that all but never happens where the step size suits the target.


class Tuning(NamedTuple):
    """`width` is the widest sd under the metric, and `roughness` the share of trajectories that met a stiff part."""

    funnel: FunnelMap
    metric: Metric
    step_size: float
    width: float
    roughness: float
    is_in_transit: bool
    advantage: float

    def jump(self, redraws: float = 0.0) -> Interweaving:
        # A quarter turn of the widest direction forgets the start.
        num_steps = np.clip(
            np.pi / 2 * self.width / self.step_size,
            2,
            _MAX_TRANSIT_STEPS if self.is_in_transit else _MAX_STEPS,
        )
        breadth = 1.0 if self.is_in_transit else default_breadth(len(self.metric.scales))
        refinement = np.clip(3 * self.roughness**0.5, 0.05, 1 / 3)
        jump = Hamiltonian(self.step_size, num_steps, adapt=False).replace(
            metric=self.metric, refinement=refinement, breadth=breadth
        )
        return Interweaving(jump, self.funnel, redraws)


def _next_step_size(step_size: float, paths: Any, boldness: float) -> float:
    """On a Gaussian, Φ⁻¹(1 − rate / 2) grows as the square of the step size (Beskos and others, 2013)."""
    errors = paths.energy_error[(paths.split == 1) & ~paths.is_blocked]
    if not len(errors) or paths.is_blocked.mean() > 0.5:
        return step_size / 2
    rate = np.clip(np.exp(-np.maximum(errors, 0)).mean(), 1e-12, 0.99)
    return step_size * np.minimum(ndtri(_TARGET_RATE / 2) / ndtri(rate / 2), 4) ** (boldness / 2)


def _lifted(target: Target, tuning: Tuning, states: GradientState) -> GradientState:
    y, values, gradients = tuning.funnel.lift(states)
    return GradientState(
        y.astype(target.dtype), values.astype(target.value_dtype), gradients.astype(target.dtype)
    )


def _run(
    rng: np.random.Generator, target: Target, tuning: Tuning, states: Any, num_calls: int, bar: Progress
) -> tuple[Tuning, Steps]:
    """One window, in which only the step size moves, less and less."""
    parts, states = [], _lifted(target, tuning, states)
    for call in range(num_calls):
        kernel = mapped_kernel(target, tuning.jump(), tuning.funnel)
        parts.append(steps := take_steps(rng, kernel, states, STEPS_PER_CALL))
        step_size = _next_step_size(tuning.step_size, steps.details, 2 / (2 + call))
        tuning, states = tuning._replace(step_size=min(step_size, tuning.width)), steps.last
        bar.advance(STEPS_PER_CALL)
    paths = join(parts[num_calls // 2 :]).details
    roughness = (paths.energy_error[paths.split == 1] > _ROUGH).sum() / paths.split.size
    steps = join(parts)
    return tuning._replace(roughness=(tuning.roughness + 2 * roughness) / 3), steps._replace(
        states=tuning.funnel.lower(steps.states)
    )


def _refit(rng: np.random.Generator, target: Target, tuning: Tuning, steps: Steps, reach: float) -> Tuning:
    """The map and the metric under which the draws are nearest to a standard normal, in Fisher divergence."""
    draws = jax.tree.map(lambda leaf: np.asarray(leaf, float).reshape(-1, *leaf.shape[2:]), steps.states)
    learnt = fit_funnel(rng, target, draws.position, draws.gradient)
    best, least = tuning, np.inf
    for funnel in [learnt] + [FunnelMap.identity(target.dimension)] * (not learnt.is_identity):
        y, _, slopes = funnel.lift(draws)
        if not np.isfinite(slopes + y).all():
            continue
        metric, _, width = fit_metric(y, slopes, tuning.metric, reach=reach)
        misfit = metric.whiten((y - y.mean(0)).T) + metric.whiten_momentum((slopes - slopes.mean(0)).T)
        if (divergence := np.mean(misfit**2)) < least / tuning.advantage:
            best, least = tuning._replace(funnel=funnel, metric=metric, width=max(1, width)), divergence
    return best


def _without_stragglers(rng: np.random.Generator, steps: Steps) -> Any:
    """The last states, with chains that could not move replaced by copies of others."""
    rates = steps.acceptance_rate.mean(0)
    is_free = rates >= rates.max() / 8
    chosen = np.where(is_free, np.arange(len(rates)), rng.choice(np.flatnonzero(is_free), len(rates)))
    return jax.tree.map(lambda leaf: leaf[chosen], steps.last)


def warm_up(
    rng: np.random.Generator,
    target: Target,
    starts: np.ndarray,
    basis: np.ndarray | None,
    has_neck: bool,
    bar: Progress,
) -> tuple[Tuning, GradientState]:
    """The tuning, and the chains' states. `basis` is the target's shape at the starts, if that is known."""
    values, gradients = target.gradients(starts)
    states = GradientState(starts, values, gradients)
    scales = (
        1 / np.sqrt(np.abs(gradients).mean(0) + 1 / target.units**2)
        if basis is None
        else 1 / np.linalg.norm(np.linalg.inv(basis), axis=0)
    )
    metric = Metric.diagonal(scales, default_rank(target.dimension))
    first_step = 0.5 * target.dimension**-0.25
    tuning = Tuning(
        FunnelMap.identity(target.dimension),
        metric,
        first_step / 2,
        1.0,
        0.0,
        True,
        _ADVANTAGE ** (1 if has_neck else -0.5),
    )

    height = values.mean()
    for _ in range(_MAX_TRANSIT_WINDOWS):
        tuning, steps = _run(rng, target, tuning, states, _TRANSIT_WINDOW, bar)
        if steps.acceptance_rate.mean() < 0.2:
            states = steps.last
            continue
        tuning, states = _refit(rng, target, tuning, steps, 10.0), _without_stragglers(rng, steps)
        tuning = tuning._replace(step_size=max(tuning.step_size, first_step / 2))
        heights = steps.states.logdensity
        height, gain = heights.mean(), heights.mean() - height
        if abs(gain) < heights.std(1).min() and _ > 0:
            break
    tuning = tuning._replace(is_in_transit=False)
    for num_calls in _WINDOWS:
        tuning, steps = _run(rng, target, tuning, states, num_calls, bar)
        tuning, states = _refit(rng, target, tuning, steps, 2.0), steps.last
    tuning, steps = _run(rng, target, tuning, states, _SETTLING_CALLS, bar)
    return tuning, _lifted(target, tuning, steps.last)
