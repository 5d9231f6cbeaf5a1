"""Correlated families on vectors. They hold the Cholesky factor, so that no call factorises anything."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsamp.core import random
from jaxsamp.core.checks import check_covariance
from jaxsamp.core.tree import float_dtype, is_traced, matmul
from jaxsamp.proposals import special
from jaxsamp.proposals.base import (
    Proposal,
    Shape,
    as_finite,
    as_positive,
    as_real,
    batch_shape,
    compiled_if_eager,
)


def _vanishing(log_density: Array, x: Any) -> Array:
    """`log_density`, but -inf at an infinite `x`, where whitening gives NaN."""
    x = jnp.asarray(as_real(x, "x"))
    return jnp.where(((x == np.inf) | (x == -np.inf)).any(-1), -np.inf, log_density)


class Elliptical(Proposal):
    """The law of `loc + cholesky @ z` for a spherical z."""

    def __init__(self, loc: ArrayLike, covariance: ArrayLike) -> None:
        self.loc, matrix = as_finite(loc, "loc"), as_real(covariance, "covariance")
        check_covariance(matrix)
        if np.shape(self.loc) != matrix.shape[:1]:
            raise ValueError(
                f"loc must have shape {matrix.shape[:1]} to match covariance, but has {np.shape(self.loc)}."
            )
        if is_traced(matrix):
            self.cholesky: Any = jnp.linalg.cholesky(matrix)
        else:
            self.cholesky = np.linalg.cholesky(np.asarray(matrix, np.float64)).astype(matrix.dtype)

    @property
    def covariance(self) -> Any:
        """The matrix given to the constructor, rebuilt from its Cholesky factor."""
        multiply = matmul if is_traced(self.cholesky) else np.matmul
        factor = self.cholesky if is_traced(self.cholesky) else np.asarray(self.cholesky)
        return multiply(factor, factor.swapaxes(-1, -2))

    def _correlated_normals(self, key: Array, shape: Shape) -> Array:
        z = random.normal(key, shape + np.shape(self.loc), float_dtype(self))
        return matmul(z, jnp.tril(self.cholesky).T)

    def _whiten(self, x: ArrayLike) -> tuple[Array, Array]:
        """The spherical z behind `x`, and the log determinant of the map from z to x."""
        x = as_real(x, "x")
        batch_shape(x, np.shape(self.loc))
        dtype = float_dtype(self, x)
        factor, centred = jnp.asarray(self.cholesky, dtype), jnp.asarray(x, dtype) - self.loc
        rows, eye = centred.reshape(-1, len(factor)), np.eye(len(factor), dtype=dtype)
        solve = lambda b: lax.linalg.triangular_solve(
            factor, b, left_side=False, lower=True, transpose_a=True
        )
        # A solve with many rows starts BLAS's threads, which is very slow on a busy CPU.
        z = matmul(rows, solve(eye)) if len(factor) <= max(24, len(rows)) else solve(rows)
        diagonal = jnp.where(eye == 1, factor, 0).sum(0)
        return z.reshape(centred.shape), jnp.log(diagonal).sum()


class MultivariateNormal(Elliptical):
    """The normal distribution on vectors, with mean `loc` and a positive definite `covariance` Σ.

    q(x) = exp(−(x − loc)ᵀ Σ⁻¹ (x − loc) / 2) / √det(2π Σ).

    >>> q = js.proposals.MultivariateNormal([0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]])
    >>> print(f"{q.log_prob(jnp.ones(2)):.4f}")
    -2.3607
    """

    def _sample(self, key: Array, shape: Shape) -> Array:
        return self.loc + self._correlated_normals(key, shape)

    @compiled_if_eager
    def log_prob(self, x: ArrayLike) -> Array:
        z, log_det = self._whiten(x)
        return _vanishing(-0.5 * jnp.square(z).sum(-1) - (log_det + z.shape[-1] / 2 * special.LOG_2PI), x)


class MultivariateStudentT(Elliptical):
    """Student's t distribution on vectors of length d: loc + N(0, Σ) / √(χ²(df) / df).

    q(x) ∝ (1 + (x − loc)ᵀ Σ⁻¹ (x − loc) / df)^(−(df + d) / 2). `covariance` is Σ, the covariance of the
    normal vector; that of the draws is Σ df / (df − 2).

    >>> q = js.proposals.MultivariateStudentT(4.0, [0.0, 0.0], [[1.0, 0.5], [0.5, 1.0]])
    >>> print(f"{q.log_prob(jnp.ones(2)):.4f}")
    -2.5571
    """

    def __init__(self, df: ArrayLike, loc: ArrayLike, covariance: ArrayLike) -> None:
        self.df = as_positive(df, "df")
        if np.ndim(self.df):
            raise ValueError(f"df must be a scalar, but has shape {np.shape(self.df)}.")
        super().__init__(loc, covariance)

    def _sample(self, key: Array, shape: Shape) -> Array:
        half = jnp.asarray(self.df, float_dtype(self)) / 2
        stretch = jnp.exp((jnp.log(half) - special.log_gamma_draws(key, half, shape)) / 2)
        return special.keep_finite(self.loc + self._correlated_normals(key, shape) * stretch[..., None])

    @compiled_if_eager
    def log_prob(self, x: ArrayLike) -> Array:
        z, log_det = self._whiten(x)
        df, dimension = jnp.asarray(self.df, z.dtype), z.shape[-1]
        # Far out |z|² overflows, so it is measured in units of the largest entry.
        unit = lax.stop_gradient(jnp.maximum(jnp.abs(z).max(-1) * 1e-12, 1))
        kernel = jnp.log1p(jnp.square(z / unit[..., None]).sum(-1) / df) + 2 * jnp.log(unit)
        constant = special.student_log_constant(df, dimension) - log_det
        return _vanishing(constant - (df + dimension) / 2 * kernel, x)
