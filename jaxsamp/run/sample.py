"""Run any kernel on many chains."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key, check_leaves
from jaxsamp.core.kernel import as_kernel
from jaxsamp.core.status import SamplingError
from jaxsamp.core.tree import PyTree, as_function, is_traced
from jaxsamp.run import engine, messages
from jaxsamp.run.checkpoint import Checkpoint
from jaxsamp.run.devices import Devices, make_mesh
from jaxsamp.run.driver import MAX_STEPS, Driver, Job, Point, run_traced
from jaxsamp.run.engine import Chains
from jaxsamp.run.progress import check_progress
from jaxsamp.run.store import Store, check_fits
from jaxsamp.run.trace import Trace

_DEFAULT_CHAINS = 32


def _check_steps(value: Any, name: str, minimum: int = 1) -> int:
    if (count := check_count(value, name, minimum)) >= MAX_STEPS:
        raise ValueError(f"{name} must be below {MAX_STEPS:,}, but got {count:,}.")
    return count


def _count_chains(position: PyTree, positions: PyTree, num_chains: int | None) -> int:
    if (position is None) == (positions is None):
        raise TypeError("Give either position (one start for all chains) or positions (one for each chain).")
    if num_chains is not None:
        num_chains = check_count(num_chains, "num_chains")
    if positions is None:
        check_leaves(position)
        return num_chains or _DEFAULT_CHAINS
    check_leaves(positions, "positions")
    leading = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(positions)}
    if len(leading) > 1 or leading == {()}:
        raise ValueError(
            "Every leaf of positions must be an array with the chains on its leading axis, but the shapes are "
            f"{jax.tree.map(np.shape, positions)}."
        )
    ((count,),) = leading
    if num_chains not in (None, count):
        raise ValueError(f"num_chains is {num_chains}, but positions holds {count} starts.")
    return count


def _row(record: Any, state: Any) -> PyTree:
    """The shapes of one draw of every chain."""
    row = engine.kept_of_all.eval_shape(record, state)
    if not jax.tree.leaves(row[0]):
        raise ValueError("record must return at least one array. To keep no draws, pass store=False.")
    return row


@tracing.entry_point
def sample(
    key: Array,
    kernel: Any,
    position: PyTree = None,
    *,
    positions: PyTree = None,
    num_chains: int | None = None,
    num_draws: int = 1000,
    num_warmup: int = 1000,
    thin: int = 1,
    record: Callable[[PyTree], PyTree] | None = None,
    store: bool = True,
    progress: bool | None = None,
    devices: Devices = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Trace:
    """Warm up many chains of a kernel, freeze it, and collect draws.

    It also works under `jit` and `vmap`, where it cannot raise or warn: check `trace.status` there.

    Args:
        key: A JAX random key.
        kernel: One of ours, or anything else with BlackJAX's `init` and `step`.
        position: One start for all chains.
        positions: In place of `position`, a start for each chain along the leading axis of every leaf.
        num_chains: 32 by default, or as many as `positions` holds.
        num_draws: The draws kept of each chain.
        num_warmup: Steps taken first and not kept. Jumps adapt during these alone.
        thin: Steps for each kept draw.
        record: A function of a position that returns what to keep of it.
        store: If False, keep only the running `mean` and `variance`.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook, if the run is long.
        devices: A number of devices, or a list of them, to spread the chains over.
        checkpoint: A folder to save the run in as it goes. The same call then carries on from it.

    Raises:
        SamplingError: The draws would be wrong, as when a chain starts outside the support.

    >>> kernel = js.metropolis_hastings(lambda x: -((x - 3) ** 2) / 2)
    >>> trace = js.sample(jax.random.key(0), kernel, 0.0, num_chains=64)
    >>> trace.position.shape, round(float(trace.mean), 1)
    ((64, 1000), 3.0)
    """
    check_key(key)
    kernel = as_kernel(kernel)
    num_chains = _count_chains(position, positions, num_chains)
    num_warmup = _check_steps(num_warmup, "num_warmup", 0)
    num_draws, thin = _check_steps(num_draws, "num_draws"), _check_steps(thin, "thin")
    record = None if record is None else as_function(record, "record")
    check_progress(progress)
    mesh = make_mesh(devices)

    arguments = key, kernel, record, position if positions is None else positions
    sizes = dict(num_chains=num_chains, is_shared=positions is None, num_warmup=num_warmup, store=bool(store))
    row = _row(record, engine.start.eval_shape(*arguments, **sizes)[1].state)
    check_fits(row, num_draws if store else 1)
    seed, chains, tuning = engine.start(*arguments, **sizes)
    point = Point(0, chains, tuning)
    job = Job(kernel, record, seed, np.zeros(2, np.uint32), num_chains, num_warmup, num_draws, thin, mesh)

    if is_traced(seed, kernel, record, point):
        if checkpoint is not None:
            raise ValueError("checkpoint cannot be used under jit or vmap, where files cannot be written.")
        return run_traced(job, point)
    if message := messages.bad_start(chains.tally, chains.state.logdensity):
        raise SamplingError(message)
    draws = Store(row, num_draws) if store else None
    if checkpoint is None:
        return Driver(job, point, row, draws).run(progress)
    with Checkpoint(checkpoint, job, point) as saved:
        return Driver(job, saved.restore(draws), row, draws, saved).run(progress)


@tracing.entry_point
def resume(trace: Trace, num_draws: int) -> Trace:
    """The next `num_draws` draws of a run, exactly as if it had not stopped. There is no new warm-up.

    >>> kernel = js.metropolis_hastings(lambda x: -x**2 / 2)
    >>> trace = js.sample(jax.random.key(0), kernel, 0.0, num_draws=50)
    >>> js.resume(trace, 200).position.shape
    (32, 200)
    """
    if not isinstance(trace, Trace):
        raise TypeError(f"trace must be a result of js.sample, but got {type(trace).__name__}.")
    if trace.kernel is None or (continuation := trace._sequel) is None:
        raise ValueError("A trace from js.load has no kernel. Repeat the js.sample call with its checkpoint.")
    if trace._tally.status.ndim != 2:
        raise ValueError("This trace is a vmapped batch of runs: resume it under jax.vmap too.")
    num_draws = _check_steps(num_draws, "num_draws")
    num_chains = len(trace._tally.status)
    job = Job(
        trace.kernel,
        continuation.record,
        continuation.seed,
        continuation.step,
        num_chains,
        0,
        num_draws,
        continuation.thin,
        continuation.mesh,
    )

    zero = lambda leaf: np.zeros(leaf.shape, leaf.dtype)
    tally = jax.tree.map(zero, trace._tally)._replace(status=trace._tally.status)
    point = Point(0, Chains(trace.state, tally, jax.tree.map(zero, trace._moments)), continuation.tuning)
    # Inside jit even a concrete trace must run traced, and there any new array is a tracer.
    if is_traced(trace, jax.device_put(np.int32(0))):
        more = run_traced(job, point)
    else:
        row = _row(continuation.record, trace.state)
        more = Driver(job, point, row, Store(row, num_draws) if trace._moments is None else None).run(None)
    return more._replace(proposal=trace.proposal, log_normalizer=trace.log_normalizer)
