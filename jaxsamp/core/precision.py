"""Signs that floats are too coarse for a target or for its data."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

ENABLE_X64 = "Enable float64 with jax.config.update('jax_enable_x64', True) before making any array"
# Where an sd spans fewer floats than this, rounding alone can move a mean by 6% of it.
_MIN_FLOATS_PER_SD = 8
# Data have lost their differences if rounding moves them by more than this share of their sd.
_MAX_DATA_ERROR = 1e-3
# Below this size, float32 values that lie side by side are a constant with rounding noise, and are not data.
_LARGE = 1000
_SAMPLED_ROWS = 256


def _columns(array: Any, dtype: Any) -> Iterator[np.ndarray]:
    """A sample of a concrete array of that type, with its longest axis first. Of any other, nothing."""
    is_concrete = isinstance(array, np.ndarray) or (
        isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.is_fully_addressable
    )
    if is_concrete and array.dtype == dtype and array.size > 1:
        rows = np.moveaxis(np.asarray(array), int(np.argmax(array.shape)), 0)
        yield rows[:: -(-len(rows) // _SAMPLED_ROWS)].astype(np.float64)


def _lost(size: float) -> str:
    return (
        f"The model has data near {size:.9g}, where float32 rounds in steps of {np.spacing(np.float32(abs(size))):.2g}"
        f" and loses the differences between them. {ENABLE_X64}, or subtract an offset from the data in NumPy."
    )


@np.errstate(all="ignore")
def rounds_away(data: Sequence[Any]) -> str | None:
    """A warning, if float32 would lose the differences within one of these float64 arrays."""
    for x in (x for array in data for x in _columns(array, np.float64)):
        error, spread = np.abs(x.astype(np.float32) - x).max(0), x.std(0)
        # A constant has no differences to lose, even with float64's own rounding noise.
        is_lost = (error > _MAX_DATA_ERROR * spread) & (spread > 64 * np.spacing(np.abs(x[0])))
        if is_lost.any():
            return _lost(x[0][is_lost][0] if x.ndim > 1 else x[0])
    return None


@np.errstate(all="ignore")
def rounded_data(constants: Sequence[Any], unrounded: Callable[[], Sequence[Any]]) -> str | None:
    """A warning, if float32 has lost the differences in a function's constants. `unrounded` is slow."""
    is_suspect = False
    for array in constants:
        for x in _columns(array, np.float32):
            step = np.spacing(np.abs(x[0]).astype(np.float32))
            is_close = (x.std(0) * _MAX_DATA_ERROR < step) & ((x.std(0) > 0) | (np.abs(x[0]) > _LARGE))
            if isinstance(array, np.ndarray):
                is_suspect |= bool(is_close.any()) and not jax.enable_x64.value
            elif is_close.any():
                # The user has rounded these already. Neighbouring floats, each taken often, show it.
                gaps = np.diff(np.sort(x, axis=0), axis=0)
                is_lost = ((gaps == 0) | (gaps == step)).all(0) & (gaps == 0).any(0) & (gaps == step).any(0)
                if (is_lost := is_lost & (np.abs(x[0]) > _LARGE)).any():
                    return _lost(x[0][is_lost][0] if x.ndim > 1 else x[0])
    return rounds_away(unrounded()) if is_suspect else None


@np.errstate(all="ignore")
def crowding(draws: Any) -> np.ndarray:
    """For draws on the first axis: a width of a few floats where their sd is less than that, and otherwise 0."""
    draws = np.asarray(draws)
    if draws.dtype.kind != "f":
        return np.zeros(draws.shape[1:], draws.dtype)
    x = draws[:: -(-len(draws) // _SAMPLED_ROWS)]
    width = _MIN_FLOATS_PER_SD * np.spacing(np.abs(x[0]))
    return np.where((x.std(0, dtype=np.float64) < width) & (x[0] != 0), width, 0).astype(draws.dtype)


def too_narrow(position: Any, logdensities: Callable[[Any], Any] | None = None) -> str | None:
    """A warning, if draws on the first axis of each leaf show a target that is narrower than the floats there.

    Chains also crowd together when they are stuck. For them give `logdensities`, a function of such a batch,
    and the target's curvature decides. It is called only if the draws are crowded.
    """
    widths = jax.tree.map(crowding, position)
    leaves = zip(jax.tree.leaves(position), jax.tree.leaves(widths), strict=True)
    values = [np.asarray(leaf)[0][width > 0].ravel()[0] for leaf, width in leaves if width.any()]
    if not values or (logdensities is None and len(jax.tree.leaves(position)[0]) < _MIN_FLOATS_PER_SD):
        return None
    if logdensities is not None:
        move = lambda sign: lambda x, width: np.asarray(x) + sign * width if width.any() else x
        low, middle, high = (
            np.asarray(logdensities(jax.tree.map(move(s), position, widths))) for s in (-1, 0, 1)
        )
        with np.errstate(all="ignore"):
            drop = np.median(2 * middle - low - high)  # For a normal target, this is (width / sd)².
        if not 1 + 4 * np.spacing(np.abs(middle).max()) < drop < np.inf:
            return None
    value = values[0]
    remedy = "Sample" if value.dtype == np.float64 else f"{ENABLE_X64}, or sample"
    return (
        f"The target is narrower than {value.dtype} can resolve: near {value:.9g} the floats are "
        f"{np.spacing(abs(value)):.2g} apart, so the draws take only a few values. {remedy} the offset from there."
    )
