"""A target seen from a proposal: the ratio of the two, and what can be wrong with it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.checks import evaluate
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import LogDensity, Node, PyTree, as_function, is_float, is_traced
from jaxsamp.proposals.base import Proposal, as_proposal


class Tilted(Node):
    """A log density that remembers its two parts, `base` and `log_ratio`."""

    def __init__(self, base: Any, log_ratio: LogDensity) -> None:
        self.base = as_proposal(base, "base")
        self.log_ratio = as_function(log_ratio, "log_ratio")

    def __call__(self, position: PyTree) -> Array:
        log_base = self.base.log_prob(position)
        total = log_base + evaluate(self.log_ratio, position, "log_ratio")
        return jnp.where(log_base == -np.inf, -np.inf, total)


def tilt(base: Any, log_ratio: LogDensity) -> Tilted:
    """The log density of a distribution reweighted by a function: with a prior and a log likelihood, the
    posterior.

    logdensity(x) = base.log_prob(x) + log_ratio(x), and −inf wherever `base` has no density.

    Any sampler takes the result. `rejection` and `astar` also propose from `base`, and bound `log_ratio`
    alone, which gives far tighter bounds than the sum would.

    >>> posterior = js.tilt(js.proposals.Normal(0.0, 1.0), lambda x: -0.5 * (x - 2.0) ** 2)
    >>> print(f"{posterior(1.0):.4f}", posterior.base)
    -1.9189 Normal(loc=0.0, scale=1.0)
    """
    return Tilted(base, log_ratio)


def is_base_of(proposal: Proposal, logdensity: Any) -> bool:
    """Whether the target is a tilt of this proposal, or of an equal one."""
    if not isinstance(logdensity, Tilted):
        return False
    (ours, structure), (theirs, other) = jax.tree.flatten(proposal), jax.tree.flatten(logdensity.base)
    return bool(structure == other) and all(  # type: ignore[operator]
        a is b or (not is_traced(a, b) and np.array_equal(a, b)) for a, b in zip(ours, theirs, strict=True)
    )


def rounding(position: PyTree, log_ratio: Array, size: Any) -> Array:
    """How far rounding can move a log ratio that is made of terms of about this size."""
    eps = max(jnp.finfo(leaf.dtype).eps for leaf in jax.tree.leaves((position, log_ratio)) if is_float(leaf))
    return float(eps) * (256 + 8 * size)


def judge(log_ratio: Array, log_bound: Any, slack: Any) -> Array:
    """The status of one evaluation."""
    status = flag(log_ratio > log_bound + slack, Status.BOUND_VIOLATED)
    status = jnp.maximum(status, flag(jnp.isnan(log_ratio), Status.NAN_DENSITY))
    return jnp.maximum(status, flag(log_ratio == np.inf, Status.INFINITE_DENSITY))
