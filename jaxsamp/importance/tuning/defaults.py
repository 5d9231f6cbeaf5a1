"""The settings of tuning, which differ between parameters that have units and the weights of a network."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxsamp.core.tree import size
from jaxsamp.proposals import tunable
from jaxsamp.proposals.base import Proposal, draw_like
from jaxsamp.proposals.tunable import Values


class Settings(NamedTuple):
    """How to tune one kind of proposal.

    Attributes:
        num_draws: the default for a step.
        widths: of the copies of the proposal that explore.
        first_ess, last_ess: weights are flattened until their ESS is this share of the draws.
        adam: the default optimiser's memories and its floor.
        warm_up: the share of the steps in which its rate rises from zero.
    """

    num_draws: int
    widths: tuple[float, float, float, float]
    first_ess: float
    last_ess: float
    adam: dict[str, float]
    warm_up: float


# Draws are cheap, and the optimum is wanted to a fraction of a per cent. Adam's memory is short, since
# gradients change size as the search ends, and its floor stops a parameter that has no effect.
FAMILY = Settings(2048, (2, 6, 40, 1e4), 1 / 8, 1 / 256, dict(b1=0.5, b2=0.95, eps=0.01), 0)
# Draws are costly, so momentum does the averaging. A network can bend to fit the few draws that have weight,
# so more of them must count. Far out it is not accurate enough to be inverted.
NETWORK = Settings(128, (1.3, 1.8, 3, 30), 1 / 2, 1 / 8, dict(b1=0.9, b2=0.99, eps=1e-8), 0.03)


def settings(proposal: Proposal, free: Values) -> Settings:
    return NETWORK if any(q._is_network for q in tunable.parts(proposal, free)) else FAMILY


def default_optimizer(proposal: Proposal, free: Values, num_steps: int) -> Any:
    """Adam with a cosine decay. It moves every entry at once, so the more there are, the less each may move."""
    import optax

    dimension, chosen = size(draw_like(proposal)), settings(proposal, free)
    counts = {}
    for prefix, q in tunable.named_parts(proposal):
        own = {prefix + name: value for name, value in q._parameters().items() if prefix + name in free}
        counts |= dict.fromkeys(own, size(q._parameters()) if q._is_opaque else dimension)
    rates = [np.full(size(free[name]), 0.3 * min(1, math.sqrt(6 / counts[name]))) for name in sorted(free)]
    warm_up = int(chosen.warm_up * num_steps)
    schedule = optax.warmup_cosine_decay_schedule(0 if warm_up else 1, 1, warm_up, num_steps, 0.01)
    scale = optax.stateless(lambda updates, _: updates * np.concatenate(rates).astype(updates.dtype))
    return optax.chain(optax.adam(schedule, **chosen.adam), scale)
