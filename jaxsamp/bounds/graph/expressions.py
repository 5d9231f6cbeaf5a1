"""A traced function as one flat expression graph, in which equal subexpressions are the same object."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2

# Primitives that only move entries about, with the place of their index operands.
_NONE = slice(0, 0)
RESHAPES = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "tile")
MOVES = {
    **dict.fromkeys(RESHAPES, _NONE),
    **dict.fromkeys(("concatenate", "pad", "split", "stack", "unstack"), _NONE),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}
_LINEAR = {*MOVES, "add", "sub", "neg", "reduce_sum", "cumsum", "scatter-add", "convert_element_type", "item"}
_IDENTITIES = {"copy", "stop_gradient", "device_put", "sharding_constraint", "optimization_barrier", "name"}
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


@dataclasses.dataclass(eq=False, repr=False)
class Expr:
    """One operation on earlier ones. With several results, `aval` is a list and "item" nodes pick from it."""

    name: str
    args: tuple["Expr", ...]
    params: dict[str, Any]
    aval: Any
    degree: int
    primitive: Any = None

    @property
    def varies(self) -> bool:
        return self.degree != CONSTANT

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.aval.shape)

    @property
    def dtype(self) -> Any:
        return self.aval.dtype

    @property
    def number(self) -> Any:
        """The value, if it is one number that is known while tracing; else None."""
        if self.name == "broadcast_in_dim":
            return self.args[0].number
        value = self.params["value"] if self.name == "constant" else None
        return value.item() if isinstance(value, np.ndarray) and value.size == 1 else None

    def bind(self, *args: Any, **changes: Any) -> Any:
        return self.primitive.bind(*args, **{**self.params, **changes})


def _degree(name: str, args: Sequence[Expr]) -> int:
    degrees = [arg.degree for arg in args]
    if not any(degrees):
        return CONSTANT
    scales = (name in ("mul", "weighted_sum") and not all(degrees)) or (name == "div" and not degrees[1])
    scales |= name == "triangular_solve" and not degrees[0]
    picks = name == "select_n" and not degrees[0]
    return max(degrees) if name in _LINEAR or scales or picks else NONLINEAR


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


class Graph:
    """Builds expressions. Calls are inlined, so derivative rules, true or not, play no part.

    `rewrite(graph, node)` may offer a replacement for each new node that depends on the inputs.
    """

    def __init__(self, rewrite: Callable[["Graph", Expr], Expr | None]) -> None:
        self.rewrite = rewrite
        self.names: set[str] = set()
        self._known: dict[Any, tuple[Expr, Any]] = {}

    def constant(self, value: Any, aval: Any) -> Expr:
        key: Any = id(value)
        held = value
        if not isinstance(value, jax.Array | jax.core.Tracer):
            held = np.asarray(value, aval.dtype)
            key = (held.dtype, held.shape, held.tobytes())
        return self._known.setdefault(key, (Expr("constant", (), {"value": held}, aval, CONSTANT), value))[0]

    def node(
        self, name: str, args: Sequence[Expr], aval: Any, primitive: Any = None, /, **params: Any
    ) -> Expr:
        key = (name, tuple(args), tuple((k, _hashable(v)) for k, v in sorted(params.items())))
        if key not in self._known:
            self.names.add(name)
            node = Expr(name, tuple(args), params, aval, _degree(name, args), primitive)
            self._known[key] = ((node.varies and self.rewrite(self, node)) or node, params)
        return self._known[key][0]

    def call(self, function: Callable[..., Any], *args: Expr) -> Expr:
        """The result of a JAX function of expressions."""
        shapes = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args]
        return self.inline(jax.make_jaxpr(function)(*shapes), args)[0]

    def inline(self, closed: Any, args: Sequence[Expr]) -> list[Expr]:
        """The results of a jaxpr, closed or not."""
        jaxpr = getattr(closed, "jaxpr", closed)
        scope = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            scope[var] = self.constant(value, var.aval)

        def read(var: Any) -> Expr:
            return self.constant(var.val, var.aval) if isinstance(var, Literal) else scope[var]

        for eqn in jaxpr.eqns:
            scope.update(zip(eqn.outvars, self._equation(eqn, [read(v) for v in eqn.invars]), strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _equation(self, eqn: Any, args: list[Expr]) -> list[Expr]:
        name, params, avals = eqn.primitive.name, eqn.params, [var.aval for var in eqn.outvars]
        varies = any(arg.varies for arg in args)
        if name in _IDENTITIES or (name == "convert_element_type" and args[0].dtype == avals[0].dtype):
            return args
        if name == "jit" and _is_searchsorted(params) and varies:
            return [self.node("searchsorted", args, avals[0], eqn.primitive, **params)]
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], args)
        if name == "cond" and varies:
            branches = [self.inline(branch, args[1:]) for branch in params["branches"]]
            return [self.call(jax.lax.select_n, args[0], *cases) for cases in zip(*branches, strict=True)]
        if name == "custom_linear_solve" and varies:
            counts = params["const_lengths"]
            start = counts.matvec + counts.vecmat
            return self.inline(
                params["jaxprs"].solve, args[start : start + counts.solve] + args[sum(counts) :]
            )
        if not eqn.primitive.multiple_results:
            return [self.node("add" if name == "add_any" else name, args, avals[0], eqn.primitive, **params)]
        whole = self.node(name, args, avals, eqn.primitive, **params)
        return [self.node("item", [whole], aval, index=index) for index, aval in enumerate(avals)]


def _is_searchsorted(params: dict[str, Any]) -> bool:
    """Whether a call is to JAX's own `searchsorted`, and not to a namesake."""
    if params["name"] != "searchsorted":
        return False
    return jax.__path__[0] in getattr(params["jaxpr"], "jaxpr", params["jaxpr"]).debug_info.func_src_info


def variable(aval: Any, degree: int) -> Expr:
    return Expr("input", (), {}, aval, degree)


def in_order(outputs: Iterable[Expr]) -> list[Expr]:
    """Everything that `outputs` depend on, each after its arguments. Graphs may be too deep for recursion."""
    done: dict[Expr, None] = {}
    stack = list(outputs)
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return list(done)
