"""Jumps on integers, from a fixed proposal, and from the user's own functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import checks
from jaxsamp.core.noise import Noise
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import PyTree, as_function, is_float, is_traced, named_leaves, size, unravel
from jaxsamp.jumps.base import Evaluate, Jump, Move, conform
from jaxsamp.proposals.base import as_proposal


class IntegerWalk(Jump):
    """A symmetric walk on integer leaves. Booleans flip.

    A single integer moves by ±1 to ±`max_step`, all equally likely. Of several integers, one chosen at
    random moves so, and each other joins it with probability 1 / (their number). If all moved at once, steps
    of ±1 could never change the parity of a difference. A single boolean or small integer stays put one time
    in four, or on a flat target it would alternate for ever. The log density must be -inf outside the support.

    >>> kernel = js.metropolis_hastings(lambda k: -jnp.abs(k), js.jumps.IntegerWalk())
    >>> kernel.step(jax.random.key(0), kernel.init(0))[0].position.dtype
    dtype('int32')
    """

    def __init__(self, max_step: int = 1) -> None:
        self.max_step = max_step if is_traced(max_step) else checks.check_count(max_step, "max_step")

    def check(self, position: PyTree) -> None:
        for name, leaf in named_leaves(position, "position"):
            if is_float(leaf):
                raise TypeError(
                    f"jump IntegerWalk moves integers, but {name} is {jnp.result_type(leaf)}. Write 0 rather "
                    "than 0.0, or give the floats a js.gibbs block of their own."
                )

    def noise(self, position: PyTree) -> tuple[Noise, Noise]:
        count = size(position)
        return Noise("bits", (count,)), Noise("bits", (count + 1 if count > 1 else 0,))

    def propose(self, noise: tuple[Array, Array], state: Any, evaluate: Evaluate) -> Move:
        bits, choice = noise
        length = ((bits >> 1) % jnp.asarray(self.max_step, np.uint32)).astype(np.int32) + 1
        steps = jnp.where((bits & 1) == 1, length, -length)
        if len(bits) > 1:
            choice = choice % np.uint32(len(bits))
            steps *= (choice[1:] == 0) | (jnp.arange(len(bits), dtype=np.uint32) == choice[0])
        elif jax.tree.leaves(state.position)[0].dtype.itemsize < 4:
            # A wider integer cannot have a flat target, so there rejections break the period.
            steps *= (bits >> 30) != 0
        add = lambda leaf, step: leaf ^ step if leaf.dtype == bool else leaf + step
        position = jax.tree.map(add, state.position, unravel(steps, state.position))
        return Move(evaluate(position), 0.0, flag(self.max_step < 1, Status.INVALID_PARAMETER))


class Independent(Jump):
    """Draws from a proposal q, wherever the chain is. The Hastings term is log q(x) - log q(y).

    q must cover the target and have tails at least as heavy; `js.check_proposal` tests that.

    >>> jump = js.jumps.Independent(js.proposals.StudentT(4.0, 0.0, 1.0))
    >>> kernel = js.metropolis_hastings(lambda x: -x**2 / 2, jump)

    Reference: Tierney (1994), Markov chains for exploring posterior distributions.
    """

    def __init__(self, proposal: Any) -> None:
        self.proposal = as_proposal(proposal, "proposal")

    def propose(self, noise: Array, state: Any, evaluate: Evaluate) -> Move:
        x = state.position
        y = conform(self.proposal.sample(noise), x, "The jump's proposal")
        return Move(evaluate(y), self.proposal.log_prob(x) - self.proposal.log_prob(y))


class Symmetric(Jump):
    """Your own jump `sample(key, x) -> y`, of which you state that J(y | x) = J(x | y).

    >>> jump = js.jumps.Symmetric(lambda key, x: x + jax.random.uniform(key, minval=-1, maxval=1))
    """

    def __init__(self, sample: Callable[[Array, PyTree], PyTree]) -> None:
        self.sample = as_function(sample, "sample")

    def propose(self, noise: Array, state: Any, evaluate: Evaluate) -> Move:
        y = conform(self.sample(noise, state.position), state.position, "The jump's sample function")
        return Move(evaluate(y), 0.0)


class Custom(Symmetric):
    """Your own jump: `sample(key, x) -> y`, and `log_prob(y, x)` = log J(y | x), a scalar.

    >>> jump = js.jumps.Custom(
    ...     lambda key, x: x * jnp.exp(jax.random.normal(key)),
    ...     lambda y, x: jax.scipy.stats.norm.logpdf(jnp.log(y), jnp.log(x)) - jnp.log(y),
    ... )

    Reference: Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """

    def __init__(
        self, sample: Callable[[Array, PyTree], PyTree], log_prob: Callable[[PyTree, PyTree], Any]
    ) -> None:
        super().__init__(sample)
        self.log_prob = as_function(log_prob, "log_prob")

    def propose(self, noise: Array, state: Any, evaluate: Evaluate) -> Move:
        def log_jump(to: Any, start: Any) -> Array:
            return checks.evaluate(lambda end: self.log_prob(end, start.position), to.position, "log_prob")

        proposed = super().propose(noise, state, evaluate).state
        return Move(proposed, log_jump(state, proposed) - log_jump(proposed, state))
