"""Updates for Gibbs blocks that see the whole position. They hold data; `mcmc.blocks` runs them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.part import Part
from jaxsamp.core.tree import PyTree, as_function, is_traced
from jaxsamp.jumps.base import as_jump


class Exact(Part):
    """A draw from the block's full conditional: `sample(key, position) -> block value`. Always accepted.

    Nothing corrects a wrong conditional, so test yours with `js.check_conditionals`.

    >>> update = js.jumps.Exact(lambda key, position: position["mu"] + jax.random.normal(key))

    Reference: Geman and Geman (1984), Stochastic relaxation, Gibbs distributions, and the Bayesian
    restoration of images.
    """

    def __init__(self, sample: Callable[[Array, PyTree], PyTree]) -> None:
        self.sample = as_function(sample, "sample")


class Approximate(Part):
    """A draw from an approximation g of the full conditional, with the Metropolis correction.

    `sample(key, position)` draws from g, and `log_prob(value, position)` is its log density. The draw is
    accepted with probability π(x') g(xᵢ | rest) / (π(x) g(x'ᵢ | rest)), which is 1 when g is exact.

    >>> update = js.jumps.Approximate(
    ...     lambda key, position: position["mu"] + 2 * jax.random.normal(key),
    ...     lambda value, position: jax.scipy.stats.norm.logpdf(value, position["mu"], 2),
    ... )
    """

    _is_conditional = True

    def __init__(
        self, sample: Callable[[Array, PyTree], PyTree], log_prob: Callable[[PyTree, PyTree], Any]
    ) -> None:
        self.sample = as_function(sample, "sample")
        self.log_prob = as_function(log_prob, "log_prob")


class Enumerate(Part):
    """An exact draw of a discrete scalar, by evaluating the joint density at each of `values`.

    >>> js.jumps.Enumerate(range(3)).values
    array([0, 1, 2])
    """

    static = ("_limits",)

    def __init__(self, values: Any) -> None:
        self.values = jnp.asarray(values) if is_traced(values) else np.asarray(values)
        if self.values.ndim != 1 or not self.values.size or self.values.dtype.kind not in "biuf":
            raise ValueError(
                f"values must list the numbers to choose from, as in range(3), but got {values!r}."
            )
        if not is_traced(values) and len(np.unique(self.values)) < len(self.values):
            raise ValueError(
                "values must be distinct: one that is listed twice would be drawn twice as often."
            )
        self._limits = () if is_traced(values) else (self.values.min().item(), self.values.max().item())


class Elementwise(Part):
    """Conditionally independent entries, all updated at once and accepted one by one.

    Args:
        jump: Any jump, or `Enumerate`. It sees one entry, and warm-up tunes it for each.
        terms: `terms(position)` gives each entry's own log conditional, up to a constant. Its shape says
            what an entry is: shape (n,) makes each row of an (n, k) block one entry.

    Test `terms` with `js.check_conditionals`.

    >>> update = js.jumps.Elementwise(js.jumps.RandomWalk(), lambda p: -((p["z"] - p["mu"]) ** 2) / 2)
    """

    # Whether warm-up has made a jump for each entry, along the first axis of the jump's leaves.
    _is_stacked = False
    static = ("_is_stacked",)

    def __init__(self, jump: Any, terms: Callable[[PyTree], Array]) -> None:
        self.jump = jump if isinstance(jump, Enumerate) else as_jump(jump)
        self.terms = as_function(terms, "terms")
