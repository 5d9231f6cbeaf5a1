"""Treats what a loop carries as further coordinates of the box, for the length of one round.

A carry that enters a round twice, as in level + rate * (y - level), would otherwise widen by a fixed factor
in every round, on however small a box. As a coordinate it cancels, and widens only as the loop stretches it.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.bounds.enclosures import forms
from jaxsamp.bounds.enclosures.extremes import extremes
from jaxsamp.bounds.enclosures.forms import Basis, Value
from jaxsamp.bounds.enclosures.intervals import Span, point, up

# The most entries that become coordinates.
_MAX_ENTRIES = 8


def linear_only(basis: Basis, x: Any) -> Any:
    """`x`, with the logarithms and products of its form taken into the constant row."""
    if not isinstance(x, Value) or x.form is None or len(x.form.lower) == basis.num_linear:
        return x
    linear = x.form.map(lambda rows: rows[: basis.num_linear])
    rest = extremes(basis, x.form.map(lambda rows: rows.at[: basis.num_linear].set(0)))
    return x._replace(form=forms.or_flat(forms.shift(linear, rest), x.span))


class Round:
    """The larger `basis` of one round and its `carry` in that basis. All forms have linear rows only."""

    def __init__(self, outer: Basis, carry: Sequence[Any]) -> None:
        self.outer, self.basis, self.carry, self.count = outer, outer, list(carry), 0
        chosen = {}
        for index, x in enumerate(carry):
            fits = isinstance(x, Value) and x.form and x.form.lower.dtype == outer.anchor.dtype
            if fits and 0 < x.nan.size <= _MAX_ENTRIES - self.count:
                chosen[index], self.count = x, self.count + x.nan.size
        if not chosen:
            return
        flat = lambda arrays, *lead: jnp.concatenate([a.reshape((*lead, -1)) for a in arrays], -1)
        span = Span(*(flat(x.span[end] for x in chosen.values()) for end in (0, 1)))
        form = Span(*(flat((x.form[end] for x in chosen.values()), outer.num_linear) for end in (0, 1)))
        anchor = forms.pivot(Value(span, False, form))
        anchor = jnp.where(jnp.isfinite(anchor), anchor, 0)
        reaches = (up(jnp.maximum(gap, 0)) for gap in (span.upper - anchor, anchor - span.lower))
        self.offsets = forms.shift(form, point(-anchor))
        self.basis = outer._replace(
            anchor=jnp.concatenate([outer.anchor, anchor]), reach=self._merge(outer.reach, *reaches)
        )
        self.carry = [self.enter(x) for x in carry]
        identity = np.eye(self.count, dtype=anchor.dtype)
        slopes = self._merge(jnp.zeros((len(outer.reach), self.count), anchor.dtype), identity, -identity)
        rows, start = jnp.concatenate([anchor[None], slopes]), 0
        for index, x in chosen.items():
            own = rows[:, start : start + x.nan.size].reshape((-1, *x.nan.shape))
            self.carry[index], start = x._replace(form=point(own)), start + x.nan.size

    def _merge(self, outer: Array, above: Any, below: Any) -> Array:
        half = len(self.outer.anchor)
        return jnp.concatenate([outer[:half], above, outer[half:], below])

    def enter(self, x: Any) -> Any:
        """A value from outside the round, in its basis."""
        if not (self.count and isinstance(x, Value) and x.form):
            return x

        def spread(rows: Array) -> Array:
            zeros = jnp.zeros((self.count, *rows.shape[1:]), rows.dtype)
            return jnp.concatenate([rows[:1], self._merge(rows[1:], zeros, zeros)])

        return x._replace(form=x.form.map(spread))

    def leave(self, x: Any) -> Any:
        """A result of the round, with the forms of the carry in place of its coordinates."""
        if not (self.count and isinstance(x, Value) and x.form):
            return x
        half, shape, dtype = len(self.outer.anchor), x.form.lower.shape[1:], x.form.lower.dtype
        offsets = self.offsets.map(lambda rows: rows.reshape(rows.shape + (1,) * len(shape)).astype(dtype))
        ends = []
        for end, rows in enumerate(x.form):
            first, above, second, below = jnp.split(rows, np.cumsum([1 + half, self.count, half]))
            slopes = point(above).hull(point(-below))
            change = slopes.times(offsets, self.count + 2)[end].sum(1)
            ends.append(jnp.concatenate([first, second]) + change)
        return x._replace(form=forms.or_flat(Span(*ends).pad(), x.span))
