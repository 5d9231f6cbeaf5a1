"""Annealing's bookkeeping runs in NumPy when it is called eagerly, and in JAX when it is traced.

It is some 200 small array operations, which would take several times longer to compile than a whole run takes. So
it is written once, in what the two libraries have in common, and an eager call compiles only what runs the user's code.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsamp.core.tree import PyTree, is_traced, namespace
from jaxsamp.run.devices import to_host

T = TypeVar("T")

# The log of a share that is taken as 0. Much smaller ones are subnormal, and slow NumPy down many times.
_NEGLIGIBLE = -60


def fetch(tree: T) -> T:
    """The result of compiled code, in NumPy unless it is traced."""
    return tree if is_traced(tree) else to_host(tree)


def while_loop(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, in Python for as long as nothing is traced. The carry keeps its types."""

    def typed(carry: T) -> T:
        new = body(carry)
        xp = namespace(new)
        return jax.tree.map(lambda leaf, old: xp.asarray(leaf, old.dtype), new, carry)

    while not is_traced(carry):
        if not goes_on(carry):
            return carry
        carry = typed(carry)
    return lax.while_loop(goes_on, typed, carry)


def repeat(count: int, body: Callable[[Any, T], T], carry: T) -> T:
    """`lax.fori_loop` in the same way."""
    xp = namespace(carry)
    step = lambda loop: (loop[0] + 1, body(*loop))
    return while_loop(lambda loop: loop[0] < count, step, (xp.zeros((), np.int32), carry))[1]


def switch(index: Any, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    """`lax.switch` in the same way. A branch that is listed twice is compiled once."""
    if not is_traced(index):
        return branches[index](*operands)
    distinct = list(dict.fromkeys(branches))
    return lax.switch(jnp.array([distinct.index(branch) for branch in branches])[index], distinct, *operands)


def normalise(log_terms: Any, axis: int = -1) -> tuple[Any, Any]:
    """The terms as shares of their sum along an axis, and the log of that sum."""
    xp = namespace(log_terms)
    peak = xp.maximum(log_terms.max(axis, keepdims=True), np.finfo(log_terms.dtype).min)
    below = log_terms - peak
    terms = xp.exp(xp.maximum(below, _NEGLIGIBLE)) * (below > _NEGLIGIBLE)
    total = xp.maximum(terms.sum(axis, keepdims=True), 1)
    return terms / total, (peak + xp.log(total)).squeeze(axis)


def as_halves(tree: T) -> T:
    """Leaves with the particles first, as (half, ..., particle). Both libraries vectorise over the last axis."""
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf.reshape(2, -1, *leaf.shape[1:]), 1, -1).copy(), tree)


def as_columns(tree: PyTree, dtype: Any) -> Any:
    """Leaves that are each (half, ..., particle), as one (half, coordinate, particle) array."""
    leaves = [leaf.reshape(len(leaf), -1, leaf.shape[-1]).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return namespace(tree).concatenate(leaves, axis=1)


def standard_scores(values: Any, mean: Any, variance: Any, limit: Any = 4) -> Any:
    """They are clipped, so that a few outliers cannot decide a statistic."""
    return ((values - mean) * (variance + np.finfo(values.dtype).tiny) ** -0.5).clip(-limit, limit)
