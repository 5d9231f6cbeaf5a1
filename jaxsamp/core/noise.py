"""The random inputs of a step, declared apart from the step so that a runner can make them in bulk."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
}


class NoisePlan:
    """Serves a request from one run of the generator per kind and type, however many leaves it has."""

    def __init__(self, request: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(request)
        self._widths: dict[tuple[str, np.dtype], int] = {}
        self._places = []
        for leaf in self._leaves:
            raw = leaf.kind in ("bits", "key")
            group = ("bits", np.dtype(np.uint32)) if raw else (leaf.kind, np.dtype(leaf.dtype))
            start = self._widths.get(group, 0)
            self._widths[group] = start + leaf.size * (2 if leaf.kind == "key" else 1)
            self._places.append((list(self._widths).index(group), slice(start, self._widths[group])))
        self.width = sum(self._widths.values())

    def _groups(self) -> Iterator[tuple[str, np.dtype, int, int]]:
        start = 0
        for (kind, dtype), width in self._widths.items():
            yield kind, dtype, start, width
            start += width

    def unpack(self, rows: list[Array]) -> PyTree:
        """The requested pytree, from one chain's vector of each group."""
        values = []
        for leaf, (group, part) in zip(self._leaves, self._places, strict=True):
            flat = rows[group][part]
            if leaf.kind == "key":
                values.append(jax.random.wrap_key_data(flat.reshape(*leaf.shape, 2), impl="threefry2x32"))
            else:
                values.append(flat.reshape(leaf.shape))
        return jax.tree.unflatten(self._structure, values)

    def draw(self, key: Array) -> PyTree:
        """The noise of one step of one chain."""
        groups = self._groups()
        return self.unpack(
            [_DECODERS[kind](random.words(key, n, at), dtype) for kind, dtype, at, n in groups]
        )

    def block(
        self, seed: Array, step: random.Words, num_steps: int, first_chain: Any, num_chains: int
    ) -> list[Array]:
        """Noise for `num_steps` steps of many chains, from `step` = (high, low), a multiple of `num_steps`.

        The counter is (low, chain), while `high` and the number's index within the step offset the key. So a
        number depends on nothing but the seed, the step, the chain and that index, and never repeats.
        A float32 normal is made with that of the next step, as one complex number, which halves the work.
        """
        blocks = []
        for kind, dtype, start, width in self._groups():
            paired = kind == "normal" and dtype == np.float32
            stride = 2 if paired else 1
            shape = (num_steps // stride, width, num_chains)
            # A flat counter keeps XLA's vector loop full, however few the chains.
            flat = lax.iota(np.uint32, math.prod(shape))
            row, chain = lax.div(flat, np.uint32(num_chains)), lax.rem(flat, np.uint32(num_chains))
            offset, index = lax.div(row, np.uint32(width)), lax.rem(row, np.uint32(width))
            key = (seed[0] + step[0], seed[1] + np.uint32(start) + index)
            bits = random.threefry(key, (step[1] + offset * np.uint32(stride), chain + first_chain))
            values = lax.complex(*random.to_normal_pair(bits)) if paired else _DECODERS[kind](bits, dtype)
            blocks.append(values.reshape(shape))
        return blocks

    @staticmethod
    def rows(blocks: list[Array], offset: Array) -> list[Array]:
        """One step out of `block`: a (number, chain) array for each group."""

        def row(block: Array) -> Array:
            if not jnp.iscomplexobj(block):
                return lax.dynamic_index_in_dim(block, offset, keepdims=False, allow_negative_indices=False)
            pair = lax.dynamic_index_in_dim(block, offset >> 1, keepdims=False, allow_negative_indices=False)
            return jnp.where((offset & 1) == 0, pair.real, pair.imag)

        return [row(block) for block in blocks]
