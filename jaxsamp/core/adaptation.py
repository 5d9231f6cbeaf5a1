"""Warm-up: what adapts a kernel or a jump, and what the runner tells it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsamp.core.part import Part
from jaxsamp.core.tree import PyTree


@dataclasses.dataclass(frozen=True)
class Clock:
    """Step `step` of `num_steps`, counted from 0.

    `weight` is 1 for each chain on this device that counts, and 0 for padding or an update that did not run.
    `axis` names the mesh axis when chains are spread over devices.
    """

    step: Array
    num_steps: Array
    weight: Array
    axis: str | None = None

    def only(self, is_active: Array) -> "Clock":
        """The clock of an update that ran in some chains only."""
        return dataclasses.replace(self, weight=jnp.where(is_active, self.weight, 0))

    def across_devices(self, value: Any) -> Any:
        """The sum of a value that each device has computed from its own chains."""
        return value if self.axis is None else lax.psum(value, self.axis)

    def total(self, values: Any) -> Array:
        """The sum over all chains that count, which lie along the last axis."""
        counts = jnp.expand_dims(self.weight > 0, range(jnp.ndim(values) - 1))
        return self.across_devices(jnp.sum(jnp.where(counts, values, 0), axis=-1))

    def mean(self, values: Any) -> Array:
        """The mean over the same chains, or 0 if there are none."""
        total = self.total(values)
        return total / jnp.maximum(self.total(jnp.ones((), total.dtype)), 1)

    def take(self, values: PyTree, count: int, num_chains: Array) -> PyTree:
        """The values of `count` of the run's `num_chains` chains, on every device. The chains take turns."""
        num_here = len(self.weight)
        if self.axis is None and count == num_here:
            return values
        chains = (self.step % num_chains * count + jnp.arange(count, dtype=self.step.dtype)) % num_chains
        if self.axis is None:
            return jax.tree.map(lambda leaf: leaf[..., chains], values)
        chains -= lax.axis_index(self.axis) * num_here
        is_here = (chains >= 0) & (chains < num_here)
        own = lambda leaf: jnp.where(jnp.expand_dims(is_here, range(leaf.ndim - 1)), leaf[..., chains], 0)
        return self.across_devices(jax.tree.map(own, values))


class Adaptation(Part):
    """How warm-up tunes a kernel or a jump, whose `adaptation` method returns it.

    What it learns is the `tuning`: one pytree of arrays for all chains, whose shapes and types never change.
    Checkpoints store it.
    """

    def init(self, state: Any, num_chains: int, num_draws: int) -> PyTree:
        """The first tuning, from one chain's state. Warm-up will show it about `num_draws` states in all."""
        raise NotImplementedError

    def update(self, tuning: PyTree, states: Any, infos: Any, clock: Clock) -> PyTree:
        """Learn from one step of the chains, which lie along the last axis of every leaf.

        `clock.step` counts from 0 to `clock.num_steps`. Pool with `clock.total(values)` or `clock.mean(values)`,
        which reach the chains on other devices and leave out those that did not take this step.
        """
        raise NotImplementedError

    def final(self, tuning: PyTree) -> Any:
        """The kernel or jump with what `tuning` has learnt. Each step of warm-up uses it too."""
        raise NotImplementedError


class Nested(Adaptation):
    """The adaptation of a part of `owner`, such as a kernel's jump, as one of the whole."""

    static = ("attribute",)

    def __init__(self, owner: Any, attribute: str, inner: Adaptation) -> None:
        self.owner, self.attribute, self.inner = owner, attribute, inner

    def init(self, state: Any, num_chains: int, num_draws: int) -> PyTree:
        return self.inner.init(state, num_chains, num_draws)

    def update(self, tuning: PyTree, states: Any, infos: Any, clock: Clock) -> PyTree:
        return self.inner.update(tuning, states, infos, clock)

    def final(self, tuning: PyTree) -> Any:
        return self.owner.replace(**{self.attribute: self.inner.final(tuning)})
