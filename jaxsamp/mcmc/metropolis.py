"""Metropolis-Hastings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.adaptation import Adaptation, Nested
from jaxsamp.core.checks import check_choice, check_position, evaluate
from jaxsamp.core.fusion import stored
from jaxsamp.core.kernel import Info, Kernel, State
from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, PyTree, as_function, float_dtype, ravel, unravel
from jaxsamp.jumps.base import Jump, Move, as_jump
from jaxsamp.jumps.gaussian import RandomWalk
from jaxsamp.mcmc.acceptance import RULES, accept


class GradientState(NamedTuple):
    """A point, its log density and the gradient of that."""

    position: PyTree
    logdensity: Any
    gradient: PyTree


class MoveInfo(NamedTuple):
    """An `Info`, with what the jump's `Move` had to add."""

    status: Array
    acceptance_rate: Array
    is_accepted: Array
    details: PyTree
    statistics: PyTree


def state_at(logdensity: LogDensity, position: PyTree, with_gradient: bool) -> Any:
    if not with_gradient:
        return State(position, stored(evaluate(logdensity, position), position))
    value, gradient = jax.value_and_grad(lambda x: evaluate(logdensity, x))(position)
    return GradientState(position, stored(value, position), gradient)


def as_move(result: Any, state: Any) -> Move:
    """What a jump's `propose` returned from `state`."""
    if not isinstance(result, tuple) or len(result) < 2 or type(result[0]) is not type(state):
        raise TypeError("A jump's propose must return (evaluate(position), log Hastings term), or a Move.")
    move = Move(*result)
    if jnp.shape(move.log_hastings) != ():
        raise ValueError(
            f"A log Hastings term must be a scalar, but has shape {jnp.shape(move.log_hastings)}."
        )
    return move


def annotate(info: Info, move: Move, state: Any) -> Any:
    """Add what the jump reports, and flag a gradient with which the chain could never move."""
    status = jnp.maximum(info.status, jnp.asarray(move.status, jnp.int32))
    if isinstance(state, GradientState):
        status = jnp.maximum(status, flag(~jnp.isfinite(ravel(state.gradient)).all(), Status.INVALID_STATE))
    if move.details is None and move.statistics is None:
        return info._replace(status=status)
    return MoveInfo(status, info.acceptance_rate, info.is_accepted, move.details, move.statistics)


class MetropolisHastings(Kernel):
    static = ("rule",)

    def __init__(self, logdensity: LogDensity, jump: Jump, rule: str = "metropolis") -> None:
        self.logdensity, self.jump, self.rule = logdensity, jump, rule

    def evaluate(self, position: PyTree) -> Any:
        return state_at(self.logdensity, position, self.jump.uses_gradient)

    def init(self, position: PyTree, rng_key: Array | None = None) -> Any:
        position = check_position(position)
        self.jump.check(position)
        return self.evaluate(position)

    def noise(self, state: Any) -> PyTree:
        return self.jump.noise(state.position), Noise("log_uniform", (), state.logdensity.dtype)

    def transition(self, noise: PyTree, state: Any) -> tuple[Any, Any]:
        jump_noise, log_u = noise
        move = as_move(self.jump.propose(jump_noise, state, self.evaluate), state)
        moved, info = accept(log_u, state, move.state, move.log_hastings, self.rule)
        return moved, annotate(info, move, state)

    def adopt(self, state: State) -> Any:
        return self.evaluate(state.position) if self.jump.uses_gradient else state

    def adaptation(self) -> Adaptation | None:
        inner = self.jump.adaptation(self.rule)
        return inner and Nested(self, "jump", inner)

    def report(self, states: Any, totals: Totals) -> Report:
        # Barker's rule accepts a tiny step half the time.
        rate = totals.acceptance_rate * (2 if self.rule == "barker" else 1)
        return self.jump.report(states, totals._replace(acceptance_rate=rate))

    def packed(self, state: Any) -> tuple[Kernel, Callable[[Any], Any], Callable[[Any], Any]]:
        like = state.position
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(like)]
        if len(dtypes) == 1 or set(dtypes) != {float_dtype(like)} or (jump := self.jump.packed(like)) is None:
            return super().packed(state)

        def convert(function: Callable[[PyTree], PyTree]) -> Callable[[Any], Any]:
            return lambda s: type(s)(function(s.position), s.logdensity, *map(function, s[2:]))

        kernel = self.replace(logdensity=lambda vector: self.logdensity(unravel(vector, like)), jump=jump)
        return kernel, convert(ravel), convert(lambda vector: unravel(vector, like))


def metropolis_hastings(
    logdensity: LogDensity, jump: Jump = RandomWalk(), *, rule: str = "metropolis"
) -> Kernel:
    """The Metropolis-Hastings kernel.

    It proposes y from `jump` and accepts it with probability min(1, r), or r / (1 + r) under Barker's rule,
    where r = π(y) J(x | y) / (π(x) J(y | x)). A NaN proposal is rejected, and reported in `info.status`.

    Args:
        logdensity: log π up to a constant: a function from a position to a scalar.
        jump: One of `js.jumps`, or a `js.extend.Jump`. It reads back as `kernel.jump`.
        rule: "metropolis" or "barker".

    >>> kernel = js.metropolis_hastings(lambda x: -jnp.sum(x**2) / 2, js.jumps.RandomWalk(0.5))
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
    >>> state.position.shape, int(info.status)
    ((3,), 0)

    Reference: Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    check_choice(rule, "rule", tuple(RULES))
    return MetropolisHastings(as_function(logdensity, "logdensity"), as_jump(jump), rule)
