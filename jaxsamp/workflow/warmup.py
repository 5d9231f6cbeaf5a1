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
from jaxsamp.workflow.explore import Survey
from jaxsamp.workflow.funnel import FunnelMap
from jaxsamp.workflow.funnel_fit import fit_funnel
from jaxsamp.workflow.interweaving import Interweaving
from jaxsamp.workflow.target import Target

NUM_CHAINS = 8  # R-hat needs 100 effective draws of each, so more would only lengthen the run.
# In batches of steps. Short windows follow the chains to the mass for as long as they climb, longer ones measure it,
# and the last leaves the metric as it is.
_BATCH, _TRANSIT_WINDOW, _MAX_TRANSIT_WINDOWS, _WINDOWS, _LAST_WINDOW = 10, 2, 30, (3, 4, 7, 12), 5
_MAX_TRANSIT_STEPS, _MAX_STEPS = 24, 128  # Of a trajectory. Far from the mass, long ones are wasted.
_TRANSIT_REACH, _REACH = 10.0, 2.0  # How much wider than the draws the metric may be; see `fit_metric`.
_TARGET_RATE = 0.9  # As `js.sample` tunes the same jump.
_LEAST_RATE = 0.2  # A window in which the chains moved less than this has no shape to learn from.
# A map earns its keep in a neck, which the draws may not show. So it wins a close call only if a search fell into one.
_ADVANTAGE = {True: 3.0, False: 0.6}
_ROUGH = 20.0  # An energy error that all but never happens where the step size suits the target.


class Tuning(NamedTuple):
    """`width` is the widest sd under the metric, and `roughness` the share of trajectories that met a stiff part."""

    funnel: FunnelMap
    metric: Metric
    step_size: float
    width: float = 1.0
    roughness: float = 0.0
    is_in_transit: bool = True

    def jump(self, redraws: float = 0.0) -> Interweaving:
        length = np.pi / 2 * self.width  # A quarter turn of the widest direction forgets the start.
        num_steps = np.clip(
            length / self.step_size, 2, _MAX_TRANSIT_STEPS if self.is_in_transit else _MAX_STEPS
        )
        jump = Hamiltonian(self.step_size, num_steps, adapt=False).replace(
            metric=self.metric,
            refinement=np.clip(3 * self.roughness**0.5, 0.05, 1 / 3),
            breadth=1.0 if self.is_in_transit else default_breadth(len(self.metric.scales)),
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
    rng: np.random.Generator, target: Target, tuning: Tuning, states: Any, num_batches: int, bar: Progress
) -> tuple[Tuning, Steps]:
    """One window, in which only the step size moves, less and less."""
    parts, states = [], _lifted(target, tuning, states)
    for batch in range(num_batches):
        kernel = mapped_kernel(target, tuning.jump(), tuning.funnel)
        parts.append(steps := take_steps(rng, kernel, states, _BATCH))
        step_size = _next_step_size(tuning.step_size, steps.details, 2 / (2 + batch))
        tuning, states = tuning._replace(step_size=min(step_size, tuning.width)), steps.last
        bar.advance(_BATCH)
    paths = join(parts[num_batches // 2 :]).details
    roughness = (paths.energy_error[paths.split == 1] > _ROUGH).sum() / paths.split.size
    tuning, steps = tuning._replace(roughness=(tuning.roughness + 2 * roughness) / 3), join(parts)
    return tuning, steps._replace(states=tuning.funnel.lower(steps.states))


def _refit(rng: np.random.Generator, target: Target, tuning: Tuning, steps: Steps, has_neck: bool) -> Tuning:
    """The map and the metric under which the draws are nearest to a standard normal, in Fisher divergence."""
    draws = jax.tree.map(lambda leaf: np.asarray(leaf, float).reshape(-1, *leaf.shape[2:]), steps.states)
    learnt = fit_funnel(rng, target, draws.position, draws.gradient)
    best, least = tuning, np.inf
    for funnel in [learnt] + [FunnelMap.identity(target.dimension)] * (not learnt.is_identity):
        y, _, slopes = funnel.lift(draws)
        if not np.isfinite(slopes + y).all():
            continue
        metric, _, width = fit_metric(
            y, slopes, tuning.metric, reach=_TRANSIT_REACH if tuning.is_in_transit else _REACH
        )
        misfit = metric.whiten((y - y.mean(0)).T) + metric.whiten_momentum((slopes - slopes.mean(0)).T)
        if (divergence := np.mean(misfit**2)) < least / _ADVANTAGE[has_neck]:
            best, least = tuning._replace(funnel=funnel, metric=metric, width=max(1, width)), divergence
    return best


def _without_stragglers(rng: np.random.Generator, steps: Steps) -> Any:
    """The last states, with chains that could not move replaced by copies of others."""
    rates = steps.acceptance_rate.mean(0)
    is_free = rates >= rates.max() / 8
    chosen = np.where(is_free, np.arange(len(rates)), rng.choice(np.flatnonzero(is_free), len(rates)))
    return jax.tree.map(lambda leaf: leaf[chosen], steps.last)


def warm_up(
    rng: np.random.Generator, target: Target, survey: Survey, starts: np.ndarray, whitener: Any, bar: Progress
) -> tuple[Tuning, GradientState]:
    """The tuning, and the chains' states. `whitener` is the inverse of the target's basis there, or None."""
    states = GradientState(starts, *target.gradients(starts))
    guess = np.abs(states.gradient).mean(0) + target.units**-2.0
    precisions = guess if whitener is None else np.square(whitener).sum(0)
    metric = Metric.diagonal(precisions**-0.5, default_rank(target.dimension))
    least_step = 0.25 * target.dimension**-0.25  # Under a fitted metric, a Gaussian takes twice this.
    tuning, height = Tuning(FunnelMap.identity(target.dimension), metric, least_step), -np.inf

    for _ in range(_MAX_TRANSIT_WINDOWS):
        tuning, steps = _run(rng, target, tuning, states, _TRANSIT_WINDOW, bar)
        states, heights = steps.last, steps.states.logdensity
        if steps.acceptance_rate.mean() > _LEAST_RATE:
            tuning = _refit(rng, target, tuning, steps, survey.has_neck)
            tuning = tuning._replace(step_size=max(tuning.step_size, least_step))
            if len(survey.modes) < 2:  # Otherwise a slow chain may be all that holds a mode.
                states = _without_stragglers(rng, steps)
            if abs(heights.mean() - height) < heights.std(1).min():
                break
            height = heights.mean()
    tuning = tuning._replace(is_in_transit=False)
    for num_batches in _WINDOWS:
        tuning, steps = _run(rng, target, tuning, states, num_batches, bar)
        tuning, states = _refit(rng, target, tuning, steps, survey.has_neck), steps.last
    tuning, steps = _run(rng, target, tuning, states, _LAST_WINDOW, bar)
    return tuning, _lifted(target, tuning, steps.last)
