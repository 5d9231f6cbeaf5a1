"""Families on the line. Array parameters broadcast, and give the independent coordinates of one draw."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsamp.core import random
from jaxsamp.core.tree import float_dtype, is_traced
from jaxsamp.proposals import special, tunable
from jaxsamp.proposals.base import (
    Proposal,
    Shape,
    as_finite,
    as_positive,
    as_real,
    batch_shape,
    compiled_if_eager,
)
from jaxsamp.proposals.tunable import Values, fit_unit, moved_df

_EDGE = 0.002  # the blur of a uniform's edges while it is tuned, as a share of its width


class Univariate(Proposal):
    """A subclass writes `_draw` and `_log_density` entry by entry. Both get its parameters as arrays."""

    def __init__(self, **parameters: Any) -> None:
        vars(self).update(parameters)
        try:
            self._event_shape()
        except ValueError:
            shapes = " and ".join(f"{name} {np.shape(value)}" for name, value in parameters.items())
            raise ValueError(f"The shapes of {shapes} do not broadcast together.") from None

    def _event_shape(self) -> Shape:
        return np.broadcast_shapes(*map(np.shape, vars(self).values()))

    def _cast(self, dtype: Any) -> Any:
        return self._replace(**{name: jnp.asarray(value, dtype) for name, value in vars(self).items()})

    def _sample(self, key: Array, shape: Shape) -> Array:
        dtype = float_dtype(self)
        return self._cast(dtype)._draw(key, shape + self._event_shape(), dtype)

    @compiled_if_eager
    def log_prob(self, x: ArrayLike) -> Array:
        x = as_real(x, "x")
        lead, dtype = len(batch_shape(x, self._event_shape())), float_dtype(self, x)
        terms = self._cast(dtype)._log_density(jnp.asarray(x, dtype))
        return terms if terms.ndim == lead else terms.sum(tuple(range(lead, terms.ndim)))

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        raise NotImplementedError

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _parameters(self) -> Values:
        return dict(vars(self))

    @property
    def _is_reparameterised(self) -> bool:
        return True


class LocationScale(Univariate):
    """A family with a real `loc` and a positive `scale`."""

    loc: Any
    scale: Any

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(loc=as_finite(loc, "loc"), scale=as_positive(scale, "scale"))

    def _moved(self, steps: Values) -> Values:
        step = self._every_step(steps)
        return {
            "loc": self.loc + fit_unit(self.scale, self.loc) * step["loc"],
            "scale": self.scale * jnp.exp(step["scale"]),
        }

    def _widened(self, factor: Any) -> Values:
        return {"scale": self.scale * factor}


def _normal_log_density(x: Array, loc: Array, scale: Array) -> Array:
    return -0.5 * jnp.square((x - loc) / scale) - (jnp.log(scale) + 0.5 * special.LOG_2PI)


class Normal(LocationScale):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    q(x) = exp(−z² / 2) / (scale √(2π)), where z = (x − loc) / scale.

    >>> print(f"{js.proposals.Normal(0.0, 2.0).log_prob(1.0):.4f}")
    -1.7371
    """

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        return self.loc + self.scale * random.normal(key, shape, dtype)

    def _log_density(self, x: Array) -> Array:
        return _normal_log_density(x, self.loc, self.scale)


class LogNormal(LocationScale):
    """The distribution of exp(Y), where Y is normal with mean `loc` and standard deviation `scale`.

    >>> print(f"{js.proposals.LogNormal(0.0, 1.0).log_prob(1.0):.4f}")
    -0.9189
    """

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        log_x = self.loc + self.scale * random.normal(key, shape, dtype)
        return special.keep_finite(jnp.exp(log_x), positive=True)

    def _log_density(self, x: Array) -> Array:
        log_x = jnp.log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -jnp.inf, _normal_log_density(log_x, self.loc, self.scale) - log_x)

    def _widened(self, factor: Any) -> Values:
        return {"scale": jnp.minimum(self.scale * factor, jnp.maximum(self.scale, 25))}  # or draws overflow


class Cauchy(LocationScale):
    """The Cauchy distribution, whose tails are heavy enough to cover most targets.

    q(x) = 1 / (π scale (1 + z²)), where z = (x − loc) / scale.

    >>> print(f"{js.proposals.Cauchy(0.0, 1.0).log_prob(1.0):.4f}")
    -1.8379
    """

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        u = random.uniform(key, shape, dtype)
        return self.loc + self.scale * special.sin_pi(u - 0.5) / special.sin_pi(jnp.minimum(u, 1 - u))

    def _log_density(self, x: Array) -> Array:
        return -special.log1p_square((x - self.loc) / self.scale) - jnp.log(math.pi * self.scale)


class StudentT(LocationScale):
    """Student's t distribution with `df` degrees of freedom.

    q(x) ∝ (1 + z² / df)^(−(df + 1) / 2), where z = (x − loc) / scale.

    >>> print(f"{js.proposals.StudentT(3.0, 0.0, 1.0).log_prob(1.0):.4f}")
    -1.5763

    Reference: Bailey (1994), "Polar generation of random variates with the t-distribution".
    """

    df: Any

    def __init__(self, df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        Univariate.__init__(
            self, df=as_positive(df, "df"), loc=as_finite(loc, "loc"), scale=as_positive(scale, "scale")
        )

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        u, v = special.uniform_pair(key, shape, dtype)
        power = -jnp.log(u) / self.df
        radius = jnp.exp(power) * jnp.sqrt(-self.df * jnp.expm1(-2 * power))
        return special.keep_finite(self.loc + self.scale * radius * special.sin_pi(v - 0.5))

    def _log_density(self, x: Array) -> Array:
        kernel = special.log1p_square((x - self.loc) / (self.scale * jnp.sqrt(self.df)))
        return special.student_log_constant(self.df, 1) - jnp.log(self.scale) - (self.df + 1) / 2 * kernel

    def _moved(self, steps: Values) -> Values:
        return super()._moved(steps) | {"df": moved_df(self.df, self._every_step(steps)["df"])}


class Exponential(Univariate):
    """The exponential distribution with mean 1 / `rate`.

    q(x) = rate exp(−rate x), for x ≥ 0.

    >>> print(f"{js.proposals.Exponential(2.0).log_prob(1.0):.4f}")
    -1.3069
    """

    rate: Any

    def __init__(self, rate: ArrayLike) -> None:
        super().__init__(rate=as_positive(rate, "rate"))

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        return random.exponential(key, shape, dtype) / self.rate

    def _log_density(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, jnp.log(self.rate) - self.rate * x)

    def _moved(self, steps: Values) -> Values:
        return {"rate": self.rate * jnp.exp(steps["rate"])}

    def _widened(self, factor: Any) -> Values:
        return {"rate": self.rate / factor}


class Gamma(Univariate):
    """The gamma distribution with mean `shape` / `rate`.

    q(x) = rate^shape x^(shape − 1) exp(−rate x) / Γ(shape), for x ≥ 0.

    >>> print(f"{js.proposals.Gamma(2.0, 3.0).log_prob(1.0):.4f}")
    -0.8028

    Reference: Marsaglia and Tsang (2000), "A simple method for generating gamma variables".
    """

    shape: Any
    rate: Any

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        super().__init__(shape=as_positive(shape, "shape"), rate=as_positive(rate, "rate"))

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        draws = jnp.exp(special.log_gamma_draws(key, self.shape, shape))
        return special.keep_finite(draws / self.rate, positive=True)

    def _log_density(self, x: Array) -> Array:
        # In terms of z = x / mean, so that nothing large cancels when the shape is large.
        a, outside = self.shape, (x < 0) | (x == jnp.inf)
        mean = a / self.rate
        inside = jnp.where(outside | ((x == 0) & (a == 1)), mean, x)
        z = jnp.where(outside, mean, x) / mean
        log_z = jnp.where(z > 1e-20, jnp.log(jnp.maximum(z, 1e-30)), jnp.log(inside) - jnp.log(mean))
        constant = 0.5 * (jnp.log(a) - special.LOG_2PI) - special.stirling_error(a) - jnp.log(mean)
        return jnp.where(outside, -jnp.inf, (a - 1) * log_z - a * (z - 1) + constant)

    def _moved(self, steps: Values) -> Values:
        step, spread = self._every_step(steps), jax.lax.rsqrt(jnp.maximum(self.shape, 1))
        if "rate" not in steps:
            return {"shape": self.shape * jnp.exp(spread * step["shape"])}
        # One step changes the spread about a fixed mean, and the other the mean.
        growth = jnp.exp(step["shape"])
        rate = self.rate * fit_unit(growth, self.rate) * jnp.exp(fit_unit(spread, self.rate) * step["rate"])
        return {"shape": self.shape * growth, "rate": rate}

    def _widened(self, factor: Any) -> Values:
        shape = self.shape / factor**2 + (1 - 1 / factor**2) * jnp.minimum(self.shape, 1) / 2
        return {
            "shape": shape,
            "rate": self.rate * fit_unit(jnp.sqrt(shape / self.shape), self.rate) / factor,
        }


class Uniform(Univariate):
    """The uniform distribution on the interval, or box, from `low` to `high`.

    >>> print(f"{js.proposals.Uniform(0.0, 2.0).log_prob(1.0):.4f}")
    -0.6931
    """

    low: Any
    high: Any

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(low=as_finite(low, "low"), high=as_finite(high, "high"))
        if not is_traced(self) and not np.all(np.asarray(self.low) < np.asarray(self.high)):
            raise ValueError(f"low must be less than high, but got low={low} and high={high}.")

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        return jnp.minimum(self.low + (self.high - self.low) * random.uniform(key, shape, dtype), self.high)

    def _log_density(self, x: Array) -> Array:
        return jnp.where((x >= self.low) & (x <= self.high), -jnp.log(self.high - self.low), -jnp.inf)

    def _moved(self, steps: Values) -> Values:
        step, width = self._every_step(steps), self.high - self.low
        return {
            "low": self.low - fit_unit(width, self.low) * jnp.expm1(-step["low"] / 2),
            "high": self.high + fit_unit(width, self.high) * jnp.expm1(step["high"] / 2),
        }

    def _widened(self, factor: Any) -> Values:
        margin = (self.high - self.low) * (factor - 1) / 2
        return {"low": self.low - fit_unit(margin, self.low), "high": self.high + fit_unit(margin, self.high)}

    @property
    def _margins(self) -> tuple[float, ...]:
        return tuple(1 + _EDGE * blurs for blurs in (8, 16, 32, 64, 128))

    def _prepared(self, free: Values) -> Any:
        return _as_kind(BlurredUniform, super()._prepared(free))

    @property
    def _is_reparameterised(self) -> bool:
        """A pathwise gradient does not see the density's jump at an edge."""
        return False


def _as_kind(kind: type[Uniform], q: Uniform) -> Any:
    return kind(0, 1)._replace(**vars(q))


class BlurredUniform(Uniform):
    """A uniform plus a little logistic noise. It stands in while tuning, as a sharp edge has no gradient."""

    def _draw(self, key: Array, shape: Shape, dtype: Any) -> Array:
        u, v = random.uniform(key, (2, *shape), dtype)
        return self.low + (self.high - self.low) * (u + _EDGE * jnp.log(v / (1 - v)))

    def _log_density(self, x: Array) -> Array:
        width = self.high - self.low
        inside = lambda distance: jax.nn.log_sigmoid(distance / (_EDGE * width))
        return inside(x - self.low) + inside(self.high - x) - jnp.log(width)

    def _finished(self, free: Values, margin: Any) -> Any:
        """The sharp edges go outside the blur."""
        return _as_kind(Uniform, tunable.widen(self, free, margin))
