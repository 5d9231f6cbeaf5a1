"""The protocol between `draw` and kernels whose steps are independent, so that many can be made at once.

The runner cuts a request into chunks. For each it calls the kernel's `worker`, one short round at a time,
until the chunk is full. The draws do not depend on where the chunks are cut.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxsamp.core.estimate import Estimate
from jaxsamp.core.kernel import Kernel
from jaxsamp.core.tree import PyTree

COST_UNIT = 2**20


class Batch(NamedTuple):
    """Draws on the leading axis, whether each is good, and what else `log_normalizer` needs of each."""

    position: PyTree
    is_valid: Array
    evidence: PyTree = None


class Cost(NamedTuple):
    """A count of evaluations, `high` * COST_UNIT + `low`, which may be too large for one int32."""

    high: Array
    low: Array

    def plus(self, count: Array) -> "Cost":
        total = self.low + count
        return Cost(self.high + total // COST_UNIT, total % COST_UNIT)


class Failure(NamedTuple):
    """The worst status met so far, and what `explain` needs to describe it."""

    status: Array
    details: PyTree


class Work(NamedTuple):
    """A chunk in the making. `scratch` is the kernel's own."""

    batch: Batch
    num_done: Array
    cost: Cost
    failure: Failure
    scratch: PyTree


class BulkKernel(Kernel):
    """A kernel that `draw` can run."""

    def prepared(self, num_draws: int) -> "BulkKernel":
        """This kernel, ready for so many draws from the model as it is now."""
        return self

    def unturned(self) -> "BulkKernel":
        """As `prepared(1)`, with boxes along the proposal's axes, as they were in checkpoints of format 1."""
        return self

    def sizes(self, num_draws: int) -> tuple[int, int]:
        """The grain, at whose multiples chunks start, and the most draws in a chunk. Both are powers of 2."""
        raise NotImplementedError

    def begin(self, capacity: int, grain: int) -> Work:
        """An empty chunk with room for at least `capacity` draws."""
        raise NotImplementedError

    def worker(self, key: Array, first: Array, count: Array, grain: int) -> Callable[[Work], Work]:
        """A function that does one round of work on the `count` draws from number `first` on."""
        raise NotImplementedError

    def log_normalizer(self, batch: Batch, num_evaluations: Any) -> Estimate:
        """The estimate that a batch of good draws gives. A NumPy batch is handled without compiling."""
        raise NotImplementedError

    def explain(self, failure: Any) -> str:
        """The cause and the remedy of a `Failure` whose values are concrete."""
        raise NotImplementedError
