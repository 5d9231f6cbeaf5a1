"""Applying `infer`'s `record` function to finished draws."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsamp.core import tracing
from jaxsamp.core.tree import PyTree, as_arrays, as_function, unravel
from jaxsamp.workflow.target import Target, compile_aside, in_batches

_BATCH = 1024


def _in_turn(constrain: Any, record: Any, free: PyTree) -> PyTree:
    return record(constrain(free))


@jax.jit
def _record_batch(record: tracing.Traced, rows: jax.Array) -> PyTree:
    return jax.vmap(record)(rows)


class Recorder:
    """`record` of every draw on the user's scale. It compiles once, and while the other stages run.

    `of_free` is the same as a function of one free position, which `js.resume` needs.
    """

    def __init__(self, record: Any, target: Target) -> None:
        record, constrain = None if record is None else as_function(record, "record"), target.model.constrain
        self.of_free: Any = constrain if any(constrain.constraints) else None
        self.periods, self._dtype, self._flat = constrain.periods, target.dtype, None
        if record is not None:
            self.of_free, self.periods = Partial(_in_turn, constrain, record), ()
            like = constrain(unravel(target.origin, target.like))
            self._flat = tracing.trace(
                lambda row: as_arrays(record(unravel(row, like))), self._rows(like, ())[0]
            )
            if not self._flat.program.equations.outputs:
                raise ValueError("record must return at least one array.")
            self._compiled = compile_aside(
                _record_batch.lower(self._flat, self._rows(like, ()).repeat(_BATCH, 0))
            )

    def _rows(self, draws: PyTree, shape: tuple[int, ...]) -> np.ndarray:
        rows = [np.reshape(leaf, (int(np.prod(shape)), -1)) for leaf in jax.tree.leaves(draws)]
        return np.concatenate(rows, axis=1, dtype=self._dtype)

    def __call__(self, draws: PyTree) -> PyTree:
        if self._flat is None:
            return draws
        shape, run = jax.tree.leaves(draws)[0].shape[:2], self._compiled.result()
        kept = in_batches(lambda rows: run(self._flat, rows), self._rows(draws, shape), _BATCH)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), kept)
