"""The Poisson process that underlies exact sampling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core import random
from jaxsamp.core.checks import check_count, check_key, evaluate
from jaxsamp.core.status import SamplingError, Status
from jaxsamp.core.tree import LogDensity, PyTree, as_function, float_dtype, is_traced
from jaxsamp.exact.base import subkey
from jaxsamp.proposals.base import Proposal, as_proposal


def point_key(key: Array, index: Any) -> Array:
    """The key that places arrival number `index`."""
    return subkey(key, 2 * index + 1)


def gap_key(key: Array, index: Any) -> Array:
    """The key that sets the wait before arrival number `index`."""
    return subkey(key, 2 * index)


def poisson_process(
    key: Array, proposal: Any, num_points: int, *, log_ratio: LogDensity | None = None
) -> tuple[Array, PyTree]:
    """The first arrivals of a Poisson process in time and space, as `(times, points)`.

    Times have Exp(1) gaps, and points are independent draws of `proposal`. A longer run with the same key
    extends a shorter one. With `log_ratio` the points are the same, and the times are t / r(x), so they are
    no longer in order. The least of all the mapped times is Exp(Z), where Z = ∫ r q, and its point is an
    exact draw from r q / Z: `astar` searches for that point.

    >>> times, points = js.poisson_process(jax.random.key(0), js.proposals.Normal(jnp.zeros(2), 1.0), 5)
    >>> times.shape, points.shape, bool((jnp.diff(times) > 0).all())
    ((5,), (5, 2), True)

    Reference: Maddison (2016), "A Poisson process model for Monte Carlo".
    """
    check_key(key)
    ratio = None if log_ratio is None else as_function(log_ratio, "log_ratio")
    times, points, has_nan = _arrivals(
        key, as_proposal(proposal), ratio, check_count(num_points, "num_points")
    )
    if not is_traced(has_nan) and has_nan:
        raise SamplingError(f"log_ratio failed at a point of the process. {Status.NAN_DENSITY.message}")
    return times, points


@functools.partial(jax.jit, static_argnames="count")
def _arrivals(key: Array, proposal: Proposal, log_ratio: Any, count: int) -> tuple[Array, PyTree, Array]:
    indices = jnp.arange(count)
    points = jax.vmap(lambda index: proposal.sample(point_key(key, index)))(indices)
    dtype = float_dtype(points)
    times = jnp.cumsum(jax.vmap(lambda index: random.exponential(gap_key(key, index), (), dtype))(indices))
    if log_ratio is not None:
        times = jnp.exp(jnp.log(times) - jax.vmap(lambda x: evaluate(log_ratio, x, "log_ratio"))(points))
    return times, points, jnp.isnan(times).any()
