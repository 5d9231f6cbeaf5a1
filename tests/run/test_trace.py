import sys

import arviz
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.workflow import examples
from tests.support import KEY, assert_mean


@pytest.fixture(scope="module")
def trace():
    kernel = js.metropolis_hastings(examples.eight_schools)
    sizes = dict(num_chains=128, num_draws=100, thin=100)
    return js.sample(KEY, kernel, examples.SCHOOLS_START, record=examples.school_effects, **sizes)


def test_eight_schools_agrees_with_quadrature(trace):
    y, sigma = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    mu, tau = np.meshgrid(np.linspace(-20, 30, 400), np.arange(0.025, 80, 0.05))
    variance = sigma**2 + tau[..., None] ** 2
    likelihood = np.prod(np.exp(-((y - mu[..., None]) ** 2) / variance / 2) / np.sqrt(variance), -1)
    weights = likelihood * np.exp(-(mu**2) / 50) / (25 + tau**2)
    assert_mean(trace.position["mu"], np.average(mu, weights=weights))
    assert_mean(trace.position["tau"], np.average(tau, weights=weights))


def test_summary_as_text_html_and_columns(trace):
    summary = trace.summary()
    assert summary.converged and not summary.advice
    assert summary.names[:3] == ["mu", "tau", "theta[0]"]
    np.testing.assert_allclose(summary["q95"][1], np.quantile(trace.position["tau"], 0.95), 1e-5)
    np.testing.assert_allclose(summary["mean"][2:], trace.mean["theta"], 1e-5)
    assert "theta[7]" in str(summary) and "<td>theta[7]</td>" in summary._repr_html_()


def test_to_arviz_keeps_names_axes_and_values(trace):
    data = trace.to_arviz()
    assert data.posterior["theta"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(data.posterior["theta"], trace.position["theta"])
    np.testing.assert_array_equal(data.sample_stats["lp"], trace.logdensity)
    assert float(arviz.ess(data)["tau"]) == pytest.approx(trace.summary()["ess_bulk"][1], rel=0.01)


def test_a_missing_arviz_says_what_to_install(trace, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        trace.to_arviz()


def test_chains_stuck_in_different_modes_have_not_converged():
    modes = jnp.array([0.0, 50, 100, 150])
    kernel = js.metropolis_hastings(lambda x: jnp.max(-((x - modes) ** 2)), js.jumps.RandomWalk(adapt=False))
    summary = js.sample(KEY, kernel, positions=modes).summary()
    assert not summary.converged and summary["ess_bulk"][0] < 10
    assert "different modes" in summary.advice[0]
