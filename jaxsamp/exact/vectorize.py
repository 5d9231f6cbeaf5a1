"""`vmap` with the mapped axis last in every intermediate array.

XLA vectorises only the last axis on a CPU. `jax.vmap` moves the mapped axis to the front at most broadcasts,
which leaves a handful of coordinates last, and so scalar code. Here it is put back after every operation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxsamp.core.tree import PyTree

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "max", "min", "select_n", "clamp", "atan2"),
    *("and", "or", "xor", "not", "eq", "ne", "lt", "le", "gt", "ge", "shift_left", "shift_right_logical"),
    *("neg", "abs", "exp", "log", "log1p", "sqrt", "square", "integer_pow", "is_finite", "nextafter"),
}


class _Mapped(NamedTuple):
    """A value that differs from lane to lane, with the lanes last."""

    array: Array


def vmap_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same as `jax.vmap(function)`, for code that is not differentiated afterwards."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        count = len(leaves[0])
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), arguments)
        closed, result = jax.make_jaxpr(function, return_shape=True)(*one)
        outputs = _run(closed, [_Mapped(jnp.moveaxis(leaf, 0, -1)) for leaf in leaves], count)
        arrays = [_spread(x, aval.shape, count) for x, aval in zip(outputs, closed.out_avals, strict=True)]
        return jax.tree.unflatten(
            jax.tree.structure(result), [jnp.moveaxis(array, -1, 0) for array in arrays]
        )

    return mapped


def _spread(x: Any, shape: tuple[int, ...], count: int) -> Array:
    """An operand at full size. Its axes, unless it is a scalar, are those of `shape` or have length 1."""
    if isinstance(x, _Mapped):
        return lax.broadcast_in_dim(x.array, (*shape, count), (*range(x.array.ndim - 1), len(shape)))
    return lax.broadcast_in_dim(x, (*shape, count), range(np.ndim(x)))


def _run(closed: Any, arguments: Sequence[Any], count: int) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    read = lambda var: var.val if isinstance(var, Literal) else values[var]
    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, [read(var) for var in eqn.invars], count), strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(eqn: Any, operands: list[Any], count: int) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return _run(params[_CALLS[name]], operands, count)

    def bind(*arrays: Any) -> Sequence[Any]:
        results = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(params))
        return results if eqn.primitive.multiple_results else [results]

    if not any(isinstance(x, _Mapped) for x in operands):
        return bind(*operands)
    shape, first = eqn.outvars[0].aval.shape if eqn.outvars else (), operands[0]
    if name in _ELEMENTWISE:
        results = bind(*(_spread(x, shape, count) for x in operands))
    elif name in ("concatenate", "stack"):
        results = bind(*(_spread(x, v.aval.shape, count) for x, v in zip(operands, eqn.invars, strict=True)))
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        results = [lax.broadcast_in_dim(first.array, (*shape, count), axes)]
    elif name == "reshape" and params["dimensions"] is None:
        results = [first.array.reshape(*shape, count)]
    else:
        in_axes = [-1 if isinstance(x, _Mapped) else None for x in operands]
        results = jax.vmap(bind, in_axes, -1)(*(x.array if isinstance(x, _Mapped) else x for x in operands))
    return [_Mapped(result) for result in results]
