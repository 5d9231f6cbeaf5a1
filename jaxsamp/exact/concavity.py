"""Tangent planes of the log ratio, and the test of the claim that it lies below all of them."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsamp.core.bulk import Failure
from jaxsamp.core.status import Status
from jaxsamp.exact.backend import backend_of
from jaxsamp.exact.kernel import Evaluation, ExactKernel
from jaxsamp.exact.target import rounding

_NUM_PROBES = 64  # of each kind
_TWIN_DISTANCE = 1 / 64  # in standard deviations: far enough to round anew, near enough to be quadratic


class Plane(NamedTuple):
    """The function `height` + `slope` · y. Leading axes hold several."""

    height: Array
    slope: Array

    def at(self, y: Array) -> Array:
        return self.height + (self.slope * y).sum(-1)

    def mixed(self, other: "Plane", share: Any) -> "Plane":
        slope = (1 - share[..., None]) * self.slope + share[..., None] * other.slope
        return Plane((1 - share) * self.height + share * other.height, slope)

    def or_else(self, other: "Plane") -> "Plane":
        """These planes, with `other` for any that is not finite."""
        xp = backend_of(self.height).xp
        is_finite = xp.isfinite(self.height)
        return Plane(
            xp.where(is_finite, self.height, other.height),
            xp.where(is_finite[:, None], self.slope, other.slope),
        )


def tangents(kernel: ExactKernel, points: Array) -> tuple[Array, Plane]:
    """The log ratio at some points, and the tangent planes there. A height is not finite if there is none."""
    values, slopes = backend_of(points).gradients(kernel, points)
    return values, Plane(values - (slopes * points).sum(1), slopes)


class Survey(NamedTuple):
    """What is known round the mode: the target's `scales`, the plane there, and the rounding in a log ratio."""

    scales: Array
    plane: Plane
    noise: Array

    def slack(self, y: Array) -> Array:
        """How far rounding in values and slopes can take the log ratio at y above a plane."""
        return self.noise * (4 + ((y / self.scales) ** 2).sum(-1) ** 0.5)

    def judge(self, points: Array, values: Array, ceilings: Array) -> Failure:
        """The worst of some points at which the log ratio is above a plane, if there is any."""
        xp = backend_of(points).xp
        excess = values - ceilings - self.slack(points) - rounding(points, values, abs(values))
        excess = xp.where(xp.isfinite(excess), excess, -np.inf)
        seen = Evaluation(*(column[xp.argmax(excess)] for column in (points, values, ceilings)))
        return worsen(Failure(xp.int32(0), seen), excess.max() > 0, Status.BOUND_VIOLATED)


def worsen(failure: Failure, condition: Any, status: Status) -> Failure:
    """`failure`, with at least that status if the condition holds."""
    return failure._replace(
        status=backend_of(condition).xp.maximum(failure.status, condition * np.int32(status))
    )


def check_between(kernel: ExactKernel, known: Survey, points: Array, values: Array, planes: Plane) -> Failure:
    """Hold each tangent against the point before its own, the point after, and the points half way to those."""
    xp = backend_of(points).xp
    before, value_before, *plane = (xp.roll(leaf, 1, 0) for leaf in (points, values, *planes))
    middles, plane_before = (points + before) / 2, Plane(*plane)
    at_middles = xp.minimum(planes.at(middles), plane_before.at(middles))
    return known.judge(
        xp.concatenate([middles, before, points]),
        xp.concatenate([tangents(kernel, middles)[0], value_before, values]),
        xp.concatenate([at_middles, planes.at(before), plane_before.at(points)]),
    )


@np.errstate(all="ignore")
def survey(kernel: Any, scales: Array) -> tuple[Survey, Failure]:
    """Measure the rounding, and hold the planes at points near the mode against points near and far.

    The far points reach across the proposal. A second mode out there would get no candidates to show it.
    """
    xp, (units, reach) = backend_of(scales).xp, (table.astype(scales.dtype) for table in _probes(len(scales)))
    points = units * scales ** (1 - reach) + reach * kernel.axes.mean
    values, planes = tangents(kernel, points)
    near, twins = np.s_[:_NUM_PROBES], np.s_[_NUM_PROBES : 2 * _NUM_PROBES]
    height, slope = values[0], planes.slope[0]

    # A likelihood may be a small sum of large terms, so its size does not tell its rounding. Between twins
    # the trapezoid rule is all but exact, and what it misses is rounding.
    rises = ((planes.slope[near] + planes.slope[twins]) * (points[twins] - points[near])).sum(1) / 2
    misses = abs(values[twins] - values[near] - rises)
    is_usable = xp.isfinite(misses)
    noise = 4 * xp.sort(xp.where(is_usable, misses, np.inf))[is_usable.sum() // 2]  # the median
    noise = xp.where(is_usable.any(), noise, 0) + np.finfo(scales.dtype).eps * (
        abs(height) + abs(slope * scales).sum()
    )
    result = Survey(scales, Plane(height, slope), noise)

    ceilings = planes.height[near, None] + backend_of(points).matmul(planes.slope[near], points.T)
    failure = result.judge(points, values, xp.where(xp.isfinite(ceilings), ceilings, np.inf).min(0))
    failure = worsen(failure, height == -np.inf, Status.NO_WEIGHT)
    failure = worsen(failure, (height != -np.inf) & ~xp.isfinite(height + slope.sum()), Status.NAN_DENSITY)
    return result, worsen(failure, height == np.inf, Status.INFINITE_DENSITY)


def _probes(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in standard deviations, and whose those are: from the target's at 0 to the proposal's at 1.

    The mode comes first. Every other point lies on an axis, where no other axis can make up for a dip.
    """
    rng, index = np.random.default_rng(0), np.arange(4 * _NUM_PROBES)[:, None]
    units = rng.normal(size=(len(index), dimension))
    on_axis = np.arange(dimension)[::-1] == index // 2 % dimension
    units = np.where(index % 2, 2 * units * on_axis, units) * (index > 0)
    near, far = units[:_NUM_PROBES], 2 * units[2 * _NUM_PROBES :]
    twins = near + _TWIN_DISTANCE * rng.normal(size=near.shape) / np.sqrt(dimension)
    return np.concatenate([near, twins, far]), np.clip(index / _NUM_PROBES - 2, 0, 1)
