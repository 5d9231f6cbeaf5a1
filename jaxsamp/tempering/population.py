"""Jumps that a frozen population of particles guides, within modes and between them."""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core.noise import Noise
from jaxsamp.core.tree import PyTree, namespace, ravel, unravel
from jaxsamp.jumps.base import Evaluate, Jump
from jaxsamp.tempering.bookkeeping import normalise, switch
from jaxsamp.tempering.mixture import Mixture

# The share of Crank-Nicolson steps that also change component.
_HOP_CHANCE = 0.2
# A fit to particles has tails as short as theirs. Draws from it would never mend that, and where the target travels,
# each stage would make it worse. So this share of each component is a wider copy, and a histogram's last bins are
# exponential, with the next two bins' width as the scale: 1.4 times what a normal needs.
_WIDE_SHARE = 0.15


class Kind(enum.IntEnum):
    """The kinds of jump. With a and b from the population, the first three are x + γ (a − b)."""

    SHORT = 0  # γ is tuned (ter Braak 2006)
    FULL = 1  # γ = 1, which leads from b's mode to a's
    SINGLE = 2  # in one coordinate (Vrugt and others 2009)
    MARGINAL = 3  # a tuned share of the coordinates is drawn afresh, each from its histogram
    FRESH = 4  # a draw from the mixture
    NEAR = 5  # a Crank-Nicolson step of tuned length, in a component of the mixture (Cotter and others 2013)


class Guide(NamedTuple):
    """A (coordinate, particle) `population`, its (coordinate, level) `quantiles`, and a mixture if it has one."""

    population: Any
    quantiles: Any
    mixture: Mixture | None


def _pick(shares: Any, u: Any) -> Any:
    """An index into axis -2 of `shares` for each uniform."""
    totals = shares.cumsum(-2)
    return (totals[..., :-1, :] < u * totals[..., -1:, :]).sum(-2, keepdims=True)


def _normals(u: Any, count: int) -> Any:
    """`count` rows of normals from one more of uniforms, by Box and Muller. So one kind of noise serves all jumps."""
    xp, half = namespace(u), (count + 1) // 2
    radius, angle = xp.sqrt(-2 * xp.log(u[..., :half, :])), 2 * np.pi * u[..., half : 2 * half, :]
    return xp.concatenate([radius * xp.cos(angle), radius * xp.sin(angle)], axis=-2)[..., :count, :]


class PopulationJump(Jump):
    """One `Kind` of jump for all chains. `chances` are cumulative, and `steps` has each kind's tuned number."""

    def __init__(self, guide: Guide, chances: Any, steps: Any) -> None:
        self.guide, self.chances, self.steps = guide, chances, steps

    def noise(self, position: PyTree) -> PyTree:
        dimension, dtype = self.guide.population.shape[-2], self.guide.population.dtype
        return Noise("uniform", (), dtype, shared=True), Noise("uniform", (dimension + 4,), dtype)

    def propose(self, noise: PyTree, state: Any, evaluate: Evaluate) -> tuple[Any, Any]:
        u_kind, u = noise
        x = ravel(state.position, u.dtype)
        y, log_hastings = jax.tree.map(jnp.asarray, self).draw(self.kind(u_kind), x[:, None], u[:, None])
        return evaluate(unravel(y[:, 0], state.position)), log_hastings[0]

    def kind(self, u: Any) -> Any:
        return (self.chances[:-1] < u).sum()

    def draw(self, kind: Any, x: Any, u: Any) -> tuple[Any, Any]:
        """Proposals from the columns of `x`, and their log Hastings terms. Leading axes are those of the guide."""
        ways = [self._difference] * 3 + [self._marginal] + [self._from_mixture] * 2
        return switch(kind, ways[: len(self.chances)], kind, x, u)

    def _difference(self, kind: Any, x: Any, u: Any) -> tuple[Any, Any]:
        """It is symmetric, since a − b is as likely as b − a. Lengths vary, since modes differ in width."""
        xp, population = namespace(x, u), self.guide.population
        index = lambda u, count: xp.minimum((u * count).astype(np.int32), count - 1)
        u_a, u_b, u_length, u_coordinate = (u[..., i : i + 1, :] for i in range(4))
        a, b = (xp.take_along_axis(population, index(u, population.shape[-1]), -1) for u in (u_a, u_b))
        short = self.steps[Kind.SHORT] * xp.exp(2.4 * u_length - 1.2)
        is_chosen = np.arange(x.shape[-2])[:, None] == index(u_coordinate, x.shape[-2])
        single = xp.where(is_chosen, xp.exp(xp.minimum(6 * u_length - 4, 0)), 0)
        length = xp.where(kind == Kind.SINGLE.value, single, xp.where(kind == Kind.FULL.value, 1, short))
        return x + length * (a - b), xp.zeros_like(x[..., 0, :])

    def _marginal(self, kind: Any, x: Any, u: Any) -> tuple[Any, Any]:
        """For modes that are products, too many for a mixture. The density at a point is 1 / the width there."""
        xp, edges = namespace(x, u), self.guide.quantiles
        widths, last = xp.diff(edges), edges.shape[-1] - 2
        tails = widths[..., 1:3].sum(-1, keepdims=True), widths[..., -3:-1].sum(-1, keepdims=True)
        widths = xp.concatenate([tails[0], widths[..., 1:-1], tails[1]], axis=-1)
        low, high = edges[..., 1:2], edges[..., -2:-1]

        def log_width(points: Any, width: Any) -> Any:
            return xp.log(width) + xp.maximum(xp.maximum(low - points, points - high), 0) / width

        # The uniform that chooses a coordinate is still uniform once chosen, and places it too.
        level = u[..., 4:, :] * ((last + 1) / self.steps[Kind.MARGINAL].clip(1 / x.shape[-2], 1))
        new, moves = xp.minimum(level.astype(np.int32), last), level < last + 1
        width, part = xp.take_along_axis(widths, new, -1), level - xp.floor(level)
        tail = width * xp.log(xp.where(new == 0, part, 1 - part))
        y = xp.where(
            new == 0,
            low + tail,
            xp.where(new == last, high - tail, xp.take_along_axis(edges, new, -1) + part * width),
        )
        old = (edges[..., 1:-1, None] <= x[..., None, :]).sum(-2, dtype=np.int8)
        log_hastings = log_width(y, width) - log_width(x, xp.take_along_axis(widths, old, -1))
        return xp.where(moves, y, x), xp.where(moves, log_hastings, 0).sum(-2)

    def _from_mixture(self, kind: Any, x: Any, u: Any) -> tuple[Any, Any]:
        """It is reversible with respect to the mixture, so the Hastings term is the ratio of its densities."""
        xp, mixture, dimension = namespace(x, u), self.guide.mixture, x.shape[-2]
        assert mixture is not None
        count, widening = mixture.weights.shape[-1], 1 + 2 / dimension**0.5
        both = lambda narrow, wide: xp.concatenate([narrow, wide], axis=-2)
        of = lambda points, index: xp.take_along_axis(points, index[..., None, :] % count, -3)[..., 0, :, :]
        scale = lambda index: xp.where(index < count, 1, widening).astype(x.dtype)
        odds = _WIDE_SHARE / (1 - _WIDE_SHARE)

        def locate(points: Any) -> tuple[Any, Any, Any]:
            z, squares = mixture.whiten(points)
            heights = mixture.log_heights[..., None]
            wide = heights + (math.log(odds) - dimension * math.log(widening)) - squares / (2 * widening**2)
            return z, *normalise(both(heights - squares / 2, wide), -2)

        z, shares, log_back = locate(x)
        source, weights, is_fresh = (
            _pick(shares, u[..., :1, :]),
            mixture.weights[..., None],
            kind == Kind.FRESH.value,
        )
        hops = is_fresh | (u[..., 1:2, :] < _HOP_CHANCE)
        destination = xp.where(hops, _pick(both(weights, odds * weights), u[..., 2:3, :]), source)
        step = xp.where(is_fresh, 1, xp.minimum(self.steps[Kind.NEAR], 1))
        z = xp.sqrt(1 - step**2) * of(z, source) / scale(source) + step * _normals(u[..., 3:, :], dimension)
        y = of(mixture.colour(z * scale(destination)), destination)
        return y, log_back - locate(y)[2]
