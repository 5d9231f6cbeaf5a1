"""Cutting space into boxes, each with its proposal mass and a bound on the ratio."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.bounds.interval import upper_bound
from jaxsamp.core.checks import evaluate
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import select
from jaxsamp.exact.base import ExactKernel, take
from jaxsamp.proposals.truncation import Sides, Truncation

# If the whole support has no finite bound, it is fenced in: at this log tail mass, and within this factor of
# the proposal's scale from infinity and from an end at 0. Beyond the rim, the target must have died away.
_FENCE_LOG_TAIL, _RIM_LOG_TAIL = -1e4, -2.5e3
_FENCE_FACTOR, _RIM_FACTOR = 1e18, 1e15
LOG_NEGLIGIBLE = -20.0


class Box(NamedTuple):
    sides: Sides
    log_bound: Array


class Partition:
    """The root box of a kernel's problem, and the rule that splits a box in two.

    `upper(low, high)` bounds the log ratio on a box. Without it, bounds come from interval arithmetic.
    """

    def __init__(self, kernel: ExactKernel, upper: Callable[..., Any] | None = None) -> None:
        self.kernel, self.upper = kernel, upper
        self.space = space = Truncation(kernel.proposal)
        self.dtype = kernel.blank().log_ratio.dtype

        log_tails = np.array([math.log(0.5), math.log(0.16), _RIM_LOG_TAIL, _FENCE_LOG_TAIL])
        lower, higher = space.quantile(log_tails[:, None], np.array([False, True])[:, None, None])
        self.centre, self.scale = lower[0], (higher[1] - lower[1]) / 2
        factors = np.array([[_RIM_FACTOR], [_FENCE_FACTOR]], space.dtype)
        farthest, nearest = jnp.minimum(self.scale, 1) * factors, jnp.minimum(self.scale, 1) / factors
        lows = jnp.maximum(lower[2:], jnp.where(space.low == 0, nearest, self.centre - farthest))
        highs = jnp.minimum(higher[2:], self.centre + farthest)
        is_open = (space.low == 0) | (space.low == -np.inf), space.high == np.inf
        fence = jnp.where(is_open[0], lows[1], space.low), jnp.where(is_open[1], highs[1], space.high)

        choices = self._boxes(jnp.stack([space.low, fence[0]]), jnp.stack([space.high, fence[1]]), np.inf)
        is_fenced = choices.log_bound[0] == np.inf
        self.root: Box = select(is_fenced, take(choices, 1), take(choices, 0))
        self._rim = (
            jnp.where(is_fenced & is_open[0], lows[0], -np.inf),
            jnp.where(is_fenced & is_open[1], highs[0], np.inf),
        )
        is_sound = (self.scale > 0).all() & ~jnp.isnan(self.root.sides.log_mass)
        self.status = flag(~is_sound, Status.INVALID_PARAMETER)

    def is_on_rim(self, x: Array) -> Array:
        """Whether a point is so near the fence that mass there hints at mass beyond."""
        return ((x < self._rim[0]) | (x > self._rim[1])).any(-1)

    def _log_bound(self, low: Array, high: Array) -> Array:
        ends = self.space.position(low), self.space.position(high)
        if self.upper is None:
            return upper_bound(self.kernel.log_ratio, *ends)
        return evaluate(lambda pair: self.upper(*pair), ends, "upper")  # type: ignore[misc]

    def _boxes(self, lows: Array, highs: Array, ceiling: Any) -> Box:
        log_bounds = jax.vmap(self._log_bound)(lows, highs).astype(self.dtype)
        return Box(self.space.restrict(lows, highs), jnp.where(log_bounds < ceiling, log_bounds, ceiling))

    def _cuts(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Where each side would be cut, and its width in units of the proposal's scale.

        A side is halved on a scale that is linear near the proposal's centre and logarithmic far from it.
        An unbounded side loses a piece whose reach doubles, on that scale, with every cut.
        """
        a, b = jnp.arcsinh((jnp.stack([low, high]) - self.centre) / self.scale)
        anchor = jnp.clip(0, a, b)
        stride = jnp.maximum(jnp.abs(anchor), 1)
        middle = (jnp.maximum(a, anchor - 2 * stride) + jnp.minimum(b, anchor + 2 * stride)) / 2
        far = self.centre + self.scale * jnp.sinh(jnp.minimum(jnp.maximum(middle, -80), 80))
        # Densities often peak at an end of the support, so close in on such an end faster.
        share = 0.5 - 0.25 * (low == self.space.low) + 0.25 * (high == self.space.high)
        cuts = jnp.where(b - a < 1, low + share.astype(low.dtype) * (high - low), far)
        nearer = jnp.minimum(cuts - low, high - cuts)
        widths = jnp.where(
            jnp.isfinite(high - low),
            high - low,
            4 * jnp.minimum(nearer, self.scale + jnp.abs(cuts - self.centre)),
        )
        return cuts, jnp.where(nearer > 0, widths / self.scale, 0)

    def _steepness(self, x: Array) -> Any:
        """A weight for each side, so that cuts go where the ratio changes. `x` is a point of the box."""
        if self.upper is not None or self.space.dimension == 1:
            return 1
        gradient = jax.jacfwd(lambda v: self.kernel.log_ratio(self.space.position(v)))(x)
        steepness = jnp.abs(gradient).astype(x.dtype) * self.scale
        return 1 + jnp.where(jnp.isfinite(steepness).all(), steepness, 0)

    def split(self, box: Box, x: Array) -> tuple[Box, Array]:
        """The two halves of a box that holds `x`, stacked, and whether floats allow the cut."""
        low, high = box.sides.low, box.sides.high
        cuts, widths = self._cuts(low, high)
        is_cut = jnp.arange(len(low)) == jnp.argmax(widths * self._steepness(x))
        lows, highs = [low, jnp.where(is_cut, cuts, low)], [jnp.where(is_cut, cuts, high), high]
        return self._boxes(jnp.stack(lows), jnp.stack(highs), box.log_bound), (widths > 0).any()
