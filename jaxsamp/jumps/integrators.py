"""The leapfrog integrator."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsamp.core.tree import ravel, unravel
from jaxsamp.jumps.base import Evaluate
from jaxsamp.jumps.metric import Metric


def leapfrog(
    evaluate: Evaluate,
    metric: Metric,
    state: Any,
    momentum: Array,
    step_size: Any,
    num_steps: Any,
    floor: Any,
) -> tuple[Any, Array]:
    """The state and the momentum after `num_steps` steps, each with one call of `evaluate`.

    A trajectory stays at the first point whose log density is NaN, or not above `floor`, with the momentum that
    took it there. So the target is not asked about the absurd points that would follow.
    """

    def kick(state: Any, momentum: Array, time: Any) -> Array:
        return jnp.where(state.logdensity > floor, momentum + time * ravel(state.gradient), momentum)

    def step(index: Array, point: tuple[Any, Array]) -> tuple[Any, Array]:
        state, momentum = point
        # The half kick that ends one step and the one that begins the next are made together.
        momentum = kick(state, momentum, jnp.where(index == 0, step_size / 2, step_size))
        x = ravel(state.position)
        x = jnp.where(state.logdensity > floor, x + step_size * metric.velocity(momentum), x)
        return evaluate(unravel(x, state.position)), momentum

    state, momentum = lax.fori_loop(jnp.zeros_like(num_steps), num_steps, step, (state, momentum))
    return state, kick(state, momentum, step_size / 2)
