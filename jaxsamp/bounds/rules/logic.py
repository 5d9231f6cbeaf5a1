"""Rules for comparisons, selection, casts and integers. A Boolean's span is (surely true, possibly true)."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.forms import Basis, Value
from jaxsamp.bounds.enclosures.intervals import Span, choose, everything, point
from jaxsamp.bounds.graph.expressions import AFFINE, RESHAPES, Expr
from jaxsamp.bounds.rules.arithmetic import Rule


def discrete(span: Span) -> Value:
    return Value(span, np.zeros(np.shape(span.lower), bool))


def _not(x: Value) -> Value:
    return discrete(Span(~x.span.upper, ~x.span.lower))


def _less(compare: Any, a: Value, b: Value) -> Value:
    surely = compare(a.span.upper, b.span.lower) & ~(a.nan | b.nan)
    return discrete(Span(surely, compare(a.span.lower, b.span.upper)))


def _is_position(node: Expr) -> bool:
    """Whether the entries of `node` are entries of x, which are finite even where the box is unbounded."""
    while node.name in (*RESHAPES, "item", "split", "unstack"):
        node = node.args[0]
    return node.name == "input" and node.degree == AFFINE


def _equal(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    if node.args[0] is node.args[-1] and len(node.args) == 2:  # the test for NaN
        return discrete(Span(~a.nan, np.ones(node.shape, bool)))
    if _is_position(node.args[0]) and node.args[-1].number in (-np.inf, np.inf):
        return discrete(point(np.zeros(node.shape, bool)))
    below, above = _less(jnp.less_equal, a, b).span, _less(jnp.less_equal, b, a).span
    return discrete(Span(below.lower & above.lower, below.upper & above.upper))


def _is_finite(node: Expr, basis: Basis, x: Value) -> Value:
    if _is_position(node.args[0]):
        return discrete(point(np.ones(node.shape, bool)))
    possibly = (x.span.lower < jnp.inf) & (x.span.upper > -jnp.inf)
    return discrete(Span(~x.nan & ~x.span.is_unbounded(), possibly))


def _select(node: Expr, basis: Basis, which: Value, *cases: Value) -> Value:
    """The hull of the cases that may be taken. It holds row by row, so a jump does the form no harm."""
    first, last = which.span.map(lambda end: jnp.clip(end.astype(np.int32), 0, len(cases) - 1))
    taken = [(first <= index) & (index <= last) for index in range(len(cases))]
    nan = functools.reduce(jnp.logical_or, (t & case.nan for t, case in zip(taken, cases, strict=True)))
    nothing = Span(*everything(node.dtype)[::-1])
    taken = [t & ~c.nan if c.span.is_point else t for t, c in zip(taken, cases, strict=True)]
    span = functools.reduce(
        Span.hull, (choose(t, c.span, nothing) for t, c in zip(taken, cases, strict=True))
    )
    span = choose(span.lower > span.upper, point(nothing.upper), span)  # NaN all over the box
    if not (all_forms := forms.aligned(*cases)):
        return Value(span, nan)
    # A case that is -inf, as outside a support, has no say in the upper rows.
    candidates = (
        Span(
            jnp.where(t & (case.span.lower < jnp.inf), form.lower, jnp.inf),
            jnp.where(t & (case.span.upper > -jnp.inf), form.upper, -jnp.inf),
        )
        for t, case, form in zip(taken, cases, all_forms, strict=True)
    )
    return Value(span, nan, forms.or_flat(functools.reduce(Span.hull, candidates), span))


def _fits(span: Span, dtype: Any) -> Any:
    """Whether an integer type holds these floats. What does not fit may wrap round to anything."""
    info = jnp.iinfo(dtype)
    return (span.lower >= max(info.min, -(2.0**30))) & (span.upper <= min(info.max, 2.0**30))


def _convert(node: Expr, basis: Basis, x: Value) -> Value:
    old, new = node.args[0].dtype, node.dtype
    if new == np.bool_:
        return _not(_equal(node, basis, x, discrete(point(np.zeros(node.shape, old)))))
    cast = lambda end: end.astype(new)
    if jnp.issubdtype(new, jnp.integer):
        if jnp.issubdtype(old, jnp.floating):  # XLA saturates, and takes NaN to 0
            span = x.span.map(cast)
            return discrete(choose(x.nan, span.hull(point(np.zeros((), new))), span))
        if np.can_cast(old, new):
            return discrete(x.span.map(cast))
        real = x.span.map(lambda end: end.astype(np.float32))
        return discrete(choose(_fits(real, new), x.span.map(cast), everything(new)))
    if not jnp.issubdtype(old, jnp.floating) or jnp.finfo(new).eps < jnp.finfo(old).eps:
        return Value(x.span.map(cast), x.nan, x.form and x.form.map(cast))
    form = x.form.map(cast).pad() if x.form and new.itemsize >= 4 else None
    return Value(x.span.map(cast).pad(), x.nan, form)


def _bits(node: Expr, basis: Basis, x: Value) -> Value:
    """A float's bits, as `signbit` reads them, rise with its size. Other casts may give anything."""
    whole = everything(node.dtype).map(lambda end: np.broadcast_to(end, node.shape))
    old = node.args[0]
    if not (jnp.issubdtype(old.dtype, jnp.floating) and node.dtype.kind == "i" and old.shape == node.shape):
        return Value(whole, np.full(node.shape, jnp.issubdtype(node.dtype, jnp.floating)))
    has_one_sign = ~x.span.has_zero() & ~x.nan
    return discrete(
        choose(has_one_sign, point(node.bind(x.span.lower)).hull(point(node.bind(x.span.upper))), whole)
    )


def _shift(node: Expr, basis: Basis, x: Value, places: Value) -> Value:
    is_known = (places.span.lower == places.span.upper) & (node.dtype.kind == "i")
    return discrete(
        choose(is_known, x.span.map(lambda end: node.bind(end, places.span.lower)), everything(node.dtype))
    )


def on_integers(rule: Rule) -> Rule:
    """A rule for floats, made to serve for integers too."""

    def integer_rule(node: Expr, basis: Basis, *operands: Value) -> Value:
        real = [Value(x.span.map(lambda end: jnp.asarray(end, np.float32)), x.nan) for x in operands]
        real = [x._replace(span=choose(x.span.magnitude().upper < 2**24, x.span, x.span.pad())) for x in real]
        result = rule(
            dataclasses.replace(node, aval=jax.ShapeDtypeStruct(node.shape, np.float32)), basis, *real
        )
        if node.name == "div":
            span = result.span.map(jnp.trunc)
        else:
            span = Span(jnp.ceil(result.span.lower), jnp.floor(result.span.upper))
        fits = _fits(span, node.dtype) & ~result.nan
        whole = discrete(choose(fits, span.map(lambda end: end.astype(node.dtype)), everything(node.dtype)))
        if node.name not in ("div", "rem"):
            return whole
        is_fixed = functools.reduce(jnp.logical_and, (x.span.lower == x.span.upper for x in operands))
        return discrete(choose(is_fixed, point(node.bind(*(x.span.lower for x in operands))), whole.span))

    return integer_rule


def _arg_extreme(node: Expr, basis: Basis, x: Value) -> Value:
    """From the first to the last entry that may be the extreme one."""
    (axis,) = node.params["axes"]
    if node.name == "argmax":
        may_win = x.span.upper >= x.span.lower.max(axis, keepdims=True)
    else:
        may_win = x.span.lower <= x.span.upper.min(axis, keepdims=True)
    may_win |= x.nan
    last = may_win.shape[axis] - 1 - jnp.argmax(jnp.flip(may_win, axis), axis)
    span = Span(jnp.argmax(may_win, axis), last).map(lambda end: end.astype(node.dtype))
    is_fixed = ((x.span.lower == x.span.upper) & ~x.nan).all(axis)
    return discrete(choose(is_fixed, point(node.bind(x.span.lower)), span))


def _exclusive_or(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    return _not(_equal(node, basis, a, b))


def _monotone(node: Expr, basis: Basis, *operands: Value) -> Value:
    return discrete(Span(*(node.bind(*ends) for ends in zip(*(x.span for x in operands), strict=True))))


ELEMENTWISE: dict[str, Rule] = {
    "lt": lambda node, basis, a, b: _less(jnp.less, a, b),
    "le": lambda node, basis, a, b: _less(jnp.less_equal, a, b),
    "gt": lambda node, basis, a, b: _less(jnp.less, b, a),
    "ge": lambda node, basis, a, b: _less(jnp.less_equal, b, a),
    "eq": _equal,
    "ne": lambda node, basis, a, b: _not(_equal(node, basis, a, b)),
    "is_finite": _is_finite,
    "select_n": _select,
    "shift_right_arithmetic": _shift,
    "convert_element_type": _convert,
}
BOOLEAN: dict[str, Rule] = {
    **dict.fromkeys(("and", "or", "reduce_and", "reduce_or"), _monotone),
    "not": lambda node, basis, x: _not(x),
    "xor": _exclusive_or,
}
OTHERS: dict[str, Rule] = {"argmax": _arg_extreme, "argmin": _arg_extreme, "bitcast_convert_type": _bits}
