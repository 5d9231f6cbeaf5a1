"""Metropolis-Hastings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.checks import check_choice, check_position, evaluate
from jaxsamp.core.kernel import Info, Kernel, Path, State
from jaxsamp.core.noise import Noise
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, PyTree, as_function, float_dtype, ravel, select, size, unravel
from jaxsamp.core.warmup import Clock
from jaxsamp.jumps.base import Jump, as_jump
from jaxsamp.jumps.gaussian import Gaussian, RandomWalk
from jaxsamp.mcmc import adaptation
from jaxsamp.mcmc.accept import RULES, accept


class GradientState(NamedTuple):
    """A point, its log density and the gradient of that."""

    position: PyTree
    logdensity: Array
    gradient: PyTree


def flag_invalid(info: Info, jump: Jump, state: Any) -> Info:
    """Report a jump or a gradient with which the chain could never move."""
    status = jnp.maximum(info.status, flag(jnp.logical_not(jump._is_valid()), Status.INVALID_PARAMETER))
    if jump._uses_gradient:
        status = jnp.maximum(
            status, flag(~jnp.all(jnp.isfinite(ravel(state.gradient))), Status.INVALID_STATE)
        )
    return info._replace(status=status)


class MetropolisHastings(Kernel):
    _static = ("rule", "_is_tiny")
    _is_tiny = False

    def __init__(self, logdensity: LogDensity, jump: Jump, rule: str = "metropolis") -> None:
        self.logdensity, self.jump, self.rule = logdensity, jump, rule

    def _at(self, position: PyTree) -> Any:
        if not self.jump._uses_gradient:
            return State(position, evaluate(self.logdensity, position))
        return GradientState(position, *jax.value_and_grad(lambda x: evaluate(self.logdensity, x))(position))

    def init(self, position: PyTree, rng_key: Array | None = None) -> Any:
        position = check_position(position)
        self.jump._check(position)
        return self._at(position)

    def noise(self, state: Any) -> PyTree:
        return self.jump._noise(state.position), Noise("log_uniform", (), state.logdensity.dtype)

    def transition(self, noise: PyTree, state: Any) -> tuple[Any, Info]:
        jump_noise, log_u = noise
        proposed = self._at(self.jump._move(jump_noise, state))
        log_hastings = self.jump._log_hastings(jump_noise, state, proposed)
        logdensity, info = accept(
            log_u, state.logdensity, proposed.logdensity, log_hastings, self.rule, self._is_tiny
        )
        moved = select(info.is_accepted, proposed, state)._replace(logdensity=logdensity)
        return moved, flag_invalid(info, self.jump, state)

    def _enter(self, state: State) -> Any:
        return self._at(state.position) if self.jump._uses_gradient else state

    def _prepared(
        self, state: Any, num_chains: int
    ) -> tuple[Kernel, Callable[[Any], Any], Callable[[Any], Any]]:
        like = state.position
        kernel = self._replace(_is_tiny=size(like) * num_chains <= 128)
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(like)]
        if not isinstance(self.jump, Gaussian) or len(dtypes) == 1 or set(dtypes) != {float_dtype(like)}:
            return Kernel._prepared(kernel, state, num_chains)

        def convert(function: Callable[[PyTree], PyTree]) -> Callable[[Any], Any]:
            return lambda s: type(s)(function(s.position), s.logdensity, *map(function, s[2:]))

        jump = self.jump._replace(_scale=self.jump._flat_scale(like))
        kernel = kernel._replace(logdensity=lambda vector: self.logdensity(unravel(vector, like)), jump=jump)
        return kernel, convert(ravel), convert(lambda vector: unravel(vector, like))

    def _start_tuning(self, position: PyTree, num_draws: int) -> PyTree:
        return adaptation.start(self.jump, position, num_draws)

    def _tune(self, tuning: PyTree, positions: PyTree, infos: Info, clock: Clock) -> PyTree:
        return adaptation.learn(self.jump, tuning, positions, infos.acceptance_rate, clock, self.rule)

    def _tuned(self, tuning: PyTree) -> Kernel:
        return self._replace(jump=adaptation.apply(self.jump, tuning))

    def _advice(self, path: Path, acceptance_rate: float) -> str | None:
        # Barker's rule accepts a tiny step half the time.
        return self.jump._advice(acceptance_rate * (2 if self.rule == "barker" else 1))


def metropolis_hastings(
    logdensity: LogDensity, jump: Jump = RandomWalk(), *, rule: str = "metropolis"
) -> Kernel:
    """The Metropolis-Hastings kernel.

    It proposes y from `jump` and accepts it with probability min(1, r), or r / (1 + r) under Barker's rule,
    where r = π(y) J(x | y) / (π(x) J(y | x)). A NaN proposal is rejected, and reported in `info.status`.

    Args:
        logdensity: log π up to a constant: a function from a position to a scalar.
        jump: One of `js.jumps`. It reads back as `kernel.jump`.
        rule: "metropolis" or "barker".

    >>> kernel = js.metropolis_hastings(lambda x: -jnp.sum(x**2) / 2, js.jumps.RandomWalk(0.5))
    >>> state, info = kernel.step(jax.random.key(0), kernel.init(jnp.zeros(3)))
    >>> state.position.shape, int(info.status)
    ((3,), 0)

    Reference: Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    check_choice(rule, "rule", RULES)
    return MetropolisHastings(as_function(logdensity, "logdensity"), as_jump(jump), rule)
