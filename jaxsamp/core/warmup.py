"""What a runner tells an adapting kernel: how far warm-up has come, and how to pool over chains."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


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
        return dataclasses.replace(self, weight=self.weight * is_active)

    def across_devices(self, value: Any) -> Any:
        return value if self.axis is None else lax.psum(value, self.axis)

    def total(self, values: Any) -> Array:
        """The sum over all chains that count, which lie along the last axis."""
        return self.across_devices(jnp.sum(jnp.where(self.weight > 0, values, 0), axis=-1))
