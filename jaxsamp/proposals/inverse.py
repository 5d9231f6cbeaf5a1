"""Inverse-transform sampling: X = F⁻¹(U) has the CDF F when U is uniform."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsamp.core import random, tracing
from jaxsamp.core.checks import evaluate
from jaxsamp.core.tree import as_function, float_dtype, is_traced
from jaxsamp.proposals.base import Proposal, Shape, as_real, compiled_if_eager


class InverseCdf(Proposal):
    """A proposal on the line, from its quantile function F⁻¹ and its normalised log density.

    A draw is `quantile(u)` for a uniform u strictly inside (0, 1). Both functions map a scalar to a scalar.

    >>> logistic = js.proposals.InverseCdf(jax.scipy.special.logit, jax.scipy.stats.logistic.logpdf)
    >>> logistic.sample(jax.random.key(0), (4,)).shape
    (4,)

    Reference: Devroye (1986), "Non-Uniform Random Variate Generation", chapter 2.
    """

    def __init__(self, quantile: Callable[[Array], Any], log_prob: Callable[[Array], Any]) -> None:
        self._quantile = as_function(quantile, "quantile")
        self._log_prob = as_function(log_prob, "log_prob")

    @tracing.entry_point
    def quantile(self, u: ArrayLike) -> Array:
        """The point below which the probability is `u`, for each entry of `u`."""

        def of_one(one: Array) -> Array:
            x = jnp.asarray(self._quantile(one))
            if x.shape:
                raise ValueError(f"quantile must return a scalar, but returned shape {x.shape}. See Joint.")
            return x

        return jnp.vectorize(of_one)(u)

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.quantile(random.uniform(key, shape, float_dtype(self)))

    @compiled_if_eager
    def log_prob(self, x: ArrayLike) -> Array:
        return jnp.vectorize(lambda one: evaluate(self._log_prob, one, "log_prob"))(x)


def _flip(bits: Array) -> Array:
    """Turn a float's bits into an integer that sorts as the float does, or back again."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _bisect(reached: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least float above `low` at which `reached` holds. Halving the *count* of floats suits any units."""
    integer = np.dtype(f"int{8 * low.dtype.itemsize}")
    to_float = lambda rank: lax.bitcast_convert_type(_flip(rank), low.dtype)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = ends
        middle = (below | above) - ((below ^ above) >> 1)
        is_above = reached(to_float(middle))
        return jnp.where(is_above, below, middle), jnp.where(is_above, middle, above)

    ends = tuple(_flip(lax.bitcast_convert_type(end, integer)) for end in (low, high))
    return to_float(lax.fori_loop(0, 8 * integer.itemsize, halve, ends)[1])


class FromCdf(InverseCdf):
    """The distribution with CDF (cdf(x) − cdf(low)) / (cdf(high) − cdf(low)) between `low` and `high`."""

    def __init__(self, cdf: Callable[[Array], Any], low: ArrayLike, high: ArrayLike) -> None:
        self.cdf, self.low, self.high = as_function(cdf, "cdf"), as_real(low, "low"), as_real(high, "high")
        if np.ndim(self.low) or np.ndim(self.high):
            raise ValueError("low and high must be scalars. For several coordinates, see Joint.")
        if not is_traced(self.low, self.high) and not float(self.low) < float(self.high):
            raise ValueError(f"low must be less than high, but got low={low} and high={high}.")
        if not is_traced(self):
            self._check_cdf()

    def _ends(self) -> tuple[Array, Array]:
        """`low` and `high`, with a number whose square does not overflow standing in for infinity."""
        dtype = float_dtype(self)
        far = 1e18 if dtype == np.float32 else 1e100
        low, high = (jnp.asarray(end, dtype) for end in (self.low, self.high))
        return jnp.where(jnp.isinf(low), -far, low), jnp.where(jnp.isinf(high), far, high)

    def _level(self, x: Array) -> Array:
        """cdf(x), where a NaN on the way to an infinite end, such as inf / inf, stands for the limit."""
        value = evaluate(self.cdf, x, "cdf")
        overflowed = jnp.isnan(value) & jnp.isinf(jnp.where(x > 0, self.high, self.low))
        return jnp.where(overflowed, x > 0, value).astype(x.dtype)

    def _check_cdf(self) -> None:
        levels = _survey(self)
        if is_traced(levels):
            return
        levels = np.asarray(levels)
        rounding, mass = np.finfo(levels.dtype).eps * np.abs(levels).max(), levels[-1] - levels[0]
        if not np.isfinite(levels).all() or (np.diff(levels) < -100 * rounding).any():
            raise ValueError("cdf must be finite and must not decrease between low and high.")
        if mass <= 1e4 * rounding:
            raise ValueError(
                f"cdf rises by only {mass:.3g} between low and high, which {levels.dtype} cannot resolve. "
                "In an upper tail, pass minus the survival function, which differs from cdf by a constant."
            )

    def _quantile(self, u: Array) -> Array:
        low, high = self._ends()
        bottom, top = self._level(low), self._level(high)
        level = bottom + u.astype(low.dtype) * (top - bottom)
        fixed, goal, floor = lax.stop_gradient((self, jnp.minimum(level, top), bottom))

        def reached(x: Array) -> Array:
            value = fixed._level(x)
            return (value >= goal) & (value > floor)

        x = _bisect(reached, *fixed._ends())
        # This term is zero, and gives x the derivative that the implicit function theorem does.
        gap, slope = self._level(x) - level, jax.grad(fixed._level)(x)
        return x - (gap - lax.stop_gradient(gap)) / jnp.where(slope > 0, slope, 1)

    def _log_prob(self, x: Array) -> Array:
        low, high = self._ends()
        slope = jax.grad(self._level)(x.astype(float_dtype(self, x)))
        inside = (x >= low) & (x <= high) & (slope > 0)
        return jnp.where(inside, jnp.log(slope) - jnp.log(self._level(high) - self._level(low)), -jnp.inf)


@tracing.jit
def _survey(proposal: FromCdf) -> Array:
    """The CDF from end to end, on a grid that is fine at every scale."""
    low, high = proposal._ends()
    powers = np.logspace(-18, 18, 289)
    even = low + (high - low) * np.linspace(0, 1, 257, dtype=low.dtype)
    grid = jnp.concatenate([even, np.concatenate([-powers, powers]).astype(low.dtype), high[None]])
    return jax.vmap(proposal._level)(jnp.sort(jnp.clip(grid, low, high)))


def from_cdf(cdf: Callable[[Array], Any], low: ArrayLike, high: ArrayLike) -> FromCdf:
    """A proposal on the line, from a differentiable CDF alone.

    Draws invert `cdf` by bisection, to the last bit, and the density is its derivative. The result is
    restricted to the interval from `low` to `high` and normalised there. Either end may be infinite.

    >>> q = js.proposals.from_cdf(lambda x: x**2, 0.0, 1.0)
    >>> print(f"{q.quantile(0.25):.4f} {jnp.exp(q.log_prob(0.75)):.4f}")
    0.5000 1.5000
    """
    return FromCdf(cdf, low, high)
