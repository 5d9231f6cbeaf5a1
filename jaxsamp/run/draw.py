"""Many exact, independent draws at once."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsamp.core.bulk import Batch, BulkKernel, Work
from jaxsamp.core.checks import check_count, check_key
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.status import SamplingError, Status, warn
from jaxsamp.core.tree import PyTree, is_float, is_traced
from jaxsamp.run.devices import AXIS, Devices, make_mesh, to_host
from jaxsamp.run.progress import Progress, check_progress

_SECONDS_PER_CALL = 0.25  # so that the bar moves, and Ctrl-C is heard
_MAX_INT = 2**31 - 1


class Draws(NamedTuple):
    """Exact draws, on the leading axis of every leaf of `position`.

    `num_evaluations` counts evaluations of the target in total, as the algorithm needed them. Under `jit` a
    failure cannot raise: `status` is then the worst `Status` met, draws that it spoils are NaN and not
    `is_valid`, and `log_normalizer` is NaN.
    """

    position: PyTree
    is_valid: Array
    log_normalizer: Estimate
    num_evaluations: Any
    status: Any


class _Plan(NamedTuple):
    """How a request is cut up. Each wave gives one chunk to every device."""

    num_draws: int
    chunk_size: int
    mesh: Mesh | None

    @property
    def width(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def capacity(self) -> int:
        """A power of two, so that requests of similar size share compiled code."""
        return 1 << (self.chunk_size - 1).bit_length()

    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The first draw and the count of each chunk, as (wave, device) arrays."""
        num_waves = -(-self.num_draws // (self.chunk_size * self.width))
        firsts = np.arange(num_waves * self.width).reshape(num_waves, -1) * self.chunk_size
        return firsts.astype(np.uint32), np.clip(self.num_draws - firsts, 0, self.chunk_size).astype(np.int32)


def draw(
    key: Array, kernel: Any, num_draws: int, *, progress: bool | None = None, devices: Devices = None
) -> Draws:
    """Exact, independent draws from a kernel made by `rejection` or `astar`, and the log normaliser.

    This is far quicker than mapping `kernel.step` over keys, where every lane waits for the slowest. The work
    is done in chunks, so that memory beyond the result is bounded. A violated bound, a NaN or an exhausted
    budget raises `SamplingError`; under `jit` or `vmap` it shows in `is_valid` and `status` instead.

    Args:
        key: a JAX random key.
        kernel: an exact kernel. Markov kernels go to `sample`.
        num_draws: how many draws.
        progress: whether to show a bar. By default long runs do, on a terminal or in a notebook.
        devices: a count or a list of devices to share the work. The random numbers do not depend on it.

    >>> posterior = js.tilt(js.proposals.Normal(0.0, 1.0), lambda x: -0.5 * (x - 2.0) ** 2)
    >>> draws = js.draw(jax.random.key(0), js.astar(posterior), 10_000)
    >>> print(draws.position.shape, f"{draws.position.mean():.1f}")
    (10000,) 1.0
    """
    check_key(key)
    if not isinstance(kernel, BulkKernel):
        raise TypeError(
            f"kernel must be made by js.rejection or js.astar, but got {type(kernel).__name__}. "
            "Run a Markov kernel with js.sample."
        )
    num_draws, mesh = check_count(num_draws, "num_draws"), make_mesh(devices)
    if num_draws > _MAX_INT:
        raise ValueError(f"num_draws must be below 2**31, but got {num_draws}. Make several calls.")
    check_progress(progress)
    plan = _Plan(num_draws, kernel.chunk_size(num_draws, 1 if mesh is None else mesh.size), mesh)
    draws = None if is_traced(key, kernel) else _draw_eagerly(key, kernel, plan, progress)
    return _draw_traced(key, kernel, plan) if draws is None else draws


@functools.partial(jax.jit, static_argnames=("capacity", "mesh"))
def _begin(kernel: BulkKernel, capacity: int, mesh: Mesh | None) -> Work:
    """An empty chunk for each device, on the leading axis."""
    begin = lambda kernel: jax.tree.map(lambda leaf: leaf[None], kernel.begin(capacity))
    return _on_devices(begin, mesh, PartitionSpec())(kernel)


@functools.partial(jax.jit, static_argnames=("mesh", "fatal"), donate_argnames="work")
def _work(
    key: Array, kernel: BulkKernel, rounds: Any, wave: Any, work: Work, mesh: Mesh | None, fatal: Status
) -> Work:
    """Up to `rounds` rounds on each device's chunk, or no limit if None, stopping at a `fatal` status."""

    def run(shared: Any, own: Any) -> Work:
        (key, kernel, rounds), ((first, count), work) = shared, jax.tree.map(lambda leaf: leaf[0], own)
        run_round = kernel.worker(key, first, count)

        def is_unfinished(carry: tuple[Array, Work]) -> Array:
            turn, work = carry
            has_time = True if rounds is None else turn < rounds
            return has_time & (work.num_done < count) & (work.failure.status < fatal.value)

        _, work = lax.while_loop(is_unfinished, lambda c: (c[0] + 1, run_round(c[1])), (jnp.int32(0), work))
        return jax.tree.map(lambda leaf: leaf[None], work)

    return _on_devices(run, mesh, (PartitionSpec(), PartitionSpec(AXIS)))((key, kernel, rounds), (wave, work))


def _on_devices(function: Any, mesh: Mesh | None, specs: Any) -> Any:
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(AXIS), check_vma=False)


def _draw_eagerly(key: Array, kernel: BulkKernel, plan: _Plan, progress: bool | None) -> Draws | None:
    """Drive the chunks from the host. None if a tracer turns up, say in the closure of the target."""
    if plan.mesh is not None:
        everywhere = NamedSharding(plan.mesh, PartitionSpec())
        spread = lambda leaf: jax.device_put(leaf, everywhere) if isinstance(leaf, Array) else leaf
        key, kernel = jax.tree.map(spread, (key, kernel))
    work = _begin(kernel, plan.capacity, plan.mesh)
    if is_traced(work):
        return None
    rows = lambda leaf: np.empty((plan.num_draws, *leaf.shape[2:]), leaf.dtype)
    batch, rounds = jax.tree.map(rows, work.batch), 32

    with Progress(progress, plan.num_draws, "drawing", "draw") as bar:
        for firsts, counts in zip(*plan.waves(), strict=True):
            work, num_shown = _begin(kernel, plan.capacity, plan.mesh) if firsts[0] else work, 0
            while num_shown < counts.sum():
                started = time.perf_counter()
                work = _work(
                    key, kernel, np.int32(rounds), (firsts, counts), work, plan.mesh, Status.BUDGET_EXHAUSTED
                )
                if is_traced(work):
                    return None
                num_done, statuses = to_host((work.num_done, work.failure.status))
                if statuses.any():
                    failure = jax.tree.map(lambda leaf, k=statuses.argmax(): leaf[k], to_host(work.failure))
                    raise SamplingError(kernel.explain(failure))
                bar.advance(int(num_done.sum()) - num_shown)
                num_shown, spare = int(num_done.sum()), _SECONDS_PER_CALL / (time.perf_counter() - started)
                if (
                    num_shown < counts.sum()
                ):  # hosts must agree on the rounds, so they cannot go by their clocks
                    rounds = (
                        256 if jax.process_count() > 1 else int(np.clip(rounds * min(spare, 8), 1, 2**20))
                    )
            for whole, parts in zip(
                jax.tree.leaves(batch), jax.tree.leaves(to_host(work.batch)), strict=True
            ):
                for first, count, part in zip(firsts, counts, parts, strict=True):
                    whole[first : first + count] = part[:count]

    estimate = kernel.log_normalizer(batch)
    if np.spacing(np.abs(estimate.value)) > 0.02:
        warn(
            f"The log density is near {estimate.value:.3g}, where {estimate.value.dtype} rounding spoils the "
            "draws. Enable float64 with jax.config.update('jax_enable_x64', True)."
        )
    position, is_valid, estimate = jax.device_put((batch.position, batch.status == 0, estimate))
    return Draws(position, is_valid, estimate, int(batch.num_evaluations.sum(dtype=np.int64)), Status.OK)


@functools.partial(jax.jit, static_argnames="plan")
def _draw_traced(key: Array, kernel: BulkKernel, plan: _Plan) -> Draws:
    empty = _begin(kernel, plan.capacity, plan.mesh)

    def run_wave(wave: tuple[Array, Array]) -> tuple[Batch, Array]:
        work = _work(key, kernel, None, wave, empty, plan.mesh, Status(Status.BUDGET_EXHAUSTED + 1))
        return jax.tree.map(lambda leaf: leaf[:, : plan.chunk_size], work.batch), work.failure.status

    chunks, statuses = lax.map(run_wave, plan.waves())
    batch = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:])[: plan.num_draws], chunks)
    # A spent budget spoils one draw. Anything worse, such as a false bound, casts doubt on them all.
    status = statuses.max()
    is_valid = (batch.status == 0) & (status <= Status.BUDGET_EXHAUSTED.value)

    def blanked(leaf: Array) -> Array:
        mask = is_valid.reshape(-1, *[1] * (leaf.ndim - 1))
        return jnp.where(mask, leaf, np.nan) if is_float(leaf) else leaf

    estimate = jax.tree.map(lambda leaf: jnp.where(status == 0, leaf, np.nan), kernel.log_normalizer(batch))
    total = batch.num_evaluations.sum(dtype=int)
    has_wrapped = batch.num_evaluations.sum(dtype=float) >= float(jnp.iinfo(total.dtype).max)
    total = jnp.where(has_wrapped, jnp.iinfo(total.dtype).max, total)
    return Draws(jax.tree.map(blanked, batch.position), is_valid, estimate, total, status)
