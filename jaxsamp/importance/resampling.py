"""Turning weights into indices.

Cumulative weights are kept in fixed point. Float32 sums of a million weights would be wrong by several per
cent of one weight, and could give a slot to a weight of zero.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import random, tracing
from jaxsamp.core.checks import check_choice, check_count, check_key
from jaxsamp.core.status import SamplingError
from jaxsamp.core.tree import is_traced
from jaxsamp.diagnostics.psis import as_log_weights

_SLOTS = 2**30


def _shares(weights: Any, total: int) -> Any:
    return weights * (total / weights.sum())


def _cumulate(xp: Any, shares: Any) -> tuple[Any, Any]:
    """Exact running sums of `shares`: whole parts as int32, and fractions as uint32 in units of 2⁻³²."""
    whole = xp.floor(shares)
    fraction = ((shares - whole) * 2.0**31).astype(np.uint32) << np.uint32(1)
    fractions = xp.cumsum(fraction, dtype=np.uint32)
    carries = (fractions < fraction).astype(np.int32)  # the sum wrapped round
    return xp.cumsum(whole.astype(np.int32) + carries, dtype=np.int32), fractions


def _owners(xp: Any, ends: Any, weights: Any, num_draws: int) -> Any:
    """The index in each slot, when index i fills the slots from `ends[i - 1]` up to `ends[i]`."""
    if xp is np:
        marks: Any = np.bincount(ends, minlength=num_draws)[:num_draws]
    else:
        marks = jnp.zeros(num_draws, np.int32).at[ends].add(1, mode="drop")
    return _in_range(xp, xp.cumsum(marks, dtype=np.int32), weights)


def _in_range(xp: Any, indices: Any, weights: Any) -> Any:
    """Rounding can leave the last slot empty. It goes to the heaviest weight, which it upsets least."""
    return xp.where(indices < len(weights), indices, xp.argmax(weights)).astype(np.int32)


def systematic(weights: Any, num_draws: int, offset: Any) -> Any:
    """Systematic resampling from one random uint32. Given NumPy weights, it compiles nothing."""
    xp = np if isinstance(weights, np.ndarray) else jnp
    whole, fraction = _cumulate(xp, _shares(weights, num_draws))
    return _owners(xp, whole + (offset < fraction).astype(np.int32), weights, num_draws)


def _systematic(key: Array, weights: Array, num_draws: int) -> Array:
    return systematic(weights, num_draws, lax.optimization_barrier(random.words(key, 1)[0][0]))


def _stratified(key: Array, weights: Array, num_draws: int) -> Array:
    whole, fraction = _cumulate(jnp, _shares(weights, num_draws))
    offsets = random.words(key, num_draws)[0].at[whole].get(mode="clip")
    return _owners(jnp, whole + (offsets < fraction).astype(np.int32), weights, num_draws)


def _multinomial(key: Array, weights: Array, num_draws: int) -> Array:
    """Share out 2³⁰ slots systematically, which is unbiased for the smallest weight, and draw among those."""
    bits, spare = random.words(key, num_draws)
    whole, fraction = _cumulate(jnp, _shares(weights, _SLOTS))
    ends = whole + (spare[0] < fraction).astype(np.int32)
    slots = (bits % np.uint32(_SLOTS)).astype(np.int32)
    return _in_range(jnp, jnp.searchsorted(ends, slots, side="right"), weights)


def _residual(key: Array, weights: Array, num_draws: int) -> Array:
    shares = _shares(weights, num_draws)
    sure = jnp.floor(shares * (1 + 4 * jnp.finfo(shares.dtype).eps))  # 1.9999999 is a rounded 2
    extra = _multinomial(key, jnp.maximum(shares - sure, 1e-20 * weights), num_draws)
    counts = sure.astype(np.int32)
    is_needed = lax.iota(np.int32, num_draws) < num_draws - counts.sum(dtype=np.int32)
    return _owners(jnp, jnp.cumsum(counts.at[extra].add(is_needed.astype(np.int32))), weights, num_draws)


_METHODS = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}


def log_arrival_times(key: Array, log_weights: Array) -> Array:
    """log Exp(rate w) for each weight w. The order of arrival is a draw without replacement."""
    # The early arrivals decide the draw, so they take the end where uniforms are finest.
    waits = -jnp.log1p(-random.uniform(key, log_weights.shape, log_weights.dtype))
    return jnp.log(waits) - (log_weights - log_weights.max())


@functools.partial(jax.jit, static_argnames=("num_draws", "method", "replace"))
def draw_indices(key: Array, log_weights: Array, num_draws: int, method: str, replace: bool) -> Array:
    """`resample` without its checks."""
    is_valid = (log_weights < jnp.inf).all() & (
        (log_weights > -jnp.inf).sum() >= (1 if replace else num_draws)
    )
    if replace:
        indices = _METHODS[method](key, jnp.exp(log_weights - log_weights.max()), num_draws)
    else:
        indices = lax.top_k(-log_arrival_times(key, log_weights), num_draws)[1]
    return jnp.where(is_valid, indices, -1)


def check_replace(replace: Any) -> None:
    if not isinstance(replace, bool | np.bool_):
        raise TypeError(f"replace must be True or False, but got {replace!r}.")


@tracing.entry_point
def resample(
    key: Array, log_weights: Any, num_draws: int, *, method: str = "systematic", replace: bool = True
) -> Array:
    """Draw `num_draws` indices in proportion to exp(`log_weights`), which need not be normalised.

    With replacement, index i appears `num_draws` wᵢ / Σw times on average under every `method`:

    - "systematic": evenly spaced points with one random offset, so each count is within 1 of its mean.
    - "stratified": one independent point in each of `num_draws` equal strata.
    - "residual": the whole part of each mean for certain, and the rest multinomially.
    - "multinomial": independent draws. Only this method gives the indices in random order.

    With `replace=False` indices are drawn one at a time in proportion to the remaining weights, whatever the
    `method`. A zero weight is never drawn. Eagerly, a NaN log weight is dropped with a warning, and +inf or
    too few positive weights is a `SamplingError`. When traced, all three make every index -1.

    >>> print(js.resample(jax.random.key(0), np.log([0.5, 0.25, 0.25]), 4))
    [0 0 1 2]

    Reference: Douc, Cappé and Moulines (2005), "Comparison of resampling schemes for particle filtering".
    """
    check_key(key)
    num_draws = check_count(num_draws, "num_draws")
    check_choice(method, "method", _METHODS)
    check_replace(replace)
    values = as_log_weights(log_weights)
    if not replace and num_draws > len(values):
        raise ValueError(f"num_draws={num_draws} exceeds the {len(values)} weights, but replace is False.")
    if not is_traced(values):
        if not replace and (count := np.count_nonzero(values > -np.inf)) < num_draws:
            raise SamplingError(
                f"Only {count} weights are positive, so {num_draws} cannot be drawn without replacement. "
                "Lower num_draws, or pass replace=True."
            )
        values = values - values.max()  # before JAX rounds float64 log weights to float32
    return draw_indices(key, values, num_draws, method, bool(replace))
