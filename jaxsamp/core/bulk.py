"""The protocol between `draw` and kernels whose steps are independent, so that many can be made at once.

The runner cuts a request into chunks. For each it calls the kernel's `worker`, one short round at a time,
until the chunk is full. A chunk's draws depend only on the key and on the number of its first draw.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxsamp.core.estimate import Estimate
from jaxsamp.core.kernel import Kernel
from jaxsamp.core.tree import PyTree


class Batch(NamedTuple):
    """Draws on the leading axis, with the status and cost of each, and what `log_normalizer` needs."""

    position: PyTree
    status: Array
    num_evaluations: Array
    evidence: PyTree = None


class Failure(NamedTuple):
    """The worst status met so far, and what `explain` needs to describe it."""

    status: Array
    details: PyTree


class Work(NamedTuple):
    """A chunk in the making. `scratch` is the kernel's own."""

    batch: Batch
    num_done: Array
    failure: Failure
    scratch: PyTree


class BulkKernel(Kernel):
    """A kernel that `draw` can run."""

    def chunk_size(self, num_draws: int, num_devices: int) -> int:
        """How many draws make a chunk. It may depend on `num_devices` only if the draws then do not."""
        raise NotImplementedError

    def begin(self, capacity: int) -> Work:
        """An empty chunk with room for at least `capacity` draws."""
        raise NotImplementedError

    def worker(self, key: Array, first: Array, count: Array) -> Callable[[Work], Work]:
        """A function that does one round of work on the `count` draws from number `first` on."""
        raise NotImplementedError

    def log_normalizer(self, batch: Batch) -> Estimate:
        """The estimate that a batch of good draws gives. A NumPy batch is handled without compiling."""
        raise NotImplementedError

    def explain(self, failure: Any) -> str:
        """The cause and the remedy of a `Failure` whose values are concrete."""
        raise NotImplementedError
