"""The draws of one step of tuning.

They come from a mixture s of the proposal q and wider copies of it. Those see the tail that decides whether
the variance is finite, which q's own draws do not.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from jaxsamp.core.tree import PyTree
from jaxsamp.importance.batches import map_batches
from jaxsamp.proposals import tunable
from jaxsamp.proposals.base import Proposal

# Draws come in equal groups: most from q, one from each of three wider copies, and a last from very far out.
_OWN_GROUPS, _WIDER_GROUPS = 12, 3
NUM_GROUPS = _OWN_GROUPS + _WIDER_GROUPS + 1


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
    def own_log_weights(self) -> Array:
        return (self.log_p - self.log_q)[: self.is_own.sum()]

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


class Draws(NamedTuple):
    """The draws, with log p and log q before any were masked, and if it was asked for ∇ₓ log(p / q)."""

    position: PyTree
    log_p: Array
    log_q: Array
    slope: PyTree


def _flat(groups: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), groups)


def own_draws(keys: Array, q: Proposal, group_size: int) -> PyTree:
    """The first draws of `draw_batch` again, as a function of q that can be differentiated."""
    return _flat(
        jax.vmap(lambda key: tunable.explorer(q, 1.0)._sample(key, (group_size,)))(keys[:_OWN_GROUPS])
    )


def draw_batch(
    keys: Array,
    log_target: Callable[[PyTree], Array],
    q: Proposal,
    group_size: int,
    widths: Array,
    with_slope: bool,
) -> tuple[Draws, Batch]:
    """Draw from q and from copies that are `widths` times as wide. The last of those is the remote one."""
    factors = jnp.concatenate([np.ones(_OWN_GROUPS, widths.dtype), widths])
    # A loop of two turns stores the draws. Without it XLA copies the generator into each of their uses.
    draw = lambda inputs: tunable.explorer(q, inputs[1])._sample(inputs[0], (group_size,))
    is_costly = any(part._is_network for part in tunable.parts(q))
    position = _flat(lax.map(draw, (keys, factors), batch_size=NUM_GROUPS // (1 if is_costly else 2)))
    group = np.repeat(np.arange(NUM_GROUPS), group_size)

    def log_copies(x: PyTree) -> tuple[Array, Array]:
        copies = jax.vmap(lambda factor: tunable.explorer(q, factor).log_prob(x))(factors[_OWN_GROUPS - 1 :])
        return copies[0].sum(), copies

    if with_slope:
        log_p, slope_p = map_batches(jax.value_and_grad(log_target), position)
        slope_q, copies = jax.grad(log_copies, has_aux=True)(position)
        slope = jax.tree.map(jnp.subtract, slope_p, slope_q)
    else:
        log_p, copies, slope = map_batches(log_target, position), log_copies(position)[1], None

    log_q, copies = copies[0], jnp.where(jnp.isnan(copies), -jnp.inf, copies)
    log_shares = np.log(np.array([_OWN_GROUPS] + [1] * _WIDER_GROUPS) / (NUM_GROUPS - 1)).astype(copies.dtype)
    log_s = jnp.where(
        group < NUM_GROUPS - 1, logsumexp(copies[:-1] + log_shares[:, None], axis=0), copies[-1]
    )
    is_drawable = (jnp.abs(log_q) < 1e30) & jnp.isfinite(log_s)
    batch = Batch(
        jnp.where(is_drawable & jnp.isfinite(log_p), log_p, -jnp.inf),
        jnp.where(is_drawable, log_q, -1e30),
        jnp.where(is_drawable, log_s, 0),
        group,
    )
    return Draws(position, log_p, log_q, slope), batch
