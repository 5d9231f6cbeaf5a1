"""Finding mass in the neck of a funnel, where no chain has been.

Chains that all turn back at the same depth agree with each other, so R-hat and ESS see nothing. But the marginal
density of the scale can be followed further than they went, with Laplace's method for the other coordinates.
"""

import math

import numpy as np

from jaxsamp.core.tree import PyTree
from jaxsamp.run.summary import coordinate_names
from jaxsamp.workflow import blas
from jaxsamp.workflow.host import HostDensity
from jaxsamp.workflow.modes import mode_near
from jaxsamp.workflow.verdict import coordinates

_LEAST_CORRELATION = 0.3
_MAX_SUSPECTS = 4
_TAIL = 1e-3
_MAX_MISSED_VARIANCE = 0.1


class _Slice(HostDensity):
    """A log density with the coordinate `index` held at `level`."""

    def __init__(self, whole: HostDensity, index: int, level: float) -> None:
        self.whole, self.index, self.level = whole, index, level
        self.origin, self.dtype = np.delete(whole.origin, index), whole.dtype

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.whole.values(np.insert(points, self.index, self.level, axis=1))

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        before, after = point[: self.index], point[self.index :]
        value, gradient = self.whole.value_and_gradient(np.concatenate([before, [self.level], after]))
        return value, np.concatenate([gradient[: self.index], gradient[self.index + 1 :]])


def _missed_variance(target: HostDensity, x: np.ndarray, index: int, direction: float) -> float | None:
    """The variance that the draws `x` lack in one tail of a coordinate, as a multiple of the variance they have.

    It is None if the other coordinates have no mode somewhere on the way.
    """
    centre, unit = np.median(x[index]), direction * x[index].std()
    z = (x[index] - centre) / unit
    low, high, edge = np.quantile(z, [0.4, 0.6, 1 - _TAIL])
    others = np.delete(x, index, axis=0)
    point, basis = others[:, np.abs(z).argmin()], np.diag(others.std(1))
    missed = -np.mean(z**2 * (z > edge))
    # Steps of at most one sd lead to the edge. Each one beyond it stands for a cell one sd wide.
    for depth in [*np.linspace(0, edge, math.ceil(edge), endpoint=False), *(edge + 0.5 + np.arange(30))]:
        if (mode := mode_near(_Slice(target, index, centre + depth * unit), point, basis)) is None:
            return None
        point, basis = mode.point, mode.basis
        if depth == 0:
            height, log_total = mode.value, mode.log_mass - np.log(0.2 / (high - low))
        elif mode.value < height - 1:  # This is no neck, and Laplace's method may be far off.
            break
        elif depth > edge:
            missed += (share := depth**2 * np.exp(mode.log_mass - log_total))
            if share < 1e-3 or missed > _MAX_MISSED_VARIANCE:
                break
    return float(missed)


@blas.one_thread()
def missed_neck(draws: PyTree, values: np.ndarray, target: HostDensity) -> str | None:
    """A warning if the chains, whose log densities are `values`, have left out a neck that matters."""
    x, heights = coordinates(draws), np.asarray(values, float).ravel()
    if len(x) < 2:
        return None
    # The density climbs steadily as a funnel narrows. Around a mode it falls both ways.
    correlations = np.nan_to_num(x @ (heights - heights.mean()) / (len(heights) * x.std(1) * heights.std()))
    ranked = np.argsort(-np.abs(correlations))[:_MAX_SUSPECTS]
    suspects = ranked[np.abs(correlations[ranked]) >= _LEAST_CORRELATION]
    for index in suspects:
        direction = np.sign(correlations[index])
        missed = _missed_variance(target, x, index, direction)
        if missed is None and len(x) > 2 and len(suspects) > 1:
            # The search may have run up the neck of a second scale, so that one is held still.
            other = suspects[suspects != index][0]
            rest = _Slice(target, other, np.median(x[other])), np.delete(x, other, axis=0)
            missed = _missed_variance(*rest, index - (other < index), direction)
        if missed is not None and missed > _MAX_MISSED_VARIANCE:
            side, edge = ("below", _TAIL) if direction < 0 else ("above", 1 - _TAIL)
            return (
                f"The target narrows like a funnel where {coordinate_names(draws, 2)[index]} is {side} "
                f"{np.quantile(x[index], edge):.3g}. The chains hardly went there, though it seems to hold enough "
                "mass to change the sd. Reparameterise (write a hierarchical model in non-centred form)."
            )
    return None
