"""The loop of A*, which every form shares: find the arrival with the least mapped time T / r(X)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, select
from jaxsamp.exact.kernel import Evaluation
from jaxsamp.exact.process import ArrivalNoise
from jaxsamp.exact.searches import Arrival, Frontier, Search
from jaxsamp.exact.target import judge


class SearchState(NamedTuple):
    """One draw in progress. `leader` has the least mapped time τ so far, or is the point that failed."""

    frontier: Frontier
    leader: Evaluation
    log_tau: Array
    winner: Array
    num_evaluations: Array
    status: Array
    is_running: Array


def run(search: Search, key: Array) -> SearchState:
    """One search from start to end."""

    def turn(carry: tuple[SearchState, ArrivalNoise]) -> tuple[SearchState, ArrivalNoise]:
        (state, noise), halves = carry, search.split(carry[0].frontier)
        seen = evaluate(search, search.locate(noise, state.frontier), state.frontier, halves)
        state = advance(search, noise, state, halves, *seen)
        return state, search.arrival_noise(key, state.num_evaluations)

    first = search.arrival_noise(key, jnp.int32(0))
    return lax.while_loop(lambda carry: carry[0].is_running, turn, (start(search, first), first))[0]


def start(search: Search, noise: ArrivalNoise) -> SearchState:
    frontier, zero = search.start(noise.first_wait), jnp.int32(0)
    never = jnp.asarray(np.inf, search.dtype)
    return SearchState(frontier, search.kernel.blank(), never, zero, zero, frontier.status, jnp.bool_(True))


def evaluate(
    search: Search, position: PyTree, frontier: Frontier, halves: PyTree
) -> tuple[Evaluation, Array]:
    """Weigh the next arrival. Also gives the rounding in its log ratio."""
    log_ratio, slack = (value.astype(search.dtype) for value in search.kernel.weigh(position))
    return Evaluation(position, log_ratio, search.claim(position, frontier, halves)), slack


def advance(
    search: Search, noise: ArrivalNoise, state: SearchState, halves: PyTree, seen: Evaluation, slack: Array
) -> SearchState:
    """Update τ with an arrival, find the next one, and stop if neither it nor any later one can win."""
    frontier, count, log_ratio = state.frontier, state.num_evaluations, seen.log_ratio
    wins = frontier.log_time - log_ratio < state.log_tau
    log_tau = jnp.where(wins, frontier.log_time - log_ratio, state.log_tau)

    ahead = search.advance(noise.waits, frontier, halves, Arrival(seen.position, log_ratio, slack, log_tau))
    is_over = ~(ahead.log_time - ahead.log_bound < log_tau)

    fault = jnp.maximum(judge(log_ratio, seen.log_bound, slack), ahead.status)
    fault = jnp.maximum(fault, flag(jnp.isnan(ahead.log_time), Status.INVALID_PARAMETER))
    status = jnp.maximum(fault, flag(is_over & (log_tau == np.inf), Status.NO_WEIGHT))
    is_spent = ~is_over & (count + 1 >= search.kernel.max_evaluations)
    status = jnp.maximum(status, flag(is_spent, Status.BUDGET_EXHAUSTED))
    status = jnp.maximum(status, flag(is_spent & (ahead.log_bound == np.inf), Status.NO_FINITE_BOUND))
    status = jnp.maximum(status, state.status)
    leader = select(wins | (fault != 0), seen, state.leader)
    winner = jnp.where(wins, count, state.winner)
    return SearchState(ahead, leader, log_tau, winner, count + 1, status, ~is_over & (status == 0))
