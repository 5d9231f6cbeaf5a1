"""A* by branch and bound on boxes, with a queue of fixed size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, ravel, select, unravel
from jaxsamp.exact.arrays import put, repeat, take
from jaxsamp.exact.cache import empty_cache, look_up
from jaxsamp.exact.kernel import ExactKernel
from jaxsamp.exact.partition import LOG_NEGLIGIBLE, Box, Halves, Partition
from jaxsamp.exact.searches import Arrival, Frontier, RestrictedSearch, later
from jaxsamp.proposals.truncation import Sides

_PATIENCE = 16  # arrivals on the rim before a search that is still running is given up


class Queue(NamedTuple):
    """The box in hand and its slot, and T / M for every slot. A slot is free if that is τ or more."""

    sides: Sides
    slot: Array
    priorities: Array
    is_fenced: Array
    log_rim_time: Array  # the earliest mapped time seen on the rim of the fence
    num_on_rim: Array


def _first(mask: Array) -> Array:
    """The index of the first True, or else the length. On a CPU this is far quicker than argmax."""
    return jnp.where(mask, np.arange(len(mask), dtype=np.float32), len(mask)).min().astype(np.int32)


class BoxSearch(RestrictedSearch):
    """Take the box of least T / M, draw in it, and split it. `spare` holds a box and its T in each row."""

    def __init__(self, kernel: ExactKernel, bound: Any, queue_size: int) -> None:
        super().__init__(kernel, bound)
        self.partition, self.queue_size = Partition(kernel), queue_size

    def start(self, wait: Array) -> Frontier:
        root, log_time, never = self.partition.root, jnp.log(wait), jnp.asarray(np.inf, self.dtype)
        priorities, zero = repeat(never, self.queue_size), jnp.int32(0)
        queue = Queue(root.sides, zero, priorities, jnp.bool_(False), never, zero)
        rows = repeat(jnp.zeros_like(ravel((root, log_time))), self.queue_size)
        return Frontier(log_time, root.log_bound, queue, self.partition.status, rows)

    def label(self, frontier: Frontier) -> Array:
        return self.partition.label(Box(frontier.region.sides, frontier.log_bound))

    def split(self, frontier: Frontier) -> Halves:
        return self.partition.split(self.label(frontier))

    def cache(self, num_draws: int) -> Array:
        root, no = self.partition.root, jnp.bool_(False)
        wanted = min(num_draws * self.queue_size // 16 + 1024, 64 * self.queue_size * self.space.dimension**2)
        return empty_cache(wanted, self.partition.label(root), Halves(repeat(root, 2), no, no))

    def split_many(self, cache: Array, frontiers: Frontier, is_needed: Array) -> tuple[Array, Halves]:
        return look_up(cache, self.partition.split, jax.vmap(self.label)(frontiers), is_needed)

    def claim(self, position: PyTree, frontier: Frontier, halves: Halves) -> Array:
        x, boxes = ravel(position, self.space.dtype), halves.boxes
        holds = ((boxes.sides.low <= x) & (x <= boxes.sides.high)).all(-1) & halves.can_cut
        return jnp.where(
            holds[0], boxes.log_bound[0], jnp.where(holds[1], boxes.log_bound[1], frontier.log_bound)
        )

    def advance(self, waits: Array, frontier: Frontier, halves: Halves, arrival: Arrival) -> Frontier:
        queue, children = frontier.region, halves.boxes
        is_covered = halves.can_cut & ~halves.is_fenced
        whole = Box(queue.sides, jnp.where(is_covered, children.log_bound.max(), frontier.log_bound))

        # A live box is never evicted: without room for both halves, the box stays whole. The choice must not
        # look at the halves' new times, or those would no longer be exponential.
        is_live = frontier.log_time - children.log_bound < arrival.log_tau
        free = _first((queue.priorities >= arrival.log_tau) & (np.arange(self.queue_size) != queue.slot))
        is_split = halves.can_cut & ((free < self.queue_size) | ~is_live.all())
        boxes = select(is_split, children, repeat(whole, 2))
        log_times = later(frontier.log_time, waits, self._log_mass(boxes.sides))
        other = jnp.where(is_split & is_live.all(), free, self.queue_size)
        slots = jnp.where(
            is_live[0] | ~is_split, jnp.stack([queue.slot, other]), jnp.stack([other, queue.slot])
        )
        log_earliest = jnp.where(log_times == np.inf, np.inf, log_times - boxes.log_bound)
        priorities = put(queue.priorities, slots, log_earliest)
        rows = put(frontier.spare, slots, jax.vmap(ravel)((boxes, log_times)))

        earliest = priorities.min()
        slot = jnp.minimum(_first(priorities == earliest), self.queue_size - 1)
        head, log_time = unravel(take(rows, slot), (whole, frontier.log_time))
        is_over = earliest >= arrival.log_tau
        log_time = jnp.where(is_over, np.inf, log_time)  # a free slot's row is stale
        log_time = jnp.where(jnp.isnan(log_times).any(), np.nan, log_time)

        queue, has_escaped = self._watch_rim(queue, frontier.log_time, halves, arrival, is_over)
        status = flag(has_escaped | (~is_split & (whole.log_bound == np.inf)), Status.NO_FINITE_BOUND)
        queue = queue._replace(sides=head.sides, slot=slot, priorities=priorities)
        return Frontier(log_time, head.log_bound, queue, status, rows)

    def _watch_rim(
        self, queue: Queue, log_time: Array, halves: Halves, arrival: Arrival, is_over: Array
    ) -> tuple[Queue, Array]:
        """Note an arrival near the fence, and say whether the target has shown too much mass there."""
        is_fenced = queue.is_fenced | halves.is_fenced
        on_rim = is_fenced & self.partition.is_on_rim(ravel(arrival.position, self.space.dtype))
        log_rim_time = jnp.minimum(
            queue.log_rim_time, jnp.where(on_rim, log_time - arrival.log_ratio, np.inf)
        )
        queue = queue._replace(
            is_fenced=is_fenced, log_rim_time=log_rim_time, num_on_rim=queue.num_on_rim + on_rim
        )
        is_decided = is_over | (queue.num_on_rim > _PATIENCE * 4 ** min(self.space.dimension, 4))
        return queue, is_decided & (arrival.log_tau - log_rim_time > LOG_NEGLIGIBLE)
