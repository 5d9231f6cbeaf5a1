"""The error bar of an annealing, and the reasons to doubt it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.tree import PyTree, is_float, namespace
from jaxsamp.importance.weights import log_densities
from jaxsamp.tempering.bookkeeping import as_columns, as_halves, fetch, normalise, standard_scores
from jaxsamp.tempering.path import LEAK, Path, Point
from jaxsamp.tempering.smc import INSIDE, NUM_GROUPS, Run

# Groups of independent particles have a variance ratio of 1, and what the moves leave of the parents makes it 2 or
# 3. Chance can double that.
_MAX_RATIO = 10
# Beyond this standard deviation of the groups' log Z, the mean of Z rests on groups too rare to have been seen.
_MAX_SPREAD = 1.5
# A shift in log Z of fewer of the groups' standard errors only widens the error bar.
_MAX_SHIFT = 2
# With fewer first draws inside the support, some group is likely to have none, and parts of it may have none.
_MIN_HITS = 5 * NUM_GROUPS
# Under a normal target, however much wider than its normal proposal, log r reaches at most 14 times as far above
# its median as below. A rise of a few nats is harmless whatever its shape.
_MAX_SKEW, _HARMLESS_RISE = 30, 3


class Figures(NamedTuple):
    """What the doubts are judged by.

    Attributes:
        group_error: The standard error that the groups give.
        spread: The standard deviation of their log Z.
        z_ratio, position_ratio: The variance between groups, of log Z and of the worst coordinate's mean, over what
            independent particles would give.
        leak: The share of small jumps that would leave the proposal's support for the target's.
        rounding: The spacing of floats at log Z.
        is_outrun: Whether log r climbs without end in a tail of the target, which the last stage cannot have weighed.
        is_short: Whether the first draws ended with too few inside the support.
    """

    group_error: Any
    spread: Any
    z_ratio: Any
    position_ratio: Any
    leak: Any
    rounding: Any
    is_outrun: Any
    is_short: Any
    num_hits: Any
    shift: Any
    stuck_at: Any


def _position_ratio(position: PyTree, group: Any, dtype: np.dtype) -> Any:
    """The largest F statistic of an analysis of variance."""
    x = as_columns(as_halves(position), dtype).mT.reshape(len(group), -1)
    x = standard_scores(x, x.mean(0), x.var(0))
    x -= x.mean(0)
    members = (group == np.arange(NUM_GROUPS)[:, None]).astype(dtype)
    between = ((members @ x) ** 2 / members.sum(1, keepdims=True).clip(1)).sum(0)
    return (between / (NUM_GROUPS - 1) / ((x**2).mean(0) + 1e-3)).max()


@tracing.jit
def _log_densities(path: Path, position: PyTree) -> tuple[Array, Array]:
    return log_densities(path.logdensity, path.proposal, position)


def _leak(path: Path, points: Point) -> Any:
    """How often a difference jump on the target would be accepted at a point that the proposal cannot reach."""
    xp, count = namespace(points), len(points.log_ratio)

    def jump(leaf: Any) -> Any:
        if not is_float(leaf):
            return leaf
        lengths = np.resize(np.geomspace(0.01, 1, 7, dtype=leaf.dtype), count)
        return leaf + (lengths * (xp.roll(leaf, count // 3, 0) - xp.roll(leaf, -count // 3, 0)).T).T

    log_target, log_base = fetch(_log_densities(path, jax.tree.map(jump, points.position)))
    rates = xp.exp(xp.minimum(log_target - points.tempered(1), 0))
    return xp.where((log_base == -np.inf) & (rates > 0), rates, 0).mean()


def _is_outrun(log_ratio: Any) -> Any:
    ordered = namespace(log_ratio).sort(log_ratio)
    low, median, high, top = (ordered[int(share * (len(ordered) - 1))] for share in (0.1, 0.5, 0.99, 1))
    return (high - median > _MAX_SKEW * (median - low) + _HARMLESS_RISE) & (top - high > _HARMLESS_RISE)


def assess(path: Path, run: Run) -> tuple[Estimate, Figures]:
    """log Z is the log of the groups' mean Z, which is unbiased where the mean of their logs is not."""
    xp, record, dtype = namespace(run), run.record, run.log_z.dtype
    shares, log_total = normalise(run.log_z)
    is_alive = run.log_z > -xp.inf
    logs = xp.where(is_alive, run.log_z, log_total) - log_total
    centre = logs.sum() / xp.maximum(is_alive.sum(), 1).astype(dtype)
    spread = xp.sqrt(xp.square(xp.where(is_alive, logs - centre, 0)).sum() / (NUM_GROUPS - 1))
    # The delta method is too small when Z is skewed, and either estimate is when the groups agree by luck.
    by_delta = xp.square(shares - 1 / NUM_GROUPS).sum() * (NUM_GROUPS / (NUM_GROUPS - 1))
    variance = xp.maximum(by_delta, xp.square(spread) / NUM_GROUPS)
    rounding = float(xp.finfo(dtype).eps) * (4 + xp.abs(xp.where(is_alive.any(), log_total, 0)))
    least = record.variance + xp.square(rounding)
    figures = Figures(
        group_error=xp.sqrt(xp.maximum(variance, least)),
        spread=spread,
        z_ratio=variance / least,
        position_ratio=_position_ratio(run.points.position, run.group, dtype),
        leak=xp.zeros((), dtype) if path.is_tilt else _leak(path, run.points),
        rounding=rounding,
        is_outrun=_is_outrun(run.points.log_ratio),
        is_short=record.num_hits < INSIDE * len(run.group),
        num_hits=record.num_hits,
        shift=record.shift,
        stuck_at=record.stuck_at,
    )
    return Estimate(
        log_total - float(np.log(NUM_GROUPS)), xp.hypot(figures.group_error, record.shift)
    ), figures


def doubts(f: Figures) -> list[tuple[Any, str]]:
    """Whether each doubt holds, and its message, which has fields for the figures. Causes come before effects."""
    return [
        (
            f.rounding > 0.1,
            "The log density is so large that floats are {rounding:.2g} apart there, which spoils the weights. Drop "
            "constants from logdensity, or call jax.config.update('jax_enable_x64', True).",
        ),
        (
            f.is_short & (f.num_hits < _MIN_HITS),
            "The proposal nearly misses the target: only {num_hits:.0f} of its draws fell inside the target's support, "
            "so parts of that may have none. Use a proposal that is closer to the support, or raise num_particles.",
        ),
        (f.leak > f.group_error / 2, LEAK),
        (
            f.stuck_at > 0,
            "The particles stopped moving at β = {stuck_at:.3g}: the kernel left them like their parents, so the draws "
            "are copies of a few, and log Z may be wrong. Use a kernel that moves every coordinate and crosses "
            "between the modes, or reparameterise.",
        ),
        (
            f.is_outrun,
            "The target has a tail that is heavier than the proposal's. The particles follow it only part of the way, "
            "so log Z is too low by more than its error. Use a proposal with heavier tails, such as a Student-t.",
        ),
        (
            f.shift > _MAX_SHIFT * f.group_error,
            "The proposal misses part of the target, which the particles reached only late, by moving: a narrow mode, "
            "or a tail that is heavier than the proposal's. log Z is off by {shift:.2g} or more, and that part may "
            "have too little mass. Raise num_particles, or use a proposal that covers it. A kernel that does not keep "
            "the log density that it is given has the same effect.",
        ),
        (
            (f.z_ratio > _MAX_RATIO) | (f.position_ratio > _MAX_RATIO),
            "The groups of particles disagree by more than chance: the variance between them is {z_ratio:.0f} times "
            "that of independent particles for log Z, and {position_ratio:.0f} times for the draws. The moves do not "
            "cross between modes, or few particles found one, so the masses of the modes are unreliable. Raise "
            "num_particles, or use a kernel that crosses.",
        ),
        (
            f.spread > _MAX_SPREAD,
            "The groups of particles disagree on log Z by {spread:.1f}, which is too much for its error bar to hold. "
            "Raise num_particles, or use a proposal that is closer to the target.",
        ),
    ]
