"""Estimates and their standard errors, from log weights and the values of a function at the draws."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Average(NamedTuple):
    """An estimate, each draw's `terms` in its error, and their `spread`: Σ terms² over the largest term²."""

    value: Array
    std_error: Array
    terms: Array
    spread: Array


def _column(vector: Array, like: Array) -> Array:
    return vector.reshape(vector.shape + (1,) * (like.ndim - 1))


def _finite_peak(log_values: Array) -> Array:
    peak = lax.stop_gradient(log_values).max(0)
    return jnp.where(peak == -jnp.inf, 0, peak)


def _mean_and_error(terms: Array) -> tuple[Array, Array]:
    n, mean = len(terms), terms.mean(0)
    variance = jnp.square(terms - mean).sum(0) / (n - 1) if n > 1 else jnp.full_like(mean, jnp.inf)
    return mean, jnp.sqrt(variance / n)


def summarise_weights(log_weights: Array) -> tuple[Array, Array, Array]:
    """The log of the mean weight, its standard error by the delta method, and the effective sample size."""
    peak = _finite_peak(log_weights)
    mean, error = _mean_and_error(jnp.exp(log_weights - peak))
    n, relative = len(log_weights), error / mean
    ess = n / (1 + (n - 1) * relative**2) if n > 1 else mean
    return peak + jnp.log(mean), relative, jnp.where(mean == 0, 0, ess)


def plain(log_weights: Array, values: Array) -> Average:
    """The mean of w f. The products are formed in logs, since a rare event has only tiny weights."""
    log_weights = _column(log_weights, values)
    values = jnp.where(log_weights == -jnp.inf, 0, values)
    sizes = lax.stop_gradient(jnp.where(values == 0, 1, jnp.abs(values)))
    peak = _finite_peak(jnp.where(values == 0, -jnp.inf, jnp.log(sizes) + log_weights))
    # A zero of f may sit on a weight that overflows, and the largest product on one that underflows.
    terms = values / sizes * jnp.exp(jnp.minimum(jnp.log(sizes) + (log_weights - peak), 80))
    mean, error = _mean_and_error(terms)
    return Average(mean * jnp.exp(peak), error * jnp.exp(peak), terms, jnp.square(terms).sum(0))


def self_normalised(log_weights: Array, values: Array) -> Average:
    """Σ w f / Σ w, with the jackknife's standard error.

    Leaving draw i out moves the estimate by w̄ᵢ (fᵢ − mean) / (1 − w̄ᵢ). The delta method omits the divisor,
    and so claims no error at all when one draw has all the weight.
    """
    n, weights = len(log_weights), _column(jnp.exp(log_weights - log_weights.max()), values)
    values, total = jnp.where(_column(log_weights, values) == -jnp.inf, 0, values), weights.sum()
    rough = (weights * values).sum(0) / total
    mean = rough + (weights * (values - rough)).sum(0) / total
    moves = weights * (values - mean) / (total - weights)
    largest = jnp.abs(moves).max(0)
    spread = jnp.square(moves / jnp.where(largest > 0, largest, 1)).sum(0)
    error = largest * jnp.sqrt(spread * ((n - 1) / n))
    return Average(mean, jnp.where(total < 1 + 1e-5, jnp.inf, error), moves, spread)
