"""The forms of A* that need no queue. A search says where and when the next arrival comes.

Times, masses and bounds are logarithms throughout.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import random
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, float_dtype, ravel
from jaxsamp.exact.base import ExactKernel
from jaxsamp.proposals.truncation import Sides, Truncation


class Frontier(NamedTuple):
    """The next arrival's time T and a bound M on its ratio. No arrival to come maps to before T / M.

    `region` says where it falls. `spare` is storage whose old contents do no harm to a new search.
    """

    log_time: Array
    log_bound: Array
    region: PyTree
    status: Array
    spare: PyTree = None


class Arrival(NamedTuple):
    """The arrival that was just evaluated, the rounding in its log ratio, and the best mapped time so far."""

    position: PyTree
    log_ratio: Array
    slack: Array
    log_tau: Array


def later(log_time: Any, key: Array, log_mass: Array) -> Array:
    """The next arrival after `log_time` in each region of the given mass: T + Exp(1) / P."""
    return jnp.logaddexp(
        log_time, jnp.log(random.exponential(key, log_mass.shape, log_mass.dtype)) - log_mass
    )


def _bound_status(log_bound: Array) -> Array:
    return flag(~(log_bound < np.inf), Status.NO_FINITE_BOUND)


class Search:
    """One form of A*. It is made while tracing, and holds what all draws of a kernel share."""

    def __init__(self, kernel: ExactKernel, bound: Any) -> None:
        self.kernel, self.bound, self.dtype = kernel, bound, kernel.blank().log_ratio.dtype

    def start(self, key: Array) -> Frontier:
        raise NotImplementedError

    def locate(self, key: Array, frontier: Frontier) -> PyTree:
        """The position of the next arrival."""
        raise NotImplementedError

    def advance(self, key: Array, frontier: Frontier, arrival: Arrival) -> Frontier:
        raise NotImplementedError


class GlobalSearch(Search):
    """Every arrival of the process, in order. The region is the time, which sums best outside logs."""

    def _after(self, key: Array, time: Any) -> Frontier:
        time += random.exponential(key, (), float_dtype(self.kernel.blank().position)).astype(self.dtype)
        log_bound = jnp.asarray(self.bound.log_bound, self.dtype)
        return Frontier(jnp.log(time), log_bound, time, _bound_status(log_bound))

    def start(self, key: Array) -> Frontier:
        return self._after(key, 0)

    def locate(self, key: Array, frontier: Frontier) -> PyTree:
        return self.kernel.proposal.sample(key)

    def advance(self, key: Array, frontier: Frontier, arrival: Arrival) -> Frontier:
        return self._after(key, frontier.region)


class RestrictedSearch(Search):
    """A search whose next arrival falls in a box. The region is a tuple that starts with its `Sides`."""

    def __init__(self, kernel: ExactKernel, bound: Any) -> None:
        super().__init__(kernel, bound)
        self.space = Truncation(kernel.proposal)

    def _log_mass(self, sides: Sides) -> Array:
        return sides.log_mass.astype(self.dtype)

    def _whole(self, key: Array, log_bound: Any, *extras: Any) -> Frontier:
        sides, log_bound = (
            self.space.restrict(self.space.low, self.space.high),
            jnp.asarray(log_bound, self.dtype),
        )
        log_time = later(-np.inf, key, self._log_mass(sides))
        return Frontier(log_time, log_bound, (sides, *extras), _bound_status(log_bound))

    def locate(self, key: Array, frontier: Frontier) -> PyTree:
        uniforms = random.uniform(key, (self.space.dimension,), self.space.dtype)
        return self.space.position(self.space.draw(frontier.region[0], uniforms))


class UnimodalSearch(RestrictedSearch):
    """Beyond an arrival, away from the mode, all is later and lower: only the mode's side can win."""

    def __init__(self, kernel: ExactKernel, bound: Any) -> None:
        super().__init__(kernel, bound)
        self.mode = jnp.clip(ravel(bound.mode, self.space.dtype), self.space.low, self.space.high)
        self.log_peak = kernel.log_ratio(self.space.position(self.mode))

    def start(self, key: Array) -> Frontier:
        return self._whole(key, self.log_peak, jnp.full(2, -np.inf, self.dtype))

    def advance(self, key: Array, frontier: Frontier, arrival: Arrival) -> Frontier:
        (sides, log_ratios_at_ends), x = frontier.region, ravel(arrival.position, self.space.dtype)
        moves = jnp.concatenate([x <= self.mode, x > self.mode])
        sides = self.space.restrict(jnp.where(moves[0], x, sides.low), jnp.where(moves[1], x, sides.high))
        log_end = jnp.where(moves[0], *log_ratios_at_ends)
        has_dip = (arrival.log_ratio + arrival.slack < log_end) | (
            (arrival.log_ratio == -np.inf) & (log_end > -np.inf)
        )
        return Frontier(
            later(frontier.log_time, key, self._log_mass(sides)),
            frontier.log_bound,
            (sides, jnp.where(moves, arrival.log_ratio, log_ratios_at_ends)),
            flag(has_dip, Status.BOUND_VIOLATED),
        )


class SuperlevelSearch(RestrictedSearch):
    """After time T, only a point with r ≥ T / τ can win, so the process is restricted to a box round those."""

    def start(self, key: Array) -> Frontier:
        return self._whole(key, self.bound.log_bound)

    def _region(self, log_level: Array) -> tuple[Array, Array]:
        ends = self.bound.region(log_level)
        try:
            low, high = (
                jax.tree.map(
                    lambda like, end: jnp.broadcast_to(jnp.asarray(end), like.shape), self.space.like, end
                )
                for end in ends
            )
        except (TypeError, ValueError):
            shapes = jax.tree.map(np.shape, self.space.like)
            raise ValueError(
                f"region must return (low, high), each shaped like a draw of the proposal, {shapes}, "
                f"but returned {jax.tree.map(np.shape, ends)}."
            ) from None
        return ravel(low, self.space.dtype), ravel(high, self.space.dtype)

    def advance(self, key: Array, frontier: Frontier, arrival: Arrival) -> Frontier:
        (sides,), x = frontier.region, ravel(arrival.position, self.space.dtype)
        # The level only rises, so the last box still serves wherever the region gives NaN.
        log_level = frontier.log_time - arrival.log_tau
        low, high = self._region(log_level)
        is_known = log_level > -np.inf
        low, high = (
            jnp.where(is_known & (low > sides.low), low, sides.low),
            jnp.where(is_known & (high < sides.high), high, sides.high),
        )
        sides = self.space.restrict(low, high)

        own_low, own_high = self._region(arrival.log_ratio - arrival.slack)
        margin = 8 * jnp.finfo(x.dtype).eps * jnp.abs(x)
        is_outside = (arrival.log_ratio > -np.inf) & ((x + margin < own_low) | (x - margin > own_high)).any()
        log_time = later(frontier.log_time, key, self._log_mass(sides))
        return Frontier(log_time, frontier.log_bound, (sides,), flag(is_outside, Status.BOUND_VIOLATED))
