"""`.at[].subtract`, `.multiply` and `.apply`, spelt out in operations that have rules.

`.divide` and `.power` are made of `.multiply`. An entry may be indexed any number of times.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.bounds.graph.expressions import Expr, Graph


def _scatter(node: Expr, function: Callable[..., Array], *operands: Array) -> Array:
    """Another kind of scatter, to the same places as `node`."""
    options = {name: node.params[name] for name in ("indices_are_sorted", "unique_indices", "mode")}
    return function(*operands, node.params["dimension_numbers"], **options)


def _most_repeats(node: Expr) -> int:
    return 1 if node.params["unique_indices"] else math.prod(node.args[1].shape[:-1])


def _subtract(graph: Graph, node: Expr) -> Expr:
    def subtract(x: Array, indices: Array, updates: Array) -> Array:
        if jnp.issubdtype(x.dtype, jnp.unsignedinteger):
            return x - _scatter(node, lax.scatter_add, jnp.zeros_like(x), indices, updates)
        return _scatter(node, lax.scatter_add, x, indices, -updates)

    return graph.call(subtract, *node.args)


def _multiply(graph: Graph, node: Expr) -> Expr:
    def multiply(x: Array, indices: Array, updates: Array) -> Array:
        if _most_repeats(node) == 1:
            return x * _scatter(node, lax.scatter, jnp.ones_like(x), indices, updates)
        # The transpose of a scatter tells each update the number of its entry, or 0 if it is dropped.
        numbers = np.arange(1, x.size + 1, dtype=np.float32).reshape(x.shape)
        add = lambda terms: _scatter(node, lax.scatter_add, jnp.zeros_like(numbers), indices, terms)
        (targets,) = jax.vjp(add, jnp.zeros(updates.shape, np.float32))[1](numbers)
        return x * jnp.where(targets.ravel() == numbers[..., None], updates.ravel(), 1).prod(
            -1, dtype=x.dtype
        )

    return graph.call(multiply, *node.args)


def _apply(graph: Graph, node: Expr) -> Expr | None:
    """A plain `scatter` sets entries, unless it carries a function to apply to them."""
    if node.params["update_jaxpr"] is None:
        return None

    def apply(x: Array, indices: Array, updates: Array) -> Array:
        ones = jnp.ones(updates.shape, np.int32)
        counts = _scatter(node, lax.scatter_add, jnp.zeros(x.shape, np.int32), indices, ones)
        function = jnp.vectorize(lambda entry: _evaluate(node.params, entry))
        again = lambda turn, x: jnp.where(counts > turn, function(x), x)
        return again(0, x) if _most_repeats(node) == 1 else lax.fori_loop(0, _most_repeats(node), again, x)

    return graph.call(apply, *node.args)


def _evaluate(params: dict[str, Any], entry: Array) -> Array:
    return jax.core.eval_jaxpr(params["update_jaxpr"], params["update_consts"], entry, entry)[0]


REWRITES = {"scatter-sub": _subtract, "scatter-mul": _multiply, "scatter": _apply}
