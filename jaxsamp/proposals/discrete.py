"""Distributions on the integers 0 to K − 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsamp.core import random
from jaxsamp.core.tree import float_dtype, is_traced
from jaxsamp.proposals.base import Proposal, Shape, as_real, batch_shape, compiled_if_eager
from jaxsamp.proposals.tunable import Values


def pick(weights: Array, u: Array) -> Array:
    """Invert the CDF of a vector of weights at `u` in (0, 1]. A zero weight is never picked."""
    # A parallel sum rounds each prefix its own way, so it may rise across a zero weight, or even fall.
    totals = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    method = "compare_all" if len(weights) <= 32 else "scan"
    return jnp.searchsorted(totals, u * totals[-1], method=method).astype(np.int32)


class Categorical(Proposal):
    """The distribution on 0, ..., K − 1 with probabilities proportional to exp(`logits`). Draws are int32.

    The last axis of `logits` has length K, and any axes before it are independent coordinates of one draw.
    A logit of -inf rules its category out.

    >>> q = js.proposals.Categorical(np.log([0.6, 0.3, 0.1]))
    >>> print(f"{jnp.exp(q.log_prob(1)):.2f}")
    0.30
    """

    def __init__(self, logits: ArrayLike) -> None:
        self.logits = as_real(logits, "logits")
        if np.ndim(self.logits) == 0 or np.size(self.logits) == 0:
            raise ValueError(f"logits must have one entry per category, but has shape {np.shape(logits)}.")
        if not is_traced(self.logits) and not np.isfinite(np.asarray(self.logits).max(-1)).all():
            raise ValueError(f"logits must be finite or -inf, and not all -inf, but got {logits}.")

    def _sample(self, key: Array, shape: Shape) -> Array:
        event, dtype = self.logits.shape[:-1], float_dtype(self)
        rows = jax.nn.softmax(jnp.asarray(self.logits, dtype)).reshape(-1, self.logits.shape[-1])
        u = random.uniform(key, (*shape, len(rows)), dtype)
        return jax.vmap(pick, (0, -1), -1)(rows, u).reshape(shape + event)

    @compiled_if_eager
    def log_prob(self, x: ArrayLike) -> Array:
        event, count = self.logits.shape[:-1], self.logits.shape[-1]
        x = jnp.asarray(x)
        x = x.reshape(*batch_shape(x, event), self.logits.size // count)
        rows = jax.nn.log_softmax(jnp.asarray(self.logits, float_dtype(self))).reshape(-1, count)
        index = jnp.clip(x.astype(np.int32), 0, count - 1)
        return jnp.where(index == x, rows[np.arange(len(rows)), index], -jnp.inf).sum(-1)

    def _parameters(self) -> Values:
        return {"logits": self.logits}

    def _moved(self, steps: Values) -> Values:
        unit = jnp.exp(jnp.minimum(-jax.nn.log_softmax(self.logits) / 2, 2))  # 1 / √p, up to a limit
        return {"logits": self.logits + unit * steps["logits"] / 2}

    def _widened(self, factor: Any) -> Values:
        return {"logits": self.logits / factor}
