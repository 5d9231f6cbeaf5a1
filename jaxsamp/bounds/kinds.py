"""The ways to tell an exact sampler how large log r = logdensity - proposal.log_prob can be."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamp.core.tree import Node, PyTree, as_function, is_numeric, is_traced


def _finite_number(value: Any, name: str) -> Any:
    if not is_numeric(value) or isinstance(value, bool) or np.iscomplexobj(value):
        raise TypeError(f"{name} must be a real number, but got {value!r}.")
    if np.shape(value) != ():
        raise ValueError(f"{name} must be a scalar, but has shape {np.shape(value)}.")
    if not is_traced(value) and not np.isfinite(np.asarray(value)):
        raise ValueError(f"{name} must be finite, but got {value}.")
    return float(value) if isinstance(value, int) else value


class Global(Node):
    """One bound for the whole space: log r(x) <= `log_bound` for every x.

    It suits any proposal and any pytree. A draw costs M / Z evaluations on average, where M is
    exp(`log_bound`) and Z is the integral of the target, so it pays to give the least bound that holds.

    >>> js.bounds.Global(1.0)
    Global(log_bound=1.0)

    Reference: Maddison, "A Poisson process model for Monte Carlo" (2016).
    """

    def __init__(self, log_bound: Any) -> None:
        self.log_bound = _finite_number(log_bound, "log_bound")


class Box(Node):
    """A bound for each box: log r(x) <= `upper(low, high)` wherever low <= x <= high.

    `low` and `high` have the structure of a position, and their entries may be infinite. `upper` is a JAX
    function that returns a scalar. The nearer it is to the maximum on small boxes, the shorter the search.

    >>> bound = js.bounds.Box(lambda low, high: 9 - (jnp.clip(3.0, low, high) - 3) ** 2)
    >>> float(bound.upper(-jnp.inf, 1.0))
    5.0

    Reference: Maddison, Tarlow and Minka, "A* Sampling" (2014).
    """

    def __init__(self, upper: Callable[[PyTree, PyTree], Any]) -> None:
        self.upper = as_function(upper, "upper")


class Unimodal(Node):
    """In one dimension, the statement that log r rises up to `mode` and falls after it.

    The bound on an interval is then log r at its point nearest to `mode`, and the search needs no queue.
    `mode` is the maximiser of the ratio r, which is seldom that of the target.

    >>> js.bounds.Unimodal(0.0)
    Unimodal(mode=0.0)

    Reference: Maddison, Tarlow and Minka, "A* Sampling" (2014).
    """

    def __init__(self, mode: PyTree) -> None:
        structure: Any
        leaves, structure = jax.tree.flatten(mode)
        if not leaves or not all(is_numeric(leaf) for leaf in leaves):
            raise TypeError(f"mode must be a real number, but got {mode!r}.")
        if len(leaves) > 1 or np.size(leaves[0]) != 1:
            raise ValueError("mode must hold one number. In several dimensions use bounds.Interval or Box.")
        if not is_traced(mode) and not np.isfinite(np.asarray(leaves[0])).all():
            raise ValueError(f"mode must be finite, but got {leaves[0]}.")
        self.mode = structure.unflatten([float(leaves[0])]) if isinstance(leaves[0], int) else mode


class Superlevel(Node):
    """A box round each superlevel set: `region(log_h)` is a (low, high) that holds {x: log r(x) >= log_h}.

    `log_bound` is a global bound on log r. As the search goes on only ever higher points can still win, so
    it draws from ever smaller boxes, and needs no queue. `log_h` may be -inf.

    >>> radius = lambda log_h: jnp.sqrt(-2 * log_h)  # for log r(x) = -x² / 2
    >>> bound = js.bounds.Superlevel(lambda log_h: (-radius(log_h), radius(log_h)), log_bound=0.0)
    >>> [float(end) for end in bound.region(-2.0)]
    [-2.0, 2.0]
    """

    def __init__(self, region: Callable[[Any], tuple[PyTree, PyTree]], log_bound: Any) -> None:
        self.region = as_function(region, "region")
        self.log_bound = _finite_number(log_bound, "log_bound")


class Interval(Node):
    """A bound for each box, derived from the code of log r as `enclose` does it.

    >>> js.bounds.Interval()
    Interval()

    Reference: Moore, Kearfott and Cloud, "Introduction to Interval Analysis" (2009).
    """


class Concave(Node):
    """The statement that log r is concave, as the log likelihood of most regressions is. For `rejection`.

    The base must be a `Normal` or a `MultivariateNormal`, or a `Joint` of them. Tangent planes of log r then
    give an envelope that costs a few evaluations a draw in ten dimensions, whatever the size of the data.
    The claim is checked round the mode, between the tangent points and at every candidate.

    >>> inputs = jax.random.normal(jax.random.key(1), (50, 6))
    >>> log_likelihood = lambda w: jax.nn.log_sigmoid(inputs @ w).sum()
    >>> posterior = js.tilt(js.proposals.Normal(jnp.zeros(6), 2.0), log_likelihood)
    >>> draws = js.draw(jax.random.key(0), js.rejection(posterior, bound=js.bounds.Concave()), 1000)
    >>> draws.num_evaluations < 3000
    True

    Reference: Nygren and Nygren, "Likelihood Subgradient Densities" (2006).
    """
