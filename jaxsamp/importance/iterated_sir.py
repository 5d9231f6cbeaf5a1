"""Iterated sampling-importance-resampling, a Markov kernel."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_position, evaluate
from jaxsamp.core.kernel import Info, Kernel, State
from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, PyTree, as_function, is_float, named_leaves, select
from jaxsamp.importance.weights import log_densities
from jaxsamp.proposals.base import as_proposal, draw_like
from jaxsamp.proposals.discrete import pick


class IteratedSir(Kernel):
    """The kernel that `iterated_sir` returns."""

    static = ("num_candidates",)

    def __init__(self, logdensity: LogDensity, proposal: Any, num_candidates: int) -> None:
        self.logdensity = as_function(logdensity, "logdensity")
        self.proposal = as_proposal(proposal)
        self.num_candidates = check_count(num_candidates, "num_candidates")

    @tracing.entry_point
    def init(self, position: PyTree, rng_key: Array | None = None) -> State:
        position, like = check_position(position), draw_like(self.proposal)
        shapes = [jax.tree.map(lambda leaf: list(leaf.shape), tree) for tree in (position, like)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"position has shapes {shapes[0]}, but proposal draws shapes {shapes[1]}.")
        for (name, leaf), drawn in zip(
            named_leaves(position, "position"), jax.tree.leaves(like), strict=True
        ):
            if is_float(drawn) and not is_float(leaf):
                raise TypeError(f"{name} is an integer, but proposal draws floats: write 0.0 rather than 0.")
        return State(position, evaluate(self.logdensity, position))

    def noise(self, state: State) -> PyTree:
        return Noise("key"), Noise("uniform", (), state.logdensity.dtype)

    def transition(self, noise: PyTree, state: State) -> tuple[State, Info]:
        key, u = noise
        drawn, known = self.proposal._sample_and_log_prob(key, (self.num_candidates,))
        fresh = jax.tree.map(lambda new, old: new.astype(old.dtype), drawn, state.position)
        log_p, log_q = log_densities(self.logdensity, self.proposal, fresh, known)
        ratios = jnp.where(log_p == -jnp.inf, -jnp.inf, log_p - log_q)
        own = state.logdensity - self.proposal.log_prob(state.position)

        # A point that the proposal cannot reach has infinite weight, so the chain stays there.
        can_move = jnp.isfinite(state.logdensity) & (own < jnp.inf)
        usable = jnp.where(can_move & jnp.isfinite(ratios), ratios, -jnp.inf)
        weights = jax.nn.softmax(jnp.append(usable, jnp.nan_to_num(own)))
        choice = pick(weights, u)
        moved = choice < self.num_candidates
        chosen = State(jax.tree.map(lambda leaf: leaf[choice], fresh), log_p[choice].astype(u.dtype))

        flags = [
            flag(~(ratios < jnp.inf).all() | jnp.isnan(own), Status.NAN_PROPOSAL),
            flag((log_p == jnp.inf).any(), Status.INFINITE_DENSITY),
            flag(~jnp.isfinite(state.logdensity), Status.INVALID_STATE),
            flag(jnp.isnan(log_q).all(), Status.INVALID_PARAMETER),
        ]
        info = Info(functools.reduce(jnp.maximum, flags), (1 - weights[-1]).astype(u.dtype), moved)
        return select(moved, chosen, state), info

    def adopt(self, state: State) -> State:
        return state

    def report(self, states: Any, totals: Totals) -> Report:
        if not totals.acceptance_rate < 0.05:
            return Report()
        return Report(
            advice="the candidates seldom win. Raise num_candidates, or fit the proposal with js.tune."
        )


def iterated_sir(logdensity: LogDensity, proposal: Any, num_candidates: int) -> IteratedSir:
    """A Markov kernel that resamples one point from the current one and `num_candidates` fresh draws.

    Each is picked in proportion to its weight π / q. Since the current point competes, the target is exactly
    invariant for any number of candidates; more of them make successive states nearer to independent.
    `info.acceptance_rate` is the probability that a fresh candidate wins.

    >>> kernel = js.iterated_sir(lambda x: -x**2 / 2, js.proposals.Cauchy(0.0, 1.0), 8)
    >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(0.0))
    >>> js.Status(int(info.status)).name
    'OK'

    Reference: Andrieu, Lee and Vihola (2018), "Uniform ergodicity of the iterated conditional SMC and
    geometric ergodicity of particle Gibbs samplers".
    """
    return IteratedSir(logdensity, proposal, num_candidates)
