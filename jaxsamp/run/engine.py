"""The compiled loops of `sample`.

Noise is made in blocks of many steps, and chains lie on the last axis, where XLA vectorises over them. Step
counts are run-time values, so one compilation serves any length, thinning and chunking.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxsamp.core import random
from jaxsamp.core.kernel import Kernel, updates
from jaxsamp.core.noise import NoisePlan
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, as_arrays, ravel
from jaxsamp.core.warmup import Clock
from jaxsamp.run.devices import AXIS
from jaxsamp.run.tally import MAX_STEPS_PER_FOLD, Moments, Tally, add_wide


class Chains(NamedTuple):
    """All that differs between chains. Outside the loops, chains lie on the first axis of every leaf."""

    state: Any
    tally: Tally
    moments: Moments | None


class Span(NamedTuple):
    """A stretch of `num_steps` steps from `step` = (high, low) in the noise stream of `seed`."""

    seed: Any
    step: Any
    num_steps: Any


class Keeping(NamedTuple):
    """Which steps give draws: the next after `wait` steps, then every `thin`. `num_kept` came before."""

    wait: Any
    thin: Any
    num_kept: Any
    is_counted: Any


def _per_chain(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _move_chains(tree: PyTree, source: int, destination: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), tree)


def _first(chains_first: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], chains_first)


def kept(record: Any, state: Any) -> tuple[PyTree, Array]:
    """What is stored of one chain's state."""
    return as_arrays(state.position if record is None else record(state.position)), state.logdensity


@functools.partial(jax.jit, static_argnames=("num_chains", "is_shared", "num_warmup", "store"))
def start(
    key: Array,
    kernel: Kernel,
    record: Any,
    position: PyTree,
    *,
    num_chains: int,
    is_shared: bool,
    num_warmup: int,
    store: bool,
) -> tuple[Array, Chains, PyTree]:
    """The seed, the chains at their starts, and what warm-up will tune."""

    def begin(position: PyTree, chain: Array) -> Chains:
        state = kernel.init(position, jax.random.fold_in(key, chain))
        paths = []

        def find_updates(state: Any) -> None:
            after, info = kernel.step(key, state)
            _check_stable(state, after)
            paths.extend(path for path, _, _ in updates(info))

        jax.eval_shape(find_updates, state)
        is_valid = jnp.isfinite(state.logdensity) & jnp.all(jnp.isfinite(ravel(state.position)))
        moments = None if store else Moments.zero(kept(record, state)[0])
        return Chains(state, Tally(tuple(paths), flag(~is_valid, Status.INVALID_STATE)), moments)

    chains = jax.vmap(begin, (None if is_shared else 0, 0))(position, jnp.arange(num_chains))
    tuning = (
        kernel._start_tuning(_first(chains.state.position), num_chains * num_warmup) if num_warmup else None
    )
    return random.seed(key), chains, tuning


def _check_stable(before: Any, after: Any) -> None:
    types = lambda state: jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state)
    if types(before) != types(after):
        raise TypeError(f"The kernel's init gives {types(before)}, but its step gives {types(after)}.")


class _Stepper:
    """One device's chains, laid out for speed."""

    def __init__(self, kernel: Kernel, chains: Chains, axis: str | None) -> None:
        example = _first(chains.state)
        self.kernel, flatten, self.unflatten = kernel._flattened(example)
        self.plan = NoisePlan(self.kernel.noise(flatten(example)))
        self.num_chains = len(chains.state.logdensity)
        self.first_chain: Any = np.uint32(0)
        if axis is not None:
            self.first_chain = (lax.axis_index(axis) * self.num_chains).astype(np.uint32)
        state, self.tally, self.moments = _move_chains(chains, 0, -1)
        self.state = _per_chain(flatten)(state)

    def step(self, kernel: Kernel, noise: list[Array], offset: Array, state: Any, recent: Any) -> Any:
        def one(rows: list[Array], state: Any, recent: Any) -> Any:
            state, info = kernel.transition(self.plan.unpack(rows), state)
            return state, Tally.count(recent, info), info

        return _per_chain(one)(self.plan.rows(noise, offset), state, recent)

    def walk(self, span: Span, is_counted: Any, body: Callable[..., Any], extra: Any) -> Any:
        """Call `body(noise, begin, end, (state, recent, extra))` for each block of noise in the span."""
        # A block should stay in a CPU's cache, and keep a GPU busy.
        numbers = 2**17 if jax.default_backend() == "cpu" else 2**23
        fitting = numbers // max(1, self.plan.width * self.num_chains)
        length = min(MAX_STEPS_PER_FOLD, 2 ** max(1, fitting.bit_length() - 1))

        def block(loop: Any) -> Any:
            (high, low), left, state, tally, extra = loop
            begin = low & np.uint32(length - 1)
            noise = self.plan.block(span.seed, (high, low - begin), length, self.first_chain, self.num_chains)
            begin = begin.astype(np.int32)
            count = jnp.minimum(length - begin, left)
            state, recent, extra = body(
                noise, begin, begin + count, (state, _per_chain(Tally.recent)(tally), extra)
            )
            tally = _per_chain(lambda tally, recent: tally.fold(recent, is_counted))(tally, recent)
            return add_wide(high, low, count.astype(np.uint32)), left - count, state, tally, extra

        loop = ((span.step[0], span.step[1]), span.num_steps, self.state, self.tally, extra)
        return lax.while_loop(lambda loop: loop[1] > 0, block, loop)[2:]

    def finish(self, state: Any, tally: Tally, moments: Moments | None) -> Chains:
        return _move_chains(Chains(_per_chain(self.unflatten)(state), tally, moments), -1, 0)


def _on_mesh(function: Callable[..., Any], mesh: Mesh | None, second: PartitionSpec) -> Callable[..., Any]:
    """`function(axis, chains, shared) -> (chains, second)`, with the chains split over the mesh."""
    if mesh is None:
        return functools.partial(function, None)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    local = functools.partial(function, AXIS)
    return jax.shard_map(
        local, mesh=mesh, in_specs=(split, whole), out_specs=(split, second), check_vma=False
    )


@functools.partial(jax.jit, static_argnames="mesh")
def warm_up(
    kernel: Kernel,
    chains: Chains,
    tuning: PyTree,
    span: Span,
    num_warmup: Any,
    num_chains: Any,
    *,
    mesh: Mesh | None,
) -> tuple[Chains, PyTree]:
    """Run a span of warm-up, learning after every step. Chains beyond `num_chains` are padding."""

    def run(axis: str | None, chains: Chains, shared: Any) -> tuple[Chains, PyTree]:
        kernel, tuning, span, num_warmup, num_chains = shared
        stepper = _Stepper(kernel, chains, axis)
        indices = jnp.arange(stepper.num_chains, dtype=np.int32) + jnp.asarray(stepper.first_chain, np.int32)
        weight = (indices < num_chains).astype(np.float32)

        def steps(noise: list[Array], begin: Array, end: Array, carry: Any) -> Any:
            def one(offset: Array, carry: Any) -> Any:
                state, recent, (tuning, step) = carry
                state, recent, infos = stepper.step(
                    stepper.kernel._tuned(tuning), noise, offset, state, recent
                )
                tuning = stepper.kernel._tune(
                    tuning, state.position, infos, Clock(step, num_warmup, weight, axis)
                )
                return state, recent, (tuning, step + 1)

            return lax.fori_loop(begin, end, one, carry)

        state, tally, (tuning, _) = stepper.walk(span, False, steps, (tuning, span.step[1].astype(np.int32)))
        return stepper.finish(state, tally, stepper.moments), tuning

    return _on_mesh(run, mesh, PartitionSpec())(chains, (kernel, tuning, span, num_warmup, num_chains))


@functools.partial(jax.jit, static_argnames=("capacity", "mesh"))
def advance(
    kernel: Kernel,
    record: Any,
    chains: Chains,
    span: Span,
    keeping: Keeping,
    *,
    capacity: int,
    mesh: Mesh | None,
) -> tuple[Chains, PyTree]:
    """Run a span with a frozen kernel. Its draws fill the first rows of (capacity, chain, ...) arrays."""

    def run(axis: str | None, chains: Chains, shared: Any) -> tuple[Chains, PyTree]:
        kernel, record, span, keeping = shared
        stepper = _Stepper(kernel, chains, axis)
        keep = lambda state: kept(record, stepper.unflatten(state))
        store = stepper.moments is None

        def steps(noise: list[Array], begin: Array, end: Array, carry: Any) -> Any:
            def to_next_draw(loop: Any) -> Any:
                offset, (state, recent, (wait, row, output)) = loop
                count = jnp.minimum(wait, end - offset)
                one = lambda offset, carry: stepper.step(stepper.kernel, noise, offset, *carry)[:2]
                state, recent = lax.fori_loop(offset, offset + count, one, (state, recent))
                is_kept = count == wait
                if store:
                    # A row that is written too early, at the end of a block, is written again in the next.
                    write = lambda rows, new: lax.dynamic_update_index_in_dim(
                        rows, new, row.astype(np.uint32), 0
                    )
                    output = jax.tree.map(write, output, jax.vmap(keep, in_axes=-1)(state))
                else:
                    output = output.add(_per_chain(keep)(state)[0], keeping.num_kept + row + 1, is_kept)
                wait = jnp.where(is_kept, keeping.thin, wait - count)
                return offset + count, (state, recent, (wait, row + is_kept, output))

            return lax.while_loop(lambda loop: loop[0] < end, to_next_draw, (begin, carry))[1]

        output = stepper.moments
        if store:
            row = jax.eval_shape(jax.vmap(keep, in_axes=-1), stepper.state)
            output = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), row)
        extra = (keeping.wait, np.int32(0), output)
        state, tally, (_, _, output) = stepper.walk(span, keeping.is_counted, steps, extra)
        return stepper.finish(state, tally, None if store else output), output if store else None

    return _on_mesh(run, mesh, PartitionSpec(None, AXIS))(chains, (kernel, record, span, keeping))


@jax.jit
def kept_of_all(record: Any, state: Any) -> tuple[PyTree, Array]:
    """What is stored of every chain's state."""
    return jax.vmap(functools.partial(kept, record))(state)
