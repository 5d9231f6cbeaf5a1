"""Sampling-importance-resampling, from a fixed pool of candidates or a growing one."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key
from jaxsamp.core.status import SamplingError, Status, flag, warn
from jaxsamp.core.tree import LogDensity, PyTree, is_traced
from jaxsamp.importance.resampling import check_replace, draw_indices, log_arrival_times
from jaxsamp.importance.weights import Weighted, importance_sample


class Resampled(NamedTuple):
    """Unweighted draws in `position`, with the `ess` and `pareto_k` of their pool and a `js.Status` code."""

    position: PyTree
    ess: Array
    pareto_k: Any
    status: Array


def _from_growing_pool(key: Array, log_weights: Array, sizes: Array, replace: bool) -> Array:
    """Index t comes from the first `sizes[t]` weights. Picking a row, then an entry, costs √n a draw."""
    needed = 1 if replace else jnp.arange(1, len(sizes) + 1)
    sizes = jnp.maximum(sizes, jnp.searchsorted(jnp.cumsum(log_weights > -jnp.inf), needed) + 1)
    width = math.isqrt(len(log_weights)) + 1
    padding = (0, width * width - len(log_weights))
    table = jnp.pad(log_weights, padding, constant_values=-jnp.inf).reshape(width, width)
    places = jnp.arange(width)

    def draw(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (table, totals), (keys, size) = carry, inputs
        visible = lambda row: jnp.where(row * width + places < size, table[row], -jnp.inf)
        edge = (size - 1) // width
        masses = jnp.where(places <= edge, totals.at[edge].set(jax.nn.logsumexp(visible(edge))), -jnp.inf)
        row = jnp.argmin(log_arrival_times(keys[0], masses))
        column = jnp.argmin(log_arrival_times(keys[1], visible(row)))
        if not replace:
            table = table.at[row, column].set(-jnp.inf)
            totals = totals.at[row].set(jax.nn.logsumexp(table[row]))
        return (table, totals), row * width + column

    keys = jax.random.split(key, (len(sizes), 2))
    return lax.scan(draw, (table, jax.nn.logsumexp(table, axis=1)), (keys, sizes))[1]


@functools.partial(jax.jit, static_argnames=("num_draws", "replace"))
def _select(key: Array, pool: Weighted, sizes: Array | None, num_draws: int, replace: bool) -> Resampled:
    if sizes is None:
        indices = draw_indices(key, pool.log_weights, num_draws, "multinomial", replace)
    else:
        indices = _from_growing_pool(key, pool.log_weights, sizes, replace)
    too_few = (pool.log_weights > -jnp.inf).sum() < (1 if replace else num_draws)
    status = jnp.maximum(pool.status, flag(too_few, Status.NO_WEIGHT))
    return Resampled(jax.tree.map(lambda leaf: leaf[indices], pool.position), pool.ess, pool.pareto_k, status)


def _pool_sizes(pool_size: Callable[[int], int], num_draws: int, replace: bool) -> np.ndarray:
    steps = range(1, num_draws + 1)
    sizes = np.array([check_count(pool_size(t), f"pool_size({t})", 1 if replace else t) for t in steps])
    if (np.diff(sizes) < 0).any() or sizes[-1] >= 2**31:
        raise ValueError("pool_size(t) must not decrease as t grows, and must stay below 2**31.")
    return sizes.astype(np.int32)


def _warn_if_depleted(pool: Weighted, num_draws: int) -> None:
    """Without replacement a heavy candidate cannot be drawn as often as it should."""
    log_weights = np.asarray(pool.log_weights)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    # The total variation that this puts between the draws and the weighted pool, to first order.
    if (num_draws - 1) / 4 * (weights * np.abs(weights - np.square(weights).sum())).sum() > 0.1:
        warn(
            f"{num_draws} draws without replacement use up a pool whose ESS is {pool.ess:.0f}, so they lean "
            "towards the proposal. Raise pool_size, or pass replace=True."
        )


@tracing.entry_point
def sir(
    key: Array,
    logdensity: LogDensity,
    proposal: Any,
    num_draws: int,
    *,
    pool_size: int | Callable[[int], int],
    replace: bool = False,
) -> Resampled:
    """Approximate unweighted draws: weigh `pool_size` candidates from `proposal`, and resample them.

    Draws are taken one at a time, in proportion to the weights that remain. They approach the target as the
    pool's ESS grows beyond `num_draws`. For draws with no such bias see `iterated_sir` or `rejection`.

    If `pool_size` is a function, such as `lambda t: t**2`, draw t = 1, 2, ... comes from the first
    `pool_size(t)` candidates (iterative importance resampling), so later draws are better. Should none of
    those be left with any weight, it takes the next candidate that has some.

    >>> q = js.proposals.StudentT(5.0, 0.0, 1.0)
    >>> js.sir(jax.random.key(0), lambda x: -x**2 / 2, q, 100, pool_size=10_000).position.shape
    (100,)

    Reference: Rubin (1988), "Using the SIR algorithm to simulate posterior distributions".
    """
    check_key(key)
    check_replace(replace)
    num_draws = check_count(num_draws, "num_draws")
    if callable(pool_size):
        sizes = _pool_sizes(pool_size, num_draws, replace)
        total = int(sizes[-1])
    else:
        sizes, total = None, check_count(pool_size, "pool_size", 1 if replace else num_draws)
    pool_key, draw_key = jax.random.split(key)
    pool = importance_sample(pool_key, logdensity, proposal, total)
    if pool._caveat:
        warn(pool._caveat)
    result = _select(draw_key, pool, sizes, num_draws, bool(replace))
    if not is_traced(result):
        if int(result.status) == Status.NO_WEIGHT:
            raise SamplingError(
                f"Fewer than {num_draws} of the {total} candidates have any weight. Raise pool_size, or pass "
                "replace=True."
            )
        if not replace:
            _warn_if_depleted(pool, num_draws)
    return result
