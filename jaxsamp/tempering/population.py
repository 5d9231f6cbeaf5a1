"""Jumps that a frozen population of particles guides, within modes and between them."""

import enum
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.noise import Noise
from jaxsamp.core.tree import PyTree, matmul, ravel, unravel
from jaxsamp.jumps.base import Evaluate, Jump, Move
from jaxsamp.tempering.mixture import Mixture, normalise

# A mode that one particle has found is too small for a component of its own, and its width is unknown. So these
# widths, in standard deviations of the population, each get this weight at the best point seen. In more
# dimensions a width that is wrong by a factor of 3 is of no use.
_SUMMIT_WIDTHS = np.array([1e-1, 1e-2, 1e-3, 1e-4])
_SUMMIT_WEIGHT = 0.02
_MAX_SUMMIT_DIMENSION = 6
# The share of Crank-Nicolson steps that also change component.
_HOP_CHANCE = 0.2


class Kind(enum.IntEnum):
    """The kinds of jump. With a and b from the population, the first three are x + γ (a − b)."""

    SHORT = 0  # γ is tuned (ter Braak 2006)
    FULL = 1  # γ = 1, which leads from b's mode to a's
    FEW = 2  # in one coordinate or a few, for modes that are products (Vrugt and others 2009)
    FRESH = 3  # a draw from the mixture
    NEAR = 4  # a Crank-Nicolson step in a component of the mixture (Cotter and others 2013)


class Guide(NamedTuple):
    """A (particle, coordinate) `population`, its standard deviations, and a mixture if it can support one."""

    population: Array
    scales: Array
    mixture: Mixture | None

    @property
    def num_kinds(self) -> int:
        return Kind.FRESH.value if self.mixture is None else len(Kind)


def _pick(shares: Array, u: Array) -> Array:
    """A mask with one entry set, drawn by `shares`. A matrix product is XLA's quickest short cumulative sum."""
    totals = matmul(np.tri(len(shares), dtype=shares.dtype), shares)
    return np.arange(len(shares), dtype=np.int32) == (totals[:-1] < u * totals[-1]).sum(dtype=np.int32)


class PopulationJump(Jump):
    """One `Kind` of jump for all chains, drawn by `chances`. Its `details` are that kind, as a mask.

    `steps` has a length for each kind, which matters to `SHORT` and `NEAR`. `summit` is the best point seen.
    """

    def __init__(self, guide: Guide, chances: Array, steps: Array, summit: Array) -> None:
        self.guide, self.chances, self.steps, self.summit = guide, chances, steps, summit

    def noise(self, position: PyTree) -> PyTree:
        shape, dtype = self.summit.shape, self.summit.dtype
        return (
            Noise("uniform", (), dtype, shared=True),
            Noise("uniform", (3,), dtype),
            Noise("normal", shape, dtype),
        )

    def propose(self, noise: PyTree, state: Any, evaluate: Evaluate) -> Move:
        u_kind, u, normals = noise
        is_kind, x = _pick(self.chances, u_kind), ravel(state.position, self.summit.dtype)
        if self.guide.mixture is None:
            y, log_hastings = self._difference(is_kind, x, u, normals)
        else:
            uses_mixture = is_kind[Kind.FRESH] | is_kind[Kind.NEAR]
            y, log_hastings = lax.cond(
                uses_mixture, self._from_mixture, self._difference, is_kind, x, u, normals
            )
        proposed = evaluate(unravel(y, state.position))
        return Move(proposed, log_hastings.astype(proposed.logdensity.dtype), details=is_kind)

    def _difference(self, is_kind: Array, x: Array, u: Array, normals: Array) -> tuple[Array, Array]:
        """It is symmetric, since a − b is as likely as b − a."""
        population = self.guide.population
        a, b = (population.at[(u[i] * len(population)).astype(np.int32)].get(mode="clip") for i in (0, 1))
        # Lengths range over a factor of 10 or more, since modes differ in width.
        short = self.steps[Kind.SHORT] * jnp.exp(2.4 * u[2] - 1.2)
        few = jnp.exp(jnp.minimum(6 * u[2] - 3, 0))
        # The coordinate with the largest normal, and each other with probability 1 / d.
        is_chosen = normals >= jnp.minimum(
            normals.max(), statistics.NormalDist().inv_cdf(1 - 1 / (len(x) + 1))
        )
        length = jnp.where(
            is_kind[Kind.FEW], jnp.where(is_chosen, few, 0), jnp.where(is_kind[Kind.FULL], 1, short)
        )
        return x + length * (a - b), jnp.zeros((), x.dtype)

    def _from_mixture(self, is_kind: Array, x: Array, u: Array, normals: Array) -> tuple[Array, Array]:
        """It is reversible with respect to the mixture, so the Hastings term is the ratio of its densities."""
        mixture = self._with_summit()
        is_fresh = is_kind[Kind.FRESH]
        z, log_terms = mixture.whiten(x)
        shares, log_forth = normalise(log_terms)
        source = _pick(shares, u[0])
        destination = jnp.where(
            is_fresh | (u[2] < _HOP_CHANCE), _pick(jnp.exp(mixture.log_weights), u[1]), source
        )
        step = jnp.where(is_fresh, 1, jnp.minimum(self.steps[Kind.NEAR], 1))
        z = jnp.sqrt(1 - step**2) * jnp.where(source[:, None], z, 0).sum(0) + step * normals
        y = jnp.where(destination[:, None], mixture.colour(z), 0).sum(0)
        return y, log_forth - normalise(mixture.whiten(y)[1])[1]

    def _with_summit(self) -> Mixture:
        _, scales, mixture = self.guide
        assert mixture is not None
        if len(scales) > _MAX_SUMMIT_DIMENSION:
            return mixture
        widths = _SUMMIT_WIDTHS.astype(scales.dtype)[:, None] * scales[None]
        log_weights = jnp.full(len(widths), np.log(_SUMMIT_WEIGHT), scales.dtype)
        extra = Mixture.diagonal(log_weights, jnp.broadcast_to(self.summit, widths.shape), widths)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), mixture, extra)
