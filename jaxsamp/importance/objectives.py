"""The objectives of tuning, estimated from one batch of draws.

Write p = |f| π and w = p / q. Every objective has a gradient of the form −Σ cᵢ ∇ log q(xᵢ), which needs no
derivative of f or π, so an objective is a rule for the coefficients c. The draws come from a mixture s of q
and wider copies of it. Those see the tail that decides whether the variance is finite, which q's own draws do
not.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax

from jaxsamp.core.tree import PyTree
from jaxsamp.importance import moves
from jaxsamp.importance.batches import map_batches
from jaxsamp.proposals.base import Proposal

# Draws come in equal groups: most from q, one from each wider copy, and a last one from very far out.
_OWN_GROUPS, _WIDER, _REMOTE = 12, (2.0, 6.0, 40.0), 1e4
NUM_GROUPS = _OWN_GROUPS + len(_WIDER) + 1

# A weight counts as at most 10⁶ times the mean. Otherwise a region of almost no mass could decide all.
_LOG_CAP = math.log(1e6)


class Batch(NamedTuple):
    """log p, log q and log s at each draw. A draw that cannot be used has log p = -inf."""

    log_p: Array
    log_q: Array
    log_s: Array
    group: np.ndarray

    @property
    def is_own(self) -> np.ndarray:
        return self.group < _OWN_GROUPS

    @property
    def is_remote(self) -> np.ndarray:
        return self.group == NUM_GROUPS - 1

    @property
    def log_mass(self) -> Array:
        """Each draw's term in the estimate of ∫ p."""
        return jnp.where(
            self.is_remote, -jnp.inf, self.log_p - self.log_s - math.log((~self.is_remote).sum())
        )

    @property
    def log_share(self) -> Array:
        """Each draw's share of q."""
        return jax.nn.log_softmax(jnp.where(self.is_remote, -jnp.inf, self.log_q - self.log_s))

    def log_second_moment(self, log_q: Array) -> Array:
        """The estimate of log ∫ p² / q, for any proposal with these log densities at the draws."""
        return logsumexp(self.log_mass + self.log_p - log_q, where=self.log_mass > -jnp.inf)


class Verdict(NamedTuple):
    """An objective's `value` and `coefficients`, and signs that it cannot be trusted."""

    value: Array
    coefficients: Array
    is_degenerate: Any
    is_infinite: Any = False
    capped_share: Any = 0.0


def draw_batch(
    keys: Array, log_target: Callable[[PyTree], Array], q: Proposal, group_size: int
) -> tuple[PyTree, Batch, Array, Array]:
    """The draws, their `Batch`, and log p and log q as they were before unusable draws were masked."""
    copy = lambda factor: moves.widen(q, moves.parameters(q), factor)
    factors = np.array([1.0] * _OWN_GROUPS + [*_WIDER, _REMOTE], np.float32)
    # A loop of two turns stores the draws. Without it XLA copies the generator into each of their uses.
    draw = lambda inputs: copy(inputs[1]).sample(inputs[0], group_size)
    draws = lax.map(draw, (keys, factors), batch_size=NUM_GROUPS // 2)
    draws = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), draws)
    group = np.repeat(np.arange(NUM_GROUPS), group_size)

    log_p = map_batches(log_target, draws)
    copies = jax.vmap(lambda factor: copy(factor).log_prob(draws))(factors[_OWN_GROUPS - 1 :])
    log_shares = np.log(np.array([_OWN_GROUPS] + [1] * len(_WIDER)) / (NUM_GROUPS - 1)).astype(copies.dtype)
    log_s = jnp.where(
        group < NUM_GROUPS - 1, logsumexp(copies[:-1] + log_shares[:, None], axis=0), copies[-1]
    )
    is_drawable = (jnp.abs(copies[0]) < 1e30) & jnp.isfinite(log_s)
    batch = Batch(
        jnp.where(is_drawable & jnp.isfinite(log_p), log_p, -jnp.inf),
        jnp.where(is_drawable, copies[0], -1e30),
        jnp.where(is_drawable, log_s, 0),
        group,
    )
    return draws, batch, log_p, copies[0]


def _temperature(batch: Batch, power: float, least_ess: Array) -> Array:
    """The largest β ≤ 1 at which q's own draws, weighted by w^(power β), have an ESS of `least_ess`.

    Far from the target one draw has all the weight, and its gradient is mostly noise. Flatter weights point
    the same way on average, and leave the optimum alone, because β is 1 there.
    """
    log_w = (batch.log_p - batch.log_q)[: batch.is_own.sum()]
    is_live = log_w > -jnp.inf
    goal, log_w = jnp.minimum(least_ess, is_live.sum() / 2), log_w - log_w.max()

    def halve(turn: Array, log_beta: Array) -> Array:
        weights = jnp.where(is_live, jnp.exp(power * jnp.exp(log_beta) * log_w), 0)
        is_enough = weights.sum() ** 2 >= goal * jnp.square(weights).sum()
        stride = jnp.ldexp(jnp.asarray(40, log_w.dtype), -turn)
        return jnp.minimum(log_beta + jnp.where(is_enough, stride, -stride), 0)

    return jnp.exp(lax.fori_loop(0, 10, halve, jnp.zeros((), log_w.dtype)))


def _tempered(batch: Batch, log_terms: Array, beta: Array) -> Array:
    """Coefficients that pull q towards `log_terms`, flattened by β.

    E_q[∇ log q] is zero, so taking q's own shares away changes no mean, and leaves no noise at a perfect fit.
    """
    flattened = beta * (log_terms - log_terms.max()) + (1 - beta) * batch.log_share
    return softmax(jnp.where(log_terms > -jnp.inf, flattened, -jnp.inf)) - jnp.exp(batch.log_share)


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
    is_steady = jnp.where(inner < jnp.inf, inner < 1.6 * least, depth.max() > _REMOTE)
    is_walled = is_steady & (least > 1 / 16) & (least < 1.05)
    return least < 1, jnp.where(is_walled & (np.arange(len(depth)) == worst), 2 / depth[worst], 0)


def variance(batch: Batch, least_ess: Array, is_searching: Array, is_strict: Array) -> Verdict:
    """log E_q[w²], with gradient −E_q[w² ∇ log q] / E_q[w²]. The farthest tail counts only if `is_strict`."""
    log_z, log_w = logsumexp(batch.log_mass), batch.log_p - batch.log_q
    log_terms = batch.log_mass + jnp.minimum(log_w, log_z + _LOG_CAP)
    value, beta = logsumexp(log_terms), _temperature(batch, 2, least_ess)
    diverges, wall = _far_tail(batch, log_z)
    is_efficient = value - 2 * log_z < math.log(100)
    coefficients = _tempered(batch, log_terms, beta) + jnp.where(is_strict & is_efficient, wall, 0)
    capped_share = jnp.where(diverges & (log_w > log_z + _LOG_CAP - 3), jnp.exp(log_terms - value), 0).sum()
    return Verdict(value, coefficients, beta < 0.25, diverges & is_strict, capped_share)


def forward_kl(batch: Batch, least_ess: Array, is_searching: Array, is_strict: Array) -> Verdict:
    """KL(p ‖ q) with p normalised, whose gradient is −E_p[∇ log q]."""
    log_z, beta = logsumexp(batch.log_mass), _temperature(batch, 1, least_ess)
    shares = softmax(batch.log_mass)
    value = jnp.where(shares > 0, shares * (batch.log_p - batch.log_q - log_z), 0).sum()
    # The gradient does not see the remote draws, so they must add next to nothing to the divergence.
    depth = jnp.where(batch.is_remote, batch.log_s - batch.log_q, 0)
    remote = jnp.where(depth > 5, jnp.exp(batch.log_p - batch.log_s - log_z) * depth, 0)
    diverges = remote.sum() > 0.1 * int(batch.is_remote.sum())
    return Verdict(value, _tempered(batch, batch.log_mass, beta), beta < 0.25, diverges)


def reverse_kl(batch: Batch, least_ess: Array, is_searching: Array, is_strict: Array) -> Verdict:
    """E_q[log q − log p], which is KL(q ‖ p) − log ∫ p, with gradient −Cov_q(log w, ∇ log q)."""
    log_w = batch.log_p - batch.log_q
    is_live = batch.is_own & (log_w > -jnp.inf)
    mean = jnp.mean(log_w, where=is_live)
    centred = jnp.where(is_live, log_w - mean, 0)
    spread = jnp.maximum(jnp.mean(jnp.abs(centred), where=is_live), 1)
    # A draw outside the support makes the objective infinite. It counts as very bad, to drive q inside.
    scores = jnp.where(is_live, centred / spread, -10)
    coefficients = (
        jnp.where(batch.is_own, scores - jnp.mean(scores, where=batch.is_own), 0) / batch.is_own.sum()
    )
    # On a long slope this gradient never widens q, and so crawls. Tempered weights cross it in a few steps.
    is_far = (is_searching & (spread > 10)) | ~is_live.any()
    stride = _tempered(batch, batch.log_mass, _temperature(batch, 1, least_ess))
    return Verdict(-mean, jnp.where(is_far, stride, coefficients), False, (is_live != batch.is_own).any())


OBJECTIVES = {"variance": variance, "forward_kl": forward_kl, "reverse_kl": reverse_kl}
