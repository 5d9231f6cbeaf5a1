"""Annealing with the user's kernel. One that adapts has a warm-up at each β, on copies of a few particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxsamp.core import tracing
from jaxsamp.core.adaptation import Clock
from jaxsamp.core.kernel import Kernel, as_info
from jaxsamp.core.noise import Noise, NoisePlan
from jaxsamp.core.tree import PyTree, as_arrays
from jaxsamp.run.devices import AXIS
from jaxsamp.tempering.bookkeeping import fetch
from jaxsamp.tempering.path import KernelFactory, Path, Point
from jaxsamp.tempering.rejuvenation import Mover, Stage, Step, each, first, on_devices

# So few of the particles tune the kernel that it is all but independent of those that it moves.
_NUM_PILOTS, _PILOT_STEPS = 64, 100
# The moves take their noise from the start of a stage's stream, and these take it from far along.
_PILOT_NOISE, _INIT_NOISE = 2**31, 2**30


def _transition(kernel: Kernel, stage: Stage, step: Array, offset: Any, states: Any) -> tuple[Any, Any]:
    """One step of the particles from number `offset` in each half. Their noise is the same on any device."""
    plan, place = (
        NoisePlan(kernel.noise(first(states))),
        (stage.number.astype(np.uint32), 2 * step.astype(np.uint32)),
    )
    # The halves take the two steps of one block, whose normals are made in pairs.
    block = plan.block(stage.seed, place, 2, offset, states.logdensity.shape[1])
    pairs = zip(plan.rows(block, jnp.int32(0)), plan.rows(block, jnp.int32(1)), plan.chain_axes, strict=True)
    rows = [one if axis is None else jnp.stack([one, other]) for one, other, axis in pairs]
    half = jax.vmap(
        lambda rows, state: kernel.transition(plan.unpack(rows), state), (plan.chain_axes, -1), -1
    )
    return jax.vmap(half, ([axis and 0 for axis in plan.chain_axes], 0))(rows, states)


class KernelMover(Mover):
    """What it has learnt is the tuning of the kernel's adaptation."""

    overhead = 2

    def __init__(self, path: Path, factory: KernelFactory, mesh: Mesh | None) -> None:
        self.path, self.factory, self.mesh = path, factory, mesh

    def _kernel(self, beta: Array, tuning: PyTree) -> Kernel:
        kernel = self.path.kernel(self.factory, beta)
        return kernel if (adaptation := kernel.adaptation()) is None else adaptation.final(tuning)

    def start(self, points: Point, uniforms: Any) -> PyTree:
        return fetch(self._start(first(points)))

    @tracing.jit
    def _start(self, point: Point) -> PyTree:
        kernel = self.path.kernel(self.factory, jnp.ones_like(point.log_ratio))
        if (adaptation := kernel.adaptation()) is None:
            return None
        state = kernel.init(point.position, jax.random.key(0))
        return as_arrays(adaptation.init(state, _NUM_PILOTS, _NUM_PILOTS * _PILOT_STEPS))

    def enter(self, stage: Stage, learnt: PyTree, points: Point) -> tuple[PyTree, Any]:
        return fetch(self._enter(stage, learnt, points.position))

    @tracing.jit
    def _enter(self, stage: Stage, tuning: PyTree, position: PyTree) -> tuple[PyTree, Any]:
        kernel, keys = self.path.kernel(self.factory, stage.beta), NoisePlan(Noise("key"))
        width, index = jax.tree.leaves(position)[0].shape[-1], stage.number.astype(np.uint32)
        bits = keys.block(stage.seed, (index, jnp.uint32(_INIT_NOISE)), 2, np.uint32(0), width)
        states = as_arrays(
            each(lambda position, bits: kernel.init(position, keys.unpack(bits)))(position, bits)
        )
        if (adaptation := kernel.adaptation()) is None:
            return None, states

        pilots = jax.tree.map(
            lambda leaf: leaf[0][..., np.linspace(0, width - 1, _NUM_PILOTS).astype(int)], states
        )
        plan = NoisePlan(kernel.noise(jax.tree.map(lambda leaf: leaf[..., 0], pilots)))
        noise = plan.block(
            stage.seed, (index, jnp.uint32(_PILOT_NOISE)), _PILOT_STEPS, np.uint32(0), _NUM_PILOTS
        )

        def warm(step: Array, loop: Any) -> Any:
            pilots, tuning = loop
            move = lambda rows, state: adaptation.final(tuning).transition(plan.unpack(rows), state)
            pilots, infos = jax.vmap(move, (plan.chain_axes, -1), -1)(plan.rows(noise, step), pilots)
            clock = Clock(step, jnp.int32(_PILOT_STEPS), jnp.ones(_NUM_PILOTS, np.float32))
            return pilots, as_arrays(adaptation.update(tuning, pilots, infos, clock))

        return lax.fori_loop(np.int32(0), np.int32(_PILOT_STEPS), warm, (pilots, tuning))[1], states

    def move(self, stage: Stage, learnt: PyTree, states: Any, done: Any) -> Step:
        # Measuring the particles can cost more than a move, so it is done less and less often.
        count = (2 + done // 3).astype(np.int32)
        states, log_ratio, status = fetch(self._move(stage, learnt, states, done, count))
        return Step(states, log_ratio, status, count)

    @tracing.jit
    def _move(self, stage: Stage, tuning: PyTree, states: Any, done: Array, count: Array) -> Any:
        def move(common: Any, states: Any) -> Any:
            mover, stage, tuning, done, count = common
            kernel = mover._kernel(stage.beta, tuning)

            width = states.logdensity.shape[1]
            offset = np.uint32(0) if self.mesh is None else (lax.axis_index(AXIS) * width).astype(np.uint32)

            def step(done: Array, loop: Any) -> Any:
                states, infos = _transition(kernel, stage, done, offset, loop[0])
                return states, jnp.maximum(loop[1], each(lambda info: as_info(info).status)(infos))

            status = jnp.zeros(states.logdensity.shape, np.int32)
            states, status = lax.fori_loop(done, done + count, step, (states, status))
            log_base = each(mover.path.proposal.log_prob)(states.position)
            return states, (states.logdensity - log_base) / stage.beta, status

        return on_devices(move, self.mesh, (self, stage, tuning, done, count), states)

    def leave(self, states: Any) -> Point:
        return fetch(_points(self.path, states.position))


@tracing.jit
def _points(path: Path, position: PyTree) -> Point:
    return each(path.point)(position)
