"""The random inputs of a step, declared apart from the step so that a runner can make them in bulk."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import random
from jaxsamp.core.checks import check_choice
from jaxsamp.core.tree import PyTree


@dataclasses.dataclass(frozen=True)
class Noise:
    """A request for random numbers. A pytree of these is answered by the same pytree of arrays.

    Args:
        kind: "normal", "uniform", "log_uniform", "bits" (uint32), or "key" for code that draws its own numbers.
        shape, dtype: Those of one chain's array.
        shared: Whether `js.sample` gives every chain the same numbers, on all devices. A loop whose length
            depends on these alone is one loop for all chains. `kernel.step` draws them from its key like the rest.

    >>> js.extend.Noise("normal", (3,)).repeated((5,)).shape
    (5, 3)
    """

    kind: Literal["normal", "uniform", "log_uniform", "bits", "key"]
    shape: tuple[int, ...] = ()
    dtype: Any = np.float32
    shared: bool = False

    def __post_init__(self) -> None:
        check_choice(self.kind, "kind", (*_DECODERS, "key"))
        if not isinstance(self.shape, tuple):
            raise TypeError(f"shape must be a tuple, as in (3,), but got {self.shape!r}.")
        dtype = jax.dtypes.canonicalize_dtype(self.dtype)
        if self.kind not in ("bits", "key") and not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"dtype must be a float type for {self.kind} noise, but got {dtype}.")
        object.__setattr__(self, "dtype", dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def repeated(self, shape: tuple[int, ...]) -> "Noise":
        """The request of an array of copies of a kernel. Shared noise stays as it is: `vmap` it with axis None."""
        return self if self.shared else dataclasses.replace(self, shape=shape + self.shape)


# Shared noise is that of a chain which no run has.
_SHARED_CHAIN = np.uint32(2**32 - 1)


_DECODERS: dict[str, Callable[[random.Words, Any], Array]] = {
    "normal": random.to_normal,
    "uniform": random.to_uniform,
    "log_uniform": lambda bits, dtype: jnp.log(random.to_uniform(bits, dtype)),
    "bits": lambda bits, _: bits[0],
}


def _bits(seed: Array, step: random.Words, start: int, stride: int, first: Any, shape: Any) -> random.Words:
    """Bits for (step, number, chain), flattened, which keeps XLA's vector loop full however few the chains."""
    _, width, count = map(np.uint32, shape)
    flat = lax.iota(np.uint32, math.prod(shape))
    row, chain = lax.div(flat, count), lax.rem(flat, count)
    offset, index = lax.div(row, width), lax.rem(row, width)
    key = (seed[0] + step[0], seed[1] + np.uint32(start) + index)
    return random.threefry(key, (step[1] + offset * np.uint32(stride), chain + first))


class NoisePlan:
    """Serves a request from one run of the generator per kind and type, however many leaves it has."""

    def __init__(self, request: PyTree) -> None:
        self._leaves, self._structure = jax.tree.flatten(request)
        self._widths: dict[tuple[str, np.dtype, bool], int] = {}
        self._places = []
        for leaf in self._leaves:
            if not isinstance(leaf, Noise):
                raise TypeError(f"noise must return a pytree of js.extend.Noise, but it holds {leaf!r}.")
            raw = leaf.kind in ("bits", "key")
            group = ("bits" if raw else leaf.kind, np.dtype(np.uint32 if raw else leaf.dtype), leaf.shared)
            start = self._widths.get(group, 0)
            self._widths[group] = start + leaf.size * (2 if leaf.kind == "key" else 1)
            self._places.append((list(self._widths).index(group), slice(start, self._widths[group])))
        self.width = sum(self._widths.values())
        self.chain_axes = [None if is_shared else -1 for *_, is_shared in self._widths]

    def _groups(self) -> Iterator[tuple[str, np.dtype, bool, int, int]]:
        start = 0
        for group, width in self._widths.items():
            yield *group, start, width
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
            [_DECODERS[kind](random.words(key, n, at), dtype) for kind, dtype, _, at, n in groups]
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
        for kind, dtype, is_shared, start, width in self._groups():
            first, count = (_SHARED_CHAIN, 1) if is_shared else (first_chain, num_chains)
            paired = kind == "normal" and dtype == np.float32
            stride = 2 if paired else 1
            shape = (num_steps // stride, width, count)
            make = functools.partial(_bits, seed, step, start, stride, first, shape)
            # With few chains the steps are the cost, and a second pass only adds a wait between threads.
            bits = random.stored(make, seed[0]) if kind == "normal" and count >= 64 else make()
            values = lax.complex(*random.to_normal_pair(bits)) if paired else _DECODERS[kind](bits, dtype)
            blocks.append(values.reshape(shape[:2] if is_shared else shape))
        return blocks

    @staticmethod
    def rows(blocks: list[Array], offset: Array) -> list[Array]:
        """One step out of `block`: a (number, chain) array for each group, or a vector if it is shared."""

        def row(block: Array) -> Array:
            if not jnp.iscomplexobj(block):
                return lax.dynamic_index_in_dim(block, offset, keepdims=False, allow_negative_indices=False)
            pair = lax.dynamic_index_in_dim(block, offset >> 1, keepdims=False, allow_negative_indices=False)
            return jnp.where((offset & 1) == 0, pair.real, pair.imag)

        return [row(block) for block in blocks]
