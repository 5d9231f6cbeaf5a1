"""Rules for primitives that move entries about, or pick among them by order."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.forms import Basis, Value
from jaxsamp.bounds.enclosures.intervals import Span, choose, everything
from jaxsamp.bounds.graph.expressions import MOVES, Expr
from jaxsamp.bounds.rules.logic import discrete

# The most pairs of a lookup and a table entry that are compared, when an index depends on x.
_MAX_PAIRS = 2**20


def _each(function: Callable[..., Any], spans: Sequence[Span]) -> list[Span]:
    """Apply a function with a list of results to the lower ends, and to the upper ends."""
    lower, upper = (function(*ends) for ends in zip(*spans, strict=True))
    return [Span(*ends) for ends in zip(lower, upper, strict=True)]


def _through(node: Expr, function: Callable[..., Any], data: Sequence[Value], is_linear: bool) -> list[Value]:
    """Push enclosures through a function that never falls, and that passes NaN on."""
    spans = _each(function, [x.span for x in data])
    dtype = spans[0].lower.dtype
    if not jnp.issubdtype(dtype, jnp.floating):
        return [discrete(span) for span in spans]
    marks = function(*(jnp.where(x.nan, np.asarray(np.nan, dtype), 0) for x in data))
    results = [Value(span.settle(), jnp.isnan(mark)) for span, mark in zip(spans, marks, strict=True)]
    if not is_linear or not (all_forms := forms.aligned(*data)):
        return results
    moved = _each(jax.vmap(function), all_forms)
    if node.params.get("fill_value") is not None:  # it belongs in the constant row alone
        (is_real,) = function(jnp.ones_like(data[0].span.lower), fill_value=0)
        moved = [forms.or_flat(moved[0], results[0].span, is_real > 0, is_real > 0)]
    return [result._replace(form=form) for result, form in zip(results, moved, strict=True)]


def _move(node: Expr, basis: Basis, *operands: Value) -> Value | list[Value]:
    where = MOVES.get(node.name, slice(1, 2) if node.name.startswith("scatter") else slice(0, 0))
    indices, data = operands[where], list(operands)
    del data[where]

    def function(*arrays: Array, end: int = 0, **changes: Any) -> Any:
        args = [*arrays[: where.start], *(index.span[end] for index in indices), *arrays[where.start :]]
        result = node.bind(*args, **changes)
        return result if node.primitive.multiple_results else [result]

    is_sum = node.name in ("cumsum", "scatter-add")
    if is_sum:
        count = (
            node.shape[node.params["axis"]] if node.name == "cumsum" else 1 + math.prod(node.args[2].shape)
        )
        nan = [x.nan | x.span.is_unbounded() for x in data]
        data = [
            Value(x.span.pad(count + 1), n, x.form and x.form.pad(count + 1))
            for x, n in zip(data, nan, strict=True)
        ]
    results = _through(node, function, data, is_sum or node.name in MOVES)
    if any(arg.varies for arg in node.args[where]):
        return _with_unknown_index(node, function, indices, data, results[0])
    return results if node.primitive.multiple_results else results[0]


def _overall(x: Value) -> Span:
    return Span(jnp.min(x.span.lower), jnp.max(x.span.upper))


def _with_unknown_index(
    node: Expr, function: Callable[..., Any], indices: Sequence[Value], data: list[Value], at_first: Value
) -> Value:
    """Where an index varies over the box, any entry that it can reach may be the one."""
    is_fixed = functools.reduce(jnp.logical_and, (jnp.all(i.span.lower == i.span.upper) for i in indices))
    table, size = data[0], math.prod(node.args[0].shape)
    nan: Any = functools.reduce(jnp.logical_or, (jnp.any(x.nan) for x in data))
    if node.name in ("gather", "dynamic_slice"):
        # The place of an entry in the flattened table rises with each index.
        clipped = {"mode": jax.lax.GatherScatterMode.CLIP} if node.name == "gather" else {}
        places = np.arange(size, dtype=np.int32).reshape(node.args[0].shape)
        span = _overall(table)
        if size * math.prod(node.shape) <= _MAX_PAIRS:
            first, last = (function(places, end=end, **clipped)[0][..., None] for end in (0, 1))
            reached = (first <= places.ravel()) & (places.ravel() <= last)
            span = choose(reached, table.span.map(jnp.ravel), Span(*everything(node.dtype)[::-1]))
            span = Span(span.lower.min(-1), span.upper.max(-1))
        if node.params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP:
            is_filled = jnp.minimum(*(function(places, end=end, fill_value=-1)[0] for end in (0, 1))) < 0
            span, nan = choose(is_filled, everything(node.dtype), span), nan | is_filled
    elif node.name == "scatter-add":
        span, nan = everything(node.dtype), np.True_
    else:
        span = table.span.hull(_overall(data[1]))
    span = choose(is_fixed, at_first.span, span)
    if not jnp.issubdtype(node.dtype, jnp.floating):
        return discrete(span)
    form = at_first.form and forms.or_flat(at_first.form, span, is_fixed, is_fixed)
    return Value(span.settle(), jnp.where(is_fixed, at_first.nan, nan), form)


def _sort(node: Expr, basis: Basis, keys: Value, *others: Value) -> list[Value]:
    """Order statistics rise with every entry. NaN sorts last. If keys overlap, what goes with them may be anywhere."""
    axis = node.params["dimension"]
    upper = keys.span.upper
    if jnp.issubdtype(upper.dtype, jnp.floating):
        upper = jnp.where(keys.nan, jnp.inf, upper)
    spread = lambda end: jnp.broadcast_to(end, upper.shape)
    results = [Value(Span(jnp.sort(keys.span.lower, axis), jnp.sort(upper, axis)), jnp.sort(keys.nan, axis))]
    lowest, highest = (jnp.moveaxis(end, axis, 0) for end in results[0].span)
    is_settled = jnp.expand_dims((highest[:-1] < lowest[1:]).all(0) & ~keys.nan.any(axis), axis)
    in_order = lambda end: jnp.take_along_axis(end, jnp.argsort(keys.span.lower, axis), axis)
    for x in others:
        span = Span(x.span.lower.min(axis, keepdims=True), x.span.upper.max(axis, keepdims=True))
        span = choose(is_settled, x.span.map(in_order), span.map(spread))
        results.append(Value(span, spread(x.nan.any(axis, keepdims=True))))
    return results


def _search(node: Expr, basis: Basis, table: Value, x: Value, *sorter: Value) -> Value:
    """The place rises with x and falls with each entry, even of a table that is not sorted. NaN is greatest."""

    def greatest(value: Value) -> Array:
        is_float = jnp.issubdtype(value.span.upper.dtype, jnp.floating)
        return jnp.where(value.nan, np.nan, value.span.upper) if is_float else value.span.upper

    order = [indices.span.lower for indices in sorter]
    ends = (greatest(table), x.span.lower), (table.span.lower, greatest(x))
    span = Span(*(node.bind(*end, *order)[0] for end in ends))
    for indices in sorter:
        anywhere = Span(*np.array([0, math.prod(node.args[0].shape)], node.dtype))
        span = choose(jnp.all(indices.span.lower == indices.span.upper), span, anywhere)
    return discrete(span)


_ORDERED = ("reduce_max", "reduce_min", "cummax", "cummin", "scatter-max", "scatter-min")
RULES: dict[str, Any] = {
    **dict.fromkeys((*MOVES, *_ORDERED, "cumsum", "scatter-add"), _move),
    "sort": _sort,
    "searchsorted": _search,
}
