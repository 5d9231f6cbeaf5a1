import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxsamp as js
from jaxsamp.workflow.approximation import as_approximation
from jaxsamp.workflow.mixture import Fit
from jaxsamp.workflow.target import Target
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("unoptimized")

MASSES, LOCS, SDS = np.array([0.6, 0.3, 0.1, 1e-9]), np.array([-20.0, 30, 0, 10]), np.array([3.0, 1, 0.3, 1])


def modes(p):
    each = norm.logpdf(p["a"], LOCS, SDS) + norm.logpdf(p["b"][:, None], LOCS, SDS).sum(0)
    return jax.nn.logsumexp(np.log(MASSES) + each)


@pytest.mark.parametrize("df", [None, 4.0])
def test_modes_masses_and_covariances_on_a_pytree(df):
    q = js.approximate(KEY, modes, {"a": 0.0, "b": jnp.zeros(1)}, df=df)
    np.testing.assert_allclose(q.modes["a"], LOCS[:3], atol=1e-2)
    np.testing.assert_allclose(q.weights, MASSES[:3], atol=1e-3)
    law = stats.multivariate_normal([30, 30]) if df is None else stats.multivariate_t([30, 30], df=df)
    assert q.log_prob({"a": 31.0, "b": jnp.array([30.0])}) == pytest.approx(
        np.log(0.3 * law.pdf([31, 30])), abs=0.01
    )
    assert q.sample(KEY, (5,))["b"].shape == (5, 1)


def test_it_is_a_proposal_that_importance_sampling_and_tuning_take():
    target = lambda p: 3 * p["x"] - jnp.exp(p["x"])
    tuned = js.tune(KEY, target, js.approximate(KEY, target, {"x": 0.0})).proposal
    log_z = js.importance_sample(KEY, target, tuned, 10_000).log_normalizer
    assert abs(log_z.value - np.log(2)) < 4.5 * log_z.std_error < 0.02


def test_a_badly_scaled_nearly_collinear_regression(x64):
    rng = np.random.default_rng(0)
    year = 4000 + np.arange(60.0)
    design = np.column_stack([np.ones(60), year, 1e-4 * rng.normal(size=60)])
    y = design @ [-60, 0.02, 1e4] + rng.normal(size=60)
    q = js.approximate(KEY, lambda b: -jnp.sum((y - design @ b) ** 2) / 2, jnp.zeros(3), df=None)
    assert q.weights.shape == (1,)
    np.testing.assert_allclose(q.modes[0], np.linalg.lstsq(design, y)[0], 1e-4)
    np.testing.assert_allclose(q.components[0].covariance, np.linalg.inv(design.T @ design), 1e-3)


def test_a_saddle_at_the_start_and_nan_regions_are_passed_over():
    q = js.approximate(KEY, lambda x: -((x[0] ** 2 - 4) ** 2) + jnp.log(x[1] + 1) - x[1], jnp.zeros(2))
    np.testing.assert_allclose(sorted(q.modes.tolist()), [[-2, 0], [2, 0]], atol=1e-2)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: x[0] - x[1] ** 2,
        lambda x: -((x[0] - x[1]) ** 2),
        lambda x: jnp.sum(x**2),
        lambda x: jax.nn.log_sigmoid(x[0]) - x[1] ** 2,
    ],
    ids=["slope", "ridge", "wrong sign", "plateau"],
)
def test_an_improper_target_is_an_error(target):
    with pytest.raises(js.SamplingError, match="improper"):
        js.approximate(KEY, target, jnp.zeros(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.approximate(KEY, jnp.sum, 0), r"0\.0"),
        (lambda: js.approximate(KEY, jnp.sum, jnp.nan), "finite"),
        (lambda: js.approximate(KEY, jnp.sum, 0.0, df=0), "df"),
        (lambda: js.approximate(KEY, jnp.sum, 0.0, num_starts=0), "num_starts"),
        (lambda: js.approximate(KEY, jnp.sin, jnp.zeros(2)), "must return a scalar"),
        (lambda: jax.jit(lambda x: js.approximate(KEY, jnp.sum, x))(0.0), "under jit"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_fitted_mixture_is_the_public_one(x64):
    rng = np.random.default_rng(0)
    fit = Fit(5.0, np.array([0.7, 0.3]), rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)))
    public = as_approximation(fit, fit.locs, Target(jnp.sum, np.zeros(3)))
    ours, theirs = fit.sample(rng, 20_000), np.asarray(public.sample(KEY, (20_000,)))
    np.testing.assert_allclose(fit.log_prob(ours), jax.vmap(public.log_prob)(ours), 1e-9)
    assert stats.ks_2samp(fit.log_prob(ours), fit.log_prob(theirs)).pvalue > 1e-4
