"""Run any kernel on many chains."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import callbacks, tracing
from jaxsamp.core.bulk import BulkKernel
from jaxsamp.core.checks import check_count, check_key, check_leaves
from jaxsamp.core.kernel import as_kernel
from jaxsamp.core.status import SamplingError
from jaxsamp.core.tree import PyTree, as_function, is_traced
from jaxsamp.run import engine, messages, refresh
from jaxsamp.run.checkpoint import Checkpoint, matching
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
    if num_chains is not None and num_chains % count:
        raise ValueError(
            f"num_chains is {num_chains}, but positions holds {count} starts. Make it a multiple."
        )
    return num_chains or count


def _with_exact(kernel: Any, change: Callable[[BulkKernel], BulkKernel] = lambda own: own.prepared(1)) -> Any:
    """The kernel with each exact sampler in it changed; by default, given an envelope for the model as it is now."""
    is_exact = lambda node: isinstance(node, BulkKernel)
    if not any(map(is_exact, jax.tree.leaves(kernel, is_exact))):
        return kernel
    return jax.tree.map(lambda node: change(node) if is_exact(node) else node, kernel, is_leaf=is_exact)


def _usable(mesh: Any) -> Any:
    """A black box runs on the host whatever the devices, and their padding would only waste calls of it."""
    return None if callbacks.calls_back() and mesh is not None and not mesh.is_multi_process else mesh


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
        positions: In place of `position`, several starts along the leading axis of every leaf.
        num_chains: 32 by default, or as many as `positions` holds. With a multiple of that, each start begins a
            superchain of consecutive chains, and `summary()` can judge them however short they are.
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
    mesh, kernel = make_mesh(devices), _with_exact(kernel)

    if checkpoint is not None:
        kernel = matching(checkpoint, kernel, lambda: _with_exact(kernel, lambda own: own.unturned()))

    arguments = key, kernel, record, position if positions is None else positions
    sizes: Any = dict(num_chains=num_chains, is_shared=positions is None, num_warmup=num_warmup)
    version = engine.rehearse.version(*arguments[1:], **sizes)
    sizes |= dict(store=bool(store), version=version)
    row = _row(record, engine.start.eval_shape(*arguments, **sizes)[1].state)
    check_fits(row, num_draws if store else 1)
    seed, chains, tuning = engine.start(*arguments, **sizes)
    point = Point(0, chains, tuning)
    extras = {
        "_starts": jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else np.array(leaf), positions)
    }
    step = np.zeros(2, np.uint32)
    job = Job(
        kernel, record, seed, step, num_chains, num_warmup, num_draws, thin, _usable(mesh), extras, version
    )

    if is_traced(seed, kernel, record, point):
        if checkpoint is not None:
            raise ValueError("checkpoint cannot be used under jit or vmap, where files cannot be written.")
        return run_traced(job, point)
    if message := messages.bad_start(np.asarray(chains.tally.status).any(-1), chains.state.logdensity):
        raise SamplingError(message)
    draws = Store(row, num_draws) if store else None
    if checkpoint is None:
        return Driver(job, point, row, draws).run(progress)
    with Checkpoint(checkpoint, job, point) as saved:
        return Driver(job, saved.restore(draws), row, draws, saved).run(progress)


@tracing.entry_point
def resume(trace: Trace, num_draws: int) -> Trace:
    """The next `num_draws` draws of a run, exactly as if it had not stopped. There is no new warm-up.

    If the model has changed since, the chains go on from where they are under the new one, and the first draws
    are not yet from it.

    >>> kernel = js.metropolis_hastings(lambda x: -x**2 / 2)
    >>> trace = js.sample(jax.random.key(0), kernel, 0.0, num_draws=50)
    >>> js.resume(trace, 200).position.shape
    (32, 200)
    """
    if not isinstance(trace, Trace):
        raise TypeError(f"trace must be a result of js.sample, but got {type(trace).__name__}.")
    if (continuation := trace._continuation) is None and trace._kept_remarks is not None:
        raise ValueError(
            "This trace has lost its model in pickling: the log density or record is a lambda or a local function, "
            "or is not defined here. Build the kernel again, and call js.sample(key, kernel, "
            "positions=trace.state.position). To carry a run on in another process, give it a checkpoint."
        )
    if trace.kernel is None or continuation is None:
        raise ValueError("A trace from js.load has no kernel. Repeat the js.sample call with its checkpoint.")
    if trace._tally.status.ndim != 2:
        raise ValueError("This trace is a vmapped batch of runs: resume it under jax.vmap too.")
    num_draws, num_chains = _check_steps(num_draws, "num_draws"), len(trace._tally.status)
    kernel = _with_exact(trace.kernel)
    state, has_changed = refresh.refreshed(kernel, trace.state, continuation.model)

    kept = "proposal", "log_normalizer", "_starts", "_periods", "_methods", "_concerns"
    extras = {name: getattr(trace, name) for name in kept}
    if is_traced(has_changed):
        forget = lambda leaf: jnp.where(has_changed, np.nan, leaf)
        extras["log_normalizer"] = jax.tree.map(forget, trace.log_normalizer)
    elif has_changed:
        extras["log_normalizer"] = None
        if message := messages.bad_start(~np.isfinite(state.logdensity), state.logdensity):
            raise SamplingError(f"The model has changed since this trace was made. {message}")
    record, mesh = continuation.record, _usable(continuation.mesh)
    sizes = dict(num_chains=num_chains, is_shared=False, num_warmup=int(continuation.tuning is not None))
    version = engine.rehearse.version(kernel, record, state.position, **sizes)
    stream = continuation.seed, continuation.step
    job = Job(kernel, record, *stream, num_chains, 0, num_draws, continuation.thin, mesh, extras, version)

    zero = lambda leaf: np.zeros(leaf.shape, leaf.dtype)
    tally = jax.tree.map(zero, trace._tally)._replace(status=trace._tally.status)
    point = Point(0, Chains(state, tally, jax.tree.map(zero, trace._moments)), continuation.tuning)
    # Inside jit even a concrete trace must run traced, and there any new array is a tracer.
    if is_traced(trace, state, jax.device_put(np.int32(0))):
        return run_traced(job, point)
    row = _row(record, state)
    return Driver(job, point, row, Store(row, num_draws) if trace._moments is None else None).run(None)
