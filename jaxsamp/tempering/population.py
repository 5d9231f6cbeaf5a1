"""Jumps that a frozen population of particles guides, within modes and between them."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core.noise import Noise
from jaxsamp.core.tree import PyTree, ravel, unravel
from jaxsamp.jumps.base import Evaluate, Jump
from jaxsamp.tempering.bookkeeping import namespace, normalise, product, switch
from jaxsamp.tempering.mixture import Mixture

# The share of Crank-Nicolson steps that also change component.
_HOP_CHANCE = 0.2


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
    """An index into axis -2 of `shares` for each uniform. A product is the quickest short cumulative sum."""
    totals = product(np.tri(shares.shape[-2], dtype=shares.dtype), shares)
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
        """For modes that are products, too many for a mixture. A coordinate beyond its histogram stays."""
        xp, edges = namespace(x, u), self.guide.quantiles
        widths, num_bins = xp.diff(edges), edges.shape[-1] - 1
        at = lambda table, bins: xp.take_along_axis(table, bins.clip(0, num_bins - 1), -1)
        # The uniform that chooses a coordinate is still uniform once chosen, and places it too.
        level = u[..., 4:, :] * (num_bins / self.steps[Kind.MARGINAL].clip(1 / x.shape[-2], 1))
        new, old = level.astype(np.int32), (edges[..., None] <= x[..., None, :]).sum(-2, dtype=np.int8) - 1
        moves, width = (new < num_bins) & (old >= 0) & (old < num_bins), at(widths, new)
        y = at(edges, new) + (level - xp.floor(level)) * width
        return xp.where(moves, y, x), xp.where(moves, xp.log(width / at(widths, old)), 0).sum(-2)

    def _from_mixture(self, kind: Any, x: Any, u: Any) -> tuple[Any, Any]:
        """It is reversible with respect to the mixture, so the Hastings term is the ratio of its densities."""
        xp, mixture, is_fresh = namespace(x, u), self.guide.mixture, kind == Kind.FRESH.value
        assert mixture is not None
        of = lambda points, component: xp.take_along_axis(points, component[..., None, :], -3)[..., 0, :, :]
        u_source, u_other, u_hop = (u[..., i : i + 1, :] for i in range(3))
        z, log_terms = mixture.whiten(x)
        shares, log_back = normalise(log_terms, -2)
        source, other = _pick(shares, u_source), _pick(mixture.weights[..., None], u_other)
        step = xp.where(is_fresh, 1, xp.minimum(self.steps[Kind.NEAR], 1))
        z = xp.sqrt(1 - step**2) * of(z, source) + step * _normals(u[..., 3:, :], x.shape[-2])
        y = of(mixture.colour(z), xp.where(is_fresh | (u_hop < _HOP_CHANCE), other, source))
        return y, log_back - normalise(mixture.whiten(y)[1], -2)[1]
