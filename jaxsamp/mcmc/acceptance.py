"""The accept/reject rule of every Metropolis step, and the draw of every enumerated one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsamp.core.fusion import select_rows
from jaxsamp.core.kernel import Info
from jaxsamp.core.status import Status, flag

# The log probability of accepting, from the log of the ratio r.
RULES = {
    "metropolis": lambda log_ratio: jnp.minimum(log_ratio, 0),
    "barker": lambda log_ratio: -jnp.logaddexp(0, -log_ratio),
}


def accept(
    log_u: Any, current: Any, proposed: Any, log_hastings: Any = 0.0, rule: str = "metropolis"
) -> tuple[Any, Info]:
    """The Metropolis-Hastings decision between two states: the one that wins, and an info.

    A proposal whose log density is not finite never wins, and `info.status` reports a NaN or +inf. Given arrays of
    log densities it makes a decision for each, and their axes must lead on every leaf of the states.

    Args:
        log_u: The log of a uniform number, from `Noise("log_uniform")`.
        current, proposed: Two states of one type, with `.logdensity`.
        log_hastings: log J(current | proposed) - log J(proposed | current).
        rule: "metropolis" or "barker".

    >>> here, there = js.extend.State(0.0, -1.0), js.extend.State(5.0, -2.0)
    >>> state, info = js.extend.accept(jnp.log(0.3), here, there)
    >>> float(state.position), round(float(info.acceptance_rate), 2)
    (5.0, 0.37)
    """
    log_ratio = proposed.logdensity - current.logdensity + log_hastings
    is_usable, status = _screen(current.logdensity, proposed.logdensity, log_hastings, log_ratio)
    log_rate = RULES[rule](jnp.where(is_usable, log_ratio, -jnp.inf)).astype(
        jnp.result_type(current.logdensity)
    )
    is_accepted = log_u < log_rate
    return select_rows(is_accepted, proposed, current), Info(status, jnp.exp(log_rate), is_accepted)


def _screen(current: Array, proposed: Array, log_hastings: Any, log_ratio: Array) -> tuple[Array, Array]:
    """Whether the ratio means anything, and the status to report."""
    # A Hastings term of +inf says that the jump could not have made its own proposal.
    is_nan = (jnp.isnan(log_ratio) | (log_hastings == jnp.inf)) & (proposed != -jnp.inf)
    status = flag(is_nan, Status.NAN_PROPOSAL)
    status = jnp.maximum(status, flag(proposed == jnp.inf, Status.INFINITE_DENSITY))
    status = jnp.maximum(status, flag(~jnp.isfinite(current), Status.INVALID_STATE))
    return ~is_nan & jnp.isfinite(proposed), status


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
