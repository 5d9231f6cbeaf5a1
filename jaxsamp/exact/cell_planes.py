"""For each cell of a concave envelope, a plane above the log ratio that leaves little mass on the cell."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsamp.core.bulk import Failure
from jaxsamp.exact.backend import backend_of
from jaxsamp.exact.cell_sides import CellSides
from jaxsamp.exact.concavity import Plane, Survey, check_between, tangents
from jaxsamp.exact.grid import Grid

_MAX_ROUNDS = 64
_SHARES = np.array([0, 1, 0.7, 0.4, 0.2, 2**-4, 2**-6, 2**-9])  # of a new tangent in a cell's plane
_FIRST_REACH = 2.0  # in standard deviations
# Rounds go on while they promise to save this share of a batch's mass, and have lately saved that one.
_LEAST_PROMISE, _LEAST_PROGRESS = 0.05, 0.01


class _Search(NamedTuple):
    """Each cell's plane, the mean of the points whose tangents it is mixed from, and how far to look from there."""

    planes: Plane
    points: Array
    reach: Array
    progress: Array
    num_rounds: Array
    found: Failure


def fit_planes(kernel: Any, known: Survey, grid: Grid, indices: Array) -> tuple[Plane, Array, Failure]:
    """The planes of some cells, their log masses, and any sign that the log ratio is not concave.

    The grid's tangents suit a normal target. Skew or kinks can make one rise towards its cell's open end. Any
    mixture of tangents is a bound too, and its log mass is convex in the mixture, so the Frank-Wolfe method
    mends that: take a tangent towards the envelope's mean on the cell, and mix in the best share of it.
    """
    backend, (lows, highs, points) = backend_of(indices), grid.cells(indices)
    xp, scales, shares = backend.xp, grid.scales, _SHARES.astype(points.dtype)
    sides = lambda planes: CellSides.on(lows, highs, planes.slope + kernel.axes.mean)
    log_masses = lambda planes: planes.height + sides(planes).log_mass.sum(-1)
    pulls = lambda search: (
        (sides(search.planes).mean - search.points) * xp.where(grid.pieces == 1, scales**2, 1)
    )

    def is_promising(search: _Search) -> Array:
        savings = xp.minimum(xp.square(pulls(search) / scales).sum(1) / 3, 1)
        masses = xp.exp(log_masses(search.planes) - log_masses(search.planes).max())
        promise = (masses * savings).sum() / masses.sum()
        is_moving = (search.progress > _LEAST_PROGRESS) & (search.num_rounds < _MAX_ROUNDS)
        return (promise > _LEAST_PROMISE) & is_moving & (search.found.status == 0)

    def improve(search: _Search) -> _Search:
        old, steps = search.planes, pulls(search)
        steps *= xp.minimum(search.reach / abs(steps / scales).max(1), 1)[:, None]
        values, touching = tangents(kernel, search.points + steps)
        new = touching.or_else(old)
        trials = log_masses(old.mixed(new, shares[:, None]))
        trials = xp.where(xp.isnan(trials), np.inf, trials)
        share = xp.asarray(shares)[xp.argmin(trials, 0)]
        means = sides(old).mean
        was_too_far = ~xp.isfinite(touching.height) | ((share < 0.3) & (new.at(means) < old.at(means)))
        saved = xp.logaddexp.reduce(trials[0]) - xp.logaddexp.reduce(trials.min(0))
        return _Search(
            old.mixed(new, share),
            search.points + share[:, None] * steps,
            xp.where(was_too_far, search.reach / 3, search.reach * 2),
            xp.maximum(search.progress / 2, saved),
            search.num_rounds + 1,
            known.judge(search.points + steps, values, old.at(search.points + steps)),
        )

    values, planes = tangents(kernel, points)
    found = check_between(kernel, known, points, values, planes)
    points = xp.where(xp.isfinite(planes.height)[:, None], points, 0)
    reach, one = xp.full_like(values, _FIRST_REACH), xp.ones((), values.dtype)
    search = _Search(planes.or_else(known.plane), points, reach, one / 4, xp.int32(0), found)
    search = backend.while_loop(is_promising, improve, search)
    return search.planes, log_masses(search.planes), search.found
