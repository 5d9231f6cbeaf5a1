"""Annealing from a wide reference, for targets on which the search for modes cannot finish."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import random
from jaxsamp.core.estimate import Estimate
from jaxsamp.jumps.base import Jump
from jaxsamp.proposals.base import Proposal, Shape
from jaxsamp.run.progress import Progress
from jaxsamp.tempering.annealing import NUM_PARTICLES, anneal_quietly
from jaxsamp.workflow import rays
from jaxsamp.workflow.mixture import Fit, normalized
from jaxsamp.workflow.target import Target

MAX_DIMENSION = 50  # Beyond this, jumps that use no gradient cannot keep the particles moving.
_MAX_EVALUATIONS, _MAX_COSTLY_EVALUATIONS = 1e8, 2e6
_DF = 30.0  # The annealer's components are normal. These are nearly so, and have safer tails.


class Reference(Proposal):
    """Independent logistics, each of which spends all but a share `leak` between `low` and `high`.

    A wall that was met along an axis may not hold elsewhere, so nothing is cut off. Logistic tails reach well beyond
    the scale, and unlike a t's never to absurd points.
    """

    def __init__(self, loc: Any, scale: Any, low: Any, high: Any, leak: Any) -> None:
        self.loc, self.scale, self.low, self.high, self.leak = loc, scale, low, high, leak

    def _inside(self) -> tuple[Array, Array]:
        """The logistic's mass below `low`, and between the walls."""
        below, above = (jax.nn.sigmoid((wall - self.loc) / self.scale) for wall in (self.low, self.high))
        return below, above - below

    def _sample(self, key: Array, shape: Shape) -> Array:
        (u, v), (below, between) = (
            random.uniform(key, (2, *shape, len(self.loc)), self.loc.dtype),
            self._inside(),
        )
        return self.loc + self.scale * jax.scipy.special.logit(
            jnp.where(v < self.leak, u, below + between * u)
        )

    def log_prob(self, x: Array) -> Array:
        boost = jnp.where((x > self.low) & (x < self.high), (1 - self.leak) / self._inside()[1], 0)
        distance = jnp.abs(x - self.loc) / self.scale
        return jnp.sum(
            jnp.log((boost + self.leak) / self.scale / (1 + jnp.exp(-distance)) ** 2) - distance, -1
        )


def wide_reference(target: Target, best: np.ndarray, summits: np.ndarray) -> Reference:
    """One that is nearly uniform between walls, and elsewhere spans the `summits` and the mass around `best`."""
    reach, (low, high) = rays.extent(target, best)
    # The lowest and highest twentieth may be searches that lost their way.
    ends = np.vstack([reach, np.quantile(summits, [0.05, 0.95], axis=0)])
    is_boxed = np.isfinite(high - low)
    first, last = np.where(is_boxed, low, ends.min(0)), np.where(is_boxed, high, ends.max(0))
    scale = (last - first) / np.where(is_boxed, 2, 6)
    parts = (first + last) / 2, scale, low, high, 0.2 / target.dimension
    return Reference(*(np.asarray(part, target.dtype) for part in parts))


class Particles(NamedTuple):
    """Annealed draws, with the `jump` that moved them last, and the mixture that it drew from."""

    points: np.ndarray
    values: np.ndarray
    log_normalizer: Estimate
    doubts: list[str]
    jump: Jump
    fit: Fit | None


def anneal(rng: np.random.Generator, target: Target, reference: Any, bar: Progress) -> Particles:
    """It raises `SamplingError` once it is clear that the budget cannot suffice."""
    words: Any = rng.integers(2**32, size=2, dtype=np.uint32)
    result, doubts, jump = anneal_quietly(
        jax.random.wrap_key_data(words, impl="threefry2x32"),
        target.for_kernels(target.flat),
        reference,
        num_particles=NUM_PARTICLES // 4 if target.is_costly else NUM_PARTICLES,
        progress=bar,
        max_evaluations=_MAX_COSTLY_EVALUATIONS if target.is_costly else _MAX_EVALUATIONS,
    )
    assert jump is not None
    wide = lambda array: np.asarray(array, np.float64)
    mixture = jump.guide.mixture
    fit = mixture and Fit(
        _DF, normalized(np.log(wide(mixture.weights))), wide(mixture.means), wide(mixture.factors)
    )
    evidence = Estimate(*map(float, result.log_normalizer))
    return Particles(wide(result.position), wide(result.logdensity), evidence, doubts, jump, fit)
