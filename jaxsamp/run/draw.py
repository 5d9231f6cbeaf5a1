"""Many exact, independent draws at once."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxsamp.core import precision, tracing
from jaxsamp.core.bulk import COST_UNIT, Batch, BulkKernel, Cost, Work
from jaxsamp.core.checks import check_count, check_key
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.random import key_words
from jaxsamp.core.status import SamplingError, Status, warn
from jaxsamp.core.tree import PyTree, is_float, is_traced
from jaxsamp.run.devices import AXIS, Devices, agree, make_mesh, to_host, to_mesh
from jaxsamp.run.progress import Progress, check_progress
from jaxsamp.run.store import aligned_empty, memory_limit, num_bytes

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
    grain: int
    largest_chunk: int
    mesh: Mesh | None

    @property
    def width(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def chunk_size(self) -> int:
        """Whole grains, in chunks as few and as even as can be."""
        num_chunks = self.width * -(-self.num_draws // (self.largest_chunk * self.width))
        return self.grain * -(-self.num_draws // (num_chunks * self.grain))

    @property
    def capacity(self) -> int:
        """A power of two, so that requests of similar size share compiled code."""
        return 1 << (self.chunk_size - 1).bit_length()

    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """The first draw and the count of each chunk, as (wave, device) arrays."""
        num_waves = -(-self.num_draws // (self.chunk_size * self.width))
        firsts = np.arange(num_waves * self.width).reshape(num_waves, -1) * self.chunk_size
        return firsts.astype(np.uint32), np.clip(self.num_draws - firsts, 0, self.chunk_size).astype(np.int32)


@tracing.entry_point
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
            "Wrap a target in one of them, and run a Markov kernel with js.sample."
        )
    num_draws, mesh = check_count(num_draws, "num_draws"), make_mesh(devices)
    if num_draws > _MAX_INT:
        raise ValueError(f"num_draws must be below 2**31, but got {num_draws}. Make several calls.")
    check_progress(progress)
    kernel = kernel.prepared(num_draws)
    grain, largest_chunk = kernel.sizes(num_draws)
    plan = _Plan(num_draws, grain, largest_chunk, mesh)
    draws = None if is_traced(key, kernel) else _draw_eagerly(key, kernel, plan, progress)
    return _draw_traced(key, kernel, plan) if draws is None else draws


@functools.partial(tracing.jit, static_argnames=("capacity", "grain", "mesh"))
def _begin(kernel: BulkKernel, capacity: int, grain: int, mesh: Mesh | None) -> Work:
    """An empty chunk for each device, on the leading axis."""
    begin = lambda kernel: jax.tree.map(lambda leaf: leaf[None], kernel.begin(capacity, grain))
    return _on_devices(begin, mesh, PartitionSpec())(kernel)


@functools.partial(tracing.jit, static_argnames=("grain", "mesh", "fatal"), donate_argnames="work")
def _work(
    key: Array,
    kernel: BulkKernel,
    rounds: Any,
    wave: Any,
    work: Work,
    grain: int,
    mesh: Mesh | None,
    fatal: Status,
) -> Work:
    """Up to `rounds` rounds on each device's chunk, or no limit if None, stopping at a `fatal` status."""

    def run(shared: Any, own: Any) -> Work:
        (key, kernel, rounds), ((first, count), work) = shared, jax.tree.map(lambda leaf: leaf[0], own)
        run_round = kernel.worker(key, first, count, grain)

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
        words = jnp.stack(key_words(key))
        if is_traced(words):
            return None
        # Arrays that are tied to another device could not join the mesh.
        spread = lambda leaf: to_mesh(leaf, plan.mesh, PartitionSpec()) if isinstance(leaf, Array) else leaf
        words, kernel = jax.tree.map(spread, (words, kernel))
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
    batch, cost, rounds = None, 0, 32

    with Progress(progress, plan.num_draws, "drawing", "draw") as bar:
        for wave in zip(*plan.waves(), strict=True):
            work, num_left = _begin(kernel, plan.capacity, plan.grain, plan.mesh), int(wave[1].sum())
            batch = batch or _room_for(plan.num_draws, work.batch)
            while num_left:
                started = time.perf_counter()
                work = _work(
                    key, kernel, np.int32(rounds), wave, work, plan.grain, plan.mesh, Status.BUDGET_EXHAUSTED
                )
                if is_traced(work):
                    return None
                num_done, statuses = to_host((work.num_done, work.failure.status))
                if statuses.any():
                    failure = jax.tree.map(lambda leaf, k=statuses.argmax(): leaf[k], to_host(work.failure))
                    raise SamplingError(kernel.explain(failure))
                bar.advance(num_left - (num_left := int(wave[1].sum() - num_done.sum())))
                if num_left:
                    growth = min(_SECONDS_PER_CALL / (time.perf_counter() - started), 8)
                    (rounds,) = agree(plan.mesh, int(np.clip(rounds * growth, 1, 2**20)))
            chunks, (high, low) = to_host((work.batch, work.cost))
            cost += COST_UNIT * int(high.sum()) + int(low.sum())
            batch = _gather(batch, chunks, *wave)

    assert batch is not None
    estimate = kernel.log_normalizer(batch, cost)
    if np.spacing(np.abs(estimate.value)) > 0.02:
        warn(
            f"The log density is near {estimate.value:.3g}, where {estimate.value.dtype} rounding spoils the "
            "draws. Enable float64 with jax.config.update('jax_enable_x64', True), or drop constant terms."
        )
    if message := precision.too_narrow(batch.position):
        warn(message)
    position, is_valid = jax.device_put((batch.position, batch.is_valid))
    return Draws(position, is_valid, estimate, cost, Status.OK)


def _room_for(num_draws: int, chunks: Batch) -> Batch:
    """Host arrays for the draws, which have the types of `chunks`."""
    whole = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((num_draws, *leaf.shape[2:]), leaf.dtype), chunks)
    if (needed := num_bytes(whole)) > 2**26 and needed > (limit := memory_limit()):
        raise ValueError(
            f"num_draws={num_draws:,} would take {needed / 1e9:,.1f} GB, but {limit / 1e9:,.1f} GB of "
            "memory is free. Make several calls with different keys."
        )
    return jax.tree.map(lambda leaf: aligned_empty(leaf.shape, leaf.dtype), whole)


def _gather(batch: Batch, chunks: Batch, firsts: np.ndarray, counts: np.ndarray) -> Batch:
    """`batch` with a wave's chunks in their places. A chunk that holds every draw needs no copy."""
    if counts[0] == len(batch.is_valid):
        return jax.tree.map(lambda parts: parts[0, : counts[0]], chunks)
    for whole, parts in zip(jax.tree.leaves(batch), jax.tree.leaves(chunks), strict=True):
        for first, count, part in zip(firsts, counts, parts, strict=True):
            whole[first : first + count] = part[:count]
    return batch


@functools.partial(tracing.jit, static_argnames="plan")
def _draw_traced(key: Array, kernel: BulkKernel, plan: _Plan) -> Draws:
    def run_wave(wave: tuple[Array, Array]) -> tuple[Batch, Cost, Array]:
        work = _begin(kernel, plan.capacity, plan.grain, plan.mesh)
        work = _work(
            key, kernel, None, wave, work, plan.grain, plan.mesh, Status(Status.BUDGET_EXHAUSTED + 1)
        )
        return (
            jax.tree.map(lambda leaf: leaf[:, : plan.chunk_size], work.batch),
            work.cost,
            work.failure.status,
        )

    chunks, cost, statuses = lax.map(run_wave, plan.waves())
    batch = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[3:])[: plan.num_draws], chunks)
    # A spent budget spoils one draw. Anything worse, such as a false bound, casts doubt on them all.
    status = statuses.max()
    is_valid = batch.is_valid & (status <= Status.BUDGET_EXHAUSTED.value)

    def blanked(leaf: Array) -> Array:
        mask = is_valid.reshape(-1, *[1] * (leaf.ndim - 1))
        return jnp.where(mask, leaf, np.nan) if is_float(leaf) else leaf

    total, rough = (COST_UNIT * cost.high.sum(dtype=kind) + cost.low.sum(dtype=kind) for kind in (int, float))
    total = jnp.where(rough < float(jnp.iinfo(total.dtype).max), total, jnp.iinfo(total.dtype).max)
    estimate = jax.tree.map(
        lambda leaf: jnp.where(status == 0, leaf, np.nan), kernel.log_normalizer(batch, rough)
    )
    return Draws(jax.tree.map(blanked, batch.position), is_valid, estimate, total, status)
