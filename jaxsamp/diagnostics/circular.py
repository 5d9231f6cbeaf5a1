"""Statistics of values on a circle, which do not depend on where it is cut."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsamp.core.tree import PyTree, named_leaves
from jaxsamp.diagnostics import statistics

# The name of each periodic leaf, with the low and the high end of each entry. It is hashable, and fits in JSON.
Periods: TypeAlias = tuple[tuple[str, tuple[float, ...], tuple[float, ...]], ...]


def _ends(periods: Periods, draws: PyTree) -> list[tuple[np.ndarray, ...] | None]:
    known = {name: ends for name, *ends in periods}
    return [
        tuple(np.reshape(end, leaf.shape[2:]) for end in known[name]) if name in known else None
        for name, leaf in named_leaves(draws)
    ]


def _wrap(x: Any, low: Any, high: Any) -> Any:
    return low + (x - low) % (high - low)


def _mean(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The direction of the mean of (chain, draw, ...) values, as points on the unit circle."""
    per_radian = (high - low) / (2 * np.pi)
    angles = (x - low) / per_radian
    return _wrap(
        low + per_radian * np.arctan2(np.sin(angles).mean((0, 1)), np.cos(angles).mean((0, 1))), low, high
    )


def _unwrap(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    centre, half = _mean(x, low, high), (high - low) / 2
    return _wrap(x, centre - half, centre + half)


def _variance(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.mean((_unwrap(x, low, high) - _mean(x, low, high)) ** 2, axis=(0, 1))


def _replace(statistic: Callable[..., np.ndarray], plain: PyTree, draws: PyTree, periods: Periods) -> PyTree:
    """`plain`, with `statistic` of the draws in place of each periodic leaf."""
    olds, structure = jax.tree.flatten(plain)
    news = [
        old if ends is None else np.asarray(statistic(np.asarray(leaf, np.float64), *ends), old.dtype)
        for old, leaf, ends in zip(olds, jax.tree.leaves(draws), _ends(periods, draws), strict=True)
    ]
    return jax.tree.unflatten(structure, news)


def unwrapped(draws: PyTree, periods: Periods) -> PyTree:
    """(chain, draw, ...) draws with each circle cut opposite its mean, so that ordinary statistics apply."""
    return _replace(_unwrap, draws, draws, periods)


def with_means(means: PyTree, draws: PyTree, periods: Periods) -> PyTree:
    """`means`, with the circular mean for each periodic leaf."""
    return _replace(_mean, means, draws, periods)


def with_variances(variances: PyTree, draws: PyTree, periods: Periods) -> PyTree:
    """`variances`, with the mean squared arc from the circular mean for each periodic leaf."""
    return _replace(_variance, variances, draws, periods)


def with_columns(columns: dict[str, np.ndarray], draws: PyTree, periods: Periods) -> dict[str, np.ndarray]:
    """The summary's `columns` of the `unwrapped` draws, with each location put back between its ends.

    So q5 is above q95 when the interval between them crosses the cut.
    """
    columns, stop = {key: column.copy() for key, column in columns.items()}, 0
    for leaf, ends in zip(jax.tree.leaves(draws), _ends(periods, draws), strict=True):
        rows = slice(stop, stop := stop + int(np.prod(leaf.shape[2:])))
        if ends is None:
            continue
        x, (low, high) = np.asarray(leaf, np.float64).reshape(*leaf.shape[:2], -1), map(np.ravel, ends)
        for key in ("q5", "q50", "q95"):
            columns[key][rows] = _wrap(columns[key][rows], low, high)
        columns["mean"][rows], columns["sd"][rows] = _mean(x, low, high), np.sqrt(_variance(x, low, high))
        # By the delta method the direction errs as the mean sine does, over the length of the mean.
        per_radian = (high - low) / (2 * np.pi)
        angles = (x - columns["mean"][rows]) / per_radian
        error = statistics.in_batches(statistics.mcse, np.sin(angles)) / np.cos(angles).mean((0, 1))
        columns["mcse"][rows] = per_radian * np.minimum(error, np.pi)
    return columns
