"""Rejection sampling as a kernel: a loop for one step, and compacted blocks for draws in bulk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp import bounds
from jaxsamp.core import random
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
from jaxsamp.exact.compaction import pack
from jaxsamp.exact.envelope import PRACTICAL_DIMENSION, Envelope, PiecewiseEnvelope, Stage, build_envelope
from jaxsamp.exact.kernel import Evaluation, ExactKernel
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

    def __init__(self, logdensity: LogDensity, proposal: Any, log_bound: Any, max_evaluations: int) -> None:
        super().__init__(logdensity, proposal, max_evaluations)
        if log_bound is None:
            self._require_boxes("an automatic envelope", "give log_bound")
            self.envelope = build_envelope(self)
        else:
            self.envelope = Envelope(bounds.Global(log_bound).log_bound)

    def _test(self, position: PyTree, log_bound: Array, uniform: Array) -> Array:
        """A candidate's status if that is not OK, or else _ACCEPTED with probability r(x) / M, or else 0."""
        log_ratio, slack = self.weigh(position)
        status = judge(log_ratio, log_bound, slack)
        return jnp.maximum(status, _ACCEPTED * (uniform < jnp.exp(log_ratio - log_bound))).astype(np.int8)

    def _try(self, keys: Array, shape: tuple[int, ...], stage: Stage) -> tuple[PyTree, Array, Array]:
        """A candidate or a block of them, from three keys: the position, its log bound, and its `_test`."""
        dtype, test = self.blank().log_ratio.dtype, vmap_last(self._test) if shape else self._test
        position, log_bound = self.envelope.propose(keys[1:], self.proposal, shape, stage)
        spread = lambda: jnp.broadcast_to(jnp.asarray(log_bound, dtype), shape)
        uniforms = _uniforms(keys[0], shape, dtype, stage)
        return position, log_bound, stage(lambda: test(position, spread(), uniforms()))

    @jax.jit
    def transition(self, noise: Array, state: State) -> tuple[State, RejectionInfo]:
        def attempt(carry: tuple[PyTree, Array, RejectionInfo]) -> tuple[PyTree, Array, RejectionInfo]:
            count = carry[2].num_evaluations + 1
            position, _, outcome = self._try(subkey(noise, count, _USES), (), lambda function: function())
            is_spent = (outcome == 0) & (count >= self.max_evaluations)
            status = jnp.where(outcome > _ACCEPTED, outcome, flag(is_spent, Status.BUDGET_EXHAUSTED))
            return position, outcome == _ACCEPTED, RejectionInfo(status.astype(np.int32), count)

        start = self.blank().position, jnp.bool_(False), RejectionInfo(self.envelope.status, jnp.int32(0))
        position, _, info = lax.while_loop(lambda carry: ~carry[1] & (carry[2].status == 0), attempt, start)
        return self._moved(state, position, info.status), info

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
        failure = Failure(self.envelope.status, self.envelope.witness or self.blank())
        return self.blank_work(capacity + self._block_size(grain) + 1, stream, failure)

    def worker(self, key: Array, first: Array, count: Array, grain: int) -> Callable[[Work], Work]:
        block = self._block_size(grain)

        def run_block(work: Work) -> Work:
            begun, num_blocks = work.num_done - work.num_done % grain, work.scratch.num_blocks
            keys = subkey(key, first + begun.astype(np.uint32), len(_USES) * num_blocks + _USES)
            position, log_bound, outcomes = self._try(keys, (block,), functools.partial(once, begun >= 0))

            def fault() -> Failure:
                at = jnp.argmax(outcomes)
                x, bound = take((position, jnp.broadcast_to(log_bound, (block,))), at)
                logs = (
                    jnp.asarray(v, work.failure.details.log_ratio.dtype) for v in (self.log_ratio(x), bound)
                )
                return Failure(outcomes[at].astype(np.int32), Evaluation(x, *logs))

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
        text = super().explain(failure)
        if failure.status == Status.BUDGET_EXHAUSTED and isinstance(self.envelope, PiecewiseEnvelope):
            remedy = "js.astar, or js.infer" if self._size <= PRACTICAL_DIMENSION else "js.infer"
            return f"{text} The envelope may have too few boxes for this target: try {remedy}."
        return text


def rejection(
    logdensity: LogDensity, proposal: Any = None, *, log_bound: Any = None, max_evaluations: int = 1_000_000
) -> Rejection:
    """Rejection sampling: a kernel whose every step is an exact, independent draw.

    A candidate x from `proposal` is kept with probability r(x) / M, where log r = logdensity −
    proposal.log_prob and log M = `log_bound`. The acceptance rate is Z / M, where Z = ∫ exp(logdensity).

    With no `log_bound`, interval arithmetic bounds r on boxes, which are refined here, once, into an envelope
    that lies close above the target. That needs a proposal with independent coordinates.

    Args:
        logdensity: the target, up to a constant. It is restricted to the proposal's support.
        proposal: by default the base of a target made by `tilt`.
        log_bound: an upper bound on log r. A candidate that exceeds it is reported, never kept silently.
        max_evaluations: the budget of one draw. A step that fails keeps its state, and says so in its status.

    The info has `status` and `num_evaluations`.

    >>> kernel = js.rejection(lambda x: x, js.proposals.Uniform(0.0, 1.0), log_bound=1.0)
    >>> draws = js.draw(jax.random.key(0), kernel, 10_000)
    >>> print(f"{jnp.exp(draws.log_normalizer.value):.1f}")  # e − 1
    1.7

    Reference: von Neumann (1951), "Various techniques used in connection with random digits".
    """
    return Rejection(logdensity, proposal, log_bound, max_evaluations)
