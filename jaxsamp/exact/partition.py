"""Cutting space into boxes, each with its proposal mass and a bound on the ratio."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.bounds.evaluator.enclose import upper_bound
from jaxsamp.core.checks import evaluate
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import ravel, select
from jaxsamp.exact.kernel import ExactKernel
from jaxsamp.proposals.truncation import Sides, Truncation

# If half the support has no finite bound, it is fenced in: at this log tail mass, and within this factor of
# the proposal's scale from infinity and from an end at 0. Beyond the rim, the target must have died away.
_FENCE_LOG_TAIL, _RIM_LOG_TAIL = -1e4, -2.5e3
_FENCE_FACTOR, _RIM_FACTOR = 1e18, 1e15
LOG_NEGLIGIBLE = -20.0
# A bound may need several cuts before it falls, so the widest side is cut unless another gains so much.
_WIDTH_BONUS = 0.25


class Box(NamedTuple):
    sides: Sides
    log_bound: Array


class Halves(NamedTuple):
    """Two boxes, stacked. They cover the box that was split, or if `is_fenced` its part within the fence."""

    boxes: Box
    can_cut: Array  # false if the box is as small as floats allow
    is_fenced: Array


def both_quantiles(space: Truncation, log_tails: np.ndarray) -> Array:
    """The lower and the upper quantiles of each coordinate, as (2, tail, coordinate)."""
    # Given a broadcast, XLA moves it down the long chain of arithmetic a step a pass, and reports a loop.
    table = np.tile(log_tails[:, None], (2, 1, space.dimension))
    return space.quantile(table, np.array([False, True])[:, None, None])


class Partition:
    """The root box of a kernel's problem, and the rule that splits a box in two.

    Bounds come from the kernel's `bounds.Box`, or else from interval arithmetic.
    """

    def __init__(self, kernel: ExactKernel) -> None:
        self.kernel, self.upper = kernel, getattr(kernel.bound, "upper", None)
        self.space = space = Truncation(kernel.base)
        self.dtype = kernel.blank().log_ratio.dtype

        log_tails = np.array([math.log(0.5), math.log(0.16), _RIM_LOG_TAIL, _FENCE_LOG_TAIL])
        lower, higher = both_quantiles(space, log_tails)
        self.centre, self.scale = lower[0], (higher[1] - lower[1]) / 2
        # A Gamma of small shape has all those quantiles next to 0, so its exponential tail sets the scale.
        least = 1e-6 * higher[3]
        is_piled = (space.low == 0) & (self.centre < least) & (higher[3] < 8 * higher[2])
        self.scale = jnp.where(is_piled, jnp.maximum(self.scale, least), self.scale)
        factors = np.array([[_RIM_FACTOR], [_FENCE_FACTOR]], space.dtype)
        farthest, nearest = jnp.minimum(self.scale, 1) * factors, jnp.minimum(self.scale, 1) / factors
        lows = jnp.maximum(lower[2:], jnp.where(space.low == 0, nearest, self.centre - farthest))
        highs = jnp.minimum(higher[2:], self.centre + farthest)
        is_open = (space.low == 0) | (space.low == -np.inf), space.high == np.inf
        self._rim, self._fence = (
            (jnp.where(is_open[0], low, -np.inf), jnp.where(is_open[1], high, np.inf))
            for low, high in zip(lows, highs, strict=True)
        )
        # The root is always split, so it goes without a bound, and the code for bounds is compiled once.
        self.root = Box(space.whole, jnp.asarray(np.inf, self.dtype))
        self.status = flag(~(self.scale > 0).all(), Status.INVALID_PARAMETER)

    def is_on_rim(self, x: Array) -> Array:
        """Whether a point is so near the fence that mass there hints at mass beyond."""
        return ((x < self._rim[0]) | (x > self._rim[1])).any(-1)

    def _log_bound(self, low: Array, high: Array) -> Array:
        ends = self.space.position(low), self.space.position(high)
        if self.upper is None:
            return upper_bound(self.kernel.log_ratio_at, *ends, peaks_at_zero=self.kernel.axes is not None)
        return evaluate(lambda pair: self.upper(*pair), ends, "upper")  # type: ignore[misc]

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

    def label(self, box: Box) -> Array:
        """All that the halves of a box depend on: its corners and its bound."""
        return ravel((box.sides.low, box.sides.high, box.log_bound))

    def split(self, label: Array) -> Halves:
        """Try a cut across each side of the box with this label, and keep the one that leaves least mass."""
        corners, ceiling = label[:-1].reshape(2, -1).astype(self.space.dtype), label[-1].astype(self.dtype)
        is_fenced = (ceiling == np.inf) & (corners != jnp.stack([self.space.low, self.space.high])).any()
        low, high = jnp.where(is_fenced, jnp.clip(corners, *(end[None] for end in self._fence)), corners)
        cuts, widths = self._cuts(low, high)

        is_cut = np.eye(len(low), dtype=bool)
        lows = jnp.stack([jnp.broadcast_to(low, is_cut.shape), jnp.where(is_cut, cuts[None], low[None])])
        highs = jnp.stack([jnp.where(is_cut, cuts[None], high[None]), jnp.broadcast_to(high, is_cut.shape)])
        log_bounds = jax.vmap(jax.vmap(self._log_bound))(lows, highs).astype(self.dtype)  # (half, side)
        is_stuck = (log_bounds == np.inf).any(0).all()
        log_bounds = jnp.where(log_bounds < ceiling, log_bounds, ceiling)
        if len(low) == 1:
            return Halves(
                Box(self.space.restrict(lows[:, 0], highs[:, 0]), log_bounds[:, 0]), widths[0] > 0, is_fenced
            )

        # If no cut gives finite bounds, blame the unbounded sides, however wide the others are.
        widths += jnp.where(is_stuck & jnp.isinf(high - low) & (widths > 0), 2 * widths.max(), 0)
        ceiling = jnp.where(widths > 0, log_bounds.max(0), ceiling).min()  # each cut bounds the whole box
        log_bounds = jnp.minimum(log_bounds, ceiling)
        sides = self.space.restrict(jnp.stack([low, cuts, low]), jnp.stack([cuts, high, high]))
        parts, whole = jax.tree.map(lambda x: x[:2], sides), jax.tree.map(lambda x: x[2:], sides)
        drops = jnp.where(log_bounds < ceiling, log_bounds - ceiling, 0)
        gains = -jnp.logaddexp(*(parts.log_inside - whole.log_inside + drops))
        scores = jnp.nan_to_num(gains) + _WIDTH_BONUS * widths / widths.max()
        is_best = (jnp.arange(len(low)) == jnp.argmax(jnp.where(widths > 0, scores, -np.inf)))[None]
        boxes = Box(select(is_best, parts, whole), jnp.where(is_best, log_bounds, -np.inf).max(1))
        return Halves(boxes, (widths > 0).any(), is_fenced)
