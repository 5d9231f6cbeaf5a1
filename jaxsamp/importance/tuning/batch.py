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

from jaxsamp.core.tree import PyTree, select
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

    def any_own(self, condition: Array) -> Array:
        return (condition & self.is_own).any()

    def log_second_moment(self, log_q: Array) -> Array:
        """The estimate of log ∫ p² / q, for any proposal with these log densities at the draws."""
        return logsumexp(self.log_mass + self.log_p - log_q, where=self.log_mass > -jnp.inf)


class Draws(NamedTuple):
    """The draws, with log p and log q as they were before any were masked."""

    position: PyTree
    log_p: Array
    log_q: Array


def draw_batch(
    keys: Array,
    log_target: Callable[[PyTree], Array],
    q: Proposal,
    group_size: int,
    widths: Array,
    start: Proposal | None,
) -> tuple[Draws, Batch]:
    """Draw from q and from copies that are `widths` times as wide. The last of those is the remote one.

    Given `start`, the copy before that is made from it. A network can fold a whole region away, so that no
    widening brings it back.
    """
    factors = jnp.concatenate([np.ones(_OWN_GROUPS, widths.dtype), widths])
    is_of_start = np.arange(NUM_GROUPS) == NUM_GROUPS - 2

    def copy(factor: Array, of_start: Array) -> Proposal:
        return tunable.explorer(q if start is None else select(of_start, start, q), factor)

    # A loop of two turns stores the draws. Without it XLA copies the generator into each of their uses.
    draw = lambda inputs: copy(*inputs[1:])._sample(inputs[0], (group_size,))
    position = lax.map(draw, (keys, factors, is_of_start), batch_size=NUM_GROUPS // 2)
    position = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), position)
    group = np.repeat(np.arange(NUM_GROUPS), group_size)

    # A flow's copies share their work if they differ only in width.
    log_copies = lambda of_start: jax.vmap(lambda f: copy(f, of_start).log_prob(position))(
        factors[_OWN_GROUPS - 1 :]
    )
    if start is None:
        copies = log_copies(False)
    else:
        of_q, of_start = jax.vmap(log_copies)(np.array([False, True]))
        copies = of_q.at[-2].set(of_start[-2])
    draws = Draws(position, map_batches(log_target, position), copies[0])
    copies = jnp.where(jnp.isnan(copies), -jnp.inf, copies)
    log_shares = np.log(np.array([_OWN_GROUPS] + [1] * _WIDER_GROUPS) / (NUM_GROUPS - 1)).astype(copies.dtype)
    log_s = jnp.where(
        group < NUM_GROUPS - 1, logsumexp(copies[:-1] + log_shares[:, None], axis=0), copies[-1]
    )
    return draws, _masked(draws, log_s, group)


def own_batch(draws: Draws) -> Batch:
    """The batch for draws that are all from q."""
    return _masked(draws, draws.log_q, np.zeros(len(draws.log_q), int))


def _masked(draws: Draws, log_s: Array, group: np.ndarray) -> Batch:
    _, log_p, log_q = draws
    is_drawable = (jnp.abs(log_q) < 1e30) & jnp.isfinite(log_s)
    return Batch(
        jnp.where(is_drawable & jnp.isfinite(log_p), log_p, -jnp.inf),
        jnp.where(is_drawable, log_q, -1e30),
        jnp.where(is_drawable, log_s, 0),
        group,
    )
