"""Known laws, and the checks that draws follow them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxsamp as js
from benchmarks.exact import CLUTTER_CENTRES

KEY = jax.random.key(0)
UNIT = js.proposals.Uniform(0.0, 1.0)
NORMAL = js.proposals.Normal(0.0, 1.0)


def assert_law(values, cdf):
    assert stats.kstest(np.asarray(values, float), cdf).pvalue > 1e-4


def assert_normalizer(draws, log_z):
    value, error = map(float, draws.log_normalizer)
    assert 0 < error < 1.01 / np.sqrt(len(draws.is_valid))
    assert abs(value - log_z) < 4.5 * error


def by_quadrature(logdensity, grid):
    """The CDF and log Z of a density on the line, given as a NumPy function."""
    values = logdensity(grid)
    areas = integrate.cumulative_trapezoid(np.exp(values - values.max()), grid, initial=0)
    return lambda x: np.interp(x, grid, areas / areas[-1]), values.max() + np.log(areas[-1])


def clutter_law(dimension):
    """The CDF of a coordinate and log Z, from the 64 Gaussians that make up the posterior."""
    is_signal = np.array(list(itertools.product([0, 1], repeat=6)))
    precision = 0.25 + is_signal.sum(1)
    mean = is_signal @ CLUTTER_CENTRES / precision
    terms = is_signal @ stats.norm.logpdf(CLUTTER_CENTRES) + (1 - is_signal) @ stats.norm.logpdf(
        CLUTTER_CENTRES, 0, 100
    )
    log_weights = dimension * (terms + precision * mean**2 / 2 - np.log(4 * precision) / 2) - 6 * np.log(2)
    weights = special.softmax(log_weights)
    return lambda x: special.ndtr((x[:, None] - mean) * np.sqrt(precision)) @ weights, special.logsumexp(
        log_weights
    )


def _bump(centre, width, x):
    return -0.5 * jnp.square((x - centre) / width)


def bump(centre, width):
    """A standard normal tilted by a Gaussian bump of height 1, with its CDF and log Z."""
    variance = 1 + width**2
    law = stats.norm(centre / variance, width / np.sqrt(variance))
    log_z = np.log(width / np.sqrt(variance)) - centre**2 / (2 * variance)
    return js.tilt(NORMAL, jax.tree_util.Partial(_bump, centre, width)), law.cdf, log_z


def _window(low, high, x):
    return jnp.where((x >= low) & (x <= high), 0.0, -jnp.inf)


def window(low, high):
    return jax.tree_util.Partial(_window, low, high)


def _windowed(low, high, cauchy, x):
    return _window(low, high, x) + cauchy * (x**2 / 2 - jnp.log1p(x**2))


def windowed(low, high, cauchy=0.0):
    """A standard normal, or with `cauchy` = 1 a Cauchy, on an interval. All share one compilation."""
    return js.tilt(NORMAL, jax.tree_util.Partial(_windowed, low, high, cauchy))


def _squares(inputs, outputs, x):
    return -0.5 * jnp.square(outputs - inputs @ x).sum()


def linear_model(dimension, correlation=0.9):
    """A normal regression with correlated columns and a correlated prior: its mean, covariance and log Z too."""
    rng = np.random.default_rng(dimension)
    inputs = (1 - correlation) ** 0.5 * rng.normal(size=(40, dimension)) + correlation**0.5 * rng.normal(
        size=(40, 1)
    )
    outputs = inputs @ rng.normal(size=dimension) + rng.normal(size=40)
    loc, prior = np.linspace(-1, 1, dimension), 2 * np.eye(dimension) + 2
    covariance = np.linalg.inv(np.linalg.inv(prior) + inputs.T @ inputs)
    mean = covariance @ (np.linalg.solve(prior, loc) + inputs.T @ outputs)
    evidence = stats.multivariate_normal(inputs @ loc, inputs @ prior @ inputs.T + np.eye(40))
    likelihood = jax.tree_util.Partial(_squares, inputs, outputs)
    target = js.tilt(js.proposals.MultivariateNormal(loc, prior), likelihood)
    return target, mean, covariance, evidence.logpdf(outputs) + 20 * np.log(2 * np.pi)
