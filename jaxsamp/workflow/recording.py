"""Applying `infer`'s `record` function to finished draws."""

import functools
from typing import Any

import jax
import numpy as np

from jaxsamp.core.tree import PyTree, as_arrays, as_function
from jaxsamp.run.store import as_result
from jaxsamp.workflow.host import compile_aside

_BATCH = 4096


@jax.jit
def _record_batch(record: Any, positions: PyTree) -> PyTree:
    return jax.vmap(lambda position: as_arrays(record(position)))(positions)


class Recorder:
    """`function` of every draw, in batches of one size, so that it compiles once, and while the chains run."""

    def __init__(self, record: Any, like: PyTree) -> None:
        self.function = as_function(record, "record")
        batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((_BATCH, *leaf.shape), leaf.dtype), like)
        lowered = _record_batch.lower(self.function, batch)
        if not jax.tree.leaves(lowered.out_info):
            raise ValueError("record must return at least one array.")
        self._compiled = compile_aside(lowered)

    def __call__(self, draws: PyTree) -> PyTree:
        shape = jax.tree.leaves(draws)[0].shape[:2]
        count, run = shape[0] * shape[1], self._compiled.result()
        flat = jax.tree.map(lambda leaf: np.asarray(leaf).reshape(count, *leaf.shape[2:]), draws)
        rows = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
        parts = [
            run(self.function, jax.tree.map(functools.partial(np.take, indices=i, axis=0), flat))
            for i in rows
        ]
        join = lambda *leaves: as_result(np.concatenate(leaves)[:count].reshape(shape + leaves[0].shape[1:]))
        return jax.tree.map(join, *parts)
