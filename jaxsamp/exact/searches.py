"""The forms of A* that need no queue. A search says where and when the next arrival comes.

Times, masses and bounds are logarithms throughout.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, ravel
from jaxsamp.exact.kernel import ExactKernel
from jaxsamp.exact.partition import both_quantiles
from jaxsamp.exact.process import ArrivalNoise, arrival_noise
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


def later(log_time: Any, wait: Array, log_mass: Array) -> Array:
    """The next arrival after `log_time` in each region of the given mass: T + Exp(1) / P."""
    return jnp.logaddexp(log_time, jnp.log(wait) - log_mass)


def _bound_status(log_bound: Array) -> Array:
    return flag(~(log_bound < np.inf), Status.NO_FINITE_BOUND)


class Search:
    """One form of A*. It is made while tracing, and holds what all draws of a kernel share."""

    num_uniforms = 0

    def __init__(self, kernel: ExactKernel, bound: Any) -> None:
        self.kernel, self.bound, self.dtype = kernel, bound, kernel.blank().log_ratio.dtype

    def arrival_noise(self, key: Array, index: Array) -> ArrivalNoise:
        return arrival_noise(key, index, self.dtype, self.num_uniforms)

    def start(self, wait: Array) -> Frontier:
        raise NotImplementedError

    def split(self, frontier: Frontier) -> PyTree:
        """The halves of the next arrival's region, in a search that branches."""
        return None

    def cache(self, num_draws: int) -> Array | None:
        """An empty table of splits, for so many searches to share."""
        return None

    def split_many(self, cache: Any, frontiers: Frontier, is_needed: Array) -> tuple[Any, PyTree]:
        """The `cache` brought up to date, and `split` of each frontier."""
        return cache, None

    def locate(self, noise: ArrivalNoise, frontier: Frontier) -> PyTree:
        """The position of the next arrival."""
        raise NotImplementedError

    def claim(self, position: PyTree, frontier: Frontier, halves: PyTree) -> Array:
        """The least bound that has been claimed for the log ratio at the next arrival."""
        return frontier.log_bound

    def advance(self, waits: Array, frontier: Frontier, halves: PyTree, arrival: Arrival) -> Frontier:
        raise NotImplementedError


class GlobalSearch(Search):
    """Every arrival of the process, in order. The region is the time, which sums best outside logs."""

    def start(self, wait: Array) -> Frontier:
        log_bound = jnp.asarray(self.bound.log_bound, self.dtype)
        return Frontier(jnp.log(wait), log_bound, wait, _bound_status(log_bound))

    def locate(self, noise: ArrivalNoise, frontier: Frontier) -> PyTree:
        return self.kernel.proposal.sample(noise.key)

    def advance(self, waits: Array, frontier: Frontier, halves: None, arrival: Arrival) -> Frontier:
        return self.start(frontier.region + waits[0])


class RestrictedSearch(Search):
    """A search whose next arrival falls in a box. The region is a tuple that starts with its `Sides`."""

    def __init__(self, kernel: ExactKernel, bound: Any) -> None:
        super().__init__(kernel, bound)
        self.space = Truncation(kernel.base)
        self.num_uniforms = self.space.dimension

    def _log_mass(self, sides: Sides) -> Array:
        return sides.log_mass.astype(self.dtype)

    def _whole(self, wait: Array, log_bound: Any, *extras: Any) -> Frontier:
        log_bound = jnp.asarray(log_bound, self.dtype)
        return Frontier(jnp.log(wait), log_bound, (self.space.whole, *extras), _bound_status(log_bound))

    def locate(self, noise: ArrivalNoise, frontier: Frontier) -> PyTree:
        uniforms = jnp.minimum(
            noise.uniforms.astype(self.space.dtype), 1 - jnp.finfo(self.space.dtype).epsneg
        )
        return self.space.position(self.space.draw(frontier.region[0], uniforms))


class UnimodalSearch(RestrictedSearch):
    """Beyond an arrival, away from the mode, all is later and lower: only the mode's side can win."""

    def __init__(self, kernel: ExactKernel, bound: Any) -> None:
        super().__init__(kernel, bound)
        self.mode = jnp.clip(ravel(bound.mode, self.space.dtype), self.space.low, self.space.high)
        self.log_peak = kernel.log_ratio(self.space.position(self.mode))

    def start(self, wait: Array) -> Frontier:
        return self._whole(wait, self.log_peak, jnp.full(2, -np.inf, self.dtype))

    def advance(self, waits: Array, frontier: Frontier, halves: None, arrival: Arrival) -> Frontier:
        (sides, log_ratios_at_ends), x = frontier.region, ravel(arrival.position, self.space.dtype)
        moves = jnp.concatenate([x <= self.mode, x > self.mode])
        sides = self.space.restrict(jnp.where(moves[0], x, sides.low), jnp.where(moves[1], x, sides.high))
        log_end = jnp.where(moves[0], log_ratios_at_ends[0], log_ratios_at_ends[1])
        has_dip = (arrival.log_ratio + arrival.slack < log_end) | (
            (arrival.log_ratio == -np.inf) & (log_end > -np.inf)
        )
        return Frontier(
            later(frontier.log_time, waits[0], self._log_mass(sides)),
            frontier.log_bound,
            (sides, jnp.where(moves, arrival.log_ratio, log_ratios_at_ends)),
            flag(has_dip, Status.BOUND_VIOLATED),
        )


class SuperlevelSearch(RestrictedSearch):
    """After time T, only a point with r ≥ T / τ can win, so the process is kept to a box round those."""

    def __init__(self, kernel: ExactKernel, bound: Any) -> None:
        super().__init__(kernel, bound)
        self.spread = jnp.abs(both_quantiles(self.space, np.log([0.25]))).max((0, 1))

    def start(self, wait: Array) -> Frontier:
        return self._whole(wait, self.bound.log_bound)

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

    def advance(self, waits: Array, frontier: Frontier, halves: None, arrival: Arrival) -> Frontier:
        (sides,), x = frontier.region, ravel(arrival.position, self.space.dtype)
        # XLA may round x afresh for each use, by an amount that follows the size of the terms that made it.
        terms = jnp.where(jnp.isnan(sides.slope), self.spread, sides.high - sides.low)
        margin = 8 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + terms)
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
        is_outside = (arrival.log_ratio > -np.inf) & ((x + margin < own_low) | (x - margin > own_high)).any()
        log_time = later(frontier.log_time, waits[0], self._log_mass(sides))
        return Frontier(log_time, frontier.log_bound, (sides,), flag(is_outside, Status.BOUND_VIOLATED))
