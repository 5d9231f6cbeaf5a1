"""Helpers for work in bulk: rows of pytrees, derived keys, and sizes of batches."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxsamp.core import random
from jaxsamp.core.tree import PyTree

MAX_NUMBERS = 2**23  # in the largest array of a round of bulk work
_BRANCH = np.uint32(0x85EBCA6B)


def subkey(key: Array, index: Any, branch: Any = np.uint32(0)) -> Array:
    """Like `jax.random.fold_in` of two numbers, which broadcast, in arithmetic that XLA vectorises."""
    words = random.threefry(random.key_words(key), (_BRANCH + branch, jnp.asarray(index).astype(np.uint32)))
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")


def repeat(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def take(tree: PyTree, index: Any) -> PyTree:
    """Rows of every leaf. The indices must be in range."""
    return jax.tree.map(
        lambda leaf: leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), tree
    )


def put(tree: PyTree, index: Any, rows: PyTree) -> PyTree:
    """Every leaf with some rows replaced. Indices past the end are skipped."""
    return jax.tree.map(
        lambda leaf, new: leaf.at[index].set(new, mode="drop", wrap_negative_indices=False), tree, rows
    )


def once(is_true: Array, function: Callable[[], PyTree]) -> PyTree:
    """`function()`, held in memory. XLA would else repeat its arithmetic for each use, barriers or not.

    `is_true` must be true, in a way that the compiler cannot see.
    """
    function = jax.jit(function)
    zeros = lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))
    return jax.lax.cond(is_true, function, zeros)


def batch_size(wanted: int, function: Callable[..., Any], *arguments: PyTree) -> int:
    """`wanted`, or fewer if mapping `function` over so many would make an array that is too large."""

    def largest(jaxpr: Any) -> int:
        sizes = [math.prod(getattr(v.aval, "shape", ())) for eqn in jaxpr.eqns for v in eqn.outvars]
        inner = [largest(sub) for eqn in jaxpr.eqns for sub in jaxprs_in_params(eqn.params)]
        return max([1, *sizes, *inner])

    return min(wanted, power_of_two(MAX_NUMBERS // largest(jax.make_jaxpr(function)(*arguments).jaxpr)))


def power_of_two(limit: int) -> int:
    """The largest that is at most `limit`, or else 1."""
    return 1 << max(limit.bit_length() - 1, 0)


def special_functions(array: Any) -> tuple[Any, Any]:
    """NumPy and SciPy's special functions for a NumPy array, and otherwise JAX's."""
    if isinstance(array, np.ndarray):
        import scipy.special

        return np, scipy.special
    return jnp, jax.scipy.special
