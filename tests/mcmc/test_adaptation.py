import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp import jumps
from tests.support import KEY, assert_identical, assert_moments

pytestmark = pytest.mark.usefixtures("unoptimized")


def _gaussian(whiten, x):
    return -jnp.sum((whiten @ x) ** 2) / 2


def gaussian(covariance):
    return jax.tree_util.Partial(_gaussian, np.linalg.inv(np.linalg.cholesky(covariance)))


def test_recovers_very_different_variances_from_a_huge_scale():
    variances = np.array([1e-6, 1])
    kernel = js.metropolis_hastings(gaussian(np.diag(variances)), jumps.RandomWalk(100.0))
    trace = js.sample(KEY, kernel, jnp.zeros(2))
    assert_moments(trace.position, 0, variances)
    np.testing.assert_allclose(np.diag(trace.kernel.jump.covariance), variances, rtol=0.3)


@pytest.mark.parametrize(("jump", "rate"), [(jumps.RandomWalk(), 0.275), (jumps.Langevin(), 0.574)])
def test_defaults_handle_spread_scales_and_near_collinearity(jump, rate):
    sd = np.logspace(-2, 2, 5)
    covariance = (0.999 + 0.001 * np.eye(5)) * np.outer(sd, sd)
    trace = js.sample(KEY, js.metropolis_hastings(gaussian(covariance), jump), jnp.zeros(5), thin=5)
    assert_moments(trace.position @ np.linalg.inv(np.linalg.cholesky(covariance)).T, 0, 1)
    assert trace.summary().converged
    assert trace.acceptance_rate.mean() == pytest.approx(rate, abs=0.05)


def test_too_few_draws_for_a_matrix_give_a_diagonal():
    kernel = js.metropolis_hastings(lambda x: -jnp.sum(x**2))
    trace = js.sample(KEY, kernel, jnp.zeros(300), num_chains=2, num_warmup=200, num_draws=1)
    assert trace.kernel.jump.covariance.shape == (300,)


def test_the_tuned_kernel_is_frozen_and_runs_in_a_plain_scan():
    variances = np.array([1e-4, 100])
    trace = js.sample(KEY, js.metropolis_hastings(gaussian(np.diag(variances))), jnp.zeros(2))
    assert_identical(js.resume(trace, 500).kernel, trace.kernel)

    def step(states, key):
        states, _ = jax.vmap(trace.kernel.step)(jax.random.split(key, 32), states)
        return states, states.position

    assert_moments(
        jax.lax.scan(step, trace.state, jax.random.split(KEY, 2000))[1].swapaxes(0, 1), 0, variances
    )


@pytest.mark.parametrize(("scale", "advice"), [(0.024, "too small"), (240.0, "too large"), (2.4, None)])
def test_summary_says_which_way_a_fixed_scale_is_wrong(scale, advice):
    kernel = js.metropolis_hastings(gaussian(np.eye(1)), jumps.RandomWalk(scale, adapt=False))
    trace = js.sample(KEY, kernel, jnp.zeros(1))
    assert trace.kernel.jump.scale == scale
    said = " ".join(trace.summary().advice)
    assert advice in said if advice else not said
