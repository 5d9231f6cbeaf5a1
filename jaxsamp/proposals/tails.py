"""Tail masses and their inverses for the families on the line, in logarithms so that nothing underflows."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxsamp.core.tree import Node
from jaxsamp.proposals.special import LOG_2PI
from jaxsamp.proposals.univariate import Cauchy, Exponential, Gamma, LogNormal, Normal, StudentT, Uniform

_MAX_NEWTON_STEPS = 50
_SMALL_SHAPE = 0.02
_ZETAS = (math.pi**2 / 6, 1.202056903159594, math.pi**4 / 90, 1.03692775514337, math.pi**6 / 945, 1.008349277)


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    return jnp.where(x > -math.log(2), jnp.log(-jnp.expm1(jnp.minimum(x, 0))), jnp.log1p(-jnp.exp(x)))


def _both_tails(log_tail: Array, is_upper: Array) -> tuple[Array, Array]:
    rest = log1mexp(log_tail)
    return jnp.where(is_upper, rest, log_tail), jnp.where(is_upper, log_tail, rest)


class Tails(Node):
    """The distribution function of `q`, a family whose parameters are vectors. All works entry by entry."""

    def __init__(self, q: Any) -> None:
        self.q = q

    def support(self) -> tuple[Any, Any]:
        return -np.inf, np.inf

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """log P(X ≤ x) and log P(X ≥ x), for x in the support."""
        raise NotImplementedError

    def quantile(self, log_tail: Array, is_upper: Array) -> Array:
        """The point whose lower, or upper, tail has this log mass. The mass is at most about a half."""
        raise NotImplementedError


class UniformTails(Tails):
    def support(self) -> tuple[Any, Any]:
        return self.q.low, self.q.high

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        width = self.q.high - self.q.low
        return jnp.log((x - self.q.low) / width), jnp.log((self.q.high - x) / width)

    def quantile(self, log_tail: Array, is_upper: Array) -> Array:
        inset = (self.q.high - self.q.low) * jnp.exp(log_tail)
        return jnp.where(is_upper, self.q.high - inset, self.q.low + inset)


class ExponentialTails(Tails):
    def support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return log1mexp(-self.q.rate * x), -self.q.rate * x

    def quantile(self, log_tail: Array, is_upper: Array) -> Array:
        return -jnp.where(is_upper, log_tail, jnp.log1p(-jnp.exp(log_tail))) / self.q.rate


class CauchyTails(Tails):
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.q.loc) / self.q.scale
        return _both_tails(jnp.log(jnp.arctan(1 / jnp.abs(z)) / math.pi), z > 0)

    def quantile(self, log_tail: Array, is_upper: Array) -> Array:
        distance = self.q.scale / jnp.tan(math.pi * jnp.exp(log_tail))
        return self.q.loc + jnp.where(is_upper, distance, -distance)


def _log_mills_ratio(square: Array) -> Array:
    """log P(Z ≥ z) + z² / 2 for a large z, from its asymptotic series."""
    series: Any = 1.0
    for odd in (9, 7, 5, 3, 1):
        series = 1 - odd / square * series
    return 0.5 * (jnp.log(series * series / square) - LOG_2PI)


class NormalTails(Tails):
    @staticmethod
    def _far(dtype: Any) -> float:
        """Where the series takes over from erfc, which is about to underflow."""
        return 35.0 if dtype == np.float64 else 11.0

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.q.loc) / self.q.scale
        near = jnp.log(lax.erfc(jnp.abs(z) * math.sqrt(0.5)) / 2)
        far = _log_mills_ratio(z * z) - z * z / 2
        return _both_tails(jnp.where(jnp.abs(z) < self._far(z.dtype), near, far), z > 0)

    def quantile(self, log_tail: Array, is_upper: Array) -> Array:
        square = -2 * log_tail
        for _ in range(4 if log_tail.dtype == np.float64 else 3):
            square = 2 * (_log_mills_ratio(jnp.minimum(square, 1e37)) - log_tail)
        is_near = log_tail > -(self._far(log_tail.dtype) ** 2) / 2
        z = jnp.where(is_near, -ndtri(jnp.exp(log_tail)), jnp.sqrt(square))
        return self.q.loc + self.q.scale * jnp.where(is_upper, z, -z)


class LogNormalTails(NormalTails):
    def support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return super().log_tails(jnp.log(x))

    def quantile(self, log_tail: Array, is_upper: Array) -> Array:
        return jnp.exp(super().quantile(log_tail, is_upper))


class LogConcaveTails(Tails):
    """A family with a log-concave density exp(c h(y)) in some coordinate y, where h(y) ≈ −y² / 2 near 0.

    The incomplete gamma and beta functions underflow in the tails, so the tail is integrated relative to
    the density at its start, by the double exponential rule of Takahasi and Mori (1974).
    """

    def _concentration(self) -> Array:
        raise NotImplementedError

    def _shape(self, y: Array) -> tuple[Array, Array]:
        """h(y) and its derivative."""
        raise NotImplementedError

    def _to_y(self, x: Array) -> Array:
        raise NotImplementedError

    def _to_x(self, y: Array) -> Array:
        raise NotImplementedError

    def _ceiling(self, log_tail: Array) -> Any:
        """A y above both quantiles of this log mass, which Newton's steps must not pass."""
        return np.inf

    def _log_outer(self, y: Array, sign: Any) -> Array:
        """The log integral of exp(c h) from y to `sign` times infinity."""
        spacing = 1 / 16 if y.dtype == np.float64 else 1 / 8
        v = np.arange(-3.5, 8.5, spacing)
        nodes = np.exp(v - np.exp(-v))
        weights = spacing * nodes * (1 + np.exp(-v))
        c, (h, slope) = self._concentration(), self._shape(y)
        reach = 1 / (c * jnp.abs(slope) + jnp.maximum(jnp.sqrt(c), jnp.minimum(100 * c, 1)))
        further = self._shape(y[..., None] + (sign * reach)[..., None] * nodes.astype(y.dtype))[0]
        terms = jnp.exp(c[..., None] * jnp.minimum(further - h[..., None], 0)) * weights.astype(y.dtype)
        return jnp.where(c * h > -np.inf, c * h + jnp.log(reach * terms.sum(-1)), -np.inf)

    def _log_total(self) -> Array:
        c = self._concentration()
        halves = self._log_outer(jnp.zeros_like(c), np.array([[-1], [1]], c.dtype))
        return jnp.logaddexp(halves[0], halves[1])

    def _log_tails_at(self, y: Array, log_total: Array) -> tuple[Array, Array]:
        return _both_tails(self._log_outer(y, jnp.where(y > 0, 1, -1)) - log_total, y > 0)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._log_tails_at(self._to_y(x), self._log_total())

    def quantile(self, log_tail: Array, is_upper: Array) -> Array:
        c, log_total, sign = self._concentration(), self._log_total(), jnp.where(is_upper, 1, -1)
        close, ceiling = math.sqrt(jnp.finfo(c.dtype).eps), self._ceiling(log_tail)

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            turn, y, is_open = carry
            below, above = self._log_tails_at(y, log_total)
            reached = jnp.where(is_upper, above, below)
            hazard = jnp.exp(c * self._shape(y)[0] - log_total - reached)
            # Newton's step for log(−log tail), which no tail here makes grow faster than linearly.
            miss = jnp.log(log_tail / reached)
            y = jnp.where(is_open, jnp.minimum(y - sign * reached * miss / hazard, ceiling), y)
            return turn + 1, y, is_open & (jnp.abs(miss) > close)

        start = jnp.zeros(jnp.broadcast_shapes(log_tail.shape, sign.shape, c.shape), c.dtype)
        _, y, _ = lax.while_loop(
            lambda carry: (carry[0] < _MAX_NEWTON_STEPS) & carry[2].any(),
            improve,
            (jnp.int32(0), start, jnp.broadcast_to(jnp.isfinite(log_tail), start.shape)),
        )
        return self._to_x(jnp.where(jnp.isfinite(log_tail), y, -sign * log_tail))


def _log_small_factorial(a: Array) -> Array:
    """log Γ(1 + a) below `_SMALL_SHAPE`, to full relative precision."""
    series: Any = 0.0
    for n, zeta in reversed(list(enumerate(_ZETAS, 2))):
        series = zeta / n - a * series
    return a * (a * series - np.euler_gamma)


class GammaTails(LogConcaveTails):
    """At a small shape nearly all the mass lies next to 0, and series give the little that does not."""

    def support(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _concentration(self) -> Array:
        return self.q.shape

    def _shape(self, y: Array) -> tuple[Array, Array]:
        series: Any = 1.0  # near 0, where the difference cancels
        for n in range(13 if y.dtype == np.float64 else 7, 2, -1):
            series = 1 + series * y * (1 / n)
        return jnp.where(jnp.abs(y) < 0.25, -0.5 * y * y * series, y - jnp.expm1(y)), -jnp.expm1(y)

    def _to_y(self, x: Array) -> Array:
        return jnp.log(x * (self.q.rate / self.q.shape))

    def _to_x(self, y: Array) -> Array:
        return jnp.exp(y) * (self.q.shape / self.q.rate)

    def _ceiling(self, log_tail: Array) -> Array:
        depth = (1 - log_tail) / self.q.shape
        return jnp.log1p(depth + jnp.sqrt(2 * depth))  # from Chernoff's bound

    def _log_total(self) -> Array:
        a = self.q.shape
        exact = a + _log_small_factorial(a) - (1 + a) * jnp.log(a)
        return jnp.where(a < _SMALL_SHAPE, exact, super()._log_total())

    def _log_tails_at(self, y: Array, log_total: Array) -> tuple[Array, Array]:
        a = self.q.shape
        log_x = y + jnp.log(a)
        x = jnp.exp(log_x)
        series: Any = 0.0
        for n in range(16 if y.dtype == np.float64 else 10, 0, -1):
            series = -x * (1 / n) * (1 / (a + n) + series)
        small = a * log_x - _log_small_factorial(a) + jnp.log1p(a * series)
        is_small, (below, above) = (a < _SMALL_SHAPE) & (log_x < 0), super()._log_tails_at(y, log_total)
        return jnp.where(is_small, small, below), jnp.where(is_small, log1mexp(small), above)


class StudentTails(LogConcaveTails):
    def _concentration(self) -> Array:
        return self.q.df

    def _shape(self, y: Array) -> tuple[Array, Array]:
        size = jnp.abs(y)
        half = jnp.expm1(jnp.minimum(size, 30))  # cosh(y) − 1 = half² / (2 (1 + half))
        return -jnp.log1p(half * half / (2 + 2 * half)) - jnp.maximum(size - 30, 0), -jnp.tanh(y)

    def _to_y(self, x: Array) -> Array:
        return jnp.arcsinh((x - self.q.loc) / (self.q.scale * jnp.sqrt(self.q.df)))

    def _to_x(self, y: Array) -> Array:
        return self.q.loc + self.q.scale * jnp.sqrt(self.q.df) * jnp.sinh(y)


TAILS: dict[type, type[Tails]] = {
    Normal: NormalTails,
    Exponential: ExponentialTails,
    Uniform: UniformTails,
    Cauchy: CauchyTails,
    StudentT: StudentTails,
    LogNormal: LogNormalTails,
    Gamma: GammaTails,
}
