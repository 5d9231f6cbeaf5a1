"""Envelopes for rejection: a multiple of the proposal, or a different multiple on each box of a partition."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import random, tracing
from jaxsamp.core.bulk import Failure
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import Node, PyTree
from jaxsamp.exact.arrays import batch_size, put, repeat, take
from jaxsamp.exact.backend import backend_of
from jaxsamp.exact.kernel import Evaluation, ExactKernel, worst
from jaxsamp.exact.partition import LOG_NEGLIGIBLE, Box, Partition
from jaxsamp.exact.target import judge
from jaxsamp.exact.vectorize import vmap_last
from jaxsamp.proposals.truncation import Truncation

# Refinement stops when the mass above the target is this share of the target's, plus a little for each box,
# since a box costs as much as hundreds of candidates.
_WASTE, _WASTE_PER_BOX = 0.02, 2.0**-11
_TICKETS_PER_BOX = 16
# Beyond this dimension no number of boxes is enough and each is dear, so the rounds of splitting are limited.
PRACTICAL_DIMENSION, _MAX_ROUNDS = 5, 512

# Calls a function, and may keep the compiler from merging it with what follows.
Stage: TypeAlias = Callable[[Callable[[], PyTree]], PyTree]


class Envelope(Node):
    """M q(x) for a constant M. `log_mass` is the log of the envelope's integral."""

    def __init__(self, log_mass: Any) -> None:
        self.log_mass = log_mass

    def failure(self, kernel: ExactKernel) -> Failure:
        """Why there is no envelope, if there is none, and where that showed."""
        return Failure(flag(~jnp.isfinite(self.log_mass), Status.NO_FINITE_BOUND), kernel.blank())

    def sized(self, kernel: ExactKernel, num_draws: int) -> "Envelope":
        """The envelope to make so many draws with."""
        return self

    def slack(self, point: PyTree) -> Any:
        """How far rounding can take the log ratio over the bound, beyond the rounding that its size shows."""
        return 0

    def propose(
        self, keys: Array, kernel: ExactKernel, shape: tuple[int, ...], stage: Stage
    ) -> tuple[PyTree, Any]:
        """Points from the normalised envelope, and the log bound at each."""
        return stage(lambda: kernel.proposal.sample(keys[0], shape)), self.log_mass


class PiecewiseEnvelope(Envelope):
    """M_B q(x) on each box B. Boxes hold tickets in proportion to mass, and `holders` says whose each is."""

    def __init__(self, log_mass: Array, boxes: Box, holders: Array, failure: Failure) -> None:
        super().__init__(log_mass)
        self.boxes, self.holders, (self._status, self.witness) = boxes, holders, failure

    def failure(self, kernel: ExactKernel) -> Failure:
        return Failure(self._status, self.witness._replace(position=kernel.position(self.witness.position)))

    def propose(
        self, keys: Array, kernel: ExactKernel, shape: tuple[int, ...], stage: Stage
    ) -> tuple[PyTree, Any]:
        space = Truncation(kernel.base)

        def choose() -> tuple[Array, Array]:
            bits = random.words(keys[1], math.prod(shape))[0].reshape(shape)
            index = take(self.holders, bits & np.uint32(len(self.holders) - 1))
            return index, random.uniform(keys[0], (space.dimension, *shape), space.dtype).T

        index, uniforms = stage(choose)
        box = take(self.boxes, index)
        draw = vmap_last(space.draw) if shape else space.draw
        return space.position(stage(lambda: draw(box.sides, uniforms))), box.log_bound

    def __repr__(self) -> str:
        return f"PiecewiseEnvelope(log_mass={self.log_mass})"


class Cell(NamedTuple):
    """A box, with the log of its mean ratio at two probes as a guide to how much of its envelope is wasted."""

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


class Refinement(NamedTuple):
    """An envelope in the making, of which the first `num_cells` are in use."""

    cells: Cell
    num_cells: Array
    is_fenced: Array
    failure: Failure


def _refine(partition: Partition, width: int, refinement: Refinement) -> Refinement:
    """Split up to `width` of the most wasteful cells."""
    kernel, space, cells, count = partition.kernel, partition.space, refinement.cells, refinement.num_cells
    # The two nodes of Gauss's rule. A single probe that hit a narrow peak would take it for a plateau.
    levels = 0.5 + np.array([-1, 1])[:, None, None] * np.ones((2, space.dimension)) / math.sqrt(12)

    def halve(cell: Cell) -> tuple[Cell, Evaluation, Array, Array]:
        boxes, can_cut, is_fenced = partition.split(partition.label(cell.box))
        probes = space.draw(repeat(boxes.sides, 2), jnp.asarray(levels, space.dtype))  # (probe, half, side)
        log_ratios = jax.vmap(jax.vmap(kernel.log_ratio_at))(space.position(probes)).astype(partition.dtype)
        log_means = jnp.logaddexp(*log_ratios) - math.log(2)
        halves = Cell(boxes, log_means, partition.is_on_rim(probes).any(0), jnp.zeros(2, bool))
        seen = Evaluation(space.position(probes), log_ratios, repeat(boxes.log_bound, 2))
        return halves, seen, can_cut, is_fenced

    waste, allowed = _log_waste(cells, count)
    largest, chosen = lax.top_k(waste, width)
    halves, seen, can_cut, is_fenced = vmap_last(halve)(take(cells, chosen))
    is_split = can_cut & (largest > allowed - jnp.log(2 * count.astype(waste.dtype)))
    cells = cells._replace(is_final=put(cells.is_final, chosen, take(cells.is_final, chosen) | ~can_cut))
    places = jnp.stack([chosen, count + jnp.cumsum(is_split, dtype=np.int32) - 1], axis=1)

    # Bounds say nothing of NaN, so candidates might never come across it.
    matters = is_split[:, None] & (halves.box.sides.log_mass > LOG_NEGLIGIBLE)
    faults = jnp.where(matters[:, None], judge(seen.log_ratio, np.inf, 0), 0)
    return Refinement(
        put(cells, jnp.where(is_split[:, None], places, len(waste)), halves),
        count + is_split.sum(dtype=np.int32),
        refinement.is_fenced | (is_split & is_fenced).any(),
        worst(refinement.failure, *jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 3), (faults, seen))),
    )


@tracing.jit
def build_envelope(kernel: ExactKernel, share: Any = np.float32(1)) -> PiecewiseEnvelope:
    """Split the most wasteful boxes, many at a time, until little is wasted or a `share` of the room is full."""
    partition = Partition(kernel)
    capacity = 2 ** min(8 + 2 * partition.space.dimension, 16)
    width = batch_size(capacity // 256 + 4, partition.split, partition.label(partition.root))
    if partition.space.dimension > PRACTICAL_DIMENSION:
        capacity = min(capacity, width * _MAX_ROUNDS)

    def is_rough(refinement: Refinement) -> Array:
        waste, allowed = _log_waste(refinement.cells, refinement.num_cells)
        can_go_on = (refinement.num_cells + width <= share * capacity) & (refinement.failure.status == 0)
        return can_go_on & (jax.nn.logsumexp(waste) > allowed)

    no, nothing = jnp.bool_(False), jnp.asarray(-np.inf, partition.dtype)
    unused = Cell(partition.root._replace(log_bound=nothing), nothing, no, ~no)
    cells = put(repeat(unused, capacity), 0, Cell(partition.root, nothing, no, no))
    refinement = Refinement(cells, jnp.int32(1), no, Failure(partition.status, kernel.blank()))
    cells, _, is_fenced, failure = lax.while_loop(
        is_rough, functools.partial(_refine, partition, width), refinement
    )

    upper, guess = cells.log_masses()
    log_rim = jnp.where(is_fenced & cells.is_on_rim, guess, -np.inf).max()
    is_unbounded = (upper.max() == np.inf) | (log_rim - guess.max() > LOG_NEGLIGIBLE)
    status = jnp.maximum(failure.status, flag(is_unbounded, Status.NO_FINITE_BOUND))
    status = jnp.maximum(status, flag(upper.max() == -np.inf, Status.NO_WEIGHT))

    total = _TICKETS_PER_BOX * capacity
    tickets, lifts, log_mass = share_tickets(upper, total)
    holders = jnp.repeat(jnp.arange(capacity, dtype=np.int32), tickets, total_repeat_length=total)
    boxes = cells.box._replace(log_bound=cells.box.log_bound + lifts)
    return PiecewiseEnvelope(log_mass, boxes, holders, Failure(status, failure.details))


def share_tickets(log_masses: Array, total: int) -> tuple[Array, Array, Array]:
    """Round each mass up to whole tickets. Also how far each log bound must rise to match, and the log total.

    The choice of a piece is then exact, which a cumulative sum in floats would not be.
    """
    xp, top = backend_of(log_masses).xp, log_masses.max()
    relative = xp.exp(log_masses - top)
    is_used = relative > 1e-30
    worth = relative.sum() / (0.999 * total - is_used.sum(dtype=relative.dtype))
    counts = xp.where(is_used, xp.ceil(relative / worth), 0).astype(np.int32)
    counts += (xp.arange(len(counts)) == xp.argmax(relative)) * (total - counts.sum(dtype=np.int32))
    lifts = xp.where(is_used, xp.log(counts.astype(relative.dtype) * worth / relative), 0)
    return counts, lifts, top + xp.log(worth * total)
