import subprocess
import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsamp as js
from tests.support import KEY, assert_mean

pytestmark = pytest.mark.usefixtures("unoptimized")

COUNTS = np.array([1, 4, 9])


def shares(counts, *, prior):
    p = numpyro.sample("p", dist.Dirichlet(prior))
    numpyro.deterministic("percent", 100 * p)
    numpyro.sample("counts", dist.Multinomial(int(counts.sum()), p), obs=counts)
    top = numpyro.sample("top", dist.Gamma(5.0, 1.0))
    numpyro.sample("under", dist.Uniform(0, top))


def test_constrained_draws_deterministic_sites_and_the_evidence():
    model = js.from_numpyro(KEY, shares, COUNTS, prior=np.ones(3))
    assert model.position["p"].shape == (2,)
    trace = js.infer(KEY, model.logdensity, model.position)
    draws = model.constrain(trace.position)
    assert_mean(draws["percent"], 100 * (COUNTS + 1) / 17)
    assert_mean(draws["under"], 2.5)
    truth = stats.dirichlet_multinomial.logpmf(COUNTS, np.ones(3), 14)
    assert abs(trace.log_normalizer.value - truth) < 4.5 * trace.log_normalizer.std_error


def test_a_discrete_latent_site_is_refused():
    with pytest.raises(ValueError, match="'k' is discrete"):
        js.from_numpyro(KEY, lambda: numpyro.sample("k", dist.Poisson(3.0)))


def test_a_model_that_draws_its_own_random_numbers_warns():
    noisy = lambda: numpyro.sample("x", dist.Normal()) + dist.Normal().sample(numpyro.prng_key())
    with pytest.warns(js.SamplingWarning, match="same key at every draw"):
        js.from_numpyro(KEY, noisy)


def test_a_missing_numpyro_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="pip install numpyro"):
        js.from_numpyro(KEY, shares)


def test_numpyro_works_when_it_was_first_registered_lazily():
    """As ArviZ 1.x leaves it."""
    code = """
import importlib.util, sys
spec = importlib.util.find_spec("numpyro")
spec.loader = importlib.util.LazyLoader(spec.loader)
sys.modules["numpyro"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["numpyro"])

import numpyro.distributions as dist
import jax, numpyro, jaxsamp as js
model = js.from_numpyro(jax.random.key(0), lambda: numpyro.sample("rate", dist.Exponential(2.0)))
print(jax.jit(model.logdensity)(model.position))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert not result.returncode, result.stderr
    assert float(result.stdout) == pytest.approx(np.log(2) - 2)


def test_data_edited_in_place_reach_the_density_and_the_deterministic_sites():
    def shifted(y):
        numpyro.deterministic("residual", y - numpyro.sample("mean", dist.Normal(y.mean(), 0.1)))

    y = np.zeros(2)
    model = js.from_numpyro(KEY, shifted, y)
    kernel, zeros = js.metropolis_hastings(model.logdensity), {"mean": np.zeros((2, 3))}
    for shift in (0, 3):
        y[:] = shift - 1, shift + 1
        trace = js.sample(KEY, kernel, model.position, record=model.constrain)
        np.testing.assert_allclose(trace.mean["mean"], shift, atol=0.01)
        np.testing.assert_allclose(trace.mean["residual"], [-1, 1], atol=0.01)
        np.testing.assert_array_equal(model.constrain(zeros)["residual"][0, 0], y)
