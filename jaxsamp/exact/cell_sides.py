"""One side of a cell of a concave envelope: a density that lies above exp(slope y − y² / 2) on an interval.

On the whole line it is that normal itself. On a piece, −y² / 2 gives way to a tangent too, which leaves a
truncated exponential. Informative data put a piece thousands of standard deviations into the normal's tail,
where the two are alike, and only the exponential keeps its digits.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.exact.backend import backend_of


class CellSides(NamedTuple):
    """Each exponential falls from `edge` in `direction` at `rate`, over `width`. It touches at `touch`."""

    slope: Array
    touch: Array
    edge: Array
    direction: Array
    rate: Array
    width: Array

    @classmethod
    def on(cls, low: Array, high: Array, slope: Array) -> "CellSides":
        xp, width = backend_of(slope).xp, high - low
        # A half line takes the rate of least mass, which is positive even if the slope is outward.
        end, outward = (
            xp.where(low == -np.inf, high, low),
            xp.where(low == -np.inf, -1, 1).astype(slope.dtype),
        )
        fall = outward * (end - slope)
        root = (abs(fall) + xp.sqrt(fall * fall + 4)) / 2
        open_rate, middle = xp.where(fall > 0, root, 1 / root), low + width / 2
        is_open, is_rising = width == np.inf, slope > middle
        return cls(
            slope,
            xp.where(is_open, end + outward / open_rate, middle),
            xp.where(is_open, end, xp.where(is_rising, high, low)),
            xp.where(is_open, outward, xp.where(is_rising, -1, 1).astype(slope.dtype)),
            xp.where(is_open, open_rate, xp.maximum(abs(slope - middle), 1e-10)),
            width,
        )

    @property
    def is_whole(self) -> Array:
        return self.edge == np.inf

    @property
    def log_mass(self) -> Array:
        xp = backend_of(self.slope).xp
        log_height = self.edge * (self.slope - self.touch) + self.touch**2 / 2
        exponential = log_height + xp.log(-xp.expm1(-self.rate * self.width) / self.rate)
        return xp.where(self.is_whole, (self.slope**2 + math.log(2 * math.pi)) / 2, exponential)

    @property
    def mean(self) -> Array:
        """Roughly, on a bounded side."""
        exponential = self.edge + self.direction * (self.rate**2 + 4 / self.width**2) ** -0.5
        return backend_of(self.slope).xp.where(self.is_whole, self.slope, exponential)

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """A point, and how far the log density that it was drawn from lies above the normal's there."""
        centred = jnp.maximum(2 * uniforms - 1, jnp.finfo(uniforms.dtype).epsneg - 1)
        distance = -jnp.log1p(uniforms * jnp.expm1(-self.rate * self.width)) / self.rate
        y = self.edge + self.direction * jnp.minimum(distance, self.width)
        normal = self.slope + math.sqrt(2) * lax.erf_inv(centred)
        return jnp.where(self.is_whole, normal, y), jnp.where(self.is_whole, 0, (y - self.touch) ** 2 / 2)
