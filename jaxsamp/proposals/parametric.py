"""Proposals that are any function of free numbers, whose units have to be measured."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core import random, tracing
from jaxsamp.core.functions import Function
from jaxsamp.core.tree import PyTree, is_numeric, matmul, ravel, size, unravel
from jaxsamp.proposals import tunable
from jaxsamp.proposals.base import Proposal, Shape, as_finite, as_proposal, compiled_if_eager, draw_like
from jaxsamp.proposals.tunable import Values

MOST_MEASURED = 64  # parameters: measuring their units costs a pass over the density for each
_FISHER_DRAWS = 128  # twice that, for a matrix of full rank
_RIDGE = 1e-4  # keeps the Fisher matrix, scaled to a unit diagonal, positive definite in float32


def dotted(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _direction(vector: Array) -> Array:
    return jnp.nan_to_num(vector / jnp.linalg.norm(vector), posinf=0, neginf=0)


def _longest_steps(log_prob: Callable[[Array], Array], log_q: Array, scores: Array, values: Array) -> Array:
    """How far each parameter may move: by its own size, or by 1, or further if log q stays nearly linear.

    The score alone would send off to infinity a parameter that has little effect just now, such as the logit of
    a small weight.
    """
    root_mean_square = lambda x: jnp.sqrt(jnp.square(x).mean(-1))
    units = 1 / root_mean_square(scores.T)
    halves = jnp.diag(jnp.where(jnp.isfinite(units), units / 2, 0))
    changes = root_mean_square(jax.vmap(log_prob)(jnp.concatenate([halves, -halves])) - log_q).reshape(2, -1)
    is_linear = ((changes > 0.25) & (changes < 1)).all(0)  # they would be 0.5
    return jnp.maximum(jnp.maximum(jnp.abs(values), 1), jnp.where(is_linear, 2 * units, 0))


def _inverse_root(scores: Array, longest: Array) -> Array:
    """A matrix U for which Uᵀ F U = I, where F = scoresᵀ scores + diag(1 / longest²)."""
    rows = jnp.concatenate([scores, jnp.diag(1 / longest)])
    scale, eye = jnp.abs(rows).max(0), np.eye(len(longest), dtype=rows.dtype)
    factor = jnp.linalg.cholesky(matmul((rows / scale).T, rows / scale) * (1 + _RIDGE * eye))
    return (lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True) / scale).T


class Opaque(Proposal):
    """A proposal whose parameters may be any real numbers, and mean nothing to us.

    If they are few, steps are measured by the Fisher information, so that a step of 1 moves the proposal by
    about its own width, as for the named families. A network's weights are stepped as they are.
    """

    _unit: Array | None = None  # the matrix that turns a step into a change of the free parameters
    _outward: Values | None = None  # a random step that tends to widen the proposal

    @property
    def _is_opaque(self) -> bool:
        return True

    @property
    def _is_network(self) -> bool:
        return size(self._parameters()) > MOST_MEASURED

    def _shifted(self, free: Values, change: Array) -> Values:
        old = {name: self._parameters()[name] for name in free}
        return jax.tree.map(jnp.add, old, unravel(change, old))

    def _moved(self, steps: Values) -> Values:
        return self._shifted(steps, ravel(steps) if self._unit is None else matmul(self._unit, ravel(steps)))

    def _log_prob_after(self, free: Values, draws: PyTree, change: Array) -> Array:
        return self._with(self._shifted(free, change)).log_prob(draws).astype(change.dtype)

    def _calibrated(self, key: Array, free: Values) -> Self:
        values, (draw_key, key) = (
            ravel({name: self._parameters()[name] for name in free}),
            jax.random.split(key),
        )
        outward = _direction(random.normal(key, values.shape, values.dtype))
        if self._is_network:
            return self._replace(_outward=unravel(outward, free))
        log_prob = functools.partial(self._log_prob_after, free, self._sample(draw_key, (_FISHER_DRAWS,)))
        zero = jnp.zeros_like(values)
        log_q, scores = log_prob(zero), jax.jacfwd(log_prob)(zero)
        scores = jnp.where(jnp.isfinite(scores), scores, 0)
        unit = _inverse_root(scores / _FISHER_DRAWS**0.5, _longest_steps(log_prob, log_q, scores, values))
        entropy_slope = -matmul(log_q - log_q.mean(), matmul(scores, unit))
        return self._replace(_unit=unit, _outward=unravel(outward + _direction(entropy_slope), free))

    def _moves_its_support(self, key: Array, free: Values) -> Any:
        if self._is_network:
            return False
        unit = self._calibrated(key, free)._unit.T  # type: ignore[union-attr]
        log_prob = functools.partial(self._log_prob_after, free, self._sample(key, (_FISHER_DRAWS,)))
        is_outside = jax.vmap(log_prob)(jnp.concatenate([0 * unit[:1], unit / 4, -unit / 4])) == -jnp.inf
        # An edge loses some of the draws. A step to a parameter that is invalid loses them all.
        return ((is_outside & ~is_outside[:1]).any(1) & ~is_outside.all(1)).any()


def _built(build: Any, params: PyTree, stretch: Array | None = None) -> Proposal:
    proposal = as_proposal(build(params), "build(params)")
    return proposal if stretch is None else tunable.explorer(proposal, stretch)


def _sample(build: Any, params: PyTree, stretch: Array | None, key: Array, shape: Shape) -> PyTree:
    return _built(build, params, stretch)._sample_and_log_prob(key, shape)


def _log_prob(build: Any, params: PyTree, stretch: Array | None, x: PyTree) -> Array:
    return _built(build, params, stretch).log_prob(x)


def _has_trait(build: Any, params: PyTree, name: str) -> Array:
    """The answer is the size of an array, since that can be read from a trace."""
    return jnp.zeros(int(all(getattr(q, name) for q in tunable.parts(_built(build, params)))))


class Parametric(Opaque):
    """The proposal `build(params)`, in which `js.tune` moves `params`.

    `build` returns any proposal, or any distribution that `wrap` takes. `params` is any pytree of floats, and
    reads back as `.params`. Each may take any real value, so `build` imposes the constraints, with `jnp.exp`
    for a scale. They must not move the edges of the support, which have no gradient.

    >>> import numpyro.distributions as dist
    >>> q = js.proposals.Parametric(lambda log_rate: dist.Exponential(jnp.exp(log_rate)), 0.0)
    >>> tuned = js.tune(jax.random.key(0), lambda x: -x / 4, q)
    >>> print(f"{jnp.exp(tuned.proposal.params):.2f}")
    0.25
    """

    _stretch: Any = None  # in a copy that explores

    @tracing.entry_point
    def __init__(self, build: Callable[[PyTree], Any], params: PyTree) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function of params, but got {type(build).__name__}.")
        self._build = Function(build, is_numeric)
        self.params = jax.tree.map(functools.partial(as_finite, name="each leaf of params"), params)
        if not size(self.params) or len(self._parameters()) < len(jax.tree.leaves(self.params)):
            raise ValueError(
                f"params must hold at least one number, under distinct names, but got {params!r}."
            )
        draw_like(self)  # so that a faulty build fails here

    @property
    def distribution(self) -> Any:
        """What `build` makes of `params`."""
        return self._build.value(self._arrays)

    @property
    def _arrays(self) -> PyTree:
        return jax.tree.map(jnp.asarray, self.params)

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        return self._sample_and_log_prob(key, shape)[0]

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[PyTree, Array | None]:
        return self._build.apply(_sample, self._arrays, self._stretch, key, shape)

    @compiled_if_eager
    def log_prob(self, x: PyTree) -> Array:
        return self._build.apply(_log_prob, self._arrays, self._stretch, x)

    def _parameters(self) -> Values:
        return {dotted(path): leaf for path, leaf in jax.tree.leaves_with_path({"params": self.params})}

    def _with(self, values: Values) -> Self:
        change = lambda path, leaf: values.get(dotted(path), leaf)
        return self._replace(**jax.tree.map_with_path(change, {"params": self.params}))

    def _explorer(self, factor: Any) -> Any:
        if self._can_widen:
            return self._replace(_stretch=jnp.float32(factor))
        if self._outward is None:
            return self
        # Nothing is known of the draws, not even that they are continuous. But any parameters give a proposal.
        distance = 2 * jnp.log2(jnp.float32(factor))
        return self._with(self._moved({k: distance.astype(v.dtype) * v for k, v in self._outward.items()}))

    @property
    def _can_widen(self) -> bool:
        return bool(self._build.apply(_has_trait, self._arrays, "_can_widen").size)

    @property
    def _is_reparameterised(self) -> bool:
        return bool(self._build.apply(_has_trait, self._arrays, "_is_reparameterised").size)
