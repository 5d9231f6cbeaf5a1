"""What a run keeps count of for each chain: acceptance, trouble, and moments when draws are not stored."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.kernel import innermost, updates
from jaxsamp.core.report import Path
from jaxsamp.core.status import Status
from jaxsamp.core.tree import Node, PyTree, float_dtype

# Rates are summed as integers, so the total is exact and the same however a run is cut into chunks.
RATE_UNIT = 2**20
MAX_STEPS_PER_FOLD = 2**9
_BITS = 10
_FIRST_ERROR = Status.BUDGET_EXHAUSTED.value


def add_wide(high: Array, low: Array, amount: Array) -> tuple[Array, Array]:
    """Add to a 64-bit count held in two uint32 words, since 64-bit integers may be switched off."""
    total = low + amount
    return high + (total < low).astype(np.uint32), total


def statistics_of(info: Any) -> list[PyTree]:
    """Each update's `info.statistics` as floats, or zeros if it did not run. None for one that has none."""

    def counted(own: Any, is_active: Any) -> PyTree:
        as_float = lambda leaf: jnp.where(is_active, jnp.asarray(leaf, float_dtype(leaf)), 0)
        return jax.tree.map(as_float, getattr(own, "statistics", None))

    return [counted(own, is_active) for _, own, is_active in innermost(info)]


class Recent(NamedTuple):
    """One update's counts since the last `Tally.fold`.

    `packed` has, in fields of `_BITS` bits, the worst status, the times run and the steps that were not OK.
    Every array that a step writes is a kernel launch, and with few chains those are the whole cost.
    """

    rate: Array
    packed: Array
    statistics: PyTree = None

    @property
    def status(self) -> Array:
        return self.packed >> 2 * _BITS


class Tally(Node):
    """Per chain and per update in `paths`: the worst `status`, and counts in `high` and `low` words.

    The counts are of acceptance rate (in `RATE_UNIT`s), of times run, and of steps with a status other than OK.
    `statistics` lists each update's summed `info.statistics`. It is an attribute only if some update has any, so
    that the checkpoints of other kernels do not mention it.
    """

    _static = ("paths",)

    statistics: Any = None

    def __init__(
        self, paths: tuple[Path, ...], status: Any, high: Any, low: Any, statistics: Any = None
    ) -> None:
        self.paths, self.status, self.high, self.low = paths, status, high, low
        if jax.tree.leaves(statistics):
            self.statistics = statistics

    @classmethod
    def zero(cls, paths: tuple[Path, ...], status: Array, statistics: Any = None) -> Self:
        counts = jnp.zeros((len(paths), 3), np.uint32)
        return cls(
            paths, jnp.full(len(paths), status), counts, counts, jax.tree.map(jnp.zeros_like, statistics)
        )

    @classmethod
    def of_rates(cls, paths: tuple[Path, ...], rates: np.ndarray, num_steps: int) -> Self:
        """The tally of untroubled chains, from their summed acceptance rates as (chain, update)."""
        counts = np.stack(np.broadcast_arrays(rates * RATE_UNIT, num_steps, 0), axis=-1).astype(np.uint64)
        return cls(
            paths, np.zeros(rates.shape, np.int32), (counts >> 32).astype(np.uint32), counts.astype(np.uint32)
        )

    def recent(self) -> list[Recent]:
        zeros = jax.tree.map(jnp.zeros_like, self.statistics or [None] * len(self.paths))
        return [Recent(jnp.int32(0), self.status[i] << 2 * _BITS, own) for i, own in enumerate(zeros)]

    @staticmethod
    def count(recent: list[Recent], info: Any) -> list[Recent]:
        # A chain's first error is the cause, and whatever other updates report afterwards is its effect.
        is_sound = functools.reduce(jnp.maximum, [old.status for old in recent]) < _FIRST_ERROR
        counted = []
        for old, (_, new, is_active), more in zip(recent, updates(info), statistics_of(info), strict=True):
            worsening = jnp.where(is_sound, jnp.maximum(new.status - old.status, 0), 0)
            fields = worsening << 2 * _BITS | jnp.int32(is_active) << _BITS | jnp.int32(new.status != 0)
            rate = (new.acceptance_rate * is_active * RATE_UNIT + 0.5).astype(np.int32)
            counted.append(
                Recent(old.rate + rate, old.packed + fields, jax.tree.map(jnp.add, old.statistics, more))
            )
        return counted

    def fold(self, recent: list[Recent], is_counted: Array) -> Self:
        stacked = Recent(jnp.stack([own.rate for own in recent]), jnp.stack([own.packed for own in recent]))
        mask = 2**_BITS - 1
        amounts = jnp.stack([stacked.rate, stacked.packed >> _BITS & mask, stacked.packed & mask], axis=-1)
        high, low = add_wide(self.high, self.low, jnp.where(is_counted, amounts, 0).astype(np.uint32))
        add = lambda total, more: total + jnp.where(is_counted, more, 0)
        statistics = self.statistics and jax.tree.map(
            add, self.statistics, [own.statistics for own in recent]
        )
        return type(self)(self.paths, stacked.status, high, low, statistics)


class Moments(NamedTuple):
    """Welford's running mean and sum of squares, each with a Kahan term so that float32 does not stall."""

    mean: PyTree
    mean_error: PyTree
    squares: PyTree
    squares_error: PyTree

    @classmethod
    def zero(cls, like: PyTree) -> "Moments":
        return cls(*[jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, float_dtype(leaf)), like)] * 4)

    def add(self, draw: PyTree, count: Array) -> "Moments":
        """Include draw number `count`, counted from 1."""

        def add_leaf(
            x: Array, mean: Array, mean_error: Array, squares: Array, squares_error: Array
        ) -> Moments:
            offset = x.astype(mean.dtype) - mean + mean_error
            shift = offset / count.astype(mean.dtype)
            return Moments(
                *_add_kahan(mean, mean_error, shift),
                *_add_kahan(squares, squares_error, offset * (offset - shift)),
            )

        by_leaf = jax.tree.map(add_leaf, draw, *self)
        return jax.tree.transpose(jax.tree.structure(draw), jax.tree.structure(Moments(0, 0, 0, 0)), by_leaf)


def _add_kahan(total: Array, error: Array, amount: Array) -> tuple[Array, Array]:
    corrected = amount - error
    new = total + corrected
    return new, (new - total) - corrected
