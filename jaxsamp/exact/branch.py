"""A* by branch and bound on boxes, with a queue of fixed size."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import ravel, select, unravel
from jaxsamp.exact.base import ExactKernel, put, repeat, take
from jaxsamp.exact.boxes import LOG_NEGLIGIBLE, Box, Partition
from jaxsamp.exact.searches import Arrival, Frontier, RestrictedSearch, later
from jaxsamp.proposals.truncation import Sides

_PATIENCE = 16  # arrivals on the rim before a search that is still running is given up


class Queue(NamedTuple):
    """The box in hand and its slot, and T / M for every slot. A slot is free if that is τ or more."""

    sides: Sides
    slot: Array
    priorities: Array
    log_rim_time: Array  # the earliest mapped time seen on the rim of the fence
    num_on_rim: Array


def _first(mask: Array) -> Array:
    """The index of the first True, or else the length. On a CPU this is far quicker than argmax."""
    return jnp.where(mask, np.arange(len(mask), dtype=np.float32), len(mask)).min().astype(np.int32)


class BoxSearch(RestrictedSearch):
    """Take the box of least T / M, draw in it, and split it. `spare` holds a box and its T in each row."""

    def __init__(self, kernel: ExactKernel, bound: Any, queue_size: int) -> None:
        super().__init__(kernel, bound)
        self.partition, self.queue_size = Partition(kernel, getattr(bound, "upper", None)), queue_size

    def start(self, key: Array) -> Frontier:
        root = self.partition.root
        log_time, never = later(-np.inf, key, self._log_mass(root.sides)), jnp.asarray(np.inf, self.dtype)
        queue = Queue(root.sides, jnp.int32(0), repeat(never, self.queue_size), never, jnp.int32(0))
        rows = repeat(jnp.zeros_like(ravel((root, log_time))), self.queue_size)
        return Frontier(log_time, root.log_bound, queue, self.partition.status, rows)

    def advance(self, key: Array, frontier: Frontier, arrival: Arrival) -> Frontier:
        queue, x = frontier.region, ravel(arrival.position, self.space.dtype)
        box = Box(queue.sides, frontier.log_bound)
        halves, can_cut = self.partition.split(box, x)

        # A live box is never evicted: without room for both halves, the box stays whole. The choice must not
        # look at the halves' new times, or those would no longer be exponential.
        is_live = frontier.log_time - halves.log_bound < arrival.log_tau
        free = _first((queue.priorities >= arrival.log_tau) & (np.arange(self.queue_size) != queue.slot))
        is_split = can_cut & ((free < self.queue_size) | ~is_live.all())
        boxes = select(is_split, halves, repeat(box, 2))
        log_times = later(frontier.log_time, key, self._log_mass(boxes.sides))
        keeps_slot = is_live[0] | ~is_split
        other = jnp.where(is_split & is_live.all(), free, self.queue_size)
        slots = jnp.stack(
            [jnp.where(keeps_slot, queue.slot, other), jnp.where(keeps_slot, other, queue.slot)]
        )
        is_empty = log_times == np.inf
        priorities = put(queue.priorities, slots, jnp.where(is_empty, np.inf, log_times - boxes.log_bound))
        rows = put(frontier.spare, slots, jnp.stack([ravel(take((boxes, log_times), k)) for k in range(2)]))

        earliest = priorities.min()
        slot = jnp.minimum(_first(priorities == earliest), self.queue_size - 1)
        head, log_time = unravel(take(rows, slot), (box, frontier.log_time))
        is_over = earliest >= arrival.log_tau

        on_rim = self.partition.is_on_rim(x)
        log_mapped = jnp.where(on_rim, frontier.log_time - arrival.log_ratio, np.inf)
        queue = Queue(
            head.sides,
            slot,
            priorities,
            jnp.minimum(queue.log_rim_time, log_mapped),
            queue.num_on_rim + on_rim,
        )
        has_escaped = arrival.log_tau - queue.log_rim_time > LOG_NEGLIGIBLE
        is_unbounded = (
            has_escaped & (is_over | (queue.num_on_rim > _PATIENCE * 4 ** min(self.space.dimension, 4)))
        ) | (~is_split & (box.log_bound == np.inf))
        log_time = jnp.where(is_over, np.inf, log_time)  # a free slot's row is stale
        return Frontier(log_time, head.log_bound, queue, flag(is_unbounded, Status.NO_FINITE_BOUND), rows)
