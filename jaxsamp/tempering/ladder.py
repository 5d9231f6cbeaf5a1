"""Warm-up for parallel tempering: the ladder of β, and each temperature's own kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.adaptation import Adaptation, Clock
from jaxsamp.core.tree import PyTree, select

# The ladder moves after these shares of warm-up. In the rest the kernels settle on the final one.
_WINDOW_ENDS = np.array([2, 4, 6, 8, 11, 14, 18, 24, 32, 44, 64], np.float32) / 100
_FIRST_BETA = 1e-3


def first_ladder(count: int) -> np.ndarray:
    """0, and then a geometric series up to 1, which is the best ladder for a narrow normal target."""
    return np.append(0, np.geomspace(1, _FIRST_BETA, count - 1)[::-1])


def equalise(betas: Array, rejections: Array) -> Array:
    """The ladder on which all swaps would be rejected equally often, given each pair's rate on this one.

    A rate cannot pass 1 however wide the gap, so the gaps are measured by -log(1 - rate). They are interpolated in
    log β, shifted a little to take in 0.
    """
    barrier = jnp.cumsum(jnp.pad(-jnp.log1p(-jnp.clip(rejections, 1e-3, 0.999)), (1, 0)))
    levels, shift = barrier[-1] * np.linspace(0, 1, len(betas), dtype=betas.dtype), betas[1] / 10
    inner = jnp.exp(jnp.interp(levels[1:-1], barrier, jnp.log(betas + shift))) - shift
    return betas.at[1:-1].set(jnp.clip(inner, 1e-30, 1))


class Tuning(NamedTuple):
    """`rejections` sums each pair's rate over the `num_steps` of this window. `kernels` is for each β above 0."""

    betas: Array
    rejections: Array
    num_steps: Array
    kernels: PyTree


class LadderAdaptation(Adaptation):
    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def init(self, state: Any, num_chains: int, num_draws: int) -> Tuning:
        def start(beta: Array, tuning: PyTree, point: Any) -> PyTree:
            kernel = self.owner.kernel_at(beta, tuning)
            adaptation = kernel.adaptation()
            return adaptation and adaptation.init(
                self.owner.enter(kernel, beta, point, jax.random.key(0)), num_chains, num_draws
            )

        betas = jnp.asarray(self.owner.betas, state.logdensity.dtype)
        kernels = jax.vmap(start)(betas[1:], self.owner.tunings, state.replicas)
        return Tuning(betas, jnp.zeros_like(betas[1:]), jnp.zeros_like(betas[0]), kernels)

    def update(self, tuning: Tuning, states: Any, infos: Any, clock: Clock) -> Tuning:
        def learn(beta: Array, tuning: PyTree, states: Any, infos: Any) -> PyTree:
            adaptation = self.owner.kernel_at(beta, None).adaptation()
            return adaptation and adaptation.update(tuning, states, infos, clock)

        betas, details = tuning.betas, infos.details
        kernels = jax.vmap(learn)(betas[1:], tuning.kernels, details.states, details.infos)
        rejections = tuning.rejections + clock.total(details.rejections)
        count = tuning.num_steps + clock.total(jnp.ones_like(tuning.num_steps))
        ends = jnp.any(clock.step == (clock.num_steps * _WINDOW_ENDS).astype(clock.step.dtype)) & (count > 0)
        moved = (
            equalise(betas, rejections / jnp.maximum(count, 1)),
            jnp.zeros_like(rejections),
            jnp.zeros_like(count),
        )
        return select(ends, Tuning(*moved, None), Tuning(betas, rejections, count, None))._replace(
            kernels=kernels
        )

    def final(self, tuning: Tuning) -> Any:
        return self.owner.replace(betas=tuning.betas, tunings=tuning.kernels)
