"""Where the searches for modes begin."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsamp.core.status import SamplingError
from jaxsamp.workflow.host import HostDensity

_SCALES = 0.3, 100.0
_SCOUTS_PER_START = 128
_PATIENCE = 4


def _spread(rng: np.random.Generator, target: HostDensity, count: int) -> list[np.ndarray]:
    """The origin and points at many distances from it. Those where the density is not finite are redrawn."""
    scales = np.geomspace(*_SCALES, count - 1)[:, None, None] * np.maximum(1, np.abs(target.origin))
    # Each start has eight tries, and the later ones lie nearer.
    shifts = scales * 0.6 ** np.arange(8)[:, None] * rng.standard_normal((count - 1, 8, len(target.origin)))
    points = []
    for tries in [target.origin[None], *(target.origin + shifts)]:
        usable = (point for point in tries if target.value_and_gradient(point)[0] > -np.inf)
        if (point := next(usable, None)) is not None:
            points.append(point)
    if not points:
        raise SamplingError(
            "The log density or its gradient is not finite at the position, nor at any point tried around it. "
            "Give a position inside the support."
        )
    return points


def _scouts(rng: np.random.Generator, target: HostDensity, count: int) -> np.ndarray:
    """Points at many distances. In many dimensions a random direction finds nothing, so a quarter lie where
    symmetries put modes: on an axis, or on the diagonal."""
    dimension = len(target.origin)
    directions = rng.standard_normal((count, dimension))
    directions[::8] = directions[::8, :1]
    directions[1::8] *= np.arange(dimension) == rng.integers(dimension, size=(len(directions[1::8]), 1))
    scales = np.geomspace(1, _SCALES[1], count)[:, None] * np.maximum(1, np.abs(target.origin))
    return target.origin + scales * directions


def starts(
    rng: np.random.Generator, target: HostDensity, count: int, modes: list[Any]
) -> Iterator[np.ndarray]:
    """`count` starts, and then a few promising ones. The caller adds to `modes` as it finds them.

    A narrow mode beside a wide one has a small basin, which few starts hit. A value costs far less than a search,
    so many more points are evaluated, and searches go on from those that the known modes explain least.
    """
    yield from _spread(rng, target, count)
    if not modes or count == 1:
        return
    mirrored = [-mode.point for mode in modes]
    points = np.concatenate([_scouts(rng, target, _SCOUTS_PER_START * count), mirrored])
    top = max(mode.value for mode in modes)
    drops = top - target.values(points)
    expected, num_known, num_fruitless = np.full(len(points), np.inf), 0, 0
    for _ in range(count):
        for mode in modes[num_known:]:
            squares = np.square((points - mode.point) @ mode.inverse.T).sum(1)
            expected, num_fruitless = np.minimum(expected, top - mode.value + squares / 2), 0
        num_known = len(modes)
        ratios = (np.maximum(drops, 0) + 5) / (np.maximum(expected, 0) + 5)
        if num_fruitless == _PATIENCE or not ratios[index := ratios.argmin()] < 0.9:
            return
        yield points[index]
        drops[index], num_fruitless = np.inf, num_fruitless + 1
