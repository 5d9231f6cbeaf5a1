"""The random inputs of a step, declared apart from the step so that a runner can make them in bulk."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import random
from jaxsamp.core.tree import PyTree


@dataclasses.dataclass(frozen=True)
class Noise:
    """A request for random numbers. A pytree of these is answered by the same pytree of arrays.

    `bits` are uint32, and `key` is one JAX key for code that draws its own numbers.
    """

    kind: Literal["normal", "uniform", "log_uniform", "bits", "key"]
    shape: tuple[int, ...] = ()
    dtype: Any = np.dtype(np.float32)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


_DECODERS: dict[str, Callable[[random.Words, Any], Array]] = {
    "normal": random.to_normal,
    "uniform": random.to_uniform,
    "log_uniform": lambda bits, dtype: jnp.log(random.to_uniform(bits, dtype)),
    "bits": lambda bits, _: bits[0],
    "key": lambda bits, _: jax.random.wrap_key_data(jnp.stack(bits, axis=-1), impl="threefry2x32"),
}


def draw_noise(key: Array, request: PyTree) -> PyTree:
    """The noise of one step of one chain."""
    leaves, structure = jax.tree.flatten(request)
    values, start = [], 0
    for leaf in leaves:
        bits = random.words(key, leaf.size, start)
        values.append(_DECODERS[leaf.kind](bits, leaf.dtype).reshape(leaf.shape))
        start += leaf.size
    return jax.tree.unflatten(structure, values)
