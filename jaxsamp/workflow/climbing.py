"""L-BFGS (Liu and Nocedal, 1989) from many starts at once.

SciPy's takes one start at a time, and its line search may try a point arbitrarily far away. Here all the searches
share each batch of evaluations, and no step is more than twice as long as one that has already gone uphill.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsamp.workflow.target import Target

_MEMORY = 8  # Pairs of steps and changes of slope. The usual choice is 5 to 10.
_LEAST_GAIN = 1e-4  # At a Gaussian mode, this is a hundredth of an sd from the top.
_SHORTEST_STEP = 1e-9  # As a share of the step that L-BFGS wanted. A search that needs less is stuck.


class Ends(NamedTuple):
    """Where each search stopped, and whether it did so because it could climb no further."""

    points: np.ndarray
    values: np.ndarray
    has_stopped: np.ndarray


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _two_loop(slopes: np.ndarray, history: collections.deque, scales: np.ndarray) -> np.ndarray:
    """Each slope times its estimate of the inverse Hessian."""
    directions, alphas = slopes, []
    for step, change, rho in reversed(history):
        alphas.append(rho * _dot(step, directions))
        directions = directions - alphas[-1] * change
    directions = scales * directions
    for step, change, rho in history:
        directions = directions + (alphas.pop() - rho * _dot(change, directions)) * step
    return directions


def climb(
    target: Target,
    starts: np.ndarray,
    basis: np.ndarray,
    max_steps: int,
    is_known: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Ends:
    """Climb in the coordinates of `basis`. A search also stops where `is_known(points, values)` holds."""
    points = starts.copy()
    values, slopes = target.slopes(points, basis)
    is_active, history = values > -np.inf, collections.deque(maxlen=_MEMORY)  # type: ignore[var-annotated]
    scales, shares, reaches = np.ones((3, len(points), 1))
    for _ in range(max_steps):
        steps = _two_loop(slopes, history, scales)
        is_active &= (_dot(slopes, steps) > _LEAST_GAIN * 1e-2)[:, 0] & (shares[:, 0] > _SHORTEST_STEP)
        if is_known is not None:
            is_active &= ~is_known(points, values)
        if not is_active.any():
            break
        shifts = steps @ basis.T
        lengths = np.abs(shifts / target.units).max(1, keepdims=True)
        factors = np.where(is_active[:, None], shares * np.minimum(1, reaches / lengths), 0)
        steps, tried = factors * steps, points + factors * shifts
        new_values, new_slopes = values.copy(), slopes.copy()
        new_values[is_active], new_slopes[is_active] = target.slopes(tried[is_active], basis)

        # Armijo's rule. A search that fails it backs off, while the others go on.
        gains, promised = (new_values - values)[:, None], _dot(slopes, steps)
        has_moved = is_active[:, None] & (gains > 1e-4 * promised)
        is_active &= ~(has_moved & (shares == 1) & (gains < _LEAST_GAIN) & (gains < 0.9 * promised))[:, 0]
        changes = np.where(has_moved, slopes - new_slopes, 0)
        curvatures = _dot(np.nan_to_num(steps), changes)
        is_concave = curvatures > 0
        history.append((np.where(is_concave, steps, 0), changes, np.where(is_concave, 1 / curvatures, 0)))
        scales = np.where(is_concave, curvatures / _dot(changes, changes), np.where(has_moved, 4, 1) * scales)
        reaches = np.where(has_moved, np.maximum(reaches, 2 * factors * lengths), reaches)
        shares = np.where(has_moved, 1, shares / 5)
        points, slopes = np.where(has_moved, tried, points), np.where(has_moved, new_slopes, slopes)
        values = np.where(has_moved[:, 0], new_values, values)
    return Ends(points, values, ~is_active)
