"""Warm-up for the Hamiltonian jump, pooled over chains.

Every step moves the step size towards an acceptance rate, the length of a trajectory towards the greatest distance
for its cost, and the refinement towards what the stiff parts need. At the end of each window the metric is fitted
afresh to a sample of that window's draws and gradients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.adaptation import Adaptation, Clock
from jaxsamp.core.tree import matmul, ravel, select
from jaxsamp.jumps.metric import Fit, Metric, default_rank, fit_metric

# Shares of warm-up. Short windows let the metric follow the chains to the mass, and the last fifth has it fixed.
_WINDOW_ENDS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 40, 55, 80], np.float32) / 100
_SHORTEST_WINDOW = 5
# Until this share the chains may be far from the mass, where long trajectories are wasted.
_TRANSIT = 0.2
_MAX_STEPS, _MAX_TRANSIT_STEPS = 256, 32
_REACH, _TRANSIT_REACH = 2.0, 100.0
# A window keeps at most this many draws, and fewer if they would be more than _MAX_NUMBERS.
_MAX_DRAWS, _MIN_DRAWS, _MAX_NUMBERS = 1024, 64, 2**20
_MIN_SLOTS = 8

_TARGET_RATE = 0.8
_COST_POWER = 1.3
_MAX_LENGTH = 2.0
_MAX_BLOCKED = 0.3
# An energy error this large all but never happens where the step size suits the target.
_ROUGH = 20.0
_MIN_REFINEMENT, _MAX_REFINEMENT = 0.02, 1 / 3


class Window(NamedTuple):
    """A sample of the steps since `start`, as (slot, chain, coordinate) arrays."""

    start: Array
    num_chains: Array
    draws: Array
    gradients: Array


class Tuning(NamedTuple):
    """`roughness` is the recent share of unrefined trajectories with a large energy error."""

    step_size: Array
    num_steps: Array
    refinement: Array
    length: Array
    roughness: Array
    fit: Fit
    window: Window


class TrajectoryAdaptation(Adaptation):
    """Tunes a `Hamiltonian` jump. It reads energy errors, and so is the same under either accept rule."""

    def __init__(self, jump: Any) -> None:
        self.jump = jump

    def init(self, state: Any, num_chains: int, num_draws: int) -> Tuning:
        metric = self.jump.metric_for(state.position)
        dimension, dtype = len(metric.scales), metric.scales.dtype
        if not len(metric.variances):
            metric = Metric.diagonal(metric.scales, default_rank(dimension))
        capacity = int(np.clip(_MAX_NUMBERS // dimension, _MIN_DRAWS, _MAX_DRAWS))
        width = min(num_chains, capacity // _MIN_SLOTS)
        empty = jnp.zeros((capacity // width, width, dimension), dtype)
        step_size, num_steps, zero = (
            jnp.asarray(x, dtype) for x in (self.jump.step_size, self.jump.num_steps, 0)
        )
        fit = Fit(metric, jnp.full(dimension, dimension**-0.5, dtype), zero + 1)
        window = Window(jnp.int32(0), jnp.int32(num_chains), empty, empty)
        return Tuning(step_size, num_steps, zero, step_size * num_steps, zero, fit, window)

    def update(self, tuning: Tuning, states: Any, infos: Any, clock: Clock) -> Tuning:
        path, dtype = infos.details, tuning.step_size.dtype
        progress = (clock.step + 1).astype(dtype) / clock.num_steps.astype(dtype)
        in_transit = progress <= _TRANSIT
        coarse = clock.only((path.split == 1) & ~path.is_blocked)
        rates = jnp.exp(-jnp.maximum(path.energy_error, 0)).astype(dtype)

        gain = _gain(clock, progress)
        step_size = tuning.step_size * jnp.exp(gain * coarse.mean(rates - _TARGET_RATE))
        length = tuning.length * jnp.exp(gain / 4 * _lengthening(tuning, path, rates, clock))
        memory = jnp.where(in_transit, 0.1, jnp.minimum(0.1, 5 / clock.num_steps.astype(dtype)))
        is_rough = (path.energy_error > _ROUGH).astype(dtype)
        roughness = tuning.roughness + memory * coarse.mean(is_rough - tuning.roughness)

        window, num_filled, is_over = _record(tuning.window, states, clock)
        reach = jnp.where(in_transit, _TRANSIT_REACH, _REACH).astype(dtype)
        fit = lax.cond(is_over, lambda: _refit(tuning.fit, window, num_filled, reach), lambda: tuning.fit)
        # A fitted metric has the target's own scale, so the search starts again from what suits a Gaussian.
        is_reset = is_over & in_transit
        step_size = jnp.where(is_reset, jnp.maximum(step_size, 0.5 * len(fit.direction) ** -0.25), step_size)
        longest = _MAX_LENGTH * jnp.maximum(fit.width, 1)
        length = jnp.where(is_reset, longest, jnp.minimum(length, longest))

        limit = float(jnp.finfo(dtype).max) ** 0.4
        length = jnp.maximum(length, 1 / limit)
        step_size = jnp.clip(step_size, 1 / limit, length)
        num_steps = jnp.minimum(length / step_size, jnp.where(in_transit, _MAX_TRANSIT_STEPS, _MAX_STEPS))
        refinement = jnp.clip(3 * jnp.sqrt(roughness), _MIN_REFINEMENT, _MAX_REFINEMENT)
        return Tuning(step_size, num_steps, refinement, length, roughness, fit, window)

    def final(self, tuning: Tuning) -> Any:
        step_size, num_steps, refinement, *_ = tuning
        return self.jump.replace(
            step_size=step_size, num_steps=num_steps, refinement=refinement, metric=tuning.fit.metric
        )


def _gain(clock: Clock, progress: Array) -> Array:
    """Bold in transit; then as bold as the number of chains allows; and after the last window, an average."""
    count = clock.total(jnp.ones_like(progress))
    gain = jnp.where(progress <= _TRANSIT, 1.5, jnp.minimum(1.0, jnp.sqrt(count) / 8))
    settling = (progress - float(_WINDOW_ENDS[-1])) * clock.num_steps.astype(progress.dtype)
    return jnp.minimum(gain, 4 / jnp.maximum(settling, 1))


def _lengthening(tuning: Tuning, path: Any, rates: Array, clock: Clock) -> Array:
    """From -1 to 1: whether longer trajectories would go further along the widest direction, for their cost."""
    metric, direction, _ = tuning.fit
    distance = matmul(metric.momentum(direction), path.displacement)
    time = tuning.step_size * (path.num_steps // path.split).astype(rates.dtype)
    # The derivative of distance² / time^power by log time is in proportion to benefit - cost.
    benefit = clock.total(rates * 2 * distance * matmul(direction, path.velocity) * time)
    cost = clock.total(rates * _COST_POWER * distance**2)
    slope = (benefit - cost) / (jnp.abs(benefit) + cost + jnp.finfo(rates.dtype).tiny)
    # That derivative does not see the trajectories that end at a boundary.
    room = 1 - clock.mean(path.is_blocked.astype(rates.dtype)) / _MAX_BLOCKED
    return jnp.minimum(jnp.nan_to_num(slope), room)


def _record(window: Window, states: Any, clock: Clock) -> tuple[Window, Array, Array]:
    """Add a step to the window. Also gives how many slots are filled, and whether the window is now over."""
    ends = jnp.round(clock.num_steps.astype(np.float32) * (_WINDOW_ENDS / _SHORTEST_WINDOW)).astype(np.int32)
    ends *= _SHORTEST_WINDOW
    end = jnp.min(jnp.where(ends > clock.step, ends, clock.num_steps + 1))
    num_slots, width, _ = window.draws.shape
    # In a long window later steps overwrite earlier ones, so that the slots are spread over all of it.
    stride = (end - window.start + num_slots - 1) // num_slots
    slot = (clock.step - window.start) // stride

    def write(slots: Array, values: Any) -> Array:
        chosen = jax.vmap(ravel, -1)(clock.take(values, width, window.num_chains))
        return lax.dynamic_update_index_in_dim(slots, chosen, slot, 0)

    is_over = clock.step + 1 == end
    draws, gradients = write(window.draws, states.position), write(window.gradients, states.gradient)
    return (
        Window(jnp.where(is_over, end, window.start), window.num_chains, draws, gradients),
        slot + 1,
        is_over,
    )


def _refit(old: Fit, window: Window, num_filled: Array, reach: Array) -> Fit:
    draws, gradients = (lax.collapse(slots, 0, 2) for slots in (window.draws, window.gradients))
    is_used = jnp.arange(len(draws), dtype=np.int32) < num_filled * window.draws.shape[1]
    new = fit_metric(draws, gradients, old.metric, is_used, reach)
    return select(jnp.isfinite(ravel(new)).all() & (new.metric.scales > 0).all(), new, old)
