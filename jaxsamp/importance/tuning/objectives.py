"""The objectives of tuning, estimated from one batch of draws.

Write p = |f| π and w = p / q. With the draws held still, an objective depends on the proposal only through
log q at the draws. Its gradient is then the score form −Σ cᵢ ∇ log q(xᵢ), which needs no derivative of f or π.
Integrating by parts gives the pathwise form −Σ aᵢ ∇ₓ log w(xᵢ) · ∇ xᵢ, where a = ∂c / ∂ log w (Tucker, Lawson,
Gu and Maddison 2019). Both vanish draw by draw at a perfect fit.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax

from jaxsamp.importance.tuning.batch import Batch

# A weight counts as at most 10⁶ times the mean. Otherwise a region of almost no mass could decide all.
_LOG_CAP = math.log(1e6)
_DEEP = 1e4  # a fall of log q that only a tail lighter than any power's makes within reach
_FLAT = 0.25  # weights raised to a lower power than this no longer stand for the objective


class Estimated(NamedTuple):
    """An objective on one batch.

    Attributes:
        value: its estimate.
        divergence: the same for a normalised p, so that it is 0 at a perfect fit.
        rise: how much it rises when log q changes by a given amount at each draw.
        path_weights: the a of the pathwise form, for q's own draws.
        is_degenerate, is_infinite: signs that it cannot be trusted.
        capped_share: how much of it comes from a tail in which it diverges.
    """

    value: Array
    divergence: Array
    rise: Callable[[Array], Array]
    path_weights: Array
    is_degenerate: Any
    is_infinite: Any = False
    capped_share: Any = 0.0


def _temperature(batch: Batch, power: float, least_ess: Array) -> Array:
    """The largest β ≤ 1 at which q's own draws, weighted by w^(power β), have an ESS of `least_ess`.

    Far from the target one draw has all the weight, and its gradient is mostly noise. Flatter weights point
    the same way on average, and leave the optimum alone, because β is 1 there.
    """
    log_w = batch.own_log_weights
    is_live = log_w > -jnp.inf
    goal, log_w = jnp.minimum(least_ess, is_live.sum() / 2), log_w - log_w.max()

    def halve(turn: Array, log_beta: Array) -> Array:
        weights = jnp.where(is_live, jnp.exp(power * jnp.exp(log_beta) * log_w), 0)
        is_enough = weights.sum() ** 2 >= goal * jnp.square(weights).sum()
        stride = jnp.ldexp(jnp.asarray(40, log_w.dtype), -turn)
        return jnp.minimum(log_beta + jnp.where(is_enough, stride, -stride), 0)

    return jnp.exp(lax.fori_loop(0, 10, halve, jnp.zeros((), log_w.dtype)))


def _tempered(batch: Batch, log_terms: Array, beta: Array) -> Array:
    """Shares in proportion to exp(`log_terms`), flattened by β towards those of q."""
    flattened = beta * (log_terms - log_terms.max()) + (1 - beta) * batch.log_share
    return softmax(jnp.where(log_terms > -jnp.inf, flattened, -jnp.inf))


def _path_weights(batch: Batch, power: Array) -> Array:
    """The a for coefficients c in proportion to w^power."""
    log_w = batch.own_log_weights
    return power * softmax(power * (log_w - log_w.max()))


def _renormalised(batch: Batch, change: Array) -> Array:
    """A change of log q, less what it seems to add to q's total mass. That is 0 on average, and only noise."""
    return change - logsumexp(batch.log_share + change)


def _far_tail(batch: Batch, log_z: Array) -> tuple[Array, Array]:
    """Whether ∫ p² / q diverges, and the coefficients of a wall that keeps q where it does not.

    Very far out, `decay` is the rate at which p² falls over that at which q does, and must exceed 1. The wall
    stands only where widening q can achieve that: the decay is not far off, and does not sink with distance.
    """
    depth = jnp.where(batch.is_remote & (batch.log_p > -jnp.inf), batch.log_s - batch.log_q, 0)
    decay = jnp.where(depth > 5, 2 * (log_z + batch.log_s - batch.log_p) / depth, jnp.inf)
    is_outer = depth > depth.max() / 10
    outer, inner = jnp.where(is_outer, decay, jnp.inf), jnp.where(is_outer, jnp.inf, decay).min()
    least, worst = outer.min(), jnp.argmin(outer)
    is_steady = jnp.where(inner < jnp.inf, inner < 1.6 * least, depth.max() > _DEEP)
    is_walled = is_steady & (least > 1 / 16) & (least < 1.05)
    return least < 1, jnp.where(is_walled & (np.arange(len(depth)) == worst), 2 / depth[worst], 0)


def variance(batch: Batch, least_ess: Array, is_searching: Array, is_strict: Array) -> Estimated:
    """log E_q[w²] = log ∫ p² / q. The farthest tail counts only if `is_strict`."""
    log_z, log_w = logsumexp(batch.log_mass), batch.log_p - batch.log_q
    log_terms = batch.log_mass + jnp.minimum(log_w, log_z + _LOG_CAP)
    value, beta = logsumexp(log_terms), _temperature(batch, 2, least_ess)
    diverges, wall = _far_tail(batch, log_z)
    is_efficient = value - 2 * log_z < math.log(100)
    shares, wall = _tempered(batch, log_terms, beta), jnp.where(is_strict & is_efficient, wall, 0)

    def rise(change: Array) -> Array:
        return logsumexp(jnp.log(shares) - _renormalised(batch, change)) - (wall * change).sum()

    capped_share = jnp.where(diverges & (log_w > log_z + _LOG_CAP - 3), jnp.exp(log_terms - value), 0).sum()
    path_weights = _path_weights(batch, 2 * beta)
    return Estimated(
        value, value - 2 * log_z, rise, path_weights, beta < _FLAT, diverges & is_strict, capped_share
    )


def forward_kl(batch: Batch, least_ess: Array, is_searching: Array, is_strict: Array) -> Estimated:
    """KL(p ‖ q) = E_p[log p − log q], with p normalised."""
    log_z, beta = logsumexp(batch.log_mass), _temperature(batch, 1, least_ess)
    shares, tempered = softmax(batch.log_mass), _tempered(batch, batch.log_mass, beta)
    value = jnp.where(shares > 0, shares * (batch.log_p - batch.log_q - log_z), 0).sum()
    rise = lambda change: -(tempered * _renormalised(batch, change)).sum()
    # The gradient does not see the remote draws, so they must add next to nothing to the divergence.
    depth = jnp.where(batch.is_remote, batch.log_s - batch.log_q, 0)
    remote = jnp.where(depth > 5, jnp.exp(batch.log_p - batch.log_s - log_z) * depth, 0)
    diverges = remote.sum() > 0.1 * int(batch.is_remote.sum())
    return Estimated(value, value, rise, _path_weights(batch, beta), beta < _FLAT, diverges)


def reverse_kl(batch: Batch, least_ess: Array, is_searching: Array, is_strict: Array) -> Estimated:
    """E_q[log q − log p], which is KL(q ‖ p) − log ∫ p."""
    log_w = batch.own_log_weights
    is_live = log_w > -jnp.inf
    mean = jnp.mean(log_w, where=is_live)
    centred = jnp.where(is_live, log_w - mean, 0)
    spread = jnp.maximum(jnp.mean(jnp.abs(centred), where=is_live), 1)
    # A draw outside the support makes the objective infinite. It counts as very bad, to drive q inside.
    scores = jnp.where(is_live, centred / spread, -10)
    # On a long slope this objective never widens q, and so crawls. Tempered weights cross it in a few steps.
    is_far = (is_searching & (spread > 10)) | ~is_live.any()
    forward = forward_kl(batch, least_ess, is_searching, is_strict)

    def rise(change: Array) -> Array:
        own = change[: len(log_w)] - logsumexp(change[: len(log_w)]) + math.log(len(log_w))
        near = jnp.mean(jnp.exp(own) * (own / jnp.nan_to_num(spread, nan=1) - scores)) + scores.mean()
        return jnp.where(is_far, forward.rise(change), near)

    divergence = jnp.where(is_live.any(), logsumexp(batch.log_mass) - mean, forward.divergence)
    path_weights = jnp.where(is_far, forward.path_weights, is_live / (spread * len(log_w)))
    return Estimated(-mean, divergence, rise, path_weights, False, ~is_live.all())


OBJECTIVES = {"variance": variance, "forward_kl": forward_kl, "reverse_kl": reverse_kl}
