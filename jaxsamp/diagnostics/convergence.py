"""Convergence diagnostics on (chain, draw, ...) arrays, or pytrees of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsamp.core.checks import check_count
from jaxsamp.core.tree import PyTree, float_dtype, is_numeric, is_traced
from jaxsamp.diagnostics import statistics


def _apply(statistic: Callable[[np.ndarray], np.ndarray], x: PyTree, per_draw: bool = False) -> PyTree:
    def on_host(draws: Any) -> np.ndarray:
        result = statistics.in_batches(statistic, draws)
        return np.moveaxis(result, (-2, -1), (0, 1)) if per_draw else result[()]

    def on_leaf(draws: Any) -> Any:
        if not is_traced(draws):
            return on_host(draws)
        result = jax.ShapeDtypeStruct(draws.shape if per_draw else draws.shape[2:], float_dtype(draws))
        narrowed = lambda draws: np.asarray(on_host(draws), result.dtype)
        return jax.pure_callback(narrowed, result, draws, vmap_method="sequential")

    if hasattr(x, "summary"):
        raise TypeError("x must hold the draws themselves: pass trace.position.")
    leaves = jax.tree.leaves(x)
    if not leaves or not all(
        is_numeric(leaf) and np.ndim(leaf) >= 2 and min(leaf.shape[:2]) for leaf in leaves
    ):
        raise ValueError(
            f"x must hold arrays of shape (chain, draw, ...), but has {jax.tree.map(np.shape, x)}. "
            "For a single chain, pass x[None]."
        )
    return jax.tree.map(on_leaf, x)


def rhat(x: PyTree) -> PyTree:
    """Rank-normalised split R-hat: the larger of that for the draws and for their distances from the median.

    Above 1.01, the chains disagree. Like the ESS and the MCSE, it is NaN if no chain moves, a draw is not
    finite, or there are fewer than four draws. All of these run on the host, through a callback under `jit`.

    >>> x = np.random.default_rng(0).normal(size=(4, 1000))
    >>> bool(js.diagnostics.rhat(x) < 1.01)
    True

    Reference: Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC.
    """
    return _apply(statistics.rhat, x)


def ess_bulk(x: PyTree) -> PyTree:
    """The effective sample size of the rank-normalised split chains."""
    return _apply(statistics.ess_bulk, x)


def ess_tail(x: PyTree) -> PyTree:
    """The lesser effective sample size of the 5% and 95% quantiles."""
    return _apply(statistics.ess_tail, x)


def mcse(x: PyTree) -> PyTree:
    """The Monte Carlo standard error of the mean."""
    return _apply(statistics.mcse, x)


def autocorrelation(x: PyTree) -> PyTree:
    """Each chain's autocorrelation, in an array of shape (chain, lag, ...)."""
    return _apply(statistics.autocorrelation, x, per_draw=True)


def nested_rhat(x: PyTree, num_superchains: int) -> PyTree:
    """R-hat for many short chains: √(1 + variance between superchains / variance within them).

    Consecutive chains form a superchain, and should share a start. With M chains in each and one draw per
    chain, converged chains give √(1 + 1/M).

    >>> x = np.random.default_rng(0).normal(size=(64 * 128, 1))
    >>> round(float(js.diagnostics.nested_rhat(x, 64)), 2)
    1.0

    Reference: Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), Nested R-hat: assessing
    the convergence of Markov chain Monte Carlo when running many short chains.
    """
    count = check_count(num_superchains, "num_superchains", 2)
    for leaf in jax.tree.leaves(x):
        if np.ndim(leaf) >= 2 and len(leaf) % count:
            raise ValueError(f"num_superchains is {count}, which does not divide the {len(leaf)} chains.")
    return _apply(functools.partial(statistics.nested_rhat, num_superchains=count), x)
