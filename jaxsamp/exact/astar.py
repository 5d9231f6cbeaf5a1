"""A* sampling as a kernel: one search for a step, and refilled lanes of searches for draws in bulk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp import bounds
from jaxsamp.core import tracing
from jaxsamp.core.bulk import Batch, Failure, Work
from jaxsamp.core.checks import check_count
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.kernel import State
from jaxsamp.core.status import Status
from jaxsamp.core.tree import LogDensity, select, size
from jaxsamp.exact import search_loop
from jaxsamp.exact.arrays import MAX_NUMBERS, batch_size, once, power_of_two, put, special_functions, subkey
from jaxsamp.exact.backend import Backend
from jaxsamp.exact.branch_and_bound import BoxSearch
from jaxsamp.exact.kernel import ExactKernel, describe, worst
from jaxsamp.exact.orientation import can_turn, choose_axes, must_whiten
from jaxsamp.exact.process import ArrivalNoise
from jaxsamp.exact.searches import GlobalSearch, Search, SuperlevelSearch, UnimodalSearch
from jaxsamp.exact.vectorize import vmap_last

_QUEUELESS = {
    bounds.Global: GlobalSearch,
    bounds.Unimodal: UnimodalSearch,
    bounds.Superlevel: SuperlevelSearch,
}


class AStarInfo(NamedTuple):
    """What a search did. The winner was evaluation number `index`, from 0. Its mapped time τ is Exp(Z)."""

    status: Array
    num_evaluations: Array
    index: Array  # type: ignore[assignment]
    log_arrival_time: Array


class Searches(NamedTuple):
    """Searches side by side. A lane's ticket is the place of its draw in the chunk.

    The random inputs are made a round ahead, or XLA would make them again for each of their uses.
    """

    states: search_loop.SearchState
    tickets: Array
    noises: ArrivalNoise
    num_started: Array
    cache: Array | None


class AStar(ExactKernel):
    """The kernel that `astar` makes."""

    _static = (*ExactKernel._static, "queue_size")

    def __init__(
        self, logdensity: LogDensity, proposal: Any, bound: Any, max_evaluations: int, queue_size: int | None
    ) -> None:
        super().__init__(logdensity, proposal, max_evaluations)
        if isinstance(bound, bounds.Concave):
            raise TypeError("bounds.Concave builds an envelope: use js.rejection(target, bound=bound).")
        if type(bound) not in (*_QUEUELESS, bounds.Box, bounds.Interval):
            raise TypeError(
                "bound must be one of js.bounds.Interval(), Global(log_bound), Box(upper), Unimodal(mode) "
                f"or Superlevel(region, log_bound), but got {bound!r}."
            )
        self.bound = bound
        if not isinstance(bound, bounds.Global):
            self._require_boxes(f"bounds.{type(bound).__name__}", "give bound=js.bounds.Global(log_bound)")
        if isinstance(bound, bounds.Unimodal) and (self._size, size(bound.mode)) != (1, 1):
            raise ValueError(
                f"bound=Unimodal(mode) is for one dimension, but a draw has {self._size} numbers and "
                f"mode has {size(bound.mode)}. Use bounds.Interval, Box or Superlevel."
            )
        default = min(max(32 * 3 ** min(self._size, 6), 128), 8192)
        self.queue_size = default if queue_size is None else check_count(queue_size, "queue_size")

    @property
    def _derives(self) -> bool:
        return isinstance(self.bound, bounds.Interval) and (can_turn(self) or must_whiten(self))

    def _derive(self, backend: Backend) -> dict[str, Any]:
        return {"axes": choose_axes(self, backend)}

    def _search(self) -> Search:
        if type(self.bound) in _QUEUELESS:
            return _QUEUELESS[type(self.bound)](self, self.bound)
        return BoxSearch(self, self.bound, self.queue_size)

    @tracing.jit
    def _draw(self, key: Array, state: State) -> tuple[State, AStarInfo]:
        end = search_loop.run(self._search(), key)
        info = AStarInfo(end.status, end.num_evaluations, end.winner, end.log_tau)
        return self._moved(state, end.leader.position, end.status), info

    def sizes(self, num_draws: int) -> tuple[int, int]:
        return 1, min(
            2**17 if jax.default_backend() == "cpu" else 2**20, power_of_two(MAX_NUMBERS // self._size)
        )

    def begin(self, capacity: int, grain: int) -> Work:
        search, blank = self._search(), self.blank()
        noise = search.arrival_noise(jax.random.key(0), jnp.int32(0))
        one = jax.eval_shape(lambda: (search_loop.start(search, noise), noise))
        wanted = min(max(capacity // 8, 16), capacity, 512 if jax.default_backend() == "cpu" else 2**14)
        count = batch_size(min(wanted, max(2 * MAX_NUMBERS // size(one), 1)), self.log_ratio, blank.position)
        states, noises = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)
        searches = Searches(
            states, jnp.full(count, capacity, np.int32), noises, jnp.int32(0), search.cache(capacity)
        )
        return self.blank_work(capacity, searches, evidence=blank.log_ratio)

    def worker(self, key: Array, first: Array, count: Array, grain: int) -> Callable[[Work], Work]:
        search = self._search()

        def roll(ticket: Array, index: Array) -> ArrivalNoise:
            return search.arrival_noise(subkey(key, first + ticket.astype(np.uint32)), index)

        def restart(noise: ArrivalNoise, old: search_loop.SearchState) -> search_loop.SearchState:
            bare = lambda whole: whole._replace(frontier=whole.frontier._replace(spare=None))
            now = select(old.is_running, bare(old), bare(search_loop.start(search, noise)))
            return now._replace(frontier=now.frontier._replace(spare=old.frontier.spare))

        def run_round(work: Work) -> Work:
            states, tickets, noises, num_started, cache = work.scratch
            is_wanted = tickets < count
            states = jax.vmap(restart)(noises, states)
            cache, halves = search.split_many(cache, states.frontier, is_wanted)
            stage, weigh = (
                functools.partial(once, num_started >= 0),
                functools.partial(search_loop.evaluate, search),
            )
            positions = stage(lambda: vmap_last(search.locate)(noises, states.frontier))
            seen = stage(lambda: vmap_last(weigh)(positions, states.frontier, halves))
            states = jax.vmap(functools.partial(search_loop.advance, search))(noises, states, halves, *seen)

            # Every search that starts is finished. Keeping the first to finish would favour short ones.
            has_ended, is_busy = is_wanted & ~states.is_running, is_wanted & states.is_running
            leaders = states.leader._replace(position=self.positions(states.leader.position))
            results = Batch(leaders.position, states.status == 0, states.log_tau)
            batch = put(work.batch, jnp.where(has_ended, tickets, len(work.batch.is_valid)), results)
            failure = worst(work.failure, jnp.where(has_ended, states.status, 0), leaders)

            totals = num_started + jnp.cumsum(~is_busy, dtype=np.int32)
            tickets = jnp.where(is_busy, tickets, totals - 1)
            noises = vmap_last(roll)(tickets, jnp.where(is_busy, states.num_evaluations, 0))
            searches = Searches(
                states._replace(is_running=is_busy), tickets, noises, jnp.minimum(totals[-1], count), cache
            )
            cost = work.cost.plus(is_wanted.sum(dtype=np.int32))
            return Work(batch, work.num_done + has_ended.sum(dtype=np.int32), cost, failure, searches)

        return run_round

    def log_normalizer(self, batch: Batch, num_evaluations: Any) -> Estimate:
        # The sum of n times is Gamma(n, rate Z), whose logarithm has mean ψ(n) − log Z and variance ζ(2, n).
        (xp, special), log_taus = special_functions(batch.is_valid), batch.evidence
        count, top = float(len(log_taus)), log_taus.max()
        value = special.digamma(count) - xp.log(xp.exp(log_taus - top).sum()) - top
        return Estimate(*(xp.asarray(x, log_taus.dtype) for x in (value, xp.sqrt(special.zeta(2.0, count)))))

    def explain(self, failure: Failure) -> str:
        text, seen = super().explain(failure), failure.details
        if failure.status == Status.BOUND_VIOLATED and not seen.log_ratio > seen.log_bound:
            claim = (
                "lower than at a point further from the mode, so the ratio is not unimodal about that mode"
                if isinstance(self.bound, bounds.Unimodal)
                else "above the level of a region that leaves this point out. Widen the region"
            )
            return f"The bound was violated. {describe(seen)}, which is {claim}."
        if failure.status == Status.BOUND_VIOLATED and isinstance(self.bound, bounds.Unimodal):
            return f"{text} The bound is the ratio at mode, so that is not the mode of target over proposal."
        if failure.status == Status.BOUND_VIOLATED and isinstance(self.bound, bounds.Box):
            return f"{text} upper(low, high) must hold on every box, also where low or high is infinite."
        if failure.status == Status.BUDGET_EXHAUSTED and type(self.bound) not in _QUEUELESS:
            return f"{text} A full queue slows the search: try more than queue_size={self.queue_size}."
        return text


@tracing.entry_point
def astar(
    logdensity: LogDensity,
    proposal: Any = None,
    *,
    bound: Any = bounds.Interval(),
    max_evaluations: int = 100_000,
    queue_size: int | None = None,
) -> AStar:
    """A* sampling: a kernel whose every step is an exact, independent draw.

    Arrivals (T, X) of a Poisson process with X ~ `proposal` are mapped to the times T / r(X), where
    log r = logdensity − proposal.log_prob. The first in mapped time is a draw from the target. Bounds on r
    rule out most arrivals unseen, so the cost can be far below that of rejection.

    Args:
        logdensity: the target, up to a constant. It is restricted to the proposal's support.
        proposal: by default the base of a target made by `tilt`.
        bound: one of `jaxsamp.bounds`. All but `Global` need a proposal with independent coordinates,
            and `Interval` also takes a `MultivariateNormal`.
        max_evaluations: the budget of one draw. A step that fails keeps its state, and says so in its status.
        queue_size: how many boxes `Interval` and `Box` keep. A full queue costs time, and never exactness.

    The info has `status`, `num_evaluations`, the winner's `index` and its `log_arrival_time`.

    >>> posterior = js.tilt(js.proposals.Normal(0.0, 1.0), lambda x: -50 * (x - 2.0) ** 2)
    >>> kernel = js.astar(posterior)
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(0.0))
    >>> bool(abs(state.position - 2) < 0.5), js.Status(int(info.status)).name
    (True, 'OK')

    Reference: Maddison, Tarlow and Minka (2014), "A* Sampling".
    """
    return AStar(logdensity, proposal, bound, max_evaluations, queue_size)._up_to_date()
