import blackjax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from tests.support import KEY, assert_moments

pytestmark = pytest.mark.usefixtures("unoptimized")

START = {"x": jnp.zeros(2)}
target = lambda p: jnp.sum(2 * p["x"] - jnp.exp(p["x"]))


@pytest.mark.parametrize("algorithm", [blackjax.nuts(target, 0.4, jnp.ones(2)), blackjax.mala(target, 0.2)])
def test_their_kernels_run_in_sample(algorithm):
    trace = js.sample(KEY, algorithm, START, num_chains=64, num_warmup=100, num_draws=500)
    assert_moments(np.exp(trace.position["x"]), 2, 2)
    assert 0.7 < trace.acceptance_rate.mean() < 1


def test_their_divergences_are_reported():
    with pytest.warns(js.SamplingWarning, match="DIVERGENCE"):
        js.sample(KEY, blackjax.hmc(target, 3.0, jnp.ones(2), 5), START, num_warmup=0, num_draws=20)


@pytest.mark.parametrize(
    "kernel", [js.metropolis_hastings(target), js.gibbs(target, {"x": js.jumps.Langevin(0.3)})]
)
def test_our_kernels_run_in_their_loop(kernel):
    _, (states, infos) = blackjax.util.run_inference_algorithm(KEY, kernel, 50_000, initial_position=START)
    assert not infos.status.any()
    assert_moments(np.exp(states.position["x"]).reshape(50, 1000, 2), 2, 2)
