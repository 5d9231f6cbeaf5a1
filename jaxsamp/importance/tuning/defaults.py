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
        rate: its learning rate, for up to six dimensions or parameters.
        warm_up: the share of the steps in which its rate rises from zero.
        revisits_start: whether some draws go on coming from the start.
    """

    num_draws: int
    widths: tuple[float, float, float, float]
    first_ess: float
    last_ess: float
    adam: dict[str, float]
    rate: float
    warm_up: float
    revisits_start: bool


# Draws are cheap, and the optimum is wanted to a fraction of a per cent. Adam's memory is short, since
# gradients change size as the search ends, and its floor stops a parameter that has no effect.
FAMILY = Settings(2048, (2, 6, 40, 1e4), 1 / 8, 1 / 256, dict(b1=0.5, b2=0.95, eps=0.01), 0.3, 0, False)
# Draws are costly, so momentum does the averaging. A network can bend to fit the few draws that have weight,
# so more of them must count. Far out it is not accurate enough to be inverted.
NETWORK = Settings(256, (1.3, 1.8, 3, 30), 1 / 2, 1 / 8, dict(b1=0.9, b2=0.99, eps=1e-8), 0.15, 0.03, True)
# A pathwise gradient is so much less noisy that half the draws bear twice the rate.
PATHWISE_NETWORK = NETWORK._replace(num_draws=128, rate=0.3)


def settings(proposal: Proposal, free: Values, is_pathwise: bool) -> Settings:
    if not any(q._is_network for q in tunable.parts(proposal, free)):
        return FAMILY
    return PATHWISE_NETWORK if is_pathwise else NETWORK


def default_optimizer(proposal: Proposal, free: Values, chosen: Settings, num_steps: int) -> Any:
    """Adam with a cosine decay. It moves every entry at once, so the more there are, the less each may move."""
    import optax

    dimension = size(draw_like(proposal))
    counts: dict[Any, Any] = {}
    for prefix, q in tunable.named_parts(proposal):
        own = {prefix + name: value for name, value in q._parameters().items() if prefix + name in free}
        counts |= dict.fromkeys(own, size(q._parameters()) if q._is_opaque else dimension)
    rates = [
        np.full(size(free[name]), chosen.rate * min(1, math.sqrt(6 / counts[name]))) for name in sorted(free)
    ]
    warm_up = int(chosen.warm_up * num_steps)
    schedule = optax.warmup_cosine_decay_schedule(0 if warm_up else 1, 1, warm_up, num_steps, 0.01)
    scale = optax.stateless(lambda updates, _: updates * np.concatenate(rates).astype(updates.dtype))
    return optax.chain(optax.adam(schedule, **chosen.adam), scale)
