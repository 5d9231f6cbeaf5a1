"""Runs an expression graph on enclosures, loops included."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.extremes import tighten
from jaxsamp.bounds.enclosures.forms import Basis, Value, as_value
from jaxsamp.bounds.evaluator.log_scale import Logarithms
from jaxsamp.bounds.evaluator.loop_carries import Round, linear_only
from jaxsamp.bounds.graph.expressions import (
    AFFINE,
    CONSTANT,
    MOVES,
    NONLINEAR,
    Expr,
    Graph,
    in_order,
    variable,
)
from jaxsamp.bounds.graph.rewrites import rewrite
from jaxsamp.bounds.rules import arithmetic, indexing, logic, maxima, sums
from jaxsamp.bounds.rules.arithmetic import Rule

_ELEMENTWISE = {**arithmetic.ELEMENTWISE, **maxima.ELEMENTWISE, **logic.ELEMENTWISE}
_REAL = {*arithmetic.ELEMENTWISE, "reduce_sum", "cumsum", "scatter-add"}
_SUMS = ("add", "sub")
_LONG_SUMS = ("weighted_sum", "reduce_sum", "cumsum")
# Exact operations that NumPy can do on constants, so that rules see their signs while tracing.
_FOLDS: dict[str, Any] = {
    "neg": np.negative,
    "square": np.square,
    "mul": np.multiply,
    "add": np.add,
    "sub": np.subtract,
}


def build(jaxpr: Any, degrees: Sequence[int]) -> tuple[list[Expr], list[Expr]]:
    """The inputs and outputs of a jaxpr's graph."""
    inputs = [variable(aval, degree) for aval, degree in zip(jaxpr.in_avals, degrees, strict=True)]
    return inputs, Graph(rewrite).inline(jaxpr, inputs)


def evaluate(
    inputs: Sequence[Expr],
    outputs: Sequence[Expr],
    basis: Basis,
    args: Sequence[Any],
    logs: Sequence[Value | None] = (),
) -> list[Any]:
    """A `Value` for each output that depends on x, and a plain array for each that does not.

    `logs` has what is known of the logarithms of the first few `args`.
    """
    known = dict(zip(inputs, args, strict=True))
    logarithms = Logarithms(basis, known, dict(zip(inputs, logs, strict=False)))
    loose: set[Expr] = set()  # x enters these more than once, so their forms may know more than their spans
    blends: set[Expr] = set()  # each entry of these is a linear combination of several of x
    for node in in_order(outputs):
        if node.name == "input":
            continue
        if node.name == "item":
            known[node] = known[node.args[0]][node.params["index"]]
        elif not node.varies:
            known[node] = _constant(node, [known[arg] for arg in node.args])
        else:
            num_varying = sum(arg.varies for arg in node.args)
            if node.degree == AFFINE and blends.intersection(node.args):
                blends.add(node)
                if node.name in _LONG_SUMS:
                    loose.add(node)
            elif node.degree == AFFINE and node.name == "weighted_sum":
                blends.add(node)
            if node.name in (*_SUMS, *MOVES, "neg") or (node.name, num_varying) == ("mul", 1):
                if (node.name in _SUMS and num_varying == 2) or loose.intersection(node.args):
                    loose.add(node)
            else:
                for arg in loose.intersection(node.args):
                    loose.remove(arg)
                    known[arg] = _tighten(basis, known[arg])
                if num_varying == 2 and node.name == "mul" and not basis.is_rich:
                    loose.add(node)  # in a loop, where slack compounds
            known[node] = _apply(node, basis, [known[arg] for arg in node.args], logarithms)
    return [known[node] for node in outputs]


def _tighten(basis: Basis, x: Value) -> Value:
    if not isinstance(x, Value) or x.form is None or len(x.form.lower) > basis.num_linear:
        return x
    return tighten(basis, x)


def _constant(node: Expr, args: list[Any]) -> Any:
    if node.name == "constant":
        return node.params["value"]
    if node.name in _FOLDS and all(isinstance(arg, np.ndarray) for arg in args):
        with np.errstate(all="ignore"):
            return np.asarray(_FOLDS[node.name](*args), node.dtype)
    return node.bind(*args)


def _apply(node: Expr, basis: Basis, args: list[Any], logarithms: Logarithms) -> Any:
    if node.name in ("scan", "while"):
        basis, args = basis._replace(is_rich=False), [linear_only(basis, x) for x in args]
        return _scan(node, basis, args, logarithms) if node.name == "scan" else _while(node, basis, args)
    rule = _rule(node)
    operands = [as_value(arg) for arg in args]
    if node.name in _ELEMENTWISE and (node.name != "div" or jnp.issubdtype(node.dtype, jnp.integer)):
        operands = [forms.broadcast(x, node.shape) for x in operands]
    result = rule(node, basis, *operands)
    if node.name in ("log", "log1p") and not basis.is_strict and node.dtype.itemsize >= 4:
        return logarithms.improve(node, result)
    return result


def _unsupported(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"Automatic bounds have no rule for {what}. Write that part of the function another way, or give a "
        "bound of your own: js.astar(..., bound=js.bounds.Box(upper)), or js.rejection(..., log_bound=...)."
    )


def _rule(node: Expr) -> Rule:
    dtype = (node.aval[0] if isinstance(node.aval, list) and node.aval else node.aval).dtype
    rules = {**_ELEMENTWISE, **sums.RULES, **maxima.OTHERS, **logic.OTHERS, **indexing.RULES}
    if dtype == np.bool_:
        rules.update(logic.BOOLEAN)
    if node.name == "pure_callback":
        raise _unsupported("a js.black_box or another callback, whose code they cannot see")
    if node.name not in rules:
        raise _unsupported(f"the primitive '{node.name}'")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise _unsupported(f"the primitive '{node.name}' on complex numbers")
    if node.name == "triangular_solve" and node.args[0].varies:
        raise _unsupported("the primitive 'triangular_solve' with a matrix that depends on the position")
    if node.name in _REAL and jnp.issubdtype(dtype, jnp.integer):
        return logic.on_integers(rules[node.name])
    return rules[node.name]


def _loop_body(jaxpr: Any, args: Sequence[Any], carried: slice) -> tuple[list[Expr], list[Expr]]:
    """The graph of a loop's body, in which a carry varies if it does so in any round."""
    degrees = [NONLINEAR if isinstance(arg, Value) else CONSTANT for arg in args]
    while True:
        inputs, outputs = build(jaxpr, degrees)
        after = [
            max(old, NONLINEAR * new.varies) for old, new in zip(degrees[carried], outputs, strict=False)
        ]
        if after == degrees[carried]:
            return inputs, outputs
        degrees[carried] = after


def _carry(nodes: Sequence[Expr], basis: Basis, items: Sequence[Any]) -> list[Any]:
    """`items` in the one structure that a loop carries."""

    def fix(node: Expr, item: Any) -> Any:
        if not node.varies:
            return jnp.asarray(item, node.dtype)
        x, form = as_value(item), None
        span = x.span.map(lambda end: jnp.asarray(end, node.dtype))
        if jnp.issubdtype(node.dtype, jnp.floating):
            span = span.settle()
            if node.dtype.itemsize >= 4 and len(basis.anchor) <= forms.MAX_DIMENSION:
                form = x.form or forms.flat(span, basis.num_linear, node.shape)
        return Value(span, jnp.broadcast_to(x.nan, node.shape), form)

    return [fix(node, item) for node, item in zip(nodes, items, strict=True)]


def _run_round(
    body: tuple[list[Expr], list[Expr]],
    basis: Basis,
    consts: list[Any],
    carry: list[Any],
    xs: list[Any],
    logs: list[Any],
) -> tuple[list[Any], list[Any]]:
    """The next carry, and the other results."""
    inner = Round(basis, carry)
    consts, xs, logs = ([inner.enter(x) for x in group] for group in (consts, xs, logs))
    results = evaluate(*body, inner.basis, [*consts, *inner.carry, *xs], logs)
    results = [inner.leave(x) for x in results]
    nodes = body[0][len(consts) : len(consts) + len(carry)]
    return _carry(nodes, basis, [_tighten(basis, x) for x in results[: len(carry)]]), results[len(carry) :]


def _swap_rows(x: Any) -> Any:
    """Exchange a form's rows with the axis that a scan runs along."""
    if not isinstance(x, Value) or x.form is None:
        return x
    return x._replace(form=x.form.map(lambda rows: jnp.swapaxes(rows, 0, 1)))


def _scan(node: Expr, basis: Basis, args: list[Any], logarithms: Logarithms) -> list[Any]:
    params = node.params
    if "num_consts" in params:
        num_consts, num_carry = params["num_consts"], params["num_carry"]
    else:
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
    carried = slice(num_consts, num_consts + num_carry)
    body = _loop_body(params["jaxpr"], args, carried)
    logs = [] if basis.is_strict else [linear_only(basis, logarithms.of(x)) for x in node.args[:num_consts]]
    step = functools.partial(_run_round, body, basis, args[:num_consts], logs=logs)
    xs = [_swap_rows(x) for x in args[carried.stop :]]
    carry, ys = lax.scan(
        step, _carry(body[0][carried], basis, args[carried]), xs, params["length"], params["reverse"]
    )
    return [as_value(x) for x in (*carry, *map(_swap_rows, ys))]


def _while(node: Expr, basis: Basis, args: list[Any]) -> list[Any]:
    params = node.params
    test_consts, args = args[: params["cond_nconsts"]], args[params["cond_nconsts"] :]
    carried = slice(params["body_nconsts"], None)
    inputs, outputs = _loop_body(params["body_jaxpr"], args, carried)
    degrees = [NONLINEAR * isinstance(x, Value) for x in test_consts] + [x.degree for x in inputs[carried]]
    test_inputs, test = build(params["cond_jaxpr"], degrees)
    if test[0].varies or test[0].shape:
        raise _unsupported("the primitive 'while' with a number of rounds that depends on the position")
    carry = lax.while_loop(
        lambda carry: evaluate(test_inputs, test, basis, [*test_consts, *carry])[0],
        lambda carry: _run_round((inputs, outputs), basis, args[: carried.start], carry, [], [])[0],
        _carry(inputs[carried], basis, args[carried]),
    )
    return [as_value(x) for x in carry]
