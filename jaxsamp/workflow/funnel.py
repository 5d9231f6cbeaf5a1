"""The funnel map: a change of variables, learnt from gradients, that takes the funnels out of a hierarchy.

Given a few top coordinates t, each of the others is often near m(t) + s(t) y, with y standard normal. In a normal
hierarchy, with a prior of precision p(t) and data of precision k,

    1 / s² = p + k,    m = data's mean + p / (p + k) × (prior's mean − data's mean),

where log p and the prior's mean are linear in t. So the map is non-centred in the neck and centred where the data
decide. Sampling y with the Jacobian is exact whatever the map, which only decides how fast the chains mix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.report import Report, Totals
from jaxsamp.core.tree import LogDensity, PyTree, matmul, ravel, unravel
from jaxsamp.jumps.base import Evaluate, Jump, Move
from jaxsamp.mcmc.metropolis import GradientState
from jaxsamp.proposals.special import namespace

MAX_TOPS = 16  # Every step multiplies by two matrices with this many columns.
# How far a neck is followed, in log precision. If its mass falls as its width does, 0.03% of it lies deeper.
DEEPEST = 16


def _dot(a: Any, b: Any) -> Any:
    return a @ b if namespace(a, b) is np else matmul(a, b)


class FunnelMap(NamedTuple):
    """It works on the last axis, in NumPy or JAX. Both matrices multiply (t, 1), with t standardised."""

    tops: Any
    centres: Any
    spreads: Any
    log_prior_precision: Any
    prior_mean: Any
    data_precision: Any
    data_mean: Any

    @classmethod
    def identity(cls, dimension: int) -> "FunnelMap":
        matrices, vectors = np.zeros((2, MAX_TOPS + 1, dimension)), np.zeros((2, dimension))
        return cls(np.zeros(MAX_TOPS, np.int32), np.zeros(MAX_TOPS), np.ones(MAX_TOPS), *matrices, *vectors)

    @property
    def is_identity(self) -> bool:
        return not np.any(self.log_prior_precision)

    @property
    def steepest(self) -> np.ndarray:
        """For each top, the most that one sd of it changes a log precision. It is 0 after the scales."""
        slopes = self.log_prior_precision[:-1]
        return np.take_along_axis(slopes, np.abs(slopes).argmax(1, keepdims=True), 1)[:, 0]

    def conditional(self, point: Any) -> tuple[Any, Any, Any]:
        """Each coordinate's precision, the prior's share of it, and the prior's pull on the mean."""
        t = (point[..., self.tops] - self.centres) / self.spreads
        linear = lambda matrix: _dot(t, matrix[:-1]) + matrix[-1]
        prior = namespace(point).exp(linear(self.log_prior_precision))
        return prior + self.data_precision, prior / (prior + self.data_precision), linear(self.prior_mean)

    def forward(self, y: Any) -> tuple[Any, Any]:
        """x, and the log Jacobian. A top maps to itself."""
        xp, (precision, share, pull) = namespace(y), self.conditional(y)
        return self.data_mean + share * pull + y / xp.sqrt(precision), -xp.log(precision).sum(-1) / 2

    def inverse(self, x: Any) -> Any:
        precision, share, pull = self.conditional(x)
        return (x - self.data_mean - share * pull) * precision**0.5

    def pull_back(self, y: Any, gradient: Any) -> Any:
        """The gradient of the log density of y, from that of x, by the chain rule."""
        precision, share, pull = self.conditional(y)
        direct = gradient / precision**0.5
        by_precision = share * (gradient * (1 - share) * pull - (direct * y + 1) / 2)
        by_top = _dot(by_precision, self.log_prior_precision[:-1].T) + _dot(
            gradient * share, self.prior_mean[:-1].T
        )
        return direct + _dot(
            by_top / self.spreads, (self.tops[:, None] == np.arange(y.shape[-1])).astype(y.dtype)
        )

    def logdensity(self, of_x: LogDensity, y: Array) -> Array:
        x, log_jacobian = self.forward(y)
        return (value := of_x(x)) + log_jacobian.astype(value.dtype)

    def lift(self, states: GradientState) -> GradientState:
        """States of x as states of y."""
        y = self.inverse(states.position)
        return GradientState(y, states.logdensity + self.forward(y)[1], self.pull_back(y, states.gradient))

    def lower(self, states: GradientState) -> GradientState:
        """The inverse of `lift`."""
        (x, log_jacobian), root = self.forward(y := states.position), self.conditional(y)[0] ** 0.5
        direct = (
            states.gradient * root
        )  # It is right but for the tops, which `pull_back` adds to and does not read.
        return GradientState(
            x, states.logdensity - log_jacobian, 2 * direct - self.pull_back(y, direct) * root
        )


class _MappedState(NamedTuple):
    """A state of y, and the state of x that it maps to."""

    position: Array
    logdensity: Array
    gradient: Array
    outer: Any


class FunnelJump(Jump):
    """A gradient `jump`, made in the coordinates y of a `FunnelMap`. The chain's own state stays in x."""

    uses_gradient = True

    def __init__(self, jump: Jump, funnel: FunnelMap) -> None:
        self.jump, self.funnel = jump, funnel

    def noise(self, position: PyTree) -> PyTree:
        return self.jump.noise(jax.eval_shape(ravel, position))

    def propose(self, noise: PyTree, state: Any, evaluate: Evaluate) -> Move:
        def mapped(y: Array, outer: Any = None) -> _MappedState:
            x, log_jacobian = self.funnel.forward(y)
            outer = evaluate(unravel(x, state.position)) if outer is None else outer
            logdensity = outer.logdensity + log_jacobian.astype(outer.logdensity.dtype)
            return _MappedState(y, logdensity, self.funnel.pull_back(y, ravel(outer.gradient)), outer)

        start = mapped(self.funnel.inverse(ravel(state.position)), state)
        move = Move(*self.jump.propose(noise, start, mapped))
        end, is_finite = move.state.outer, jnp.isfinite(move.state.logdensity)
        log_jacobians = (move.state.logdensity - end.logdensity) - (start.logdensity - state.logdensity)
        return move._replace(
            state=end._replace(logdensity=jnp.where(is_finite, end.logdensity, -jnp.inf)),
            log_hastings=jnp.where(is_finite, move.log_hastings + log_jacobians, 0),
        )

    def report(self, states: Any, totals: Totals) -> Report:
        return self.jump.report(states, totals)
