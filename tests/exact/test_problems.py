"""The problems of Maddison, Tarlow and Minka (2014), by A* with automatic bounds."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamp as js
from benchmarks.exact import clutter, peaky
from jaxsamp import proposals
from tests.exact.laws import by_quadrature, clutter_law

N = 100_000


@pytest.mark.parametrize(
    "dimension, count, log_z, evaluations",
    [(1, N, -26.37423, 7.3), (2, 32_768, -49.28051, 34.8), (3, 4096, -72.03137, 117)],
)
def test_clutter(check_exact, dimension, count, log_z, evaluations):
    cdf, exact = clutter_law(dimension)
    assert exact == pytest.approx(log_z, abs=1e-5)
    draws = check_exact(js.astar(clutter(dimension)), cdf, log_z, count)
    assert draws.num_evaluations / count < 1.15 * evaluations


@pytest.mark.parametrize("power, evaluations", [(10.0, 3.0), (1e3, 8.4), (1e6, 14.6)])
def test_peaky(check_exact, power, evaluations):
    law = by_quadrature(lambda x: -x - power * np.log1p(x), np.linspace(0, 60 / power, 100_001))
    assert check_exact(js.astar(peaky(power)), *law).num_evaluations / N < 1.15 * evaluations


def test_cauchy_regression_has_two_equal_modes(check_exact):
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    x, y = np.tile(x, 2), np.concatenate([2 * x + 0.1 * noise, -2 * x - 0.1 * noise])
    target = js.tilt(proposals.Normal(0.0, 2.0), lambda w: -jnp.log1p((y - x * w) ** 2).sum())
    logdensity = lambda w: stats.norm.logpdf(w, 0, 2) - np.log1p((y - x * w[:, None]) ** 2).sum(1)
    draws = check_exact(js.astar(target), *by_quadrature(logdensity, np.linspace(-3, 3, 6001)), 2048)
    assert (draws.position > 0).mean() == pytest.approx(0.5, abs=0.05)
