"""The cells of a concave envelope: which axes are cut, into how many pieces, and where."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsamp.exact.arrays import power_of_two
from jaxsamp.exact.backend import backend_of

# The log of the candidates a draw that an axis of a normal target costs, in two pieces and in three.
_LOG_COST_OF_TWO, _LOG_COST_OF_THREE = 0.5 + math.log(2 / math.pi) / 2, math.log(2 / math.sqrt(math.pi))
_LEAST_MERIT = 0.03  # the fall in log cost that a cut must bring, for each rise of 1 in the log of the cells
_CELLS_PER_CANDIDATE = 4  # a few cells for each candidate expected cost less than compiling does
_LEAST_DRAWS = 32  # a step tries its candidates in turn, which costs about as much as so many draws in bulk
_ROOM_PER_DRAW, _ROOM_FOR_A_STEP = 1024, 4096  # cells
_MAX_NUMBERS = 2**24  # in all cells, which is 64 MB in float32


class Grid(NamedTuple):
    """How many pieces each axis is cut into, and the target's standard deviation along it."""

    pieces: Array
    strides: Array
    scales: Array

    def cells(self, indices: Array) -> tuple[Array, Array, Array]:
        """The corners of some cells, and the point in each whose tangent is best for a normal target."""
        xp, unsigned = backend_of(indices).xp, lambda x: x.astype(np.uint32)  # which divide sooner
        digits = (unsigned(indices[:, None]) // unsigned(self.strides) % unsigned(self.pieces)).astype(
            np.int32
        )
        radius = xp.where(self.pieces == 2, self.scales, math.sqrt(0.5) * self.scales)
        points = (2 * digits - (self.pieces - 1)).astype(radius.dtype) * radius
        lows = xp.where(digits == 0, -np.inf, points - radius)
        return lows, xp.where(digits == self.pieces - 1, np.inf, points + radius), points


def room_for(dimension: int, num_draws: int) -> int:
    """The most cells for so many draws. It does not depend on the data, and so neither does compiled code."""
    wanted = max(_ROOM_PER_DRAW * power_of_two(num_draws), _ROOM_FOR_A_STEP)
    return min(3**dimension, wanted, _MAX_NUMBERS // (dimension + 2))


def plan_grid(scales: Array, num_draws: int) -> tuple[Grid, Array]:
    """Make the cuts that save most for their cells, while they pay and fit. Also the log cost of a draw.

    An axis that is left whole costs 1 / scale. Its first cut doubles the cells, and its second adds half.
    """
    xp, d = backend_of(scales).xp, len(scales)
    first, second = (
        -xp.log(scales) - _LOG_COST_OF_TWO,
        xp.full_like(scales, _LOG_COST_OF_TWO - _LOG_COST_OF_THREE),
    )
    both = (first + second) / math.log(3)  # a first cut may pay only with the second
    merits = xp.concatenate([xp.maximum(first / math.log(2), both), xp.minimum(second / math.log(1.5), both)])
    order = xp.argsort(-merits, stable=True)
    savings, growths = (
        xp.concatenate([first, second])[order],
        xp.where(order < d, 2, 1.5).astype(scales.dtype),
    )
    num_cells, log_costs = xp.cumprod(growths), -xp.log(scales).sum() - xp.cumsum(savings)
    pays = xp.log(num_cells) <= log_costs + math.log(_CELLS_PER_CANDIDATE * max(num_draws, _LEAST_DRAWS))
    is_made = pays & (num_cells <= room_for(d, num_draws)) & (merits[order] > _LEAST_MERIT)
    pieces = 1 + is_made[xp.argsort(order)].reshape(2, d).sum(0, dtype=np.int32)
    grid = Grid(pieces, xp.cumprod(pieces, dtype=np.int32) // pieces, scales)
    return grid, -xp.log(scales).sum() - xp.where(is_made, savings, 0).sum()
