"""Rules for maxima, hard and soft. All are convex and rise with every term."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.forms import Basis, Value
from jaxsamp.bounds.enclosures.intervals import Span, down, epsilon, point, up
from jaxsamp.bounds.graph.expressions import Expr
from jaxsamp.bounds.rules import elementary
from jaxsamp.bounds.rules.arithmetic import Rule, add, negate


def _maximum(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    span = Span(*map(jnp.maximum, a.span, b.span))
    if not (both := forms.aligned(a, b)):
        return Value(span, a.nan | b.nan)
    lower = jnp.where(forms.pivot(a) >= forms.pivot(b), both[0].lower, both[1].lower)
    upper = jnp.where(a.span.lower >= b.span.upper, both[0].upper, both[0].hull(both[1]).upper)
    upper = jnp.where(b.span.lower >= a.span.upper, both[1].upper, upper)
    return Value(span, a.nan | b.nan, forms.or_flat(Span(lower, upper), span))


def _minimum(node: Expr, basis: Basis, a: Value, b: Value) -> Value:
    if not (a.form or b.form):
        return Value(Span(*map(jnp.minimum, a.span, b.span)), a.nan | b.nan)
    return negate(_maximum(node, basis, negate(a), negate(b)))


def _exponent_ulps(x: Array) -> float:
    """The relative error of exp(a - b), which comes from rounding the difference."""
    return 8 - 2 * math.log(jnp.finfo(x.dtype).tiny)


def _soft_form(
    distances: Sequence[Span],
    weights: Sequence[Array],
    least_weights: Sequence[Array],
    reduce: Callable[[Any, Sequence[Array]], Array],
    count: int,
) -> Span:
    """The change in log sum exp when its terms move by `distances`.

    Its gradient is a set of weights that sum to one. Below lies the tangent, with the `weights` at the start.
    Above, each term has at least its least weight on the box, and the rest goes to the one that rises most.
    """
    ulps = _exponent_ulps(weights[0]) + count
    lower = reduce(jnp.add, [point(w).times(d, ulps).lower for w, d in zip(weights, distances, strict=True)])
    most = reduce(jnp.maximum, [d.upper for d in distances])
    gaps = [jnp.where(w > 0, w * (most - d.upper), 0) for w, d in zip(least_weights, distances, strict=True)]
    return Span(lower, up(most - down(reduce(jnp.add, gaps), ulps)))


def _add_logs(a: Array, b: Array) -> Span:
    """logaddexp of two numbers, with its rounding error. It is never below the larger."""
    peak, gap = jnp.maximum(a, b), jnp.where(a == b, 0, jnp.abs(a - b))
    excess = point(jnp.log1p(jnp.exp(-gap))).pad(12 + 2 * jnp.minimum(gap, 750))
    lower, upper = point(peak).plus(excess)
    return Span(jnp.maximum(lower, peak), upper)


def logaddexp(a: Value, b: Value) -> Value:
    """This also serves softplus and log_sigmoid, which JAX builds from it."""
    span = Span(
        _add_logs(a.span.lower, b.span.lower).lower, _add_logs(a.span.upper, b.span.upper).upper
    ).settle()
    if not (a.form or b.form):
        return Value(span, a.nan | b.nan)
    s, t = forms.pivot(a), forms.pivot(b)
    distances = [forms.shift(form, point(-at)) for form, at in zip(forms.aligned(a, b), (s, t), strict=True)]
    weights = [lax.logistic(s - t), lax.logistic(t - s)]
    least = [lax.logistic(a.span.lower - b.span.upper), lax.logistic(b.span.lower - a.span.upper)]
    change = _soft_form(distances, weights, least, functools.reduce, 2)
    form = forms.shift(change, _add_logs(s, t).widen(8 * epsilon(s)))
    return Value(span, a.nan | b.nan, forms.or_flat(form, span))


def _logsumexp(node: Expr, basis: Basis, x: Value, scale: Value | None = None) -> Value:
    """log |sum(scale exp(x))|. Where a scale may be negative, terms may cancel, and there is no lower end."""
    from jax.scipy.special import logsumexp

    shape = node.args[0].shape
    axes = tuple(axis - len(shape) for axis in node.params["axes"])
    count = math.prod(shape[axis] for axis in axes)
    is_positive: Any = True
    if scale is not None:
        scale = forms.broadcast(scale, shape)
        is_positive = (scale.span.lower >= 0).all(axes)
        size = elementary.apply(elementary.lookup("abs", scale.span), scale)
        x = add(x, elementary.apply(elementary.lookup("log", size.span), size))

    def total(terms: Array) -> Span:
        return point(logsumexp(terms, axes)).pad(4).widen((16 + 2 * count) * epsilon(terms))

    def reduce(operation: Any, arrays: Sequence[Array]) -> Array:
        return (jnp.sum if operation is jnp.add else jnp.max)(arrays[0], axes, keepdims=True)

    span = Span(
        jnp.where(is_positive, total(x.span.lower).lower, -jnp.inf), total(x.span.upper).upper
    ).settle()
    if x.form is None:
        return Value(span, x.nan.any(axes))
    start = forms.pivot(x)
    weights = jnp.exp(start - start.max(axes, keepdims=True))
    weights /= weights.sum(axes, keepdims=True)
    least, most = (jnp.exp(end - jnp.expand_dims(span.upper, axes)) for end in x.span)
    least /= least + (1 - most + 16 * epsilon(most))  # a weight is least when all other terms are largest
    change = _soft_form([forms.shift(x.form, point(-start))], [weights], [least], reduce, count)
    form = forms.shift(change.map(lambda rows: rows.squeeze(axes)), total(start))
    return Value(span, x.nan.any(axes), forms.or_flat(form, span, is_positive))


def _cumulative_logsumexp(node: Expr, basis: Basis, x: Value) -> Value:
    count = node.shape[node.params["axis"]]
    span = x.span.map(node.bind)
    margin = 2 * count * epsilon(span.upper) * (8 + math.log(count + 1))
    return Value(span.pad(2 * count).widen(margin).settle(), jnp.broadcast_to(x.nan.any(), node.shape))


def _not_positive(node: Expr, basis: Basis, x: Value) -> Value:
    return x._replace(span=x.span.map(lambda end: jnp.minimum(end, 0)))


ELEMENTWISE: dict[str, Rule] = {
    "max": _maximum,
    "min": _minimum,
    "logaddexp": lambda node, basis, a, b: logaddexp(a, b),
    "not_positive": _not_positive,
}
OTHERS: dict[str, Rule] = {"logsumexp": _logsumexp, "cumlogsumexp": _cumulative_logsumexp}
