"""Sequential Monte Carlo along the path: reweight, resample, move (Del Moral, Doucet and Jasra 2006).

The particles are in groups that are resampled apart, so each group gives its own estimate of Z.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxsamp.core import random, tracing
from jaxsamp.core.fusion import select_rows
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, size
from jaxsamp.importance.batches import map_batches
from jaxsamp.importance.resampling import systematic
from jaxsamp.tempering.mixture import normalise
from jaxsamp.tempering.movers import Mover
from jaxsamp.tempering.path import Path, Point, take
from jaxsamp.tempering.rejuvenation import Task, rejuvenate

# Enough for a steady error bar: Student's t with 15 degrees of freedom passes 4 once in 900 times.
NUM_GROUPS = 16
# The weights of each step keep this share of the effective sample size.
_ESS = 0.6
# A normal target in 100 dimensions, a million times narrower than the proposal, takes under 400.
MAX_STAGES = 1000
# Where the target is zero on most of the proposal, the first draws are repeated until this share of the particles
# is inside its support, or this many times.
_INSIDE, _MAX_ROUNDS = 0.25, 1000
# The most moves at one β. A random walk needs a few for each dimension.
_MAX_MOVES, _MOVES_PER_DIMENSION = 500, 10


class Record(NamedTuple):
    """What the stages have seen, for the error bar and the doubts.

    Attributes:
        num_hits: The first draws that fell inside the target's support.
        variance: That of log Z, were the particles independent at every stage.
        shift: How far the moves showed the weights to have been wrong, in units of log Z.
        stuck_at: The first β at which the particles stopped moving, or 0.
    """

    num_hits: Array
    variance: Array
    shift: Array
    stuck_at: Array


class Run(NamedTuple):
    """The state between stages. `log_z` is each group's, and `cost` counts evaluations for each particle."""

    points: Point
    group: Array
    log_z: Array
    betas: Array
    stage: Array
    guides: PyTree
    tuning: PyTree
    seed: Array
    cost: Array
    status: Array
    record: Record


def _by_group(values: Array) -> Array:
    return values.reshape(NUM_GROUPS, -1)


def _draw_inside(key: Array, path: Path, count: int, max_rounds: Array) -> tuple[Point, Array, Array, Array]:
    """Draws of the proposal, the hits of the target's support in each slot, the number of rounds, and a status."""

    def draw(round: Array) -> Point:
        return map_batches(path.point, path.proposal.sample(jax.random.fold_in(key, round), count))

    def again(loop: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        points, hits, rounds, status = loop
        new = draw(rounds)
        flags = (
            flag(jnp.isnan(new.log_ratio), Status.NAN_PROPOSAL),
            flag(new.log_ratio == jnp.inf, Status.INFINITE_DENSITY),
            flag(~jnp.isfinite(new.log_base), Status.INVALID_PARAMETER),
        )
        is_hit = jnp.isfinite(new.log_ratio)
        status = jnp.maximum(status, functools.reduce(jnp.maximum, flags).max())
        return select_rows(is_hit, new, points), hits + is_hit.astype(hits.dtype), rounds + 1, status

    def goes_on(loop: tuple[Point, Array, Array, Array]) -> Array:
        _, hits, rounds, status = loop
        return (
            (jnp.minimum(hits, 1).mean() < _INSIDE)
            & (rounds < max_rounds)
            & (status <= Status.NAN_PROPOSAL.value)
        )

    zero = np.int32(0)
    points = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(draw, zero))
    points = points._replace(log_ratio=points.log_ratio - jnp.inf)
    return lax.while_loop(goes_on, again, (points, jnp.zeros_like(points.log_ratio), zero, zero))


@functools.partial(tracing.jit, static_argnames="count")
def start(key: Array, mover: Mover, budget: Array, count: int) -> Run:
    """`count` particles at β = 0. Each group's Z starts as its share of draws inside the target's support."""
    points, hits, rounds, status = _draw_inside(key, mover.path, count, jnp.clip(budget // 2, 1, _MAX_ROUNDS))
    group = np.repeat(np.arange(NUM_GROUPS, dtype=np.int32), count // NUM_GROUPS)
    shares = _by_group(hits).mean(1) / rounds.astype(hits.dtype)
    # A group without a hit has no weight from now on, but its particles must be somewhere.
    index = jnp.where(shares[group] > 0, np.arange(count), jnp.argmax(hits))
    points, num_hits, zero = take(points, index), hits.sum(), jnp.zeros((), hits.dtype)
    no_weight = jnp.where(
        status == Status.NAN_PROPOSAL.value, Status.NAN_DENSITY.value, Status.NO_WEIGHT.value
    )
    status = jnp.maximum(status, jnp.where(num_hits > 0, 0, no_weight).astype(np.int32))
    record = Record(num_hits, (1 - shares.mean()) / jnp.maximum(num_hits, 1), zero, zero)
    betas = jnp.ones(MAX_STAGES + 1, hits.dtype).at[0].set(0)
    return Run(
        points,
        jnp.asarray(group),
        jnp.log(shares),
        betas,
        jnp.int32(0),
        *mover.start(points),
        random.seed(key),
        rounds,
        status,
        record,
    )


def next_beta(beta: Array, log_ratios: Array) -> Array:
    """The β at which the ESS falls to its target, among the particles that have any weight.

    The bisection is on the log of the increment, which may be as small as 1e-30.
    """
    below = log_ratios - log_ratios.max()
    target = _ESS * (below > -jnp.inf).sum(dtype=beta.dtype)

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) / 2
        weights = jnp.exp(jnp.exp(middle) * below)
        is_safe = jnp.square(weights.sum()) >= target * jnp.square(weights).sum()
        return jnp.where(is_safe, middle, low), jnp.where(is_safe, high, middle)

    info = jnp.finfo(beta.dtype)
    low, _ = lax.fori_loop(0, 18, halve, (jnp.log(2 * info.eps * beta + 2 * info.tiny), jnp.ones_like(beta)))
    return jnp.minimum(beta + jnp.exp(low), 1)


def _shift(before: Array, weights: Array, after: Array) -> Array:
    """The error in log Z that the moves have shown up, from the values of log r before and after them.

    Moves keep the law that the weights claim, and so the mass above any level of log r. If that mass changes by more
    than 5 standard errors, the weighted particles lacked a part of the target, such as a mode that was found late.
    """
    before = jnp.where(weights > 0, before, jnp.finfo(before.dtype).min)
    low, high = (weights * before).sum(), before.max()
    levels = (low + np.linspace(0, 1, 8, dtype=before.dtype) * (high - low) + 1e-3 + 1e-5 * jnp.abs(high))[
        :, None
    ]
    was_below = (before[None] <= levels).astype(before.dtype)
    was, now = (weights[None] * was_below).sum(1), (after[None] <= levels).mean(1, dtype=before.dtype)
    variance = jnp.square(weights[None] * (was_below - was[:, None])).sum(1)
    variance += jnp.square(weights.max()) + now * (1 - now) / len(after)
    error = jnp.abs(jnp.log((was + 1e-3) / (now + 1e-3)))
    return jnp.where(jnp.square(was - now) > 25 * variance, error, 0).max()


@functools.partial(tracing.jit, static_argnames="mesh")
def advance(mover: Mover, run: Run, budget: Array, mesh: Mesh | None) -> Run:
    """One stage, from one β to the next."""
    log_ratios, count = run.points.log_ratio, len(run.group)
    key = jax.random.wrap_key_data(run.seed - (run.stage.astype(np.uint32) + 1), impl="threefry2x32")

    # Reweight.
    beta = next_beta(run.betas[run.stage], log_ratios)
    increment, peak = beta - run.betas[run.stage], log_ratios.max()
    weights, log_sums = jax.vmap(normalise)(_by_group(increment * (log_ratios - peak)))
    num_alive = _by_group(log_ratios > -jnp.inf).sum(1, dtype=beta.dtype)
    log_z = run.log_z + (log_sums - jnp.log(num_alive) + increment * peak)
    variance = (jnp.square(weights).sum(1) - 1 / num_alive).mean() / NUM_GROUPS

    # Resample. Each group keeps its size until the end, when it gets its share of Z.
    weights = (weights * jnp.where(beta < 1, 1 / NUM_GROUPS, normalise(log_z)[0])[:, None]).ravel()
    parents = systematic(weights, count, lax.optimization_barrier(random.words(key, 1, count)[0][0]))
    points = take(run.points, parents)

    # Move.
    guides, tuning = mover.prepare(key, beta, points, run.guides, run.tuning)
    limit = jnp.clip(
        budget - run.cost, 1, max(_MAX_MOVES, _MOVES_PER_DIMENSION * size(take(points.position, 0)))
    )
    moved = rejuvenate(mover, Task(beta, increment, limit, run.seed, run.stage), guides, tuning, points, mesh)

    is_stuck = (moved.memory[-2] > 0.9) | (moved.is_frozen & (moved.memory > 0.99)).any()
    record = run.record._replace(
        variance=run.record.variance + jnp.maximum(variance, 0),
        shift=run.record.shift + _shift(log_ratios, weights, moved.points.log_ratio),
        stuck_at=jnp.where(is_stuck & (run.record.stuck_at == 0), beta, run.record.stuck_at),
    )
    stage, cost = run.stage + 1, run.cost + moved.num_moves + mover.overhead
    is_spent = (beta < 1) & ((stage == MAX_STAGES) | (cost >= budget))
    status = jnp.maximum(jnp.maximum(run.status, moved.status), flag(is_spent, Status.BUDGET_EXHAUSTED))
    betas = run.betas.at[stage].set(beta)
    return Run(
        moved.points,
        run.group[parents],
        log_z,
        betas,
        stage,
        guides,
        moved.tuning,
        run.seed,
        cost,
        status,
        record,
    )


def is_running(run: Run) -> Array:
    return (run.betas[run.stage] < 1) & (run.status < Status.BUDGET_EXHAUSTED.value)
