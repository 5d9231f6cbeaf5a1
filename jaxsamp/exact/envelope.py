"""Envelopes for rejection: a multiple of the proposal, or a different multiple on each box of a partition."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import random
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import Node, PyTree
from jaxsamp.exact.base import ExactKernel, batch_size, put, repeat, subkey, take
from jaxsamp.exact.boxes import LOG_NEGLIGIBLE, Box, Partition
from jaxsamp.exact.lanes import map_lanes
from jaxsamp.proposals.base import Proposal
from jaxsamp.proposals.truncation import Truncation

# Refinement stops when the mass above the target is this share of the target's, plus a little for each box,
# since a box costs as much as hundreds of candidates.
_WASTE, _WASTE_PER_BOX = 0.02, 2.0**-11
_TICKETS_PER_BOX = 16

# Calls a function, and may keep the compiler from merging it with what follows.
Stage: TypeAlias = Callable[[Callable[[], PyTree]], PyTree]


class Envelope(Node):
    """M q(x) for a constant M. `log_mass` is the log of the envelope's integral."""

    def __init__(self, log_mass: Any) -> None:
        self.log_mass = log_mass

    @property
    def status(self) -> Array:
        return flag(~jnp.isfinite(self.log_mass), Status.NO_FINITE_BOUND)

    def propose(
        self, key: Array, proposal: Proposal, shape: tuple[int, ...], stage: Stage
    ) -> tuple[PyTree, Any]:
        """Draws from the normalised envelope, and the log bound at each."""
        return stage(lambda: proposal.sample(key, shape)), self.log_mass


class PiecewiseEnvelope(Envelope):
    """M_B q(x) on each box B. Boxes hold tickets in proportion to their mass, and `holders` says whose each is."""

    def __init__(self, log_mass: Array, boxes: Box, holders: Array, status: Array) -> None:
        super().__init__(log_mass)
        self.boxes, self.holders, self._status = boxes, holders, status

    @property
    def status(self) -> Array:
        return self._status

    def propose(
        self, key: Array, proposal: Proposal, shape: tuple[int, ...], stage: Stage
    ) -> tuple[PyTree, Any]:
        space = Truncation(proposal)

        def choose() -> tuple[Array, Array]:
            bits = random.words(subkey(key, 0), math.prod(shape))[0].reshape(shape)
            index = take(self.holders, bits & np.uint32(len(self.holders) - 1))
            return index, random.uniform(key, (space.dimension, *shape), space.dtype).T

        index, uniforms = stage(choose)
        box = take(self.boxes, index)
        draw = map_lanes(space.draw) if shape else space.draw
        return space.position(stage(lambda: draw(box.sides, uniforms))), box.log_bound

    def __repr__(self) -> str:
        return f"PiecewiseEnvelope(log_mass={self.log_mass})"


class Cell(NamedTuple):
    """A box, with the log ratio at its median as a guide to how much of its envelope is wasted."""

    box: Box
    log_ratio: Array
    is_on_rim: Array
    is_final: Array  # too small to split, or unused

    def log_masses(self) -> tuple[Array, Array]:
        """The mass of the envelope, and a guess at the target's."""
        log_mass = self.box.sides.log_mass
        is_empty = log_mass == -np.inf
        upper = jnp.where(is_empty, -np.inf, log_mass + self.box.log_bound)
        return upper, jnp.where(is_empty | ~jnp.isfinite(self.log_ratio), -np.inf, log_mass + self.log_ratio)


def _log_waste(cells: Cell, count: Array) -> tuple[Array, Array]:
    """The wasted mass of each cell that can be split, and the least that is worth a split."""
    upper, guess = cells.log_masses()
    waste = upper + jnp.log(-jnp.expm1(jnp.minimum(guess - upper, 0)))
    waste = jnp.where(cells.is_final | (upper == -np.inf), -np.inf, waste)
    return waste, jax.nn.logsumexp(guess) + jnp.log(_WASTE + _WASTE_PER_BOX * count.astype(guess.dtype))


@jax.jit
def build_envelope(kernel: ExactKernel) -> PiecewiseEnvelope:
    """Split the most wasteful boxes, many at a time, until little is wasted or there is no room."""
    partition = Partition(kernel)
    space, dtype = partition.space, partition.dtype
    capacity = 2 ** min(8 + 2 * space.dimension, 16)
    width = batch_size(capacity // 256 + 4, kernel.log_ratio, kernel.blank().position)

    def halve(cell: Cell) -> tuple[Cell, Array, Array]:
        halves = partition.split(partition.label(cell.box))
        boxes = halves.boxes
        medians = space.draw(boxes.sides, jnp.full((2, space.dimension), 0.5, space.dtype))
        log_ratios = jax.vmap(kernel.log_ratio)(space.position(medians)).astype(dtype)
        return Cell(boxes, log_ratios, partition.is_on_rim(medians), jnp.zeros(2, bool)), *halves[1:]

    def is_rough(carry: tuple[Cell, Array, Array]) -> Array:
        waste, allowed = _log_waste(*carry[:2])
        return (carry[1] + width <= capacity) & (jax.nn.logsumexp(waste) > allowed)

    def refine(carry: tuple[Cell, Array, Array]) -> tuple[Cell, Array, Array]:
        cells, count, has_fence = carry
        waste, allowed = _log_waste(cells, count)
        worst, chosen = lax.top_k(waste, width)
        halves, can_cut, is_fenced = map_lanes(halve)(take(cells, chosen))
        is_worthwhile = worst > allowed - jnp.log(2 * count.astype(dtype))
        is_split = is_worthwhile & can_cut
        cells = cells._replace(is_final=put(cells.is_final, chosen, take(cells.is_final, chosen) | ~can_cut))
        places = jnp.stack([chosen, count + jnp.cumsum(is_split, dtype=np.int32) - 1], axis=1)
        cells = put(cells, jnp.where(is_split[:, None], places, capacity), halves)
        return cells, count + is_split.sum(dtype=np.int32), has_fence | (is_split & is_fenced).any()

    root = Cell(partition.root, jnp.asarray(-np.inf, dtype), jnp.bool_(False), jnp.bool_(False))
    unused = root._replace(box=root.box._replace(log_bound=root.log_ratio), is_final=jnp.bool_(True))
    start = put(repeat(unused, capacity), 0, root), jnp.int32(1), jnp.bool_(False)
    cells, _, has_fence = lax.while_loop(is_rough, refine, start)

    upper, guess = cells.log_masses()
    log_rim = jnp.where(has_fence & cells.is_on_rim, guess, -np.inf).max()
    is_unbounded = (upper.max() == np.inf) | (log_rim - guess.max() > LOG_NEGLIGIBLE)
    status = jnp.maximum(
        flag(is_unbounded, Status.NO_FINITE_BOUND), flag(upper.max() == -np.inf, Status.NO_WEIGHT)
    )
    return _share_tickets(cells.box, upper, jnp.maximum(status, partition.status))


def _share_tickets(boxes: Box, log_masses: Array, status: Array) -> PiecewiseEnvelope:
    """Round each box's mass up to a whole number of tickets, and raise its bound to match.

    The choice of a box is then exact, which a cumulative sum in floats would not be.
    """
    top, total = log_masses.max(), _TICKETS_PER_BOX * len(log_masses)
    relative = jnp.exp(log_masses - top)
    is_used = relative > 1e-30
    worth = relative.sum() / (0.999 * total - is_used.sum(dtype=relative.dtype))
    counts = jnp.where(is_used, jnp.ceil(relative / worth), 0).astype(np.int32)
    counts = counts.at[jnp.argmax(relative)].add(total - counts.sum(dtype=np.int32))
    lift = jnp.log(counts.astype(relative.dtype) * worth / relative)
    boxes = boxes._replace(log_bound=boxes.log_bound + jnp.where(is_used, lift, 0))
    holders = jnp.repeat(jnp.arange(len(counts), dtype=np.int32), counts, total_repeat_length=total)
    return PiecewiseEnvelope(top + jnp.log(worth * total), boxes, holders, status)
