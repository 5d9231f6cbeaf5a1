"""Evaluating a function at many draws in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.tree import PyTree


def _widest(jaxpr: Any) -> int:
    """The size of the largest array that a traced function makes."""
    jaxpr, sizes = getattr(jaxpr, "jaxpr", jaxpr), [1]
    for equation in jaxpr.eqns:
        sizes += [math.prod(getattr(var.aval, "shape", ())) for var in equation.outvars]
        sizes += [_widest(inner) for inner in jax.tree.leaves(equation.params) if hasattr(inner, "eqns")]
    return max(sizes)


def _trace(function: Callable[[PyTree], PyTree], draws: PyTree) -> Any:
    """The jaxpr for one draw. A user's function first runs here, so this is where its errors are explained."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), draws)
    try:
        return jax.make_jaxpr(function)(one)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        shapes = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", one)
        error.add_note(
            f"The function is given one draw of the proposal at a time, here {shapes}, and must be written in "
            "jax.numpy. A proposal with array parameters draws arrays, and js.proposals.Joint draws dicts."
        )
        raise


def map_batches(function: Callable[[PyTree], PyTree], draws: PyTree) -> PyTree:
    """`vmap(function)(draws)`, in batches that are the smaller the more memory one draw needs."""
    count = len(jax.tree.leaves(draws)[0])
    budget = 2**21 if jax.default_backend() == "cpu" else 2**26
    num_batches = math.ceil(count / max(budget // _widest(_trace(function, draws)), 1))
    if num_batches == 1:
        return jax.vmap(function)(draws)
    size = math.ceil(count / num_batches)

    def run(start: Array) -> PyTree:
        return jax.vmap(function)(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), draws))

    def join(values: Array) -> Array:
        done = (num_batches - 1) * size
        return jnp.concatenate([values[:-1].reshape(done, *values.shape[2:]), values[-1, done - count :]])

    # The last batch overlaps the one before, so that all have one shape and the function compiles once.
    return jax.tree.map(join, lax.map(run, np.minimum(np.arange(num_batches) * size, count - size)))
