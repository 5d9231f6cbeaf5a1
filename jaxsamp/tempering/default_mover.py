"""Annealing's default kernel: Metropolis-Hastings with a `PopulationJump`, fitted anew at each β.

A kernel that is fitted to the very particles that it moves does not leave their law alone, and biases log Z. So the
particles are in two halves, and each is guided by the other. Only a few numbers are tuned on them all.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxsamp.core import random, tracing
from jaxsamp.core.tree import float_dtype, namespace, unravel
from jaxsamp.importance.batches import map_batches
from jaxsamp.mcmc.acceptance import accept
from jaxsamp.tempering import mixture
from jaxsamp.tempering.bookkeeping import as_columns, as_halves, fetch
from jaxsamp.tempering.mixture import Mixture
from jaxsamp.tempering.path import Particle, Path, Point, take
from jaxsamp.tempering.population import Guide, Kind, PopulationJump
from jaxsamp.tempering.rejuvenation import Mover, Stage, Step, each, first, on_devices

# Every kind of jump keeps about this chance, so that it is noticed when it starts to pay.
_LEAST_CHANCE = 0.03
_TARGET_RATE = 0.25
# More bins would waste fewer draws between modes, but their heights would be noisier.
_NUM_BINS = 32
# A mode that one particle has found is too small for a component of its own, and its width is unknown. So the
# mixture has one of each of these widths, in standard deviations of the population, at the best point seen. In more
# dimensions a width that is wrong by a factor of 3 is of no use.
_SUMMIT_WIDTHS = np.array([1, 1e-1, 1e-2, 1e-3, 1e-4])
_SUMMIT_WEIGHT = 0.02
_MAX_SUMMIT_DIMENSION = 6


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def _uniforms(stage: Stage, step: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    key = stage.seed[0] + stage.number.astype(np.uint32), stage.seed[1]
    counter = step.astype(np.uint32), lax.iota(np.uint32, math.prod(shape))
    return random.to_uniform(random.threefry(key, counter), dtype).reshape(shape)


@functools.partial(tracing.jit, static_argnames="mesh")
def _decide(
    path: Path, beta: Array, particles: tuple[Particle, Array, Array, Array], mesh: Mesh | None
) -> Any:
    """Evaluate each particle's proposal, and accept or reject it."""

    def decide(common: tuple[Path, Array], own: tuple[Particle, Array, Array, Array]) -> Any:
        (path, beta), (states, y, log_hastings, log_u) = common, own
        evaluate = lambda row: Particle.at(path.point(unravel(row, first(states.position))), beta)
        proposed = as_halves(map_batches(evaluate, y.mT.reshape(-1, y.shape[1])))
        return each(accept)(log_u, states, proposed, log_hastings)

    return on_devices(decide, mesh, (path, beta), particles)


class Learnt(NamedTuple):
    """What passes from move to move, and from stage to stage.

    Attributes:
        guides, scales: Each half's guide, and the standard deviations of its population.
        gains: How much the last jump of each kind changed each feature of the particles.
        steps: Each kind's tuned number.
        summit, height: The best point seen, and its log r.
        waits: Exponential random numbers, for seeding the mixtures.
    """

    guides: Guide
    scales: Any
    gains: Any
    steps: Any
    summit: Any
    height: Any
    waits: Any

    def jumps(self) -> PopulationJump:
        """The two halves' jump. It favours the kinds that do most for the features that are hardest to change."""
        xp, guides = namespace(self), self.guides
        best = self.gains.max(0) + 1e-6
        merits = xp.square((self.gains / best * (best.min() / best)).sum(1)) + 1e-20
        chances = xp.cumsum(merits / merits.sum() + _LEAST_CHANCE)
        if guides.mixture is not None and len(self.summit) <= _MAX_SUMMIT_DIMENSION:
            widths = _SUMMIT_WIDTHS.astype(self.scales.dtype)[:, None] * self.scales[:, None]
            parts = guides.mixture, Mixture.diagonal(_SUMMIT_WEIGHT, self.summit, widths)
            guides = guides._replace(mixture=jax.tree.map(lambda *pair: xp.concatenate(pair, axis=1), *parts))
        return PopulationJump(guides, chances / chances[-1], self.steps)


def _highest(points: Point | Particle, dtype: np.dtype) -> tuple[Any, Any]:
    half, index = namespace(points).divmod(points.log_ratio.argmax(), points.log_ratio.shape[1])
    return as_columns(points.position, dtype)[half, :, index], points.log_ratio.max()


class DefaultMover(Mover):
    def __init__(self, path: Path, mesh: Mesh | None) -> None:
        self.path, self.mesh = path, mesh

    def start(self, points: Point, uniforms: Any) -> Learnt:
        xp, dtype = namespace(points), float_dtype(points.position)
        columns = as_columns(points.position, dtype)
        _, dimension, half = columns.shape
        means = np.zeros((2, mixture.num_components(half, dimension), dimension), dtype)
        guides = Guide(
            columns,
            np.zeros((2, dimension, _NUM_BINS + 1), dtype),
            Mixture.diagonal(1.0, means, means + 1) if means.size else None,
        )
        # Every kind is thought perfect until it has been tried. The step is the best for a normal target.
        gains = np.ones((len(Kind) if means.size else Kind.FRESH, dimension + 2), dtype)
        steps = np.full(len(gains), 2.38 / np.sqrt(2 * dimension), dtype)
        scales, waits = np.ones((2, dimension), dtype), -xp.log(uniforms).astype(dtype)
        return Learnt(guides, scales, gains, steps, *_highest(points, dtype), waits)

    def enter(self, stage: Stage, learnt: Learnt, points: Point) -> tuple[Learnt, Particle]:
        xp, half = namespace(points, learnt), points.log_ratio.shape[1]
        others = as_columns(points.position, learnt.summit.dtype)[::-1]
        scales = others.std(-1) + mixture.resolution(others[..., 0])
        quantiles = xp.sort(others)[..., np.linspace(0, half - 1, _NUM_BINS + 1).astype(int)]
        # Copies of one particle would make a bin of no width.
        quantiles += xp.cumsum(mixture.resolution(quantiles), -1)
        fitted = learnt.guides.mixture and mixture.fit(learnt.guides.mixture, others, scales, learnt.waits)
        guides = Guide(others, quantiles, fitted)
        return learnt._replace(guides=guides, scales=scales), Particle.at(points, stage.beta)

    def move(self, stage: Stage, learnt: Learnt, states: Particle, done: Any) -> Step:
        jumps, x = learnt.jumps(), as_columns(states.position, learnt.summit.dtype)
        # Two rows are spare, for the kind of jump and for the decision.
        u = fetch(_uniforms(stage, done, (2, jumps.noise(None)[1].size + 2, x.shape[-1]), x.dtype))
        kind, log_u = jumps.kind(u[0, 0, 0]), namespace(u).log(u[:, 1])
        y, log_hastings = jumps.draw(kind, x, u[:, 2:])
        states, infos = fetch(_decide(self.path, stage.beta, (states, y, log_hastings, log_u), self.mesh))
        return Step(states, states.log_ratio, infos.status, 1, (kind, infos.acceptance_rate.mean()))

    def learn(self, learnt: Learnt, step: Step, change: Any) -> Learnt:
        xp, (kind, rate) = namespace(step, learnt), step.infos
        is_kind = np.arange(len(learnt.steps)) == kind
        steps = learnt.steps * ((rate + 0.01) / _TARGET_RATE) ** 0.7
        summit, height = _highest(step.states, learnt.summit.dtype)
        return learnt._replace(
            gains=xp.where(is_kind[:, None], change, learnt.gains),
            steps=xp.where(is_kind, steps.clip(1e-12, 1.5), learnt.steps),
            summit=xp.where(height > learnt.height, summit, learnt.summit),
            height=xp.maximum(height, learnt.height),
        )

    def leave(self, states: Particle) -> Point:
        return states.point


def last_jump(learnt: Learnt) -> PopulationJump:
    """The first half's jump, which any Markov chain can use."""
    jumps = learnt.jumps()
    return jumps.replace(guide=take(jumps.guide, 0))
