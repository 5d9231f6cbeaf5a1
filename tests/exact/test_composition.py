"""Exact kernels inside other people's loops."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamp as js
from tests.exact.laws import KEY, NORMAL, assert_law, bump

pytestmark = pytest.mark.usefixtures("unoptimized")


def test_astar_updates_a_gibbs_block():
    logdensity = lambda p: -0.5 * (p["mu"] - 5) ** 2 / 9 - 0.5 * (p["m"] - p["mu"]) ** 2 - 0.5 * p["m"] ** 2
    blocks = {
        "mu": lambda conditional, others: js.astar(conditional, js.proposals.Normal(others["m"], 3.0)),
        "m": js.jumps.Exact(lambda key, p: p["mu"] / 2 + jax.random.normal(key) / 2**0.5),
    }
    kernel, start = js.gibbs(logdensity, blocks), {"mu": 0.0, "m": 0.0}
    trace = js.sample(KEY, kernel, start, num_chains=8, num_draws=250, num_warmup=0, thin=8)
    assert_law(np.ravel(trace.position["mu"][:, 3:]), stats.norm(10 / 11, (18 / 11) ** 0.5).cdf)


@pytest.mark.parametrize(
    "make", [lambda t: js.rejection(t, log_bound=0.0), lambda t: js.astar(t, bound=js.bounds.Global(0.0))]
)
def test_kernels_run_in_blackjax(make):
    target, cdf, _ = bump(1.0, 0.5)
    _, (states, infos) = blackjax.util.run_inference_algorithm(KEY, make(target), 5000, initial_position=0.0)
    assert not infos.status.any()
    assert_law(states.position, cdf)


def test_sample_runs_an_exact_kernel_and_reports_a_false_bound():
    target, cdf, _ = bump(1.0, 0.5)
    run = lambda log_bound: js.sample(KEY, js.rejection(target, NORMAL, log_bound=log_bound), jnp.zeros(()))
    assert_law(np.ravel(run(0.0).position), cdf)
    with pytest.raises(js.SamplingError, match="BOUND_VIOLATED"):
        run(-0.1)
