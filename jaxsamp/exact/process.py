"""The Poisson process that underlies exact sampling."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import random, tracing
from jaxsamp.core.checks import check_count, check_key, evaluate
from jaxsamp.core.status import SamplingError, Status
from jaxsamp.core.tree import LogDensity, PyTree, as_function, float_dtype, is_traced
from jaxsamp.proposals.base import Proposal, as_proposal, draw_like

_STREAM = np.uint32(2**30)  # past the counters of `jax.random.split`


class ArrivalNoise(NamedTuple):
    """The random inputs of one arrival: what places it, and the Exp(1) waits for those that follow it."""

    seed: Array
    uniforms: Array
    waits: Array
    first_wait: Array  # before arrival 0, and unused after that

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(self.seed, impl="threefry2x32")


def arrival_noise(key: Array, index: Array, dtype: Any, dimension: int = 0) -> ArrivalNoise:
    """The random inputs of arrival number `index`, from one run of the generator."""
    counter = _STREAM + index.astype(np.uint32), lax.iota(np.uint32, 4 + dimension)
    high, low = random.threefry(random.key_words(key), counter)
    uniforms = random.to_uniform((high, low), dtype)
    waits = -jnp.log(uniforms[1:4])
    return ArrivalNoise(jnp.stack([high[0], low[0]]), uniforms[4:], waits[1:], waits[0])


@tracing.entry_point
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


@functools.partial(tracing.jit, static_argnames="count")
def _arrivals(key: Array, proposal: Proposal, log_ratio: Any, count: int) -> tuple[Array, PyTree, Array]:
    dtype = float_dtype(draw_like(proposal))
    noises = jax.vmap(lambda index: arrival_noise(key, index, dtype))(jnp.arange(count))
    points = jax.vmap(proposal.sample)(noises.key)
    times = jnp.cumsum(jnp.concatenate([noises.first_wait[:1], noises.waits[:-1, 0]]))
    if log_ratio is not None:
        times = jnp.exp(jnp.log(times) - jax.vmap(lambda x: evaluate(log_ratio, x, "log_ratio"))(points))
    return times, points, jnp.isnan(times).any()
