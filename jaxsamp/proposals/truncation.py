"""A proposal restricted to a box: the log mass of the box, and a draw from it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.tree import PyTree, float_dtype, size, unravel
from jaxsamp.proposals.base import Proposal, draw_like, is_proposal
from jaxsamp.proposals.combine import Joint, Mixture
from jaxsamp.proposals.discrete import Categorical
from jaxsamp.proposals.inverse import InverseCdf
from jaxsamp.proposals.multivariate import MultivariateNormal, MultivariateStudentT
from jaxsamp.proposals.tails import TAILS, Tails, UniformTails, log1mexp

_GAUSS_OFFSET = math.sqrt(0.15)  # of the outer nodes of the three-point rule, as a share of the width
_REASONS = (
    (
        (MultivariateNormal, MultivariateStudentT),
        "its coordinates depend on each other (whiten them, and use Normal or StudentT with arrays)",
    ),
    (Categorical, "it is discrete"),
    (Mixture, "it is a mixture, and does not factor into coordinates"),
    (InverseCdf, "a plain quantile function or CDF cannot resolve the far tails"),
    (object, "it offers only draws and a density"),
)


class Sides(NamedTuple):
    """The sides of a box, with coordinates on the last axis, and the log masses below, in and above each.

    `slope` is the rise of the log density along a side so short that the density is linear, and else NaN.
    """

    low: Array
    high: Array
    log_below: Array
    log_inside: Array
    log_above: Array
    slope: Array

    @property
    def log_mass(self) -> Array:
        return self.log_inside.sum(-1)


def families(proposal: Proposal) -> list[Proposal]:
    """The proposal of each leaf of a draw."""
    if not isinstance(proposal, Joint):
        return [proposal]
    return [q for part in jax.tree.leaves(proposal.components, is_leaf=is_proposal) for q in families(part)]


def why_not_truncatable(proposal: Proposal) -> str | None:
    """Why the proposal cannot be restricted to boxes, or None if it can."""
    for q in families(proposal):
        if type(q) not in TAILS:
            reason = next(reason for kinds, reason in _REASONS if isinstance(q, kinds))
            names = ", ".join(kind.__name__ for kind in TAILS)
            return (
                f"{type(q).__name__} cannot be restricted to a box, because {reason}. "
                f"These can, also in a Joint: {names}."
            )
    return None


class Truncation:
    """A coordinate-wise proposal, seen as a law on flat vectors. Arguments may have leading axes."""

    def __init__(self, proposal: Proposal) -> None:
        self.like = draw_like(proposal)
        self.dtype, self.dimension = float_dtype(self.like), size(self.like)
        self._parts = []
        for q, leaf in zip(families(proposal), jax.tree.leaves(self.like), strict=True):
            flat = lambda value, leaf=leaf: jnp.broadcast_to(
                jnp.asarray(value, self.dtype), leaf.shape
            ).ravel()
            self._parts.append((TAILS[type(q)](jax.tree.map(flat, q)), math.prod(leaf.shape)))
        self.low, self.high = self._map(
            lambda tails, zero: tuple(zero + end for end in tails.support()),
            jnp.zeros(self.dimension, self.dtype),
        )

    @property
    def whole(self) -> Sides:
        """The box that is the whole support."""
        zero = jnp.zeros_like(self.low)
        return Sides(self.low, self.high, zero - np.inf, zero, zero - np.inf, zero + np.nan)

    def _map(self, function: Callable[..., Any], *vectors: PyTree) -> Any:
        """Apply `function(tails, *pieces)` to each family's coordinates, and join the results."""
        results, start = [], 0
        for tails, count in self._parts:
            piece = np.s_[..., start : start + count]
            results.append(function(tails, *jax.tree.map(lambda v, piece=piece: v[piece], vectors)))
            start += count
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces, -1), *results)

    def position(self, vector: Array) -> PyTree:
        return unravel(vector, self.like)

    def quantile(self, log_tail: Any, is_upper: Any) -> Array:
        """Each coordinate's point whose lower, or upper, tail has this log mass."""
        log_tail, is_upper, _ = jnp.broadcast_arrays(jnp.asarray(log_tail, self.dtype), is_upper, self.low)
        return self._map(lambda tails, *arguments: tails.quantile(*arguments), log_tail, is_upper)

    def restrict(self, low: Array, high: Array) -> Sides:
        """The part of a box that lies in the support. An empty one has log mass −inf."""
        low = jnp.clip(low, self.low, self.high)
        return self._map(_restrict, low, jnp.clip(high, low, self.high))

    def draw(self, sides: Sides, uniforms: Array) -> Array:
        """The point of a box at the given quantile of each side."""
        limits = jnp.finfo(self.dtype)
        x = jnp.clip(self._map(_draw, sides, uniforms), jnp.maximum(sides.low, limits.min), sides.high)
        return jnp.clip(x, jnp.where(self.low == 0, limits.tiny, limits.min), limits.max)


def _restrict(tails: Tails, low: Array, high: Array) -> Sides:
    below, above = tails.log_tails(jnp.stack([low, high]))
    is_upper = above[0] < below[1]
    outer = jnp.where(is_upper, above[0], below[1])
    fall = outer - jnp.where(is_upper, above[1], below[0])
    by_difference = jnp.where(outer == -np.inf, outer, outer + log1mexp(-fall))

    # On a short side that difference cancels, and Gauss's rule is exact to rounding.
    width = high - low
    nodes = jnp.stack([low + width * (0.5 + k * _GAUSS_OFFSET) for k in (-1, 0, 1)])
    left, middle, right = tails.q._log_density(nodes)
    by_rule = middle + jnp.log(width * (8 + 5 * (jnp.exp(left - middle) + jnp.exp(right - middle))) / 18)
    slope = (right - left) / (2 * _GAUSS_OFFSET)
    change = jnp.zeros_like(slope) if isinstance(tails, UniformTails) else jnp.maximum(fall, jnp.abs(slope))
    eps = float(jnp.finfo(low.dtype).eps)
    log_inside = jnp.where(change < 2.5 * eps ** (1 / 7), by_rule, by_difference)
    # A linear density errs by about change² / 50 of the side's mass, and inversion by 2 eps / change.
    is_linear = change < 3 * eps ** (1 / 3)
    return Sides(low, high, below[0], log_inside, above[1], jnp.where(is_linear, slope, np.nan))


def _draw(tails: Tails, sides: Sides, u: Array) -> Array:
    if isinstance(tails, UniformTails):
        return sides.low + (sides.high - sides.low) * u
    linear = sides.low + (sides.high - sides.low) * (u + sides.slope * u * (1 - u) / 2)
    # Invert the smaller of the point's two tails. Sums are taken relative to the box, so none underflows.
    top = jnp.maximum(jnp.minimum(sides.log_below, sides.log_above), sides.log_inside)
    inside = jnp.exp(sides.log_inside - top)
    below = jnp.exp(sides.log_below - top) + u * inside
    above = jnp.exp(sides.log_above - top) + (1 - u) * inside
    inverted = tails.quantile(top + jnp.log(jnp.minimum(below, above)), above < below)
    return jnp.where(jnp.isnan(sides.slope), inverted, linear)
