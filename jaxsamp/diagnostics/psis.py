"""Pareto-smoothed importance sampling. The same code runs in NumPy on values and in JAX on tracers."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsamp.core.status import SamplingError, warn
from jaxsamp.core.tree import float_dtype, is_traced
from jaxsamp.proposals.base import as_real

_LEAST_TAIL = 5
_FLAT_TAIL = 0.05  # log weights this close together differ by rounding or ties, not by a heavy tail
_LEAST_TIES = 10  # a largest weight that this many draws share is a bound, as in a discrete problem


class Smoothed(NamedTuple):
    """Smoothed `log_weights`, normalised so that the weights sum to 1, and the tail's shape `pareto_k`."""

    log_weights: Any
    pareto_k: Any


def as_log_weights(log_weights: Any) -> Any:
    """A vector of log weights. If its values can be read they are checked, and returned in NumPy."""
    values = as_real(log_weights, "log_weights")
    if np.ndim(values) != 1 or np.size(values) == 0:
        raise ValueError(
            f"log_weights must be a non-empty vector, but has shape {np.shape(values)}. Use vmap for many."
        )
    if is_traced(values):
        return values.astype(float_dtype(values))
    values = np.asarray(values, np.promote_types(values.dtype, np.float32))
    if np.isfinite(values.max()):
        return values
    is_nan = np.isnan(values)
    values = np.where(is_nan, -np.inf, values)
    if values.max() == np.inf:
        raise SamplingError("A log weight is +inf. Look for an overflow, or a proposal density of zero.")
    if values.max() == -np.inf:
        raise SamplingError("Every log weight is -inf or NaN. Widen the proposal to reach the support.")
    warn(
        f"{is_nan.sum()} of {len(values)} log weights are NaN, and were given zero weight. That is right "
        "only if they lie outside the support; use -inf there to say so."
    )
    return values


def _fit_pareto(xp: Any, excess: Any, count: Any) -> tuple[Any, Any]:
    """Shape and scale of a generalised Pareto distribution, by Zhang and Stephens (2009).

    `excess` is ascending, and is zero before its last `count` entries.
    """
    size, n = len(excess), count.astype(excess.dtype)
    points = xp.arange(1, 31 + math.isqrt(size), dtype=excess.dtype)
    used = 30 + xp.floor(xp.sqrt(n))
    quartile = excess[size - count + (count + 2) // 4 - 1]
    theta = 1 / excess[-1] + (1 - xp.sqrt(used / (xp.minimum(points, used) - 0.5))) / (3 * quartile)
    shapes = xp.log1p(-theta[:, None] * excess[None]).sum(1) / n
    profile = n * (xp.log(-theta / shapes) - shapes - 1)
    profile = xp.where((points <= used) & (theta != 0), profile, -xp.inf)
    posterior = xp.exp(profile - profile.max())
    estimate = (theta * posterior).sum() / posterior.sum()
    shape = xp.log1p(-estimate * excess).sum() / n
    return (n * shape + 10 * 0.5) / (n + 10), -shape / estimate  # a weak prior pulls the shape towards 0.5


def _smooth_tail(xp: Any, top: Any) -> tuple[Any, Any]:
    """New values for `top[1:]`, and k̂. `top` holds the largest log weights, ascending to 0."""
    cutoff, tail = xp.maximum(top[0], math.log(np.finfo(top.dtype).tiny)), top[1:]
    in_tail = tail > cutoff
    count = in_tail.sum()
    k, scale = _fit_pareto(xp, xp.where(in_tail, -xp.exp(tail) * xp.expm1(cutoff - tail), 0), count)
    k = xp.where((count >= _LEAST_TAIL) & xp.isfinite(k), k, xp.inf)
    survival = (xp.arange(len(tail), 0, -1, dtype=top.dtype) - 0.5) / count.astype(top.dtype)
    quantiles = scale * xp.where(k == 0, -xp.log(survival), xp.expm1(-k * xp.log(survival)) / k)
    smoothed = xp.minimum(xp.log(quantiles + xp.exp(cutoff)), 0)
    false_alarm = ((cutoff > -_FLAT_TAIL) | ((tail == 0).sum() >= _LEAST_TIES)) & (k > 0.5)
    all_tied = ~(in_tail & (tail < 0)).any()
    replace = in_tail & xp.isfinite(k) & ~false_alarm & ~all_tied
    return xp.where(replace, smoothed, tail), xp.where(false_alarm, 0, k)


def _largest(log_weights: Any) -> tuple[Any, Any]:
    """The indices of the tail, and the log weights of the tail and of the draw before it, all ascending."""
    indices: Any
    n = len(log_weights)
    count = math.ceil(min(n / 5, 3 * math.sqrt(n))) + 1
    if n == 1:
        return np.zeros(1, int), log_weights[np.zeros(2, int)]
    if is_traced(log_weights):
        if log_weights.dtype == np.float32:
            values, indices = (part[::-1] for part in lax.top_k(log_weights, count))
        else:  # on a CPU top_k sorts the whole of any other type, which is fifty times slower
            indices = lax.top_k((log_weights - log_weights.max()).astype(np.float32), count)[1]
            values, indices = lax.sort_key_val(log_weights[indices], indices)
        return indices[1:], values
    # Every 32nd entry gives a floor that nearly always lies below the tail, which leaves far less to sort.
    sparse = log_weights[::32]
    rank = min(count // 16 + 10, len(sparse))
    indices = np.flatnonzero(log_weights >= np.partition(sparse, -rank)[-rank])
    indices = indices if len(indices) >= count else np.arange(n)
    indices = indices[np.argpartition(log_weights[indices], -count)[-count:]]
    indices = indices[np.argsort(log_weights[indices])]
    return indices[1:], log_weights[indices].astype(np.float64)


def _shape(xp: Any, log_weights: Any) -> Any:
    _, top = _largest(log_weights)
    return _smooth_tail(xp, top - top[-1])[1].astype(log_weights.dtype)[()]


def _smooth(xp: Any, log_weights: Any) -> Smoothed:
    peak = log_weights.max()
    indices, top = _largest(log_weights)
    tail, k = _smooth_tail(xp, top - peak)
    values = log_weights - peak
    if xp is np:
        values[indices] = tail
    else:
        values = values.at[indices].set(tail)
    values = values - values.max()
    log_total = xp.log(xp.exp(values).sum())
    k = xp.where(xp.isfinite(peak + log_total), k, xp.nan).astype(values.dtype)
    return Smoothed(values - log_total, k[()])


def _run(function: Any, log_weights: Any) -> Any:
    """In NumPy, or else as one program: under a bare vmap or grad each operation would compile by itself."""
    if is_traced(log_weights):
        return jax.jit(function, static_argnums=0)(jnp, log_weights)
    with np.errstate(all="ignore"):
        return function(np, np.asarray(log_weights))


def pareto_k(log_weights: Any) -> Any:
    """k̂ alone, for log weights that hold no NaN. NumPy input stays in NumPy."""
    return _run(_shape, lax.stop_gradient(log_weights) if is_traced(log_weights) else log_weights)


def psis(log_weights: Any) -> Smoothed:
    """Pareto-smooth a vector of log importance weights, and measure how heavy their tail is.

    A generalised Pareto distribution is fitted to the largest min(n / 5, 3 √n) weights, which are replaced by
    its quantiles. Its shape k̂ says that the weights have about 1 / k̂ finite moments: below 0.5 their variance
    is finite, and above 0.7 estimates are unreliable. k̂ is inf when there are too few weights to fit.

    Results agree with ArviZ's, except that equal or tied top weights are left as they are and raise no alarm.
    Eagerly, a NaN log weight is dropped with a warning, and +inf or no positive weight is a `SamplingError`.
    When traced, all three make `pareto_k` NaN.

    >>> heavy = -0.8 * np.log((np.arange(10_000) + 0.5) / 10_000)
    >>> print(f"{js.diagnostics.psis(heavy).pareto_k:.1f}")
    0.8

    Reference: Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance sampling".
    """
    return _run(_smooth, as_log_weights(log_weights))
