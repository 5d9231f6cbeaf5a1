"""Proposals from a user's own functions, or from another library's distributions."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.checks import evaluate
from jaxsamp.core.functions import Function
from jaxsamp.core.tree import PyTree, as_function, is_numeric
from jaxsamp.proposals.base import Proposal, Shape, as_proposal, compiled_if_eager, draw_like, map_draws


def repeat(draw: Callable[[Array], PyTree], key: Array, shape: Shape) -> PyTree:
    """Many draws from a function that makes one."""
    if not shape:
        return jax.tree.map(jnp.asarray, draw(key))
    draws = jax.vmap(draw)(jax.random.split(key, math.prod(shape)))
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), draws)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _call_with_key(sample: Callable[..., Any], key: Array, needs_shape: bool) -> PyTree:
    return sample(key, ()) if needs_shape else sample(key)


def _needs_shape(sample: Callable[..., Any]) -> bool:
    """Whether `sample` has a second positional parameter with no default."""
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in _parameters(sample)) > 1


class Custom(Proposal):
    """A proposal from two functions: `sample(key)` makes one draw, and `log_prob(x)` is its log density.

    A draw may be any pytree. `log_prob` must be normalised, and -inf outside the support. A function
    `sample(key, sample_shape)` is accepted too. Pass numbers through `jax.tree_util.Partial` to change them
    without compiling again.

    >>> q = js.proposals.Custom(jax.random.laplace, jax.scipy.stats.laplace.logpdf)
    >>> q.sample(jax.random.key(0), (4,)).shape
    (4,)
    """

    _static = ("_needs_shape",)

    def __init__(self, sample: Callable[..., PyTree], log_prob: Callable[[PyTree], Any]) -> None:
        self._draw_one = as_function(sample, "sample")
        self._log_prob = as_function(log_prob, "log_prob")
        self._needs_shape = _needs_shape(sample)

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        return repeat(lambda key: _call_with_key(self._draw_one, key, self._needs_shape), key, shape)

    @compiled_if_eager
    def log_prob(self, x: PyTree) -> Array:
        return map_draws(lambda one: evaluate(self._log_prob, one, "log_prob"), x, draw_like(self))


def _sample_foreign(distribution: Any, key: Array, shape: Shape) -> PyTree:
    sample = distribution.sample
    names = [parameter.name for parameter in _parameters(sample)]
    if "seed" in names and "sample_shape" in names:
        return sample(seed=key, sample_shape=shape)
    if "sample_shape" in names:
        return sample(key, sample_shape=shape)
    return repeat(lambda key: _call_with_key(sample, key, _needs_shape(sample)), key, shape)


def _log_prob_foreign(distribution: Any, one: PyTree) -> Array:
    value = jnp.sum(distribution.log_prob(one))
    # Outside the support NumPyro may give any number, and the other libraries NaN.
    outside = jnp.isnan(value)
    support = getattr(distribution, "support", None)
    if hasattr(support, "feasible_like"):
        outside |= ~jnp.all(support(one))  # type: ignore[misc]
    return jnp.where(outside, -jnp.inf, value)


def _is_array(leaf: Any) -> bool:
    """Python ints may set shapes, so they stay out of the leaves."""
    return is_numeric(leaf) and not isinstance(leaf, int)


class Wrapped(Proposal):
    """Another library's distribution. Its arrays are our leaves, and the rest of it is structure."""

    _static = ("_has_rsample",)

    def __init__(self, distribution: Any) -> None:
        self._distribution = Function(distribution, _is_array)
        self._has_rsample = getattr(distribution, "has_rsample", False) is True  # NumPyro's word for it

    @property
    def distribution(self) -> Any:
        """The distribution that was wrapped."""
        return self._distribution.value

    def __repr__(self) -> str:
        return f"wrap({self.distribution!r})"

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        return self._distribution.apply(_sample_foreign, key, shape)

    @compiled_if_eager
    def log_prob(self, x: PyTree) -> Array:
        return map_draws(lambda one: self._distribution.apply(_log_prob_foreign, one), x, draw_like(self))

    @property
    def _is_reparameterised(self) -> bool:
        return self._has_rsample


def wrap(distribution: Any) -> Proposal:
    """A NumPyro, distrax, TFP (on JAX) or flowjax distribution as a proposal.

    Its batch axes become independent coordinates of one draw, so `log_prob` sums over them. The result has it as
    `.distribution`. `js.tune` tunes a flowjax distribution in place, apart from what is frozen in it. It cannot
    see the constraints of the others: to tune one of those, use `Parametric`.

    >>> import numpyro.distributions as dist
    >>> q = js.proposals.wrap(dist.Beta(jnp.array([2.0, 3.0]), 2.0))
    >>> q.log_prob(jnp.array([0.5, 0.5])).shape
    ()
    """
    return as_proposal(distribution, "distribution")
