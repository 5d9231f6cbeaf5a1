"""Rejection sampling as a kernel: a loop for one step, and compacted blocks for draws in bulk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp import bounds
from jaxsamp.core import random, tracing
from jaxsamp.core.bulk import Batch, Failure, Work
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.kernel import State
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, PyTree, float_dtype
from jaxsamp.exact.arrays import (
    MAX_NUMBERS,
    batch_size,
    once,
    power_of_two,
    put,
    special_functions,
    subkey,
    take,
)
from jaxsamp.exact.backend import Backend
from jaxsamp.exact.compaction import pack
from jaxsamp.exact.concave import concave_envelope, explain_concave
from jaxsamp.exact.envelope import PRACTICAL_DIMENSION, Envelope, PiecewiseEnvelope, Stage, build_envelope
from jaxsamp.exact.kernel import ExactKernel
from jaxsamp.exact.orientation import choose_axes
from jaxsamp.exact.target import judge
from jaxsamp.exact.vectorize import vmap_last

_ACCEPTED = 1  # an outcome above this is the status of a fault
_USES = np.arange(3, dtype=np.uint32)  # of random numbers: to accept, to place, and to choose a box


class RejectionInfo(NamedTuple):
    """What a step did: a `Status` code, and how many candidates it took."""

    status: Array
    num_evaluations: Array


class Candidates(NamedTuple):
    """How many blocks the grain in hand has used, and the candidates rejected since its last draw."""

    num_blocks: Array
    num_rejected: Array


def _uniforms(key: Array, shape: tuple[int, ...], dtype: Any, stage: Stage) -> Callable[[], Array]:
    """A function that gives uniforms. A float32 block takes two from each run of the generator."""
    if dtype != np.float32 or shape in ((), (1,)):
        return lambda: random.uniform(key, shape, dtype)
    make = lambda: (random.to_uniform((word, word), dtype) for word in random.words(key, shape[0] // 2))
    pairs = stage(lambda: lax.complex(*make()))  # as two arrays, each would run the generator
    return lambda: jnp.where(np.array([[True], [False]]), pairs.real[None], pairs.imag[None]).ravel()


class Rejection(ExactKernel):
    """The kernel that `rejection` makes."""

    _derived = ("axes", "envelope")
    envelope: Envelope = None  # type: ignore[assignment]

    def __init__(self, logdensity: LogDensity, proposal: Any, bound: Any, max_evaluations: int) -> None:
        super().__init__(logdensity, proposal, max_evaluations)
        if type(bound) not in (bounds.Interval, bounds.Concave, bounds.Global, bounds.Box):
            raise TypeError(
                "bound must be one of js.bounds.Interval(), Concave(), Global(log_bound) or Box(upper), but got "
                f"{bound!r}. Unimodal and Superlevel are for js.astar."
            )
        if isinstance(bound, bounds.Global):
            self.envelope = Envelope(bound.log_bound)
        else:
            self.bound = bound
        if isinstance(bound, bounds.Interval | bounds.Box):
            self._require_boxes("an envelope of boxes", "give log_bound")

    @property
    def _derives(self) -> bool:
        return self.bound is not None

    def _derive(self, backend: Backend) -> dict[str, Any]:
        if isinstance(self.bound, bounds.Concave):
            return dict(zip(self._derived, concave_envelope(self, backend), strict=True))
        axes = choose_axes(self, backend) if isinstance(self.bound, bounds.Interval) else None
        return {"axes": axes, "envelope": build_envelope(self._replace(axes=axes), np.float32(1))}

    @tracing.entry_point
    def prepared(self, num_draws: int) -> Self:
        kernel = self._up_to_date()
        envelope = kernel.envelope.sized(kernel, num_draws)
        return kernel if envelope is kernel.envelope else kernel._replace(envelope=envelope)

    def _test(self, point: PyTree, log_bound: Array, uniform: Array) -> Array:
        """A candidate's status if that is not OK, or else _ACCEPTED with probability r(x) / M, or else 0."""
        log_ratio, slack = self.weigh(point)
        status = judge(log_ratio, log_bound, slack + self.envelope.slack(point))
        return jnp.maximum(status, _ACCEPTED * (uniform < jnp.exp(log_ratio - log_bound))).astype(np.int8)

    def _try(self, keys: Array, shape: tuple[int, ...], stage: Stage) -> tuple[PyTree, Array, Array]:
        """A candidate or a block of them, from three keys: the point, its log bound, and its `_test`."""
        dtype, test = self.blank().log_ratio.dtype, vmap_last(self._test) if shape else self._test
        point, log_bound = self.envelope.propose(keys[1:], self, shape, stage)
        spread = lambda: jnp.broadcast_to(jnp.asarray(log_bound, dtype), shape)
        uniforms = _uniforms(keys[0], shape, dtype, stage)
        return point, log_bound, stage(lambda: test(point, spread(), uniforms()))

    @tracing.jit
    def _draw(self, key: Array, state: State) -> tuple[State, RejectionInfo]:
        def attempt(carry: tuple[PyTree, Array, RejectionInfo]) -> tuple[PyTree, Array, RejectionInfo]:
            count = carry[2].num_evaluations + 1
            point, _, outcome = self._try(subkey(key, count, _USES), (), lambda function: function())
            is_spent = (outcome == 0) & (count >= self.max_evaluations)
            status = jnp.where(outcome > _ACCEPTED, outcome, flag(is_spent, Status.BUDGET_EXHAUSTED))
            return point, outcome == _ACCEPTED, RejectionInfo(status.astype(np.int32), count)

        start = (
            self.blank().position,
            jnp.bool_(False),
            RejectionInfo(self.envelope.failure(self).status, jnp.int32(0)),
        )
        point, _, info = lax.while_loop(lambda carry: ~carry[1] & (carry[2].status == 0), attempt, start)
        return self._moved(state, point, info.status), info

    def sizes(self, num_draws: int) -> tuple[int, int]:
        # Each grain of draws has its own stream of candidates, so that devices can share the work.
        most = min(
            2**19 if jax.default_backend() == "cpu" else 2**23, power_of_two(MAX_NUMBERS // self._size)
        )
        return min(max(power_of_two(num_draws // 4), 256), max(most // 4, 1)), most

    def _block_size(self, grain: int) -> int:
        wanted = max(grain // 4, 1024) if jax.default_backend() == "cpu" else max(grain, 2**16)
        wanted = min(wanted, power_of_two(MAX_NUMBERS // self._size))
        return batch_size(wanted, self.log_ratio, self.blank().position)

    def begin(self, capacity: int, grain: int) -> Work:
        stream = Candidates(jnp.uint32(0), jnp.int32(0))
        failure = self.envelope.failure(self)
        work = self.blank_work(capacity + self._block_size(grain) + 1, stream, failure)
        # Without an envelope, every draw would only use up its budget.
        is_valid = work.batch.is_valid & (failure.status == 0)
        num_done = jnp.where(failure.status == 0, work.num_done, capacity)
        return work._replace(batch=work.batch._replace(is_valid=is_valid), num_done=num_done)

    def worker(self, key: Array, first: Array, count: Array, grain: int) -> Callable[[Work], Work]:
        block, dtype = self._block_size(grain), self.blank().log_ratio.dtype

        def run_block(work: Work) -> Work:
            begun, num_blocks = work.num_done - work.num_done % grain, work.scratch.num_blocks
            keys = subkey(key, first + begun.astype(np.uint32), len(_USES) * num_blocks + _USES)
            points, log_bound, outcomes = self._try(keys, (block,), functools.partial(once, begun >= 0))
            position = self.positions(points)

            def fault() -> Failure:
                at = jnp.argmax(outcomes)
                x, bound = take((position, jnp.broadcast_to(log_bound, (block,))), at)
                seen = work.failure.details._replace(position=x, log_bound=bound.astype(dtype))
                return Failure(outcomes[at].astype(np.int32), seen)

            stop = jnp.minimum(begun + grain, count)
            failure = lax.cond(outcomes.max() > _ACCEPTED, fault, lambda: work.failure)
            work = self._collect(work._replace(failure=failure), position, outcomes > 0, stop)
            stream = Candidates(num_blocks + 1, work.scratch.num_rejected)
            return work._replace(
                scratch=jax.tree.map(lambda n: jnp.where(work.num_done < stop, n, 0), stream)
            )

        return run_block

    def _collect(self, work: Work, position: PyTree, is_accepted: Array, stop: Array) -> Work:
        """Add a block's accepted candidates to the chunk, until it has `stop` draws."""
        budget, before = self.max_evaluations, -1 - work.scratch.num_rejected
        accepted = pack(is_accepted, power_of_two(budget))
        num_new = jnp.minimum(accepted.total, stop - work.num_done)
        last_turn = jnp.where(num_new > 0, accepted.turn(num_new - 1), before)

        # A draw costs the gap since the one before, so only the first of a column can be over the budget.
        # The rejections at the end are carried over, unless they make a failed draw already.
        overruns = jnp.where(accepted.starts < num_new, jnp.maximum(accepted.gaps(before) - budget, 0), 0)
        excess, num_rejected = overruns.sum(dtype=np.int32), len(is_accepted) - 1 - last_turn
        is_spent = (num_rejected >= budget) & (work.num_done + num_new < stop)
        places = work.num_done + jnp.append(accepted.starts, num_new)
        places = jnp.where(jnp.append(overruns > 0, is_spent), places, len(work.batch.is_valid))

        positions = accepted.copy(position, work.batch.position, work.num_done)
        batch = Batch(positions, put(work.batch.is_valid, places, False))
        status = jnp.maximum(work.failure.status, flag(is_spent | (excess > 0), Status.BUDGET_EXHAUSTED))
        return Work(
            batch,
            work.num_done + num_new + is_spent,
            work.cost.plus(last_turn - before - excess + is_spent * budget),
            work.failure._replace(status=status),
            work.scratch._replace(num_rejected=jnp.where(is_spent, 0, num_rejected)),
        )

    def log_normalizer(self, batch: Batch, num_evaluations: Any) -> Estimate:
        # With N candidates for n draws, ψ(n) − ψ(N) is unbiased for the log of the acceptance rate Z / M.
        xp, special = special_functions(batch.is_valid)
        dtype = float_dtype(self.envelope.log_mass, batch.position)
        draws, tries = float(len(batch.is_valid)), 1.0 * num_evaluations
        value = xp.asarray(self.envelope.log_mass) + (special.digamma(draws) - special.digamma(tries))
        variance = xp.maximum(special.zeta(2.0, draws) - special.zeta(2.0, tries + 1), 0)
        return Estimate(xp.asarray(value, dtype), xp.asarray(xp.sqrt(variance), dtype))

    def explain(self, failure: Failure) -> str:
        # The point is weighed again here, so that the loop holds one copy of the model and compiles sooner.
        if failure.status >= Status.BOUND_VIOLATED:
            log_ratio = np.asarray(self.log_ratio(failure.details.position))
            failure = failure._replace(details=failure.details._replace(log_ratio=log_ratio))
        text = super().explain(failure)
        if isinstance(self.bound, bounds.Concave):
            return explain_concave(failure, text)
        if failure.status == Status.BUDGET_EXHAUSTED and isinstance(self.envelope, PiecewiseEnvelope):
            remedy = "js.astar, or js.infer" if self._size <= PRACTICAL_DIMENSION else "js.infer"
            return (
                f"{text} The envelope may have too few boxes for this target: try {remedy}. If the log ratio is "
                "concave and the proposal normal, give bound=js.bounds.Concave()."
            )
        return text


@tracing.entry_point
def rejection(
    logdensity: LogDensity,
    proposal: Any = None,
    *,
    log_bound: Any = None,
    max_evaluations: int = 1_000_000,
    bound: Any = None,
) -> Rejection:
    """Rejection sampling: a kernel whose every step is an exact, independent draw.

    A candidate x from `proposal` is kept with probability r(x) / M, where log r = logdensity −
    proposal.log_prob and log M = `log_bound`. The acceptance rate is Z / M, where Z = ∫ exp(logdensity).

    With no bound, interval arithmetic bounds r on boxes, which are refined into an envelope that lies close
    above the target. That needs a `MultivariateNormal` or a proposal with independent coordinates, and suits
    up to five dimensions. `bound=js.bounds.Concave()` reaches three times as many.

    Args:
        logdensity: the target, up to a constant. It is restricted to the proposal's support.
        proposal: by default the base of a target made by `tilt`.
        log_bound: an upper bound on log r. A candidate that exceeds it is reported, never kept silently.
        max_evaluations: the budget of one draw. A step that fails keeps its state, and says so in its status.
        bound: in place of `log_bound`, one of `bounds.Interval`, `Concave`, `Box` and `Global`.

    The info has `status` and `num_evaluations`.

    >>> kernel = js.rejection(lambda x: x, js.proposals.Uniform(0.0, 1.0), log_bound=1.0)
    >>> draws = js.draw(jax.random.key(0), kernel, 10_000)
    >>> print(f"{jnp.exp(draws.log_normalizer.value):.1f}")  # e − 1
    1.7

    Reference: von Neumann (1951), "Various techniques used in connection with random digits".
    """
    if log_bound is not None and bound is not None:
        raise TypeError("Give log_bound or bound, not both: log_bound=m means bound=js.bounds.Global(m).")
    if bound is None:
        bound = bounds.Interval() if log_bound is None else bounds.Global(log_bound)
    return Rejection(logdensity, proposal, bound, max_evaluations)._up_to_date()
