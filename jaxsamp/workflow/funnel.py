"""The funnel map: a change of variables, learnt from gradients, that takes the funnels out of a hierarchy.

Given a few top coordinates t, each of the others is often near m(t) + s(t) y, with y standard normal. In a normal
hierarchy, with a prior of precision p(t) and data of precision k,

    1 / s² = p + k,    m = prior's mean + s² × (the data's force there),

where log p and the prior's mean are linear in t. So the map is non-centred in the neck and centred where the data
decide. Sampling y with the Jacobian is exact whatever the map, which only decides how fast the chains mix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.report import Report, Totals
from jaxsamp.core.tree import LogDensity, PyTree, namespace, product, ravel, unravel
from jaxsamp.jumps.base import Evaluate, Jump, Move
from jaxsamp.mcmc.metropolis import GradientState

MAX_TOPS = 16  # Every step multiplies by two matrices with this many columns.


class FunnelMap(NamedTuple):
    """It works on the last axis, in NumPy or JAX. Both matrices multiply (t, 1), with t standardised.

    The data pull with the force `data_force` − `data_precision` × x.
    """

    tops: Any
    centres: Any
    spreads: Any
    log_prior_precision: Any
    prior_mean: Any
    data_precision: Any
    data_force: Any

    @classmethod
    def identity(cls, dimension: int) -> "FunnelMap":
        matrices, vectors = np.zeros((2, MAX_TOPS + 1, dimension)), np.zeros((2, dimension))
        return cls(np.zeros(MAX_TOPS, np.int32), np.zeros(MAX_TOPS), np.ones(MAX_TOPS), *matrices, *vectors)

    @property
    def is_identity(self) -> bool:
        return not np.any(self.log_prior_precision)

    def conditional(self, point: Any) -> tuple[Any, Any, Any, Any]:
        """Each coordinate's precision, the prior's share of it, the prior's mean, and how far the data shift that."""
        t = (point[..., self.tops] - self.centres) / self.spreads
        linear = lambda matrix: product(t, matrix[:-1]) + matrix[-1]
        prior, mean = namespace(point).exp(linear(self.log_prior_precision)), linear(self.prior_mean)
        precision = prior + self.data_precision
        return precision, prior / precision, mean, (self.data_force - self.data_precision * mean) / precision

    def forward(self, y: Any) -> tuple[Any, Any]:
        """x, and the log Jacobian. A top maps to itself."""
        xp, (precision, _, mean, shift) = namespace(y), self.conditional(y)
        return mean + shift + y / xp.sqrt(precision), -xp.log(precision).sum(-1) / 2

    def inverse(self, x: Any) -> Any:
        precision, _, mean, shift = self.conditional(x)
        return (x - mean - shift) * precision**0.5

    def pull_back(self, y: Any, gradient: Any) -> Any:
        """The gradient of the log density of y, from that of x, by the chain rule."""
        precision, share, _, shift = self.conditional(y)
        direct = gradient / precision**0.5
        by_log_prior, by_mean = -share * (gradient * shift + (direct * y + 1) / 2), gradient * share
        by_top = product(by_log_prior, self.log_prior_precision[:-1].T) + product(
            by_mean, self.prior_mean[:-1].T
        )
        is_top = (self.tops[:, None] == np.arange(y.shape[-1])).astype(y.dtype)
        return direct + product(by_top / self.spreads, is_top)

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
