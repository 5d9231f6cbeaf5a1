"""A log density as NumPy sees it.

On a small model, compiling costs far more than computing. So the workflow compiles two functions, the log density
on a batch and its gradient at a point, and does all else in NumPy.
"""

import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.checks import check_key, check_leaves, evaluate
from jaxsamp.core.tree import (
    LogDensity,
    PyTree,
    as_function,
    float_dtype,
    is_float,
    is_traced,
    named_leaves,
    unravel,
)

BATCH = 32


def _at(logdensity: LogDensity, layout: Any, vector: Array) -> Array:
    return evaluate(logdensity, unravel(vector, jax.tree.unflatten(*layout)))


@functools.partial(jax.jit, static_argnums=1)
def _values(logdensity: LogDensity, layout: Any, columns: Array) -> Array:
    return jax.vmap(functools.partial(_at, logdensity, layout), in_axes=1)(columns)


_value_and_gradient = jax.jit(jax.value_and_grad(_at, argnums=2), static_argnums=1)


def compile_aside(lowered: jax.stages.Lowered) -> Future[jax.stages.Compiled]:
    """Compile on another thread."""
    compiler = ThreadPoolExecutor(1)
    compiled = compiler.submit(lowered.compile)
    compiler.shutdown(wait=False)
    return compiled


class HostDensity:
    """A log density on flat float64 vectors. `origin` is the user's position."""

    def __init__(self, key: Array, logdensity: LogDensity, position: PyTree) -> None:
        check_key(key)
        self.logdensity = as_function(logdensity, "logdensity")
        check_leaves(position)
        if is_traced(key, self.logdensity, position, jax.device_put(np.int32(0))):
            raise TypeError(
                "js.approximate and js.infer decide on the host, so they cannot run under jit or vmap."
            )
        for name, leaf in named_leaves(position, "position"):
            if not is_float(leaf):
                raise TypeError(
                    f"Every leaf must be a float, but {name} is {jnp.result_type(leaf)}. Write 0.0 rather than 0. "
                    "For true integers, sum them out of the model or use js.gibbs."
                )
        leaves, structure = jax.tree.flatten(position)
        self.origin = np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in leaves])
        if not np.isfinite(self.origin).all():
            raise ValueError(f"position must be finite, but got {position!r}.")
        self._layout = structure, tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        self.like, self.dtype = jax.tree.unflatten(*self._layout), float_dtype(position)
        self._on_device = jax.device_put(self.logdensity)
        # The batch compiles on another core while the gradient compiles, and is used, on this one.
        batch = jax.ShapeDtypeStruct((len(self.origin), BATCH), self.dtype)
        self._values = compile_aside(_values.lower(self._on_device, self._layout, batch))

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """The points as the log density will see them."""
        return points.astype(self.dtype).astype(np.float64)

    def raw_values(self, points: np.ndarray) -> np.ndarray:
        padded = np.resize(points.astype(self.dtype), (-(-len(points) // BATCH), BATCH, points.shape[1]))
        evaluate_batch = self._values.result()
        pending = [evaluate_batch(self._on_device, np.ascontiguousarray(rows.T)) for rows in padded]
        self.value_dtype = pending[0].dtype
        return np.concatenate([np.asarray(part) for part in pending], dtype=np.float64)[: len(points)]

    def values(self, points: np.ndarray) -> np.ndarray:
        """The log density at each row, or -inf where it is not finite."""
        values = self.raw_values(points)
        return np.where(np.isfinite(values), values, -np.inf)

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value is -inf unless both are finite."""
        value, gradient = _value_and_gradient(self._on_device, self._layout, point.astype(self.dtype))
        value, gradient = float(np.asarray(value)), np.asarray(gradient, np.float64)
        return value if np.isfinite(value + gradient.sum()) else -np.inf, gradient
