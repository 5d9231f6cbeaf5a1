"""Bounds that remember how a value depends on x, so that terms which offset each other can cancel.

A *form* is a `Span` with one more leading axis. Its rows are the coefficients of features of x that are never
negative, and it states that

    sum_k lower[k] feature_k(x)  <=  value(x)  <=  sum_k upper[k] feature_k(x)    for all x in the box.

Because no feature is negative, plain interval arithmetic on the rows is valid for every linear operation, and
so is its outward rounding. The rows are, in order:

- the constant 1;
- the distances t = max(x - anchor, 0) and t = max(anchor - x, 0) in each coordinate, which reach `reach`;
- a logarithm of each distance: log(1 + t / unit) if its reach is infinite, and log(reach / t) if not;
- all products of two distances.

Rows that are left off the end are zero. With the first two groups this is the mean-value form. The last two
settle which term wins in a tail or at a pole. A row that is NaN says nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.bounds.enclosures.intervals import Span, choose, point, up

# Forms cost a factor of the dimension. Beyond it only spans are kept.
MAX_DIMENSION = 32


class Value(NamedTuple):
    """What is known of an array over the box. `span` and `form` hold wherever the array is not NaN."""

    span: Span
    nan: Any  # where it may be NaN
    form: Span | None = None


def as_value(x: Any) -> Value:
    """An enclosure as it is, and a constant as an enclosure."""
    if isinstance(x, Value):
        return x
    return Value(point(x), x != x)


class Basis(NamedTuple):
    """The features for one box. Logarithms and products are used only if `is_rich`.

    `is_strict` asks that spans also cover the infinities that come of an exponential out of range.
    """

    anchor: Array
    reach: Array
    is_rich: bool
    is_strict: bool

    @property
    def num_linear(self) -> int:
        return 1 + len(self.reach)

    @property
    def unit(self) -> Array:
        return jnp.tile(jnp.maximum(jnp.abs(self.anchor), 1), 2)

    def coordinates(self) -> Array:
        """The rows of x itself."""
        identity = np.eye(len(self.anchor), dtype=self.anchor.dtype)
        slopes = jnp.where(self.reach[:, None] > 0, np.concatenate([identity, -identity]), 0)
        return jnp.concatenate([self.anchor[None], slopes])


def basis_for(low: Array, high: Array, is_strict: bool, peaks_at_zero: bool = False) -> Basis:
    """Anchor at the centre, but at the near end of a vast side, and at an end where poles tend to lie.

    If the function `peaks_at_zero`, a side that is long for its distance from 0 is anchored as near to it as can be.
    """
    near = jnp.where(jnp.abs(low) <= jnp.abs(high), low, high)
    anchor = jnp.where(high - low > 1e3 * (1 + jnp.abs(near)), near, low / 2 + high / 2)
    anchor = jnp.where(near == 0, 0, jnp.where((high == 1) & (low > 0), 1, anchor))
    anchor = jnp.clip(jnp.where(jnp.isfinite(anchor), anchor, 0), low, high)
    if peaks_at_zero:
        nearest = jnp.clip(0, low, high)
        anchor = jnp.where(high - low > 2 * jnp.abs(nearest), nearest, anchor)
    return Basis(anchor, up(jnp.concatenate([high - anchor, anchor - low])), True, is_strict)


def _is_first(count: int, ndim: int) -> np.ndarray:
    return (np.arange(count) == 0).reshape((count,) + (1,) * ndim)


def flat(span: Span, count: int, shape: tuple[int, ...]) -> Span:
    """The form with `count` rows that says no more than `span`."""
    return span.map(lambda end: jnp.where(_is_first(count, len(shape)), jnp.broadcast_to(end, shape), 0))


def extend(form: Span, count: int) -> Span:
    extra = count - len(form.lower)
    return form.map(lambda rows: jnp.pad(rows, [(0, extra)] + [(0, 0)] * (rows.ndim - 1))) if extra else form


def aligned(*values: Value) -> list[Span]:
    """The values' forms, all with the same rows; none at all if no value has one."""
    count = max((len(value.form.lower) for value in values if value.form), default=0)
    if not count:
        return []
    return [extend(v.form, count) if v.form else flat(v.span, count, np.shape(v.span.lower)) for v in values]


def shift(form: Span, offset: Span) -> Span:
    """`form` plus a term that does not depend on x."""
    return form.plus(flat(offset, len(form.lower), form.lower.shape[1:]))


def widen(value: Value, margin: float) -> Value:
    """`value` give or take `margin`."""
    error = Span(*(np.asarray(end, value.span.lower.dtype) for end in (-margin, margin)))
    return Value(value.span.plus(error), value.nan, value.form and shift(value.form, error))


def pivot(value: Value) -> Array:
    """A point of the span to expand about: the value at the anchor, if that is known and finite."""
    lower, upper = value.form.map(lambda rows: rows[0]) if value.form else value.span
    middle = jnp.where(
        jnp.isfinite(lower), jnp.where(jnp.isfinite(upper), lower / 2 + upper / 2, lower), upper
    )
    return jnp.clip(jnp.where(jnp.isfinite(middle), middle, 0), *value.span)


def or_flat(form: Span, span: Span, keep_lower: Any = True, keep_upper: Any = True) -> Span:
    """`form`, but `span` for the ends that are not to be kept or not finite, lest one entry spoil a sum."""
    plain = flat(span, len(form.lower), form.lower.shape[1:])
    keep = (keep_lower, keep_upper)
    return Span(*(jnp.where(k & jnp.isfinite(f[0]), f, p) for k, f, p in zip(keep, form, plain, strict=True)))


def slope_product(a: Value, b: Value) -> Span:
    """The form of a b = a (b - b0) + b0 a, where the first a is its span. If one is unbounded, that is b."""
    swap = a.span.is_unbounded()
    form_a, form_b = aligned(a, b)
    form_a, form_b = choose(swap, form_b, form_a), choose(swap, form_a, form_b)
    centre = point(jnp.where(swap, pivot(a), pivot(b)))
    return choose(swap, b.span, a.span).times(shift(form_b, centre.negate())).plus(centre.times(form_a))


def exact_product(a: Span, b: Span) -> Span:
    """The product of two forms that have linear rows only, term by term."""
    table = a.map(lambda rows: rows[:, None]).times(b.map(lambda rows: rows[None]))
    linear = table.map(lambda t: t[0, 1:]).plus(table.map(lambda t: t[1:, 0]))
    return Span(
        *(
            jnp.concatenate([t[0, :1], row, jnp.zeros_like(row), t[1:, 1:].reshape((-1, *t.shape[2:]))])
            for t, row in zip(table, linear, strict=True)
        )
    )


def broadcast(value: Value, shape: tuple[int, ...]) -> Value:
    """`value` at a larger shape. A constant that is known while tracing stays a NumPy array."""
    if np.shape(value.span.lower) == shape:
        return value
    spread = lambda x: (np if isinstance(x, np.ndarray | np.generic) else jnp).broadcast_to(x, shape)
    lead = tuple(range(1, 1 + len(shape) - np.ndim(value.span.lower)))
    form = value.form and value.form.map(
        lambda r: jnp.broadcast_to(jnp.expand_dims(r, lead), (len(r), *shape))
    )
    return Value(value.span.map(spread), spread(value.nan), form)
