"""An envelope of tangent planes, for a concave log ratio on a normal proposal (Nygren and Nygren, 2006).

Along the target's own axes the proposal is N(mean, I). Each axis is left whole, or cut into two or three
pieces. On each cell of that grid, the proposal times exp(a tangent plane) has independent coordinates.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import random
from jaxsamp.core.bulk import Failure
from jaxsamp.core.status import SamplingError, Status, warn
from jaxsamp.core.tree import PyTree, is_traced, ravel, unravel
from jaxsamp.exact.arrays import take
from jaxsamp.exact.axes import Axes, is_normal
from jaxsamp.exact.backend import NUMPY, ROWS_PER_CALL, Backend, backend_of
from jaxsamp.exact.cell_planes import fit_planes
from jaxsamp.exact.cell_sides import CellSides
from jaxsamp.exact.concavity import Plane, Survey, survey, worsen
from jaxsamp.exact.envelope import Envelope, Stage, share_tickets
from jaxsamp.exact.grid import Grid, plan_grid, room_for
from jaxsamp.exact.kernel import Evaluation, ExactKernel, describe
from jaxsamp.exact.laplace import fit_laplace
from jaxsamp.proposals.truncation import families

_MAX_DIMENSION = 1024  # the axes take dense factorisations
_HOPELESS = 10_000  # candidates a draw, unless max_evaluations is raised
_TOO_NOISY = 0.5  # rounding in the log ratio
_CELLS_PER_TRACED_BATCH = 256  # where the number of cells is not known, and may be small
_NUM_TICKETS = 2**30


class Cells(NamedTuple):
    """The grid, a plane above the log ratio on each cell, and the running total of the cells' tickets."""

    grid: Grid
    planes: Plane
    tickets: Array


class ConcaveEnvelope(Envelope):
    """q(x) exp(a tangent plane) on each cell. It has no cells until it is `sized` for a number of draws."""

    def __init__(
        self, survey: Survey, found: Failure, cells: Cells | None = None, log_mass: Any = None
    ) -> None:
        super().__init__(log_mass)
        self.survey, self.found, self.cells = survey, found, cells

    def failure(self, kernel: ExactKernel) -> Failure:
        (status, (y, *logs)), blank = self.found, kernel.blank()
        position = kernel.position(unravel(jnp.asarray(y), blank.position))
        return Failure(status, Evaluation(position, *(jnp.asarray(x, blank.log_ratio.dtype) for x in logs)))

    def sized(self, kernel: ExactKernel, num_draws: int) -> Envelope:
        if self.cells is not None and num_draws == 1:
            return self
        kernel = kernel._replace(envelope=None)
        if is_traced(self):
            return _build(kernel, self.survey, self.found, num_draws)
        with jax.core.eval_context():  # now, and not in each round of a loop that the user is tracing
            return jax.device_put(_build(kernel, self.survey, self.found, num_draws))

    def slack(self, point: PyTree) -> Any:
        return self.survey.slack(ravel(point, self.survey.scales.dtype))

    def propose(
        self, keys: Array, kernel: ExactKernel, shape: tuple[int, ...], stage: Stage
    ) -> tuple[PyTree, Any]:
        assert self.cells is not None and kernel.axes is not None
        (grid, planes, tickets), mean, count = self.cells, kernel.axes.mean, math.prod(shape)
        bits = stage(lambda: random.words(keys[0], count * (len(mean) + 1)))
        ticket = (bits[0][:count] & np.uint32(_NUM_TICKETS - 1)).astype(np.int32)
        indices = jnp.searchsorted(tickets, ticket, side="right")
        planes, (lows, highs, _) = take(planes, indices), grid.cells(indices)
        # XLA vectorises only the last axis, so the sides of all cells go in one row.
        sides = stage(lambda: [*map(jnp.ravel, (lows, highs, planes.slope + mean))])
        uniforms = random.to_uniform((bits[0][count:], bits[1][count:]), mean.dtype)
        y, excess = (row.reshape(lows.shape) for row in stage(lambda: CellSides.on(*sides).draw(uniforms)))
        log_bounds = planes.at(y) + excess.sum(1)
        return unravel(y.reshape(*shape, -1), kernel.blank().position), log_bounds.reshape(shape)

    def __repr__(self) -> str:
        return f"ConcaveEnvelope(log_mass={self.log_mass})"


@np.errstate(all="ignore")
def _build(kernel: Any, known: Survey, found: Failure, num_draws: int) -> ConcaveEnvelope:
    """Lay a plane on each cell, a batch at a time."""
    backend, mean = backend_of(known.scales), kernel.axes.mean
    xp, room, (grid, _) = backend.xp, room_for(len(mean), num_draws), plan_grid(known.scales, num_draws)
    count = grid.pieces.prod(dtype=np.int32)
    width: Any = min(count, ROWS_PER_CALL) if backend is NUMPY else min(room, _CELLS_PER_TRACED_BATCH)

    def add(carry: tuple[Array, tuple[Plane, Array], Failure]) -> tuple[Array, tuple[Plane, Array], Failure]:
        first, table, _ = carry
        indices = first + xp.arange(width, dtype=np.int32)
        *rows, found = fit_planes(kernel, known, grid, indices % count)
        return first + width, backend.put(table, xp.where(indices < count, indices, room), tuple(rows)), found

    planes = Plane(xp.zeros(room, mean.dtype), xp.zeros((room, len(mean)), mean.dtype))
    start = np.int32(0), (planes, planes.height - np.inf), found
    goes_on = lambda carry: (carry[0] < count) & (carry[2].status == 0)
    _, (planes, log_masses), found = backend.while_loop(goes_on, add, start)

    # The planes are raised by the rounding, so that they lie above the log ratio as it is computed.
    tickets, lifts, log_total = share_tickets(log_masses, _NUM_TICKETS)
    planes = planes._replace(height=planes.height + lifts + known.noise)
    log_total += known.noise - len(mean) / 2 * math.log(2 * math.pi)
    log_cost = log_total - known.plane.height - xp.log(known.scales).sum()  # by Laplace's approximation
    found = worsen(
        found, ~(log_cost < math.log(max(kernel.max_evaluations, _HOPELESS))), Status.BUDGET_EXHAUSTED
    )
    cells = Cells(grid, planes, xp.cumsum(tickets, dtype=np.int32))
    return ConcaveEnvelope(known, found, cells, log_total - xp.square(mean).sum() / 2)


def concave_envelope(kernel: ExactKernel, backend: Backend) -> tuple[Axes, ConcaveEnvelope]:
    """The target's axes and an envelope along them, or an error if the method does not suit the target."""
    if others := [type(q).__name__ for q in families(kernel.proposal) if not is_normal(q)]:
        raise TypeError(
            f"bounds.Concave needs a Normal or MultivariateNormal base, or a Joint of them, but got {others[0]}: "
            "only a normal stays a product when it is turned. Write the model on a scale where the prior is normal, "
            "leave bound out in up to about five dimensions, or use js.infer."
        )
    if kernel._size > _MAX_DIMENSION:
        raise ValueError(
            f"bounds.Concave takes at most {_MAX_DIMENSION} dimensions, but a draw has {kernel._size}. "
            "Use js.infer."
        )
    axes, fit = fit_laplace(kernel, backend)
    known, found = survey(kernel._replace(axes=axes), fit.scales)
    if backend is NUMPY and not found.status:
        _review(kernel, known)
    return axes, ConcaveEnvelope(known, found)


def _review(kernel: ExactKernel, known: Survey) -> None:
    """Refuse a target that no envelope would serve, and warn of one that rounding spoils."""
    _, log_cost = plan_grid(known.scales, num_draws=2**30)
    if log_cost > math.log(max(kernel.max_evaluations / 100, _HOPELESS)):
        raise SamplingError(
            f"The data inform too many dimensions for bounds.Concave: {(known.scales < 0.9).sum()} of "
            f"{kernel._size}. With all the cells that fit in memory, a draw would take about "
            f"1e{log_cost / math.log(10):.0f} evaluations. Use js.infer, or js.gibbs with smaller blocks."
        )
    if known.noise > _TOO_NOISY:
        warn(
            f"Rounding moves the log ratio by about {known.noise:.2g}, which spoils the draws. Enable float64 "
            "with jax.config.update('jax_enable_x64', True), or write it without large terms that cancel."
        )


def explain_concave(failure: Failure, usual: str) -> str:
    """The cause and the remedy of a failure, where those differ from the `usual` ones."""
    if failure.status == Status.BOUND_VIOLATED:
        return (
            "The bound was violated: the log ratio is not concave, or its gradient is wrong. "
            f"{describe(failure.details)}, above a tangent plane's {failure.details.log_bound:.7g}. "
            "Leave bound out in up to about five dimensions, or use js.infer."
        )
    if failure.status == Status.BUDGET_EXHAUSTED:
        return (
            "The envelope of bounds.Concave is too loose for max_evaluations. Either the data inform too many "
            "dimensions, or the target is far from normal, as where its support ends near the mode. Raise "
            "max_evaluations, or use js.infer."
        )
    if failure.status == Status.NAN_DENSITY and not np.isnan(failure.details.log_ratio):
        return f"The gradient of the log ratio was NaN, so it has no tangent. {describe(failure.details)}."
    return usual
