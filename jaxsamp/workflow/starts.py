"""Where the searches for modes begin."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsamp.core.status import SamplingError
from jaxsamp.workflow.host import HostDensity

_SCALES = 0.3, 100.0
_SCOUTS_PER_START = 96
_PATIENCE = 4


def _spread(rng: np.random.Generator, target: HostDensity, scales: np.ndarray) -> Iterator[np.ndarray]:
    """A point at each scale from the origin. One where the density is not finite is redrawn, nearer each time."""
    for scale in scales:
        shifts = scale * 0.6 ** np.arange(8)[:, None] * rng.standard_normal((8, len(target.origin)))
        tries = target.origin + shifts * np.maximum(1, np.abs(target.origin))
        yield from itertools.islice((x for x in tries if target.value_and_gradient(x)[0] > -np.inf), 1)


def _scouts(rng: np.random.Generator, target: HostDensity, count: int) -> np.ndarray:
    """Points at many distances. In many dimensions a random direction finds nothing, so a quarter lie where
    symmetries put modes: on an axis, or on the diagonal."""
    dimension = len(target.origin)
    directions = rng.standard_normal((count, dimension))
    directions[::8] = directions[::8, :1]
    directions[1::8] *= np.arange(dimension) == rng.integers(dimension, size=(len(directions[1::8]), 1))
    scales = np.geomspace(1, _SCALES[1], count)[:, None] * np.maximum(1, np.abs(target.origin))
    return target.origin + scales * directions


def _surprises(
    rng: np.random.Generator, target: HostDensity, count: int, modes: list[Any]
) -> Iterator[np.ndarray]:
    """The scouts that the known modes explain least, for as long as searches from them find new modes.

    A narrow mode beside a wide one has a small basin, which few starts hit. A value costs far less than a search.
    """
    if not modes or count == 1:
        return
    mirrored = [-mode.point for mode in modes]
    points = np.concatenate([_scouts(rng, target, _SCOUTS_PER_START * count), mirrored])
    top = max(mode.value for mode in modes)
    drops = top - target.values(points)
    expected, num_known, num_fruitless = np.full(len(points), np.inf), 0, 0
    for _ in range(count):
        for mode in modes[num_known:]:
            expected, num_fruitless = np.minimum(expected, top - mode.value + mode.squares(points) / 2), 0
        num_known = len(modes)
        ratios = (np.maximum(drops, 0) + 5) / (np.maximum(expected, 0) + 5)
        if num_fruitless == _PATIENCE or not ratios[index := ratios.argmin()] < 0.9:
            return
        yield points[index]
        drops[index], num_fruitless = np.inf, num_fruitless + 1


def starts(
    rng: np.random.Generator, target: HostDensity, count: int, modes: list[Any], is_brief: bool
) -> Iterator[np.ndarray]:
    """The origin, points at many distances from it, and a few promising ones. The caller adds to `modes` as it goes.

    If `is_brief`, three quarters of the distances are left out when the rest have shown just one mode.
    """
    scales = np.r_[0, np.geomspace(*_SCALES, count - 1)]
    is_early, num_usable = np.arange(count) % 4 == 0, 0
    for chosen in (is_early, ~is_early):
        for point in _spread(rng, target, scales[chosen]):
            num_usable += 1
            yield point
        yield from _surprises(rng, target, count, modes)
        if is_brief and len(modes) == 1:
            return
    if not num_usable:
        raise SamplingError(
            "The log density or its gradient is not finite at the position, nor at any point tried around it. "
            "Give a position inside the support."
        )
