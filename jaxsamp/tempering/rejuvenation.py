"""Moving resampled particles until they have forgotten their parents.

The features of a particle are its coordinates, its log r, and the weight that one more step of β would give it. The
memory of a feature is its regression on the parent's, which falls from 1 to 0. Within this file every array of
particles is (half, ..., particle), since XLA vectorises over the last axis.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsamp.core.kernel import as_info
from jaxsamp.core.noise import Noise, NoisePlan
from jaxsamp.core.tree import PyTree, ravel
from jaxsamp.run.devices import AXIS
from jaxsamp.tempering.movers import Mover, Step
from jaxsamp.tempering.path import Point, take

# The memory that may remain. At 0.3 it doubles the variance of log Z, and more moves would cost more than more
# particles. The last particles are the user's draws, and should be nearly independent.
_ENOUGH, _ENOUGH_AT_END = 0.3, 0.1
# Progress is reviewed after this many moves, and at each doubling. A feature is given up if, at its present pace,
# all the moves allowed would not lower its memory by this much. Such is the mode, for a kernel that stays in one.
_FIRST_REVIEW, _LEAST_PROGRESS = 16, 0.25
# Normals are made for two steps at once.
_BLOCK = 2


class Task(NamedTuple):
    """At most `limit` moves at `beta`, which has just grown by `increment`, on the noise of `seed` for `stage`."""

    beta: Array
    increment: Array
    limit: Array
    seed: Array
    stage: Array


class Moved(NamedTuple):
    """`memory` is that of each feature at the end, and `is_frozen` marks those that hardly any particle changed."""

    points: Point
    tuning: PyTree
    num_moves: Array
    memory: Array
    is_frozen: Array
    status: Array


class _Loop(NamedTuple):
    states: Any
    features: Array
    tuning: PyTree
    num_moves: Array
    status: Array
    memory: Array
    reviewed: Array
    is_hopeless: Array


def squash(values: Array, mean: Array, variance: Array) -> Array:
    """Standard scores, clipped so that a few outliers cannot decide a statistic."""
    return jnp.clip((values - mean) * lax.rsqrt(variance + jnp.finfo(values.dtype).tiny), -4, 4)


def _move(mover: Mover, task: Task, guides: PyTree, tuning: PyTree, points: Point, axis: str | None) -> Moved:
    """One device's share of the particles."""
    beta, width = task.beta, points.log_ratio.shape[1]
    num_devices = 1 if axis is None else lax.axis_size(axis)
    first = np.uint32(0) if axis is None else (lax.axis_index(axis) * 2 * width).astype(np.uint32)
    across = lambda reduce, value: value if axis is None else reduce(value, axis)
    total = lambda values: across(lax.psum, values.sum((0, -1)))
    mean = lambda values: total(values) / (2 * width * num_devices)
    each = lambda function: jax.vmap(jax.vmap(function, -1, -1))

    def apply(function: Any, tuning: PyTree, plan: NoisePlan, rows: list[Array], arguments: PyTree) -> Any:
        """`function(kernel, noise, argument)` for every particle."""

        def half(guide: PyTree, rows: list[Array], arguments: PyTree) -> Any:
            kernel = mover.kernel(beta, guide, tuning)
            one = lambda rows, argument: function(kernel, plan.unpack(rows), argument)
            return jax.vmap(one, (plan.chain_axes, -1), -1)(rows, arguments)

        # Neighbours in the noise go to the two halves, so a particle has the same numbers on any device.
        rows = [
            row if at is None else row.reshape(-1, width, 2)
            for row, at in zip(rows, plan.chain_axes, strict=True)
        ]
        return jax.vmap(half, (0, plan.chain_axes, 0))(guides, rows, arguments)

    def draw(plan: NoisePlan, step: Array) -> list[Array]:
        return plan.block(
            task.seed, (task.stage.astype(np.uint32), step.astype(np.uint32)), _BLOCK, first, 2 * width
        )

    keys = NoisePlan(Noise("key"))
    enter = lambda kernel, key, point: mover.enter(kernel, beta, point, key)
    states = apply(enter, tuning, keys, keys.rows(draw(keys, jnp.int32(-_BLOCK)), jnp.int32(0)), points)
    example = jax.tree.map(lambda leaf: leaf[0, ..., 0], states)
    plan = NoisePlan(mover.kernel(beta, take(guides, 0), tuning).noise(example))
    peak = across(lax.pmax, points.log_ratio.max())

    def raw_features(position: PyTree, log_ratio: Array) -> Array:
        log_weight = task.increment * (log_ratio - peak)
        return ravel((position, log_weight, jnp.exp(jnp.minimum(log_weight, 0))), beta.dtype)

    raw = each(raw_features)(points.position, points.log_ratio)
    centre = mean(raw)[None, :, None]
    variance = mean(jnp.square(raw - centre))[None, :, None]
    parents = squash(raw, centre, variance)
    centred = parents - mean(parents)[None, :, None]
    spread = mean(jnp.square(centred))
    # A feature that all parents share cannot be remembered. Log weights that differ by rounding count as shared.
    varies = (spread > 1e-3) & (
        variance.ravel() > np.array([0] * (len(spread) - 2) + [1e-6] * 2, spread.dtype)
    )
    spread = jnp.where(varies, spread, 1)

    def move(noise: list[Array], index: Array, loop: _Loop) -> _Loop:
        transition = lambda kernel, noise, state: kernel.transition(noise, state)
        states, infos = apply(transition, loop.tuning, plan, plan.rows(noise, index), loop.states)
        raw = each(lambda state: raw_features(state.position, mover.log_ratio(beta, state)))(states)
        features = squash(raw, centre, variance)
        change = jnp.where(varies, mean(jnp.square(features - loop.features)) / (2 * spread), 1)
        return loop._replace(
            states=states,
            features=features,
            tuning=mover.learn(loop.tuning, Step(states, infos, change, total, axis)),
            status=jnp.maximum(loop.status, each(lambda info: as_info(info).status)(infos)),
        )

    def block(loop: _Loop) -> _Loop:
        loop = lax.fori_loop(
            np.int32(0), np.int32(_BLOCK), functools.partial(move, draw(plan, loop.num_moves)), loop
        )
        count = loop.num_moves + _BLOCK
        memory = jnp.where(varies, mean(centred * loop.features) / spread, 0)
        is_review = (count >= _FIRST_REVIEW) & (count & (count - 1) == 0)
        progress = (loop.reviewed - memory) * (2 * task.limit / count).astype(memory.dtype)
        return loop._replace(
            num_moves=count,
            memory=memory,
            reviewed=jnp.where(is_review, memory, loop.reviewed),
            is_hopeless=jnp.where(is_review, progress < _LEAST_PROGRESS, loop.is_hopeless),
        )

    # A memory is measured to within about 1 / √(particles).
    enough = jnp.where(beta < 1, _ENOUGH, _ENOUGH_AT_END) + 2 * (2 * width * num_devices) ** -0.5
    goes_on = lambda loop: (loop.num_moves < task.limit) & ((loop.memory > enough) & ~loop.is_hopeless).any()
    ones, status = jnp.ones_like(spread), jnp.zeros((2, width), np.int32)
    loop = _Loop(states, parents, tuning, np.int32(0), status, ones, jnp.inf * ones, ones < 0)
    loop = lax.while_loop(goes_on, block, loop)
    is_frozen = varies & (mean((loop.features == parents).astype(spread.dtype)) > 0.9)
    status = across(lax.pmax, loop.status.max())
    return Moved(each(mover.leave)(loop.states), loop.tuning, loop.num_moves, loop.memory, is_frozen, status)


def rejuvenate(
    mover: Mover, task: Task, guides: PyTree, tuning: PyTree, points: Point, mesh: Mesh | None
) -> Moved:
    """Move `points`, which lie on the leading axis."""
    halves = jax.tree.map(lambda leaf: jnp.moveaxis(leaf.reshape(2, -1, *leaf.shape[1:]), 1, -1), points)
    move: Any = functools.partial(_move, axis=mesh and AXIS)
    if mesh is not None:
        whole = PartitionSpec()
        split = jax.tree.map(lambda leaf: PartitionSpec(*[None] * (leaf.ndim - 1), AXIS), halves)
        specs: Any = dict(in_specs=(*[whole] * 4, split), out_specs=Moved(split, *[whole] * 5))
        move = jax.shard_map(move, mesh=mesh, check_vma=False, **specs)
    moved = move(mover, task, guides, tuning, halves)
    if mesh is not None:
        moved = lax.with_sharding_constraint(moved, NamedSharding(mesh, PartitionSpec()))
    return moved._replace(
        points=jax.tree.map(lambda leaf: lax.collapse(jnp.moveaxis(leaf, -1, 1), 0, 2), moved.points)
    )
