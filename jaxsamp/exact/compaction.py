"""Picking out the accepted candidates of a block, without a cumulative sum over all of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.tree import PyTree
from jaxsamp.exact.arrays import take


class PackedMask(NamedTuple):
    """A mask as a table of up to 32 rows, with each column packed into a word.

    Entries take their turns down one column after another. `starts` counts the set ones before each column.
    """

    words: Array
    starts: Array
    height: int

    @property
    def total(self) -> Array:
        return self.starts[-1] + _count(self.words[-1])

    def turn(self, rank: Array) -> Array:
        """The turn of set entry number `rank`, from 0."""
        column = (self.starts <= rank).sum(dtype=np.int32) - 1
        word, start = take((self.words, self.starts), column)
        totals = start + _count(word << np.arange(31, -1, -1, dtype=np.uint32))
        return column * self.height + (totals <= rank).sum(dtype=np.int32)

    def gaps(self, before: Array) -> Array:
        """For each column, the turns from the previous set entry, or from `before`, to its first; or 0."""
        tops, is_used = lax.iota(np.int32, len(self.words)) * self.height, self.words != 0
        lasts = jnp.where(is_used, tops + 31 - lax.clz(self.words).astype(np.int32), before)
        previous = lax.cummax(jnp.concatenate([before[None], lasts[:-1]]))
        return jnp.where(is_used, tops + _lowest(self.words) - previous, 0)

    def copy(self, source: PyTree, target: PyTree, offset: Array) -> PyTree:
        """`target` with the set entries of `source` from row `offset` on. Its last row takes the waste."""
        width, waste = len(self.words), len(jax.tree.leaves(target)[0]) - 1

        def write(target: PyTree, is_set: Array, ranks: Array, rows: PyTree) -> PyTree:
            places = jnp.where(is_set, offset + ranks, waste).ravel()
            options: Any = dict(mode="promise_in_bounds", wrap_negative_indices=False)
            return jax.tree.map(lambda old, new: old.at[places].set(new, **options), target, rows)

        def move_all(_: Array, target: PyTree) -> PyTree:
            bits, words = _bits(self.height), self.words[None]
            return write(target, words & bits != 0, self.starts[None] + _count(words & (bits - 1)), source)

        def move_lowest(step: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            words, target = carry
            rows = take(source, (_lowest(words) & (self.height - 1)) * width + lax.iota(np.int32, width))
            return words & (words - 1), write(target, words != 0, self.starts + step, rows)

        if jax.default_backend() != "cpu":
            return move_all(offset, target)
        # A sparse table is quicker to empty a bit at a time. Unlike a branch, a loop works in place.
        most, zero = _count(self.words).max(), jnp.int32(0)
        is_dense = most > self.height // 3
        target = lax.fori_loop(zero, is_dense.astype(np.int32), move_all, target)
        return lax.fori_loop(zero, jnp.where(is_dense, 0, most), move_lowest, (self.words, target))[1]


def _bits(height: int) -> np.ndarray:
    return np.uint32(1) << np.arange(height, dtype=np.uint32)[:, None]


def _count(words: Array) -> Array:
    return lax.population_count(words).astype(np.int32)


def _lowest(words: Array) -> Array:
    return _count(~words & (words - 1))


def pack(mask: Array, tallest: int = 32) -> PackedMask:
    """Pack a mask into a table of at most `tallest` rows. That and the mask's length are powers of two."""
    height = min(len(mask), tallest, 32)
    words = jnp.where(mask.reshape(height, -1), _bits(height), 0).sum(0, dtype=np.uint32)
    return PackedMask(words, jnp.cumsum(_count(words), dtype=np.int32) - _count(words), height)
