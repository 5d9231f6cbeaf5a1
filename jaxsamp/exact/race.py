"""The loop of A*, which every form shares: find the arrival with the least mapped time T / r(X)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import select
from jaxsamp.exact.base import Evaluation
from jaxsamp.exact.process import gap_key, point_key
from jaxsamp.exact.searches import Arrival, Frontier, Search
from jaxsamp.exact.target import judge


class Race(NamedTuple):
    """One draw in progress. `leader` has the least mapped time τ so far, or is the point that failed."""

    frontier: Frontier
    leader: Evaluation
    log_tau: Array
    index: Array
    num_evaluations: Array
    status: Array
    is_running: Array


def start(search: Search, key: Array) -> Race:
    frontier, zero = search.start(gap_key(key, 0)), jnp.int32(0)
    never = jnp.asarray(np.inf, search.dtype)
    return Race(frontier, search.kernel.blank(), never, zero, zero, frontier.status, jnp.bool_(True))


def advance(search: Search, key: Array, race: Race) -> Race:
    """Evaluate the next arrival, update τ, and stop if no later arrival can beat it."""
    frontier, count = race.frontier, race.num_evaluations
    position = search.locate(point_key(key, count), frontier)
    log_ratio, slack = (value.astype(search.dtype) for value in search.kernel.weigh(position))
    wins = frontier.log_time - log_ratio < race.log_tau
    log_tau = jnp.where(wins, frontier.log_time - log_ratio, race.log_tau)

    ahead = search.advance(gap_key(key, count + 1), frontier, Arrival(position, log_ratio, slack, log_tau))
    is_over = ~(ahead.log_time - ahead.log_bound < log_tau)

    fault = jnp.maximum(judge(log_ratio, frontier.log_bound, slack), ahead.status)
    seen = Evaluation(position, log_ratio, frontier.log_bound)
    status = jnp.maximum(fault, flag(is_over & (log_tau == np.inf), Status.NO_WEIGHT))
    is_spent = ~is_over & (count + 1 >= search.kernel.max_evaluations)
    status = jnp.maximum(status, flag(is_spent, Status.BUDGET_EXHAUSTED))
    status = jnp.maximum(status, flag(is_spent & (ahead.log_bound == np.inf), Status.NO_FINITE_BOUND))
    status = jnp.maximum(status, race.status)
    leader = select(wins | (fault != 0), seen, race.leader)
    index = jnp.where(wins, count, race.index)
    return Race(ahead, leader, log_tau, index, count + 1, status, ~is_over & (status == 0))
