"""The two estimates of an objective's gradient with respect to a step, and the choice between them."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.tree import PyTree, select, size
from jaxsamp.importance.batches import map_batches
from jaxsamp.importance.tuning.batch import Batch, Draws, own_batch
from jaxsamp.importance.tuning.objectives import Estimated
from jaxsamp.importance.tuning.smoothness import is_smooth
from jaxsamp.proposals import tunable
from jaxsamp.proposals.base import Proposal, draw_like
from jaxsamp.proposals.tunable import Values

Stepped: TypeAlias = Callable[[Array], Proposal]  # the proposal after a step


def prefers_pathwise(
    log_target: Callable[[PyTree], Array], proposal: Proposal, free: Values, objective: str
) -> bool:
    """Whether the pathwise form is both valid and better.

    It learns d numbers from a draw where the score form learns one. But it uses only the proposal's own draws,
    and a family that cannot fit the target needs the wider ones to find the optimum of a covering objective.
    """
    like = draw_like(proposal)
    is_better = objective == "reverse_kl" or any(q._is_network for q in tunable.parts(proposal, free))
    is_reparameterised = all(q._is_reparameterised for q in tunable.parts(proposal))
    return size(like) > 1 and is_better and is_reparameterised and is_smooth(log_target, like)


def objective_near(
    stepped: Stepped, origin: Array, draws: Draws, batch: Batch, estimated: Estimated
) -> Callable[[Array], Array]:
    """How much the objective rises after a step, on draws that are held still. Its gradient is the score form."""
    # An unused draw may have no gradient, so the first takes its place.
    is_used = (jax.grad(estimated.rise)(jnp.zeros_like(batch.log_q)) != 0) | (jnp.exp(batch.log_share) > 0)
    first = jax.tree.map(lambda leaf: leaf[0], draws.position)
    safe = jax.vmap(lambda used, x: select(used, x, first))(is_used, draws.position)
    before = jnp.where(is_used, draws.log_q, draws.log_q[0])

    def rise(step: Array) -> Array:
        change = stepped(step).log_prob(safe) - before
        # Where there is no step there is no change, though log q, computed twice, may be rounded two ways.
        change -= jnp.where(step.any(), 0, jax.lax.stop_gradient(change))
        return estimated.rise(change).astype(origin.dtype)

    return rise


def draw_paths(
    key: Array, log_target: Callable[[PyTree], Array], stepped: Stepped, origin: Array, num_draws: int
) -> tuple[Draws, Batch, Callable[[Array], Array]]:
    """Draws that move with the proposal, and the pathwise form −Σ aᵢ ∇ₓ log w(xᵢ) · ∇ xᵢ as a function of a."""
    position, pull_back = jax.vjp(lambda step: stepped(step)._sample(key, (num_draws,)), origin)
    log_p, slope_p = map_batches(jax.value_and_grad(log_target), position)
    log_q, pull_back_q = jax.vjp(stepped(origin).log_prob, position)
    slopes = jax.tree.map(jnp.subtract, slope_p, *pull_back_q(jnp.ones_like(log_q)))

    def weighted(weight: Array, slope: PyTree) -> PyTree:
        pull = lambda leaf: jnp.where(jnp.isfinite(leaf) & (weight > 0), -weight * leaf, 0).astype(leaf.dtype)
        return jax.tree.map(pull, slope)

    draws = Draws(position, log_p, log_q)
    return draws, own_batch(draws), lambda weights: pull_back(jax.vmap(weighted)(weights, slopes))[0]
