"""Interval arithmetic on arrays, rounded outwards.

Every operation widens its result by enough to cover its own rounding and that of the code it stands for.
The widening is relative, so zeros keep their sign and infinities stay as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def epsilon(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def negligible(x: Any) -> float:
    """A size that covers what underflow can lose."""
    return float(jnp.finfo(x.dtype).tiny) / epsilon(x)


@jax.jit  # this is most of every rule, and a call is quicker to trace than its steps
def _scale_away(x: Any, if_positive: Any, otherwise: Any) -> Any:
    return x * jnp.where(x > 0, if_positive, otherwise).astype(x.dtype)


def up(x: Any, ulps: Any = 2) -> Any:
    """`x` raised by `ulps` times the relative precision of its type."""
    step = ulps * epsilon(x)
    return _scale_away(x, 1 + step, 1 - step)


def down(x: Any, ulps: Any = 2) -> Any:
    return up(x, -ulps)


@jax.jit
def _product(a: Any, b: Any) -> Any:
    """a * b, where a zero wins over an infinite end, since that stands for ever larger finite numbers."""
    product = a * b
    return jnp.where(jnp.isnan(product) & ((a == 0) | (b == 0)), 0, product)


class Span(NamedTuple):
    """The numbers from `lower` to `upper`, entry by entry."""

    lower: Any
    upper: Any

    @property
    def is_point(self) -> bool:
        """Whether the two ends are known, while tracing, to be the same."""
        return self.lower is self.upper

    def map(self, function: Callable[[Any], Any]) -> "Span":
        """The image under a function that rises with every entry, and does not round."""
        return point(function(self.lower)) if self.is_point else Span(*map(function, self))

    def pad(self, ulps: Any = 2) -> "Span":
        if isinstance(ulps, int) and ulps == 0:
            return self
        return Span(down(self.lower, ulps), up(self.upper, ulps))

    def widen(self, margin: Any) -> "Span":
        return self.plus(Span(-margin, margin))

    def negate(self) -> "Span":
        return point(-self.lower) if self.is_point else Span(-self.upper, -self.lower)

    def plus(self, other: "Span") -> "Span":
        return Span(self.lower + other.lower, self.upper + other.upper).pad()

    def times(self, other: "Span", ulps: Any = 2) -> "Span":
        if other.is_point and not self.is_point:
            return other.times(self, ulps)
        if self.is_point:
            factor = self.lower
            if isinstance(factor, np.ndarray | np.generic) and np.isfinite(factor).all():
                for sign in (1, -1):
                    if np.all(np.sign(factor) == sign):
                        return Span(*(end * factor for end in other[::sign])).pad(ulps)
            ends = choose(factor < 0, Span(other.upper, other.lower), other)
            return Span(_product(factor, ends.lower), _product(factor, ends.upper)).pad(ulps)
        a, b, c, d = (_product(x, y) for x in self for y in other)
        return Span(
            jnp.minimum(jnp.minimum(a, b), jnp.minimum(c, d)),
            jnp.maximum(jnp.maximum(a, b), jnp.maximum(c, d)),
        ).pad(ulps)

    def hull(self, other: "Span") -> "Span":
        return Span(jnp.minimum(self.lower, other.lower), jnp.maximum(self.upper, other.upper))

    def meet(self, other: "Span") -> "Span":
        """The intersection. A NaN end of `other` says nothing."""
        return Span(
            jnp.where(other.lower > self.lower, other.lower, self.lower),
            jnp.where(other.upper < self.upper, other.upper, self.upper),
        )

    def settle(self) -> "Span":
        """With an infinite end in place of a NaN."""
        return Span(
            jnp.where(jnp.isnan(self.lower), -jnp.inf, self.lower),
            jnp.where(jnp.isnan(self.upper), jnp.inf, self.upper),
        )

    def magnitude(self) -> "Span":
        """The span of the absolute value."""
        nearest = jnp.abs(jnp.clip(jnp.zeros_like(self.lower), self.lower, self.upper))
        return Span(nearest, jnp.maximum(jnp.abs(self.lower), jnp.abs(self.upper)))

    def has_zero(self) -> Any:
        return (self.lower <= 0) & (self.upper >= 0)

    def is_unbounded(self) -> Any:
        return jnp.isinf(self.lower) | jnp.isinf(self.upper)


def point(x: Any) -> Span:
    return Span(x, x)


def choose(condition: Any, on_true: Span, on_false: Span) -> Span:
    return Span(*(jnp.where(condition, a, b) for a, b in zip(on_true, on_false, strict=True)))


def everything(dtype: Any) -> Span:
    """All values of a type."""
    if jnp.issubdtype(dtype, jnp.integer):
        return Span(np.asarray(jnp.iinfo(dtype).min, dtype), np.asarray(jnp.iinfo(dtype).max, dtype))
    if dtype == np.bool_:
        return Span(np.False_, np.True_)
    return Span(np.asarray(-np.inf, dtype), np.asarray(np.inf, dtype))
