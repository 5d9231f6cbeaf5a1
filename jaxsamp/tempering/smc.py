"""Sequential Monte Carlo along the path: reweight, resample, move (Del Moral, Doucet and Jasra 2006).

The particles are in groups that are resampled apart, so each group gives its own estimate of Z.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsamp.core import random, tracing
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, namespace, size
from jaxsamp.importance.batches import map_batches
from jaxsamp.importance.resampling import systematic
from jaxsamp.tempering.bookkeeping import as_halves, fetch, normalise, repeat, while_loop
from jaxsamp.tempering.path import Path, Point, take
from jaxsamp.tempering.rejuvenation import Mover, Stage, rejuvenate

# Enough for a steady error bar: Student's t with 15 degrees of freedom passes 4 once in 900 times.
NUM_GROUPS = 16
# The weights of each step keep this share of the effective sample size.
_ESS = 0.7
# A normal target in 100 dimensions, a million times narrower than the proposal, takes under 400.
MAX_STAGES = 1000
# Where the target is zero on most of the proposal, the first draws are repeated until this share of the particles
# is inside its support, or this many times.
INSIDE, _MAX_ROUNDS = 0.125, 1000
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

    num_hits: Any
    variance: Any
    shift: Any
    stuck_at: Any


class Run(NamedTuple):
    """The state between stages.

    `log_z` is each group's, `cost` counts evaluations for each particle, and `offsets` are random, for resampling.
    """

    points: Point
    group: Any
    log_z: Any
    betas: Any
    stage: Any
    learnt: PyTree
    seed: Any
    offsets: Any
    cost: Any
    status: Any
    record: Record


def _by_group(values: Any) -> Any:
    return values.reshape(NUM_GROUPS, -1)


@functools.partial(tracing.jit, static_argnames="count")
def _draw(key: Array, path: Path, round: Array, count: int) -> tuple[Point, Array]:
    """One round of draws of the proposal, and random words for all else."""
    words = random.words(key, 4 + MAX_STAGES + count)[0]
    key = jax.random.wrap_key_data(words[:2] + round.astype(np.uint32), impl="threefry2x32")
    return map_batches(path.point, path.proposal.sample(key, count)), words[2:]


def start(key: Array, mover: Mover, budget: int, count: int, report: Callable[[int], None]) -> Run:
    """`count` particles at β = 0. Each group's Z starts as its share of draws inside the target's support."""

    def judge(new: Point) -> Any:
        flags = (
            flag(namespace(new).isnan(new.log_ratio), Status.NAN_PROPOSAL),
            flag(new.log_ratio == np.inf, Status.INFINITE_DENSITY),
            flag(~namespace(new).isfinite(new.log_base), Status.INVALID_PARAMETER),
        )
        return functools.reduce(namespace(new).maximum, flags).max()

    def add(loop: Any, new: Point) -> Any:
        points, hits, rounds, status = loop
        report(count)
        is_hit = xp.isfinite(new.log_ratio)
        points = jax.tree.map(lambda new, old: xp.where(is_hit, new.T, old.T).T, new, points)
        return points, hits + is_hit, rounds + 1, xp.maximum(status, judge(new))

    def goes_on(loop: Any) -> Any:
        _, hits, rounds, status = loop
        is_sound = status <= Status.NAN_PROPOSAL.value
        return ((hits > 0).mean() < INSIDE) & (rounds < min(_MAX_ROUNDS, budget // 2)) & is_sound

    first, words = fetch(_draw(key, mover.path, np.int32(0), count))
    xp, dtype = namespace(first, words), first.log_ratio.dtype
    empty = (
        first._replace(log_ratio=np.full(count, -np.inf, dtype)),
        np.zeros(count, dtype),
        np.int32(0),
        np.int32(0),
    )
    again = lambda loop: add(loop, fetch(_draw(key, mover.path, loop[2], count)[0]))
    points, hits, rounds, status = while_loop(goes_on, again, add(empty, first))

    group = np.repeat(np.arange(NUM_GROUPS, dtype=np.int32), count // NUM_GROUPS)
    shares, num_hits = _by_group(hits).mean(1) / rounds.astype(dtype), hits.sum()
    # A group without a hit has no weight from now on, but its particles must be somewhere.
    points = take(points, xp.where(shares[group] > 0, np.arange(count), hits.argmax()))
    failure = xp.where(status == Status.NAN_PROPOSAL.value, Status.NAN_DENSITY.value, Status.NO_WEIGHT.value)
    status = xp.maximum(status, xp.where(num_hits > 0, 0, failure)).astype(np.int32)
    record = Record(num_hits, (1 - shares.mean()) / xp.maximum(num_hits, 1), dtype.type(0), dtype.type(0))
    betas = np.minimum(np.arange(MAX_STAGES + 1), 1).astype(dtype)
    seed, offsets, rest = xp.split(words, [2, 2 + MAX_STAGES])
    learnt = mover.start(*as_halves((points, (rest.astype(dtype) + 1) * (1 - 1e-6) / 2.0**32)))
    return Run(
        points, group, xp.log(shares), betas, np.int32(0), learnt, seed, offsets, rounds, status, record
    )


def next_beta(beta: Any, log_ratios: Any) -> Any:
    """The β at which the ESS falls to its target, among the particles that have any weight.

    The bisection is on the log of the increment, which may be as small as 1e-30.
    """
    xp, info = namespace(beta, log_ratios), np.finfo(beta.dtype)
    below = log_ratios - log_ratios.max()
    target = _ESS * (below > -np.inf).sum(dtype=beta.dtype)

    def halve(_: Any, bounds: tuple[Any, Any]) -> tuple[Any, Any]:
        low, high = bounds
        middle = (low + high) / 2
        weights = xp.exp(xp.exp(middle) * below)
        is_safe = xp.square(weights.sum()) >= target * xp.square(weights).sum()
        return xp.where(is_safe, middle, low), xp.where(is_safe, high, middle)

    low, _ = repeat(18, halve, (xp.log(2 * info.eps * beta + 2 * info.tiny), xp.ones_like(beta)))
    return xp.minimum(beta + xp.exp(low), 1)


def _shift(before: Any, weights: Any, after: Any) -> Any:
    """The error in log Z that the moves have shown up, from the values of log r before and after them.

    Moves keep the law that the weights claim, and so the mass above any level of log r. If that mass changes by more
    than 5 standard errors, the weighted particles lacked a part of the target, such as a mode that was found late.
    """
    xp, dtype = namespace(before, weights, after), before.dtype
    low, high = (weights * xp.where(weights > 0, before, 0)).sum(), before.max()
    levels = (low + np.linspace(0, 1, 8, dtype=dtype) * (high - low) + 1e-3 + 1e-5 * abs(high))[:, None]
    was_below = (before <= levels).astype(dtype)
    was, now = (weights * was_below).sum(1), (after <= levels).mean(1, dtype=dtype)
    variance = xp.square(weights * (was_below - was[:, None])).sum(1)
    variance += xp.square(weights.max()) + now * (1 - now) / len(after)
    error = abs(xp.log((was + 1e-3) / (now + 1e-3)))
    return xp.where(xp.square(was - now) > 25 * variance, error, 0).max()


def advance(mover: Mover, run: Run, budget: int) -> Run:
    """One stage, from one β to the next."""
    xp, log_ratios = namespace(run), run.points.log_ratio

    # Reweight.
    beta = next_beta(run.betas[run.stage], log_ratios)
    increment, peak = beta - run.betas[run.stage], log_ratios.max()
    weights, log_sums = normalise(_by_group(increment * (log_ratios - peak)))
    num_alive = _by_group(log_ratios > -np.inf).sum(1, dtype=beta.dtype)
    log_z = run.log_z + (log_sums - xp.log(num_alive) + increment * peak)
    variance = (xp.square(weights).sum(1) - 1 / num_alive).mean() / NUM_GROUPS

    # Resample. Each group keeps its size until the end, when it gets its share of Z.
    weights = (weights * xp.where(beta < 1, 1 / NUM_GROUPS, normalise(log_z)[0])[:, None]).ravel()
    parents = systematic(weights, len(weights), run.offsets[run.stage])

    # Move.
    limit = max(_MAX_MOVES, _MOVES_PER_DIMENSION * size(run.points.position) // len(weights))
    limit = xp.clip(budget - run.cost, 1, limit)
    points = take(run.points, parents)
    moved = rejuvenate(mover, Stage(beta, run.seed, run.stage), run.learnt, points, increment, limit)

    xp, stage, cost = namespace(run, moved), run.stage + 1, run.cost + moved.num_moves + mover.overhead
    record = run.record._replace(
        variance=run.record.variance + xp.maximum(variance, 0),
        shift=run.record.shift + _shift(log_ratios, weights, moved.points.log_ratio),
        stuck_at=xp.where(moved.is_stuck & (run.record.stuck_at == 0), beta, run.record.stuck_at),
    )
    is_spent = xp.asarray((beta < 1) & ((stage == MAX_STAGES) | (cost >= budget)))
    return run._replace(
        points=moved.points,
        group=run.group[parents],
        log_z=log_z,
        betas=xp.where(np.arange(MAX_STAGES + 1) == stage, beta, run.betas),
        stage=stage,
        learnt=moved.learnt,
        cost=cost,
        status=xp.maximum(xp.maximum(run.status, moved.status), flag(is_spent, Status.BUDGET_EXHAUSTED)),
        record=record,
    )


def is_running(run: Run) -> Any:
    return (run.betas[run.stage] < 1) & (run.status < Status.BUDGET_EXHAUSTED.value)
