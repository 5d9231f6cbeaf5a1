"""What moves the particles at each β: the default kernel or the user's, with what it learns on the way.

A kernel that is fitted to the very particles that it moves does not leave their law alone, and biases log Z. So the
particles are in two halves, and each is guided by the other. Only a few scalars are tuned on them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.adaptation import Clock
from jaxsamp.core.kernel import Kernel
from jaxsamp.core.noise import Noise, NoisePlan
from jaxsamp.core.tree import Node, PyTree, as_arrays, ravel
from jaxsamp.mcmc.metropolis import MetropolisHastings
from jaxsamp.tempering import mixture
from jaxsamp.tempering.path import KernelFactory, Path, Point, take
from jaxsamp.tempering.population import Guide, PopulationJump

# Every kind of jump keeps this chance, so that it is noticed when it starts to pay.
_LEAST_CHANCE = 0.04
_TARGET_RATE = 0.25
# A user's kernel is tuned at each β by a warm-up of this many copies of particles, for this many steps.
_NUM_PILOTS, _PILOT_STEPS = 64, 100


class Step(NamedTuple):
    """What one move of all particles did. `total` sums the leading and last axes of an array, over all devices."""

    states: Any
    infos: Any
    change: Array
    total: Callable[[Array], Array]
    axis: str | None


class Mover(Node):
    """Its `guides` have one entry for each half of the particles, and its `tuning` is for both."""

    path: Path
    # Evaluations of the target for each particle at each β, besides the moves.
    overhead = 0

    def start(self, points: Point) -> tuple[PyTree, PyTree]:
        """The first guides and tuning."""
        raise NotImplementedError

    def prepare(
        self, key: Array, beta: Array, points: Point, guides: PyTree, tuning: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The guides and tuning for `points`, which have just been resampled at `beta`."""
        raise NotImplementedError

    def kernel(self, beta: Array, guide: PyTree, tuning: PyTree) -> Kernel:
        raise NotImplementedError

    def enter(self, kernel: Kernel, beta: Array, point: Point, key: Array) -> Any:
        """The kernel's state at a point."""
        raise NotImplementedError

    def leave(self, state: Any) -> Point:
        raise NotImplementedError

    def log_ratio(self, beta: Array, state: Any) -> Array:
        """log r, roughly, without evaluating the target."""
        raise NotImplementedError

    def learn(self, tuning: PyTree, step: Step) -> PyTree:
        return tuning


class _Particle(NamedTuple):
    position: PyTree
    logdensity: Array
    log_base: Array
    log_ratio: Array


def _particle(point: Point, beta: Array) -> _Particle:
    return _Particle(point.position, point.tempered(beta), point.log_base, point.log_ratio)


class _TemperedMetropolis(MetropolisHastings):
    """Its states remember log r, so a change of β costs no evaluation."""

    def __init__(self, path: Path, beta: Array, jump: PopulationJump) -> None:
        self.path, self.beta, self.jump, self.rule = path, beta, jump, "metropolis"

    def evaluate(self, position: PyTree) -> _Particle:
        return _particle(self.path.point(position), self.beta)


class Tuning(NamedTuple):
    """`gains` has how much one jump of each kind changes each feature of the particles, from 0 to about 1."""

    gains: Array
    steps: Array
    summit: Array
    summit_log_ratio: Array


def population_jump(guide: Guide, tuning: Tuning) -> PopulationJump:
    """The jump that favours the kinds which do most for the features that are hardest to change."""
    best = tuning.gains.max(0, keepdims=True) + 1e-6
    merits = jnp.square((tuning.gains / best * (best.min() / best)).sum(1)) + 1e-20
    return PopulationJump(guide, merits / merits.sum() + _LEAST_CHANCE, tuning.steps, tuning.summit)


class PopulationMover(Mover):
    """Metropolis-Hastings with a `PopulationJump`."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def start(self, points: Point) -> tuple[Guide, Tuning]:
        best = take(points, jnp.argmax(points.log_ratio))
        summit, half = ravel(best.position), len(points.log_ratio) // 2
        dimension, dtype = len(summit), summit.dtype
        guide = Guide(jnp.zeros((half, dimension), dtype), summit, mixture.blank(half, dimension, dtype))
        # Every kind is thought perfect until it has been tried. The step is best for a normal target.
        gains = jnp.ones((guide.num_kinds, dimension + 2), dtype)
        steps = jnp.full(guide.num_kinds, 2.38 / np.sqrt(2 * dimension), dtype)
        return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), guide), Tuning(
            gains, steps, summit, best.log_ratio
        )

    def prepare(
        self, key: Array, beta: Array, points: Point, guides: Guide, tuning: Tuning
    ) -> tuple[Guide, Tuning]:
        def refit(old: Guide, population: Array, uniforms: Array) -> Guide:
            scales = population.std(0) + float(jnp.finfo(population.dtype).tiny) ** 0.4
            return Guide(
                population, scales, old.mixture and mixture.fit(old.mixture, population.T, scales, uniforms)
            )

        others = jax.vmap(ravel)(points.position).reshape(guides.population.shape)[::-1]
        uniforms = NoisePlan(Noise("uniform", others.shape[:2], others.dtype)).draw(key)
        return jax.vmap(refit)(guides, others, uniforms), tuning

    def kernel(self, beta: Array, guide: Guide, tuning: Tuning) -> Kernel:
        return _TemperedMetropolis(self.path, beta, population_jump(guide, tuning))

    def enter(self, kernel: Kernel, beta: Array, point: Point, key: Array) -> _Particle:
        return _particle(point, beta)

    def leave(self, state: _Particle) -> Point:
        return Point(state.position, state.log_base, state.log_ratio)

    def log_ratio(self, beta: Array, state: _Particle) -> Array:
        return state.log_ratio

    def learn(self, tuning: Tuning, step: Step) -> Tuning:
        is_kind, rates, dtype = step.infos.details[0, :, 0], step.infos.acceptance_rate, tuning.steps.dtype
        rate = (step.total(rates) / step.total(jnp.ones_like(rates))).astype(dtype)
        steps = jnp.clip(tuning.steps * ((rate + 0.01) / _TARGET_RATE) ** 0.7, 1e-12, 1.5)

        log_ratios = step.states.log_ratio
        half, index = jnp.divmod(jnp.argmax(log_ratios), log_ratios.shape[1])
        best = jax.tree.map(lambda leaf: leaf[half, ..., index], (step.states.position, log_ratios))
        if step.axis is not None:
            best = lax.all_gather(best, step.axis)
            best = take(best, jnp.argmax(best[1]))
        return Tuning(
            jnp.where(is_kind[:, None], step.change.astype(dtype)[None], tuning.gains),
            jnp.where(is_kind, steps, tuning.steps),
            jnp.where(best[1] > tuning.summit_log_ratio, ravel(best[0]), tuning.summit),
            jnp.maximum(best[1], tuning.summit_log_ratio),
        )


class KernelMover(Mover):
    """The user's kernel. If it adapts, it has a warm-up at each β, on copies of a few particles."""

    overhead = 2

    def __init__(self, path: Path, factory: KernelFactory) -> None:
        self.path, self.factory = path, factory

    def start(self, points: Point) -> tuple[None, PyTree]:
        kernel = self.path.kernel(self.factory, jnp.ones((), points.log_ratio.dtype))
        if (adaptation := kernel.adaptation()) is None:
            return None, None
        state = kernel.init(take(points.position, 0), jax.random.key(0))
        return None, as_arrays(adaptation.init(state, _NUM_PILOTS, _NUM_PILOTS * _PILOT_STEPS))

    def prepare(
        self, key: Array, beta: Array, points: Point, guides: None, tuning: PyTree
    ) -> tuple[None, PyTree]:
        kernel = self.path.kernel(self.factory, beta)
        if (adaptation := kernel.adaptation()) is None:
            return None, None
        pilots = take(points.position, np.linspace(0, len(points.log_ratio) - 1, _NUM_PILOTS).astype(int))
        states = jax.vmap(kernel.init, out_axes=-1)(pilots, jax.random.split(key, _NUM_PILOTS))
        plan = NoisePlan(kernel.noise(jax.tree.map(lambda leaf: leaf[..., 0], states)))
        noise = plan.block(
            jax.random.key_data(key), (np.uint32(1), np.uint32(0)), _PILOT_STEPS, np.uint32(0), _NUM_PILOTS
        )

        def warm(step: Array, loop: Any) -> Any:
            states, tuning = loop
            move = lambda rows, state: adaptation.final(tuning).transition(plan.unpack(rows), state)
            states, infos = jax.vmap(move, (plan.chain_axes, -1), -1)(plan.rows(noise, step), states)
            clock = Clock(step, jnp.int32(_PILOT_STEPS), jnp.ones(_NUM_PILOTS, np.float32))
            return states, as_arrays(adaptation.update(tuning, states, infos, clock))

        return None, lax.fori_loop(np.int32(0), np.int32(_PILOT_STEPS), warm, (states, tuning))[1]

    def kernel(self, beta: Array, guide: None, tuning: PyTree) -> Kernel:
        kernel = self.path.kernel(self.factory, beta)
        return kernel if (adaptation := kernel.adaptation()) is None else adaptation.final(tuning)

    def enter(self, kernel: Kernel, beta: Array, point: Point, key: Array) -> Any:
        return kernel.init(point.position, key)

    def leave(self, state: Any) -> Point:
        return self.path.point(state.position)

    def log_ratio(self, beta: Array, state: Any) -> Array:
        return (
            state.logdensity.astype(beta.dtype)
            - self.path.proposal.log_prob(state.position).astype(beta.dtype)
        ) / beta
