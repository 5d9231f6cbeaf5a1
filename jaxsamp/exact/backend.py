"""One text for work that runs in NumPy when the model is known, and in JAX when it is being traced.

Preparing an envelope takes many small operations, which XLA needs seconds to compile and NumPy milliseconds
to run. On the host only the model's value and gradient are compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import tracing
from jaxsamp.core.tree import PyTree, matmul, unravel
from jaxsamp.exact.arrays import batch_size, put

ROWS_PER_CALL = 2048  # on the host, where rows are padded so that one compilation serves every use
_ROWS_PER_ROUND = 64  # little is then wasted on padding


class Backend(NamedTuple):
    """An array library, and what the two spell differently.

    `gradients(kernel, points)` gives the log ratio and its gradient at each row of coordinates.
    """

    xp: Any
    matmul: Callable[[Any, Any], Any]
    while_loop: Callable[..., Any]
    put: Callable[[PyTree, Any, PyTree], PyTree]
    gradients: Callable[[Any, Any], tuple[Any, Any]]


def backend_of(array: Any) -> Backend:
    return NUMPY if isinstance(array, np.ndarray | np.generic) else JAX


@tracing.jit
def _gradient(kernel: Any, y: Array) -> tuple[Array, Array]:
    like = kernel.blank().position
    return jax.value_and_grad(lambda y: kernel.log_ratio_at(unravel(y, like)).astype(y.dtype))(y)


@tracing.jit
def _first_gradients(kernel: Any, points: Array, count: Any) -> Array:
    """For at least the first `count` rows, the gradient followed by the value."""
    function = functools.partial(_gradient, kernel)
    width = batch_size(min(len(points), _ROWS_PER_ROUND), function, points[0])

    def add(turn: Array, table: Array) -> Array:
        values, slopes = jax.vmap(function)(lax.dynamic_slice_in_dim(points, turn * width, width))
        return lax.dynamic_update_slice_in_dim(table, jnp.column_stack([slopes, values]), turn * width, 0)

    table = jnp.zeros((len(points), points.shape[1] + 1), points.dtype)
    return lax.fori_loop(0, (count + width - 1) // width, add, table)


def _gradients(kernel: Any, points: Array) -> tuple[Array, Array]:
    table = _first_gradients(kernel, points, len(points))
    return table[:, -1], table[:, :-1]


def _gradients_on_host(kernel: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts = np.split(points, range(ROWS_PER_CALL, len(points), ROWS_PER_CALL))
    padded = lambda rows: np.pad(rows, [(0, ROWS_PER_CALL - len(rows)), (0, 0)])
    table = np.concatenate([_first_gradients(kernel, padded(rows), len(rows)) for rows in parts])[
        : len(points)
    ]
    return table[:, -1], table[:, :-1]


def _while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    while goes_on(carry):
        carry = body(carry)
    return carry


def _put_in_place(tree: PyTree, index: np.ndarray, rows: PyTree) -> PyTree:
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        leaf[index[index < len(leaf)]] = new[index < len(leaf)]
    return tree


JAX = Backend(jnp, matmul, lax.while_loop, put, _gradients)
NUMPY = Backend(np, np.matmul, _while_loop, _put_in_place, _gradients_on_host)
