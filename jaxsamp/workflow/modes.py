"""Finding the modes of a log density, and its shape at each.

A shape is held as a `basis` B with B Bᵀ the covariance. Searches and finite differences work in the current
basis and then improve it, so neither units nor collinearity matter to them.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxsamp.core.status import SamplingError
from jaxsamp.workflow import blas
from jaxsamp.workflow.host import HostDensity
from jaxsamp.workflow.starts import starts

NEGLIGIBLE = np.log(1e-5)
_RUNAWAY = 1e12


class Mode(NamedTuple):
    point: np.ndarray
    value: float
    basis: np.ndarray
    inverse: np.ndarray

    @property
    def log_mass(self) -> float:
        """Laplace's P(μ) |Σ|^½, in logs."""
        return self.value + float(np.linalg.slogdet(self.basis)[1])

    def squares(self, points: np.ndarray) -> np.ndarray:
        """The squared distance of each point, in sds."""
        return np.square((points - self.point) @ self.inverse.T).sum(-1)

    def holds(self, point: np.ndarray, value: float) -> bool:
        """Whether a search that has got this far can only end here."""
        return value < self.value + 0.1 and bool(self.squares(point) < 0.25)


class NoModeError(SamplingError):
    """Every search failed, though the target may be proper."""


class _Joined(Exception):
    """A search has reached a mode that is already known."""


class _Endless(Exception):
    """From a point of log density `value`, the target stays as high for ever."""

    def __init__(self, value: float) -> None:
        self.value = value


def _climb(
    target: HostDensity, start: np.ndarray, basis: np.ndarray, known: list[Mode], max_steps: int
) -> tuple[np.ndarray, float]:
    """The highest point that L-BFGS reaches, and its value."""
    best: list = [start, -np.inf]

    def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
        point = start + basis @ shift
        value, gradient = target.value_and_gradient(point)
        if value > best[1]:
            best[:] = point, value
            if any(mode.holds(point, value) for mode in known):
                raise _Joined
            if np.abs(point).max() > _RUNAWAY * max(1, np.abs(target.origin).max()):
                raise _Endless(value)
        # A line search gives up at an infinity, and all but stops at a cliff. From a ledge it backs away.
        ledge = best[1] - 10 - abs(best[1])
        return (-value, -gradient @ basis) if value > ledge else (-ledge, np.zeros_like(shift))

    options = {"maxiter": max_steps, "maxfun": 2 * max_steps, "maxls": 40, "ftol": 1e-13, "gtol": 1e-7}
    optimize.minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return best[0], best[1]


def whiten(
    target: HostDensity, point: np.ndarray, basis: np.ndarray, max_attempts: int = 10
) -> tuple[np.ndarray, np.ndarray | None]:
    """A basis in which the Hessian is diag(±1), and those signs, or None if the basis would not settle."""
    step = 0.01 if target.dtype == np.float64 else 0.1

    def gradient(at: np.ndarray) -> np.ndarray:
        value, slope = target.value_and_gradient(at)
        return slope if value > -np.inf else np.full_like(slope, np.nan)

    for attempt in range(max_attempts):
        differences = np.array(
            [gradient(point - step * axis) - gradient(point + step * axis) for axis in basis.T]
        )
        hessian = differences @ basis / (2 * step)
        if not (is_finite := np.isfinite(hessian).all(1)).all():
            basis = basis * np.where(is_finite, 1, 1e-2)
            continue
        curvatures, axes = np.linalg.eigh(hessian + hessian.T)
        sizes = np.clip(np.abs(curvatures) / 2, 1e-6, 1e8)
        # On a flat top a longer step sees more curvature, so late corrections are damped.
        basis = basis @ axes / sizes ** (0.5 if attempt < 5 else 0.25)
        if np.all((sizes > 1 / 4) & (sizes < 4)):
            return basis, np.sign(curvatures)
        if _is_stretched(target, basis):
            break
    return basis, None


def _is_stretched(target: HostDensity, basis: np.ndarray) -> bool:
    """Whether the basis is too long, or too thin across, for floating point to follow."""
    spreads = np.linalg.norm(basis, axis=1)
    limit = 1e7 if target.dtype == np.float64 else 1e5
    is_in_range = np.all((spreads > 0) & (spreads < _RUNAWAY))
    return not is_in_range or np.linalg.cond(basis / spreads[:, None]) > limit


def _drops(target: HostDensity, point: np.ndarray, value: float, shifts: np.ndarray) -> np.ndarray:
    """How far the log density falls at `point` ± each row, as (2, row)."""
    return value - target.values(np.concatenate([point + shifts, point - shifts])).reshape(2, -1)


def _fit_widths(target: HostDensity, point: np.ndarray, value: float, basis: np.ndarray) -> np.ndarray:
    """Rescale any axis along which the Hessian misleads, as it does at a kink or on a flat top."""
    drops = _drops(target, point, value, basis.T).min(0)
    ladder = 2.0 ** np.arange(-24, 24)
    for axis in np.flatnonzero((drops < 0.05) | (drops > 5)):
        has_fallen = _drops(target, point, value, ladder[:, None] * basis[:, axis]).min(0) >= 0.5
        if has_fallen.any():
            basis = basis * np.where(np.arange(len(basis)) == axis, ladder[has_fallen.argmax()], 1)
    # Far out, a proper target has next to none of its mass left.
    far = 1e10 if target.dtype == np.float64 else 1e7
    drops = _drops(target, point, value, far * basis.T)
    if np.any(np.isfinite(drops) & (drops < np.log(far) + 3)):
        raise _Endless(value)
    return basis


def _settle(target: HostDensity, point: np.ndarray, basis: np.ndarray, known: list[Mode]) -> Mode | None:
    """Alternate between the shape and the search until `point` is a mode. A saddle or a failure gives None."""
    for _ in range(8):
        basis, signs = whiten(target, point, basis)
        value, gradient = target.value_and_gradient(point)
        if _is_stretched(target, basis):
            longest = basis[:, np.linalg.norm(basis, axis=0).argmax()]
            reach = longest * max(0.1, 1e3 / np.linalg.norm(longest))
            near, far = _drops(target, point, value, np.array([reach, 1e3 * reach])).T
            # A search that stalled in the neck of a funnel can also climb along it, but not for long.
            if np.any((np.abs(near) < 2) | ((near < 2) & (far < 2))):
                raise _Endless(value)
            return None
        slope = float(np.linalg.norm(gradient @ basis))
        higher, top = _climb(target, point, basis, known, 200) if slope > 1e-3 else (point, value)
        if top - value < 1e-3:
            if signs is None or np.any(signs < 0):
                return None
            if slope < 1:  # Rounding in the values stops a search sooner than it stops a Newton step.
                newton = point + basis @ (gradient @ basis)
                if np.linalg.norm(target.value_and_gradient(newton)[1] @ basis) < slope / 2:
                    higher, slope = newton, 0
            if slope > 0.3:
                return None
            basis = _fit_widths(target, higher, top, basis)
            return Mode(higher, top, basis, np.linalg.inv(basis))
        point = higher
    return None


def mode_near(target: HostDensity, point: np.ndarray, basis: np.ndarray) -> Mode | None:
    """The mode uphill of `point`, whose shape is roughly `basis`, or None if there is none."""
    with contextlib.suppress(_Endless):
        point, value = _climb(target, point, basis, [], 60)
        if value > -np.inf:
            return _settle(target, point, basis, [])
    return None


@blas.one_thread()
def find_modes(
    rng: np.random.Generator, target: HostDensity, num_starts: int, is_brief: bool = False
) -> list[Mode]:
    """The distinct modes that have any mass, heaviest first."""
    modes: list[Mode] = []
    dimension, endless, num_failures = len(target.origin), [], 0
    for start in starts(rng, target, num_starts, modes, is_brief):
        best = max(modes, key=lambda mode: mode.value, default=None)
        try:
            with contextlib.suppress(_Joined):
                # The shape of one mode is the best guess at the shape of the rest.
                basis = np.eye(dimension) if best is None else best.basis
                point, value = _climb(target, start, basis, modes, 300 if best is None else 60)
                if num_failures >= 12 or (best is not None and value < best.value - 30 - 10 * dimension):
                    continue
                basis = np.diag(1e-2 * np.maximum(1, np.abs(point))) if best is None else basis
                mode = _settle(target, point, basis, modes)
                if mode is None:
                    num_failures += 1
                elif not any(old.holds(mode.point, old.value) for old in modes):
                    modes.append(mode)
        except _Endless as stop:
            endless.append(stop.value)
            num_failures += 1

    if endless and max(endless) > max((mode.value for mode in modes), default=-np.inf) - 10:
        raise SamplingError(
            "The target looks improper: in some direction the log density never falls, or falls too slowly for "
            "its integral to be finite. Give every parameter a proper prior, and check the sign of the log "
            "density. If parameters are merely almost collinear, enable float64."
        )
    if not modes:
        raise NoModeError(
            "No mode was found: every search ended at a saddle, at the edge of the support, or in a spike such "
            "as the neck of a funnel. Move bounded parameters to an unbounded scale, write hierarchical models "
            "in non-centred form, and check that the target is not improper."
        )
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + NEGLIGIBLE]
