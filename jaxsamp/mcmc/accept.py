"""The accept/reject rule of every Metropolis step, and the draw of every enumerated one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.kernel import Info
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import is_traced

RULES = ("metropolis", "barker")


def _computed_once(value: Array, log_u: Array) -> Array:
    """`value` itself, divided by a 1 that the compiler cannot foresee.

    XLA copies cheap arithmetic into every consumer, so a log density could be evaluated again for each
    coordinate that an acceptance selects. It never copies a division. On a CPU it ignores barriers here.
    """
    return value / jnp.where(log_u < jnp.inf, 1, 2).astype(value.dtype)


def accept(
    log_u: Any,
    current: Any,
    proposed: Any,
    log_hastings: Any,
    rule: str = "metropolis",
    is_tiny: bool = False,
) -> tuple[Any, Info]:
    """Decide between two log densities, element by element, and return the winner. Only a finite one can win.

    `is_tiny` says that the arrays are so small that recomputing a value costs less than storing it. Given
    NumPy arrays, it runs in NumPy.
    """
    xp: Any = np if isinstance(current, np.ndarray) and not is_traced(proposed, log_u) else jnp
    once = (lambda value: value) if is_tiny or xp is np else lambda value: _computed_once(value, log_u)
    proposed = once(proposed)
    log_ratio = (proposed - current + log_hastings).astype(current.dtype)
    # A Hastings term of +inf says that the jump could not have made its own proposal.
    is_nan = (xp.isnan(log_ratio) | (log_hastings == np.inf)) & (proposed != -np.inf)
    status = flag(is_nan, Status.NAN_PROPOSAL)
    status = xp.maximum(status, flag(proposed == np.inf, Status.INFINITE_DENSITY))
    status = xp.maximum(status, flag(~xp.isfinite(current), Status.INVALID_STATE))

    log_ratio = xp.where(is_nan | ~xp.isfinite(proposed), -np.inf, log_ratio)
    log_rate = once(xp.minimum(log_ratio, 0) if rule == "metropolis" else -xp.logaddexp(0, -log_ratio))
    is_accepted = log_u < log_rate
    return xp.where(is_accepted, proposed, current), Info(status, xp.exp(log_rate), is_accepted)


def choose(u: Array, log_weights: Array) -> tuple[Array, Info]:
    """An index along the first axis, in proportion to the weights. A zero weight is never drawn."""
    is_finite = jnp.isfinite(log_weights)
    found = jnp.any(is_finite, axis=0)
    status = flag(jnp.any(jnp.isnan(log_weights), axis=0), Status.NAN_PROPOSAL)
    status = jnp.maximum(status, flag(~found, Status.NO_WEIGHT))
    status = jnp.maximum(status, flag(jnp.any(log_weights == jnp.inf, axis=0), Status.INFINITE_DENSITY))

    log_weights = jnp.where(is_finite, log_weights, -jnp.inf)
    weights = jnp.exp(log_weights - jnp.max(log_weights, axis=0))
    # A parallel cumulative sum can rise by a rounding error at a zero weight, so those are masked.
    cumulative = jnp.where(weights > 0, jnp.cumsum(weights, axis=0), -1)
    index = jnp.argmax(cumulative >= u * jnp.max(cumulative, axis=0), axis=0)
    return index, Info(status, found.astype(log_weights.dtype), found)
