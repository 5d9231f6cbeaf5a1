"""Moving resampled particles until they have forgotten their parents.

The features of a particle are its coordinates, its log r, and the weight that one more step of β would give it. The
memory of a feature is its regression on the parent's, which falls from 1 to 0. While particles move, their arrays are
(half, ..., particle).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsamp.core.tree import Node, PyTree, namespace
from jaxsamp.run.devices import AXIS
from jaxsamp.tempering.bookkeeping import as_columns, as_halves, standard_scores, while_loop
from jaxsamp.tempering.path import Path, Point

# The memory that may remain. At 0.25 a third of the moves is saved, but the particles lag behind a target that
# travels, and all groups have too low a log Z.
_ENOUGH = 0.1
# Progress is reviewed after this many moves, and at each doubling. A feature is given up if, at its present pace,
# all the moves allowed would not lower its memory by this much. Such is the mode, for a kernel that stays in one.
_FIRST_REVIEW, _LEAST_PROGRESS = 16, 0.25


class Stage(NamedTuple):
    """The `beta` to move at, and the `seed` and the `number` that pick its stream of noise."""

    beta: Any
    seed: Any
    number: Any


class Step(NamedTuple):
    """The particles after `num_moves` more moves. `log_ratio` may be rough, and `infos` are the mover's own."""

    states: Any
    log_ratio: Any
    status: Any
    num_moves: Any
    infos: Any = None


class Mover(Node):
    """A kernel for every β, and how it is tuned. What it has `learnt` passes from stage to stage."""

    _static = ("mesh",)

    path: Path
    mesh: Mesh | None
    # Evaluations of the target for each particle in each stage, besides the moves.
    overhead = 0

    def start(self, points: Point, uniforms: Any) -> PyTree:
        """What is learnt before the first stage. There is a uniform number for each point."""
        raise NotImplementedError

    def enter(self, stage: Stage, learnt: PyTree, points: Point) -> tuple[PyTree, Any]:
        """Learn from particles that have just been resampled, and make the kernel's states at them."""
        raise NotImplementedError

    def move(self, stage: Stage, learnt: PyTree, states: Any, done: Any) -> Step:
        """One move or a few, after `done` others."""
        raise NotImplementedError

    def learn(self, learnt: PyTree, step: Step, change: Any) -> PyTree:
        """Learn from a step, and how much it changed each feature, from 0 to about 1."""
        return learnt

    def leave(self, states: Any) -> Point:
        raise NotImplementedError


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one particle, as one of all."""
    return jax.vmap(jax.vmap(function, -1, -1))


def first(particles: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0, ..., 0], particles)


def on_devices(
    function: Callable[[PyTree, PyTree], PyTree], mesh: Mesh | None, common: PyTree, particles: PyTree
) -> PyTree:
    """`function(common, particles)`, with the particles shared among the devices. It returns arrays of them."""
    if mesh is None:
        return function(common, particles)
    move = lambda tree, *axes: jax.tree.map(lambda leaf: jnp.moveaxis(leaf, *axes), tree)
    share = lambda common, particles: move(function(common, move(particles, 0, -1)), -1, 0)
    specs: Any = dict(in_specs=(PartitionSpec(), PartitionSpec(AXIS)), out_specs=PartitionSpec(AXIS))
    return move(
        jax.shard_map(share, mesh=mesh, check_vma=False, **specs)(common, move(particles, -1, 0)), 0, -1
    )


class Moved(NamedTuple):
    """`is_stuck` says that log r is still the parent's, or that hardly any particle changed some coordinate."""

    points: Point
    learnt: PyTree
    num_moves: Any
    is_stuck: Any
    status: Any


class _Loop(NamedTuple):
    states: Any
    learnt: PyTree
    features: Any
    memory: Any
    num_moves: Any
    status: Any
    reviewed_at: Any
    reviewed: Any
    is_hopeless: Any


def rejuvenate(
    mover: Mover, stage: Stage, learnt: PyTree, points: Point, increment: Any, limit: Any
) -> Moved:
    """Move `points`, which lie on the leading axis, at most about `limit` times. β has just grown by `increment`."""
    count, dtype, peak = len(points.log_ratio), points.log_ratio.dtype, points.log_ratio.max()
    halves = as_halves(points)
    mean = lambda values: values.sum(-1, keepdims=True).sum(0) / count

    def measure(position: PyTree, log_ratio: Any) -> Any:
        xp, log_weight = namespace(position, log_ratio), increment * (log_ratio - peak)
        return as_columns((position, log_weight, xp.exp(xp.minimum(log_weight, 0))), dtype)

    raw = measure(halves.position, halves.log_ratio)
    centre = mean(raw)
    variance = mean((raw - centre) ** 2)
    # The few particles that have most of the weight do decide the next stage, so their scores stay whole.
    limits = np.array([4] * (len(centre) - 1) + [count**0.5], dtype)[:, None]
    parents = standard_scores(raw, centre, variance, limits)
    centred = parents - mean(parents)
    spread = mean(centred**2)
    # A feature that all parents share cannot be remembered. Weights that differ by rounding count as shared.
    varies = (spread > 1e-3) & (variance > np.array([0] * (len(spread) - 2) + [1e-6] * 2, dtype)[:, None])
    spread += 1e-6

    def move(loop: _Loop) -> _Loop:
        step = mover.move(stage, loop.learnt, loop.states, loop.num_moves)
        xp, num_moves = namespace(step, loop), loop.num_moves + step.num_moves
        features = standard_scores(measure(step.states.position, step.log_ratio), centre, variance, limits)
        change = xp.where(varies, mean((features - loop.features) ** 2) / (2 * spread), 1)
        memory = xp.where(varies, mean(centred * features) / spread, 0)
        is_review = num_moves >= xp.maximum(2 * loop.reviewed_at, _FIRST_REVIEW)
        progress = (loop.reviewed - memory) * limit / (num_moves - loop.reviewed_at)
        return _Loop(
            step.states,
            mover.learn(loop.learnt, step, change[:, 0]),
            features,
            memory,
            num_moves,
            xp.maximum(loop.status, step.status.max()),
            xp.where(is_review, num_moves, loop.reviewed_at),
            xp.where(is_review, memory, loop.reviewed),
            xp.where(is_review, progress < _LEAST_PROGRESS, loop.is_hopeless),
        )

    # A memory is measured to within about 1 / √count.
    enough = _ENOUGH + 2 / count**0.5
    goes_on = lambda loop: (loop.num_moves < limit) & ((loop.memory > enough) & ~loop.is_hopeless).any()
    learnt, states = mover.enter(stage, learnt, halves)
    ones, zero = np.ones(spread.shape, dtype), np.int32(0)
    loop = while_loop(
        goes_on, move, _Loop(states, learnt, parents, ones, zero, zero, zero, np.inf * ones, ones < 0)
    )

    is_frozen = (loop.memory > 0.99) & (mean((loop.features == parents).astype(dtype)) > 0.9)
    join = lambda leaf: namespace(leaf).moveaxis(leaf, -1, 1).reshape(count, *leaf.shape[1:-1])
    points = jax.tree.map(join, mover.leave(loop.states))
    return Moved(
        points, loop.learnt, loop.num_moves, (loop.memory[-2, 0] > 0.9) | is_frozen.any(), loop.status
    )
