"""Markov chains that are advanced a little at a time, by programs that are quick to compile.

`js.sample`'s loop is faster, but on most models it would still be compiling when these have finished.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxsamp.core import callbacks, tracing
from jaxsamp.core.kernel import Kernel, State
from jaxsamp.core.noise import Noise
from jaxsamp.core.status import Status
from jaxsamp.core.tree import PyTree
from jaxsamp.jumps import Independent
from jaxsamp.jumps.base import Jump
from jaxsamp.mcmc.acceptance import accept
from jaxsamp.mcmc.metropolis import MetropolisHastings
from jaxsamp.run.tally import Tally
from jaxsamp.workflow.approximation import as_approximation
from jaxsamp.workflow.funnel import FunnelJump, FunnelMap
from jaxsamp.workflow.mixture import Pool, normalized
from jaxsamp.workflow.target import Target

NUM_CHAINS = 32
_STEPS_PER_CALL = 20


class Chains(Protocol):
    """`method` is in plain words. `states` are the last, with flat positions."""

    method: str
    states: Any
    max_thin: int
    # A guess at the effective draws that one step of one chain gives.
    efficiency: float
    # The coordinates that a funnel map takes for scales.
    scales: list[int]

    def advance(self, num_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and values as (step, chain, ...), for at least that many steps."""

    def handover(self) -> tuple[Kernel, Tally]:
        """A kernel on free positions with which `js.resume` can go on, and the tally so far."""


def _host_noise(rng: np.random.Generator, request: PyTree, num_steps: int, num_chains: int) -> PyTree:
    def draw(noise: Noise) -> np.ndarray:
        shape = (num_steps, *([] if noise.shared else [num_chains]), *noise.shape)
        values = rng.standard_normal(shape) if noise.kind == "normal" else 1 - rng.random(shape)
        return (np.log(values) if noise.kind == "log_uniform" else values).astype(noise.dtype)

    return jax.tree.map(draw, request)


@jax.jit
def _independence_steps(log_u: Array, current: Array, candidates: Array) -> tuple[Array, Array]:
    """Which candidate each chain holds after each step, or -1 for its start, and the acceptance rates.

    With the Hastings term, the ratio of an independence jump is that of the importance weights. So all the candidates
    can be weighed beforehand, in one batch.
    """

    def step(state: State, given: tuple[Array, State]) -> tuple[State, tuple[Array, Array]]:
        state, info = accept(given[0], state, given[1])
        return state, (state.position, info.acceptance_rate)

    indices = lax.iota(np.int32, candidates.size).reshape(candidates.shape)
    return lax.scan(step, State(indices[0] * 0 - 1, current), (log_u, State(indices, candidates)))[1]


class IndependenceChains:
    """Independence jumps from the mixture of `pool`, which start from its resampled draws."""

    max_thin = 16

    def __init__(self, rng: np.random.Generator, target: Target, pool: Pool) -> None:
        self.rng, self.target, self.fit = rng, target, pool.fit
        self.method = "independence jumps from a Student-t mixture"
        self.efficiency, self.scales = pool.efficiency**2, list[int]()
        starts = rng.choice(len(pool.points), NUM_CHAINS, p=normalized(pool.log_weights))
        self.states, self._log_weights = (
            State(pool.points[starts], pool.values[starts]),
            pool.log_weights[starts],
        )
        self.all_log_weights, self._rates = np.zeros(0), np.zeros((0, NUM_CHAINS))

    def advance(self, num_steps: int) -> tuple[np.ndarray, np.ndarray]:
        size, dtype = _STEPS_PER_CALL * NUM_CHAINS, self.target.dtype
        pool = Pool.draw(self.rng, self.target, self.fit, size * -(-num_steps // _STEPS_PER_CALL))
        # Rows 0 to 31 are where the chains stand, and the candidates follow.
        points, values, log_weights = map(
            np.concatenate, zip((*self.states, self._log_weights), pool[1:], strict=True)
        )
        centred, rows, rates = (
            (log_weights - self._log_weights.max()).astype(dtype),
            [np.arange(NUM_CHAINS)[None]],
            [],
        )
        for first in range(NUM_CHAINS, len(points), size):
            log_u = _host_noise(self.rng, Noise("log_uniform", (), dtype), _STEPS_PER_CALL, NUM_CHAINS)
            candidates = centred[first : first + size].reshape(log_u.shape)
            held, rate = map(np.asarray, _independence_steps(log_u, centred[rows[-1][-1]], candidates))
            rows.append(np.where(held < 0, rows[-1][-1], first + held))
            rates.append(rate)
        held = np.concatenate(rows[1:])
        self.states, self._log_weights = State(points[held[-1]], values[held[-1]]), log_weights[held[-1]]
        self.all_log_weights, self._rates = (
            np.r_[self.all_log_weights, pool.log_weights],
            np.vstack([self._rates, *rates]),
        )
        return points[held], values[held]

    def handover(self) -> tuple[Kernel, Tally]:
        logdensity = self.target.for_kernels(self.target.model.logdensity)
        kernel = MetropolisHastings(
            logdensity, Independent(as_approximation(self.fit, self.fit.locs, self.target))
        )
        return kernel, Tally.of_rates(((),), self._rates.sum(0)[:, None], len(self._rates))


class Steps(NamedTuple):
    """What some Metropolis-Hastings steps did, as (step, chain, ...) arrays."""

    states: Any
    status: Any
    acceptance_rate: Any
    details: PyTree
    statistics: PyTree

    @property
    def last(self) -> Any:
        return jax.tree.map(lambda leaf: leaf[-1], self.states)


def join(parts: list[Steps]) -> Steps:
    return jax.tree.map(lambda *leaves: np.concatenate([*map(np.asarray, leaves)]), *parts)


@jax.jit
def _kernel_steps(kernel: MetropolisHastings, states: Any, noise: PyTree) -> tuple[Any, Steps]:
    kernel = jax.tree.map(
        lambda part: part.folded() if _is_traced(part) else part, kernel, is_leaf=_is_traced
    )
    request = kernel.noise(jax.tree.map(lambda leaf: leaf[0], states))
    transition = jax.vmap(
        kernel.transition, (jax.tree.map(lambda noise: None if noise.shared else 0, request), 0)
    )

    def step(states: Any, noise: PyTree) -> tuple[Any, Steps]:
        states, info = transition(noise, states)
        details = (
            info.details._replace(displacement=None, velocity=None) if kernel.jump.uses_gradient else None
        )
        return states, Steps(
            states, info.status, info.acceptance_rate, details, getattr(info, "statistics", None)
        )

    return lax.scan(step, states, noise)


def _is_traced(part: Any) -> bool:
    return isinstance(part, tracing.Traced)


def take_steps(rng: np.random.Generator, kernel: MetropolisHastings, states: Any, num_steps: int) -> Steps:
    """At least `num_steps` steps of every chain."""
    # A trajectory is a loop already, and one more around it would take longer to compile than it saves.
    stride, parts = 1 if kernel.jump.uses_gradient else _STEPS_PER_CALL, []
    request = kernel.noise(jax.tree.map(lambda leaf: leaf[0], states))
    on_device, states = jax.device_put((kernel, states))
    for _ in range(-(-num_steps // stride)):
        noise = _host_noise(rng, request, stride, len(states.logdensity))
        states, steps = callbacks.serve(_kernel_steps, on_device, states, noise)
        parts.append(steps)
    return join(parts)


class JumpChains:
    """Metropolis-Hastings with a `jump` that is already tuned, in the coordinates of `funnel` if one is given."""

    def __init__(
        self, rng: np.random.Generator, target: Target, jump: Jump, states: Any, funnel: Any = None
    ) -> None:
        self.rng, self.target, self.jump, self.funnel = rng, target, jump, funnel
        self._inner, self.states, self._num_steps = states, states, 0
        self._sums: Any = None
        self.scales = [] if funnel is None else funnel.tops[funnel.log_prior_precision[:-1].any(1)].tolist()
        if funnel is None:
            self.method, self.efficiency, self.max_thin = "jumps guided by the annealed particles", 0.05, 64
        else:
            self.method = "Hamiltonian jumps" + ("" if funnel.is_identity else " through a learnt funnel map")
            self.efficiency, self.max_thin = 0.7 if funnel.is_identity else 0.4, 4

    def advance(self, num_steps: int) -> tuple[np.ndarray, np.ndarray]:
        steps = take_steps(
            self.rng, mapped_kernel(self.target, self.jump, self.funnel), self._inner, num_steps
        )
        is_divergent = steps.status == Status.DIVERGENCE
        sums = jax.tree.map(lambda leaf: leaf.sum(0), (steps.acceptance_rate, is_divergent, steps.statistics))
        self._sums = sums if self._sums is None else jax.tree.map(np.add, self._sums, sums)
        states = steps.states if self.funnel is None else self.funnel.lower(steps.states)
        self._inner, self.states = steps.last, steps._replace(states=states).last
        self._num_steps += len(steps.status)
        return states.position, states.logdensity

    def handover(self) -> tuple[Kernel, Tally]:
        jump = (
            self.jump
            if self.funnel is None
            else as_dtype(FunnelJump(self.jump, self.funnel), self.target.dtype)
        )
        rates, divergences, statistics = self._sums
        tally = Tally.of_rates(((),), rates[:, None], self._num_steps)
        tally.low[..., 2], tally.status[divergences > 0] = divergences[:, None], Status.DIVERGENCE
        kernel = MetropolisHastings(self.target.for_kernels(self.target.model.logdensity), jump)
        return kernel, Tally(
            tally.paths,
            tally.status,
            tally.high,
            tally.low,
            [jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(float)), statistics)],
        )


def as_dtype(tree: PyTree, dtype: Any) -> PyTree:
    """Every float leaf in `dtype`."""
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None), tree
    )


def mapped_kernel(target: Target, jump: Jump, funnel: FunnelMap | None) -> MetropolisHastings:
    logdensity = target.for_kernels(target.flat)
    if funnel is not None:
        logdensity = Partial(FunnelMap.logdensity, as_dtype(funnel, target.dtype), logdensity)
    return MetropolisHastings(logdensity, as_dtype(jump, target.dtype) if funnel else jump)
