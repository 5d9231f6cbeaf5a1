"""Jumps that add Gaussian noise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.adaptation import Adaptation
from jaxsamp.core.checks import check_covariance, check_positive
from jaxsamp.core.noise import Noise
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.status import Status, flag
from jaxsamp.core.tree import (
    PyTree,
    float_dtype,
    is_traced,
    matmul,
    ravel,
    size,
    unravel,
)
from jaxsamp.jumps.base import Evaluate, Jump, Move, check_floats
from jaxsamp.jumps.covariance import CovarianceAdaptation


def _factor(covariance: Any) -> Any:
    """The lower Cholesky factor of a matrix, or the standard deviations for a vector of variances."""
    if covariance is None:
        return None
    xp: Any = jnp if is_traced(covariance) else np
    covariance = xp.asarray(covariance)
    if covariance.ndim == 1:
        check_positive(covariance, "covariance")
        return xp.sqrt(covariance)
    check_covariance(covariance)
    return xp.linalg.cholesky(covariance)


class Gaussian(Jump):
    """Noise `_scale * (_factor @ z)` on the flattened position. `_factor` is a matrix, a diagonal or None."""

    static = ("adapt",)
    _parameter = "scale"

    def __init__(self, scale: PyTree, covariance: Any, adapt: bool) -> None:
        self._scale, self._factor, self.adapt = scale, _factor(covariance), bool(adapt)

    @property
    def covariance(self) -> Any:
        """As given or tuned: a matrix, a vector of variances, or None for the identity."""
        if self._factor is None:
            return None
        return self._factor**2 if self._factor.ndim == 1 else matmul(self._factor, self._factor.mT)

    def __repr__(self) -> str:
        step = f"{self._parameter}={getattr(self, self._parameter)}"
        return f"{type(self).__name__}({step}, covariance={self.covariance!r}, adapt={self.adapt})"

    def _target_rate(self, dimension: int) -> float:
        """The most efficient acceptance rate under the Metropolis rule."""
        raise NotImplementedError

    def check(self, position: PyTree) -> None:
        check_floats(self, position, None if self._factor is None else len(self._factor))

    def _scale_like(self, position: PyTree) -> PyTree:
        """One scale for every number of the position."""

        def spread(scale: Any, part: PyTree) -> PyTree:
            return jax.tree.map(lambda x: jnp.broadcast_to(jnp.asarray(scale, x.dtype), x.shape), part)

        scale = self._scale
        if isinstance(scale, list | tuple) and hasattr(position, "shape"):
            scale = jnp.asarray(scale)
        try:
            return jax.tree.map(spread, scale, position)
        except ValueError:
            raise ValueError(
                f"{self._parameter} must be a number, or match the position: its shapes are "
                f"{jax.tree.map(np.shape, scale)}, and the position's are {jax.tree.map(np.shape, position)}."
            ) from None

    def _flat_scale(self, position: PyTree) -> Array:
        if jax.tree_util.all_leaves([self._scale]) and np.ndim(self._scale) == 0:
            return jnp.asarray(self._scale, float_dtype(position))
        return ravel(self._scale_like(position))

    def _times_factor(self, vector: Array, transpose: bool = False) -> Array:
        if self._factor is None:
            return vector
        factor = jnp.asarray(self._factor, vector.dtype)
        return factor * vector if factor.ndim == 1 else matmul(factor.T if transpose else factor, vector)

    def _shift(self, position: PyTree, z: Array) -> PyTree:
        return unravel(ravel(position) + self._flat_scale(position) * self._times_factor(z), position)

    def noise(self, position: PyTree) -> Noise:
        return Noise("normal", (size(position),), float_dtype(position))

    def _status(self) -> Array:
        spreads = jax.tree.leaves(self._scale)
        if self._factor is not None:
            spreads.append(self._factor if self._factor.ndim == 1 else jnp.diagonal(self._factor))
        values = ravel(spreads)
        return flag(~jnp.all((values > 0) & (values < jnp.inf)), Status.INVALID_PARAMETER)

    def adaptation(self, rule: str) -> Adaptation | None:
        return CovarianceAdaptation(self, rule) if self.adapt else None

    def packed(self, position: PyTree) -> Jump:
        return self.replace(_scale=self._flat_scale(position))

    def report(self, states: Any, totals: Totals) -> Report:
        return Report(advice=self._advice(totals.acceptance_rate))

    def _advice(self, acceptance_rate: float) -> str | None:
        remedy = "lengthen warm-up" if self.adapt else "set adapt=True"
        best = self._target_rate(1)
        if acceptance_rate > (2 + best) / 3:
            flat = (
                " If the draws are huge, the target is improper: did you take its log?" if self.adapt else ""
            )
            return f"the {self._parameter} is too small, so the chain creeps. Increase it, or {remedy}.{flat}"
        if acceptance_rate < best / 6:
            return f"the {self._parameter} is too large, so most moves fail. Decrease it, or {remedy}."
        return None


class RandomWalk(Gaussian):
    """A Gaussian random walk: y = x + scale * L z, with z standard normal and L Lᵀ the covariance.

    Args:
        scale: A standard deviation: one number, or a pytree that matches the position.
        covariance: A matrix, or a vector of variances, over the leaves in `jax.tree.leaves` order.
        adapt: Whether warm-up in `js.sample` tunes the scale and the covariance.

    >>> js.jumps.RandomWalk({"mu": 2.0, "sigma": 0.1}, adapt=False).scale
    {'mu': 2.0, 'sigma': 0.1}

    Reference: Roberts, Gelman and Gilks (1997), Weak convergence and optimal scaling of random walk
    Metropolis algorithms.
    """

    def __init__(self, scale: PyTree = 1.0, *, covariance: Any = None, adapt: bool = True) -> None:
        check_positive(scale, "scale")
        super().__init__(scale, covariance, adapt)

    @property
    def scale(self) -> PyTree:
        """As given or tuned."""
        return self._scale

    def _target_rate(self, dimension: int) -> float:
        return 0.234 + 0.206 / dimension

    def propose(self, noise: Array, state: Any, evaluate: Evaluate) -> Move:
        return Move(evaluate(self._shift(state.position, noise)), 0.0, self._status())


class Langevin(Gaussian):
    """A step along the gradient: y = x + ε Σ ∇log π(x) + √(2ε) L z, with L Lᵀ = Σ. With Metropolis, MALA.

    Args:
        step_size: ε, as in BlackJAX's `mala`: one number, or a pytree that matches the position.
        covariance: Σ: a matrix, or a vector of variances, over the leaves in `jax.tree.leaves` order.
        adapt: Whether warm-up in `js.sample` tunes the step size and the covariance.

    >>> kernel = js.metropolis_hastings(lambda x: -x**2 / 2, js.jumps.Langevin(0.5))
    >>> float(kernel.init(2.0).gradient)
    -2.0

    Reference: Roberts and Rosenthal (1998), Optimal scaling of discrete approximations to Langevin
    diffusions.
    """

    uses_gradient = True
    _parameter = "step_size"

    def __init__(self, step_size: PyTree = 0.1, *, covariance: Any = None, adapt: bool = True) -> None:
        check_positive(step_size, "step_size")
        super().__init__(jax.tree.map(lambda step: (2 * step) ** 0.5, step_size), covariance, adapt)

    @property
    def step_size(self) -> PyTree:
        """As given or tuned."""
        return jax.tree.map(lambda scale: scale**2 / 2, self._scale)

    def _target_rate(self, dimension: int) -> float:
        return 0.574

    def _drift(self, x: Any) -> Array:
        """The mean of the move from x, in units of the noise."""
        return self._times_factor(self._flat_scale(x.position) * ravel(x.gradient) / 2, transpose=True)

    def propose(self, noise: Array, state: Any, evaluate: Evaluate) -> Move:
        proposed = evaluate(self._shift(state.position, noise + self._drift(state)))
        # The noise that would lead back is -(noise + drift).
        drift = self._drift(state) + self._drift(proposed)
        return Move(proposed, -jnp.sum(drift * (noise + drift / 2)), self._status())
