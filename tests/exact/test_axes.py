"""Automatic bounds on correlated normal proposals, and along the target's own axes."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamp as js
from jaxsamp.proposals import Exponential, Joint, MultivariateNormal, Normal
from tests.exact.laws import KEY, assert_law, assert_normalizer, linear_model

N = 10_000
pytestmark = pytest.mark.usefixtures("unoptimized")


@pytest.mark.parametrize("make, most", [(js.rejection, 2), (js.astar, 40)])
def test_correlated_data_on_a_correlated_prior(make, most):
    target, mean, covariance, log_z = linear_model(2, correlation=0.999)
    kernel = make(target)
    draws = js.draw(KEY, kernel, N)
    for direction in np.array([[1, 0], [0, 1], [1, 1]]):
        law = stats.norm(direction @ mean, (direction @ covariance @ direction) ** 0.5)
        assert_law(np.asarray(draws.position) @ direction, law.cdf)
    assert_normalizer(draws, log_z)
    assert draws.num_evaluations < most * N
    np.testing.assert_allclose(kernel.axes.origin, mean, atol=0.02)


def test_a_correlated_part_of_a_joint_proposal_for_a_target_that_is_no_tilt():
    proposal = Joint(
        {"rate": Exponential(1.0), "x": MultivariateNormal([1.0, 0.0], [[4.0, 3.0], [3.0, 4.0]])}
    )
    draws = js.draw(KEY, js.rejection(lambda p: -2 * p["rate"] - (p["x"] ** 2).sum(), proposal), N)
    assert_law(draws.position["rate"], stats.expon(scale=0.5).cdf)
    assert_law(draws.position["x"].sum(1), stats.norm.cdf)
    assert_normalizer(draws, np.log(np.pi / 2))


def test_axes_stay_as_they_are_if_turning_measures_worse():
    """The fit sees a ridge, but the walls that cut it short lie along the proposal's axes."""
    walled = lambda x: jnp.where((jnp.abs(x) < 1e-3).all(), -50 * (x[0] - x[1]) ** 2, -jnp.inf)
    assert js.astar(js.tilt(Normal(np.zeros(2), 1.0), walled)).axes is None
