import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxsamp as js
from benchmarks.multimodal import ising
from jaxsamp import jumps, proposals
from jaxsamp.tempering import parallel_tempering
from jaxsamp.tempering.ladder import equalise, first_ladder
from tests.support import KEY, assert_identical, assert_mean

WIDE = proposals.Normal(0.0, 5.0)


def two_modes(x):
    return jnp.logaddexp(np.log(0.2) + norm.logpdf(x, -3.0, 0.05), np.log(0.8) + norm.logpdf(x, 3.0, 0.2))


def test_learns_its_ladder_and_steps_crosses_modes_and_is_saved(tmp_path):
    kernel = parallel_tempering(two_modes, WIDE, num_temperatures=6)
    trace = js.sample(KEY, kernel, -3.0, num_chains=32, num_draws=3000)
    assert trace.position.shape == (32, 3000)
    assert_mean(trace.position > 0, 0.8)
    summary = trace.summary()
    assert summary.converged and "round trips" in str(summary).replace("\n ", "")
    rates = [float(rate) for rate in str(summary).split("to 1: ")[1].split(". ")[0].split()]
    assert len(rates) == 5 and np.ptp(rates) < 0.05
    assert np.ptp(np.log(trace.kernel.tunings.scale * np.abs(trace.kernel.tunings.factor).ravel())) > 1

    for _ in range(2):  # The second call reads the checkpoint.
        saved = js.sample(KEY, kernel, -3.0, num_chains=32, num_draws=3000, checkpoint=tmp_path)
    assert_identical((saved.position, saved.kernel.betas), (trace.position, trace.kernel.betas))


def test_is_not_converged_without_round_trips(unoptimized):
    kernel = parallel_tempering(lambda x: norm.logpdf(x, 0, 1e-8), WIDE, num_temperatures=2)
    with pytest.warns(js.SamplingWarning, match="no round trips.*raise num_temperatures"):
        summary = js.sample(KEY, kernel, 0.0, num_draws=3000).summary()
    assert summary["rhat"].max() < 1.01 and not summary.converged


def test_ising_with_a_gibbs_kernel():
    """The 8 × 8 torus is a benchmark. On this small one a stronger coupling holds the sign."""
    case = ising(side=3, coupling=1.0, field=0.04)
    grid = lambda rows: jnp.stack([rows[name] for name in "abc"])
    prior = proposals.Joint(dict.fromkeys("abc", proposals.Categorical(np.zeros((3, 2)))))
    flip = jumps.Symmetric(lambda key, bits: bits ^ jax.random.bernoulli(key, 1 / 3, (3,)))
    sweep = lambda tempered: js.gibbs(tempered, dict.fromkeys("abc", flip))
    kernel = parallel_tempering(
        lambda rows: case.logdensity(grid(rows)), prior, kernel=sweep, num_temperatures=6
    )
    start, is_up = dict(zip("abc", case.start, strict=True)), lambda rows: grid(rows).sum() > 4
    trace = js.sample(KEY, kernel, start, num_chains=16, num_draws=2000, record=is_up, devices=2)
    assert_mean(trace.position, case.masses[0])


def test_takes_a_blackjax_kernel(unoptimized):
    mala = lambda tempered: blackjax.mala(tempered, 0.002 / tempered.beta)
    kernel = parallel_tempering(two_modes, WIDE, kernel=mala, num_temperatures=6)
    assert_mean(js.sample(KEY, kernel, -3.0, num_chains=16).position > 0, 0.8)


def test_equalising_keeps_an_even_ladder_and_narrows_a_wide_gap():
    betas = jnp.asarray(first_ladder(5), float)
    np.testing.assert_allclose(equalise(betas, jnp.full(4, 0.4)), betas, rtol=1e-4)
    assert np.all(equalise(betas, jnp.array([0.01, 0.01, 0.01, 0.9]))[1:] > betas[3])


def test_refuses_bad_arguments():
    with pytest.raises(ValueError, match="num_temperatures must be at least 2"):
        parallel_tempering(two_modes, WIDE, num_temperatures=1)
    with pytest.raises(TypeError, match="must have init and step"):
        parallel_tempering(two_modes, WIDE, kernel=lambda tempered: tempered).init(0.0)
