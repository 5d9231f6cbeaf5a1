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
from jaxsamp.core.bulk import Batch, Work
from jaxsamp.core.checks import check_key
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.kernel import State
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, PyTree, float_dtype
from jaxsamp.exact.base import (
    MAX_NUMBERS,
    Evaluation,
    ExactKernel,
    batch_size,
    once,
    special_functions,
    subkey,
    take,
    worst,
)
from jaxsamp.exact.compact import compact
from jaxsamp.exact.envelope import Envelope, Stage, build_envelope
from jaxsamp.exact.lanes import map_lanes
from jaxsamp.exact.target import judge


class RejectionInfo(NamedTuple):
    """What a step did: a `Status` code, and how many candidates it took."""

    status: Array
    num_evaluations: Array


class Stream(NamedTuple):
    """How many blocks of candidates a chunk has used, and how many were rejected since its last draw."""

    num_blocks: Array
    num_rejected: Array
    block: Array  # empty, with as many rows as a block has candidates


class Rejection(ExactKernel):
    """The kernel that `rejection` makes."""

    def __init__(self, logdensity: LogDensity, proposal: Any, log_bound: Any, max_evaluations: int) -> None:
        super().__init__(logdensity, proposal, max_evaluations)
        if log_bound is None:
            self._require_boxes("an automatic envelope", "give log_bound")
            self.envelope = build_envelope(self)
        else:
            self.envelope = Envelope(bounds.Global(log_bound).log_bound)

    def _test(self, position: PyTree, log_bound: Any, uniform: Array) -> tuple[Evaluation, Array, Array]:
        """A candidate weighed, whether it is accepted, which has probability r(x) / M, and its status."""
        log_ratio, slack = self.weigh(position)
        log_ratio, log_bound = log_ratio.astype(uniform.dtype), jnp.asarray(log_bound, uniform.dtype)
        is_accepted = uniform < jnp.exp(log_ratio - log_bound)
        return Evaluation(position, log_ratio, log_bound), is_accepted, judge(log_ratio, log_bound, slack)

    def _try(self, key: Array, shape: tuple[int, ...], stage: Stage) -> tuple[Evaluation, Array, Array]:
        """`_test` of one fresh candidate, or of a block."""
        position, log_bound = self.envelope.propose(subkey(key, 0), self.proposal, shape, stage)
        uniform = random.uniform(key, shape, self.blank().log_ratio.dtype)
        return (map_lanes(self._test) if shape else self._test)(
            position, jnp.broadcast_to(log_bound, shape), uniform
        )

    def step(self, rng_key: Array, state: State) -> tuple[State, RejectionInfo]:
        """One exact draw, and an info that says what it cost."""
        check_key(rng_key, "rng_key")
        return self.transition(rng_key, state)

    @jax.jit
    def transition(self, noise: Array, state: State) -> tuple[State, RejectionInfo]:
        def attempt(carry: tuple[PyTree, Array, RejectionInfo]) -> tuple[PyTree, Array, RejectionInfo]:
            count = carry[2].num_evaluations + 1
            seen, is_accepted, status = self._try(subkey(noise, count), (), lambda function: function())
            is_spent = ~is_accepted & (count >= self.max_evaluations)
            status = jnp.maximum(status, flag(is_spent, Status.BUDGET_EXHAUSTED))
            return seen.position, is_accepted, RejectionInfo(status, count)

        start = self.blank().position, jnp.bool_(False), RejectionInfo(self.envelope.status, jnp.int32(0))
        position, _, info = lax.while_loop(lambda carry: ~carry[1] & (carry[2].status == 0), attempt, start)
        return self._moved(state, position, info.status), info

    def chunk_size(self, num_draws: int, num_devices: int) -> int:
        most = max(min(2**17 if jax.default_backend() == "cpu" else 2**22, MAX_NUMBERS // self._size), 1)
        return min(num_draws, most, max(2**14, 1 << (num_draws // 4).bit_length() >> 1))

    def _block_size(self, capacity: int) -> int:
        wanted = (
            min(max(capacity // 4, 1024), 2**15) if jax.default_backend() == "cpu" else max(capacity, 2**16)
        )
        return batch_size(min(wanted, MAX_NUMBERS // self._size or 1), self.log_ratio, self.blank().position)

    def begin(self, capacity: int) -> Work:
        block = self._block_size(capacity)
        stream = Stream(jnp.uint32(0), jnp.int32(0), jnp.zeros((block, 0)))
        return self.blank_work(capacity + block, stream, self.envelope.status)

    def worker(self, key: Array, first: Array, count: Array) -> Callable[[Work], Work]:
        def run_block(work: Work) -> Work:
            stream, block = work.scratch, len(work.scratch.block)
            block_key = subkey(subkey(key, first), stream.num_blocks)
            stage = functools.partial(once, work.num_done >= 0)
            seen, is_accepted, statuses = self._try(block_key, (block,), stage)
            turns, kept, num_kept = compact(stage(lambda: is_accepted))

            # A draw costs the gap since the one before. The run of rejections at the end is a failed draw
            # if it has used up the budget, and is otherwise carried over.
            costs = jnp.diff(turns, prepend=-1 - stream.num_rejected)
            num_rejected = jnp.where(num_kept == block, 0, take(costs, jnp.minimum(num_kept, block - 1)) - 1)
            is_spent = num_rejected >= self.max_evaluations
            num_new = jnp.minimum(num_kept + is_spent, count - work.num_done)
            costs = jnp.where(jnp.arange(block) < num_new, costs, 0)
            is_late = costs > self.max_evaluations

            new = Batch(take(seen.position, kept), ~is_late)
            append = lambda old, rows: lax.dynamic_update_slice_in_dim(old, rows, work.num_done, 0)
            return Work(
                jax.tree.map(append, work.batch, new),
                work.num_done + num_new,
                work.cost.plus(jnp.minimum(costs, self.max_evaluations).sum(dtype=np.int32)),
                worst(work.failure, jnp.maximum(statuses, flag(is_late, Status.BUDGET_EXHAUSTED)), seen),
                Stream(stream.num_blocks + 1, jnp.where(is_spent, 0, num_rejected), stream.block),
            )

        return run_block

    def log_normalizer(self, batch: Batch, num_evaluations: Any) -> Estimate:
        # With N candidates for n draws, ψ(n) − ψ(N) is unbiased for the log of the acceptance rate Z / M.
        xp, special = special_functions(batch.is_valid)
        dtype = float_dtype(self.envelope.log_mass, batch.position)
        draws, tries = float(len(batch.is_valid)), 1.0 * num_evaluations
        value = xp.asarray(self.envelope.log_mass) + (special.digamma(draws) - special.digamma(tries))
        variance = xp.maximum(special.polygamma(1, draws) - special.polygamma(1, tries + 1), 0)
        return Estimate(xp.asarray(value, dtype), xp.asarray(xp.sqrt(variance), dtype))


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
