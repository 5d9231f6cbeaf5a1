"""Proposals made from a quantile function, a CDF, a pair of functions or another library's distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import special
from scipy import stats

from jaxsamp import proposals as P

KEY = jax.random.key(0)
N = 10_000


class SeedByKeyword:
    """The calling convention of distrax and TFP."""

    def sample(self, sample_shape=(), seed=None):
        return jax.random.logistic(seed, sample_shape)

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value)


CASES = {
    "quantile": (lambda: P.InverseCdf(special.logit, jax.scipy.stats.logistic.logpdf), stats.logistic()),
    "cdf": (lambda: P.from_cdf(lambda x: x**3, 0.0, 1.0), stats.beta(3, 1)),
    "cdf on the line": (lambda: P.from_cdf(special.ndtr, -np.inf, np.inf), stats.norm()),
    "cdf in small units": (
        lambda: P.from_cdf(lambda x: -jnp.expm1(-1e6 * x), 0, np.inf),
        stats.expon(0, 1e-6),
    ),
    "cdf of a far tail": (lambda: P.from_cdf(lambda x: -special.ndtr(-x), 6, 7), stats.truncnorm(6, 7)),
    "custom": (lambda: P.Custom(jax.random.laplace, jax.scipy.stats.laplace.logpdf), stats.laplace()),
    "numpyro": (lambda: P.wrap(dist.HalfCauchy(2.0)), stats.halfcauchy(0, 2)),
    "numpyro transformed": (lambda: P.wrap(dist.Pareto(1.0, 3.0)), stats.pareto(3)),
    "seed by keyword": (lambda: P.wrap(SeedByKeyword()), stats.logistic()),
}


@pytest.mark.parametrize("case", CASES)
def test_density_and_law_match_scipy(case):
    build, law = CASES[case]
    points = np.r_[law.ppf([1e-4, 0.2, 0.7, 0.999]), -2].astype(np.float32)
    draws, log_probs = jax.jit(lambda q, x: (q.sample(KEY, N), q.log_prob(x)))(build(), points)
    np.testing.assert_allclose(log_probs, law.logpdf(points.astype(float)), rtol=1e-4, atol=1e-4)
    assert stats.kstest(np.asarray(draws, float), law.cdf).pvalue > 1e-5


def test_from_cdf_inverts_to_full_precision(x64):
    u = np.array([1e-200, 1e-12, 0.3, 0.9])
    found = jax.jit(P.from_cdf(jax.nn.sigmoid, -np.inf, np.inf).quantile)(u)
    np.testing.assert_allclose(found, stats.logistic.ppf(u), rtol=1e-13)


def test_wrap_sums_over_batch_axes():
    q = P.wrap(dist.MultivariateNormal(np.zeros((3, 2), np.float32), scale_tril=np.eye(2, dtype=np.float32)))
    draws, log_probs = jax.jit(lambda q: (x := q.sample(KEY, 5), q.log_prob(x)))(q)
    assert draws.shape == (5, 3, 2)
    np.testing.assert_allclose(log_probs, stats.norm.logpdf(draws).sum((1, 2)), rtol=1e-5)


def test_custom_draws_a_pytree():
    q = P.Custom(lambda key: {"x": jax.random.normal(key, (2,))}, lambda x: -jnp.sum(x["x"] ** 2) / 2)
    draws, log_probs = jax.eval_shape(lambda: (x := q.sample(KEY, (4, 3)), q.log_prob(x)))
    assert (draws["x"].shape, log_probs.shape) == ((4, 3, 2), (4, 3))


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: P.from_cdf(jnp.sin, 1.0, 0.0), "low"),
        (lambda: P.from_cdf(jnp.sin, 0.0, 3.0), "cdf must"),
        (lambda: P.from_cdf(jax.nn.sigmoid, 20.0, 30.0), "cannot resolve"),
        (lambda: P.InverseCdf(1.0, jnp.sin), "quantile"),
        (lambda: P.Custom(jax.random.normal, None), "log_prob"),
        (lambda: P.wrap(stats.norm()), "distribution"),
    ],
)
def test_invalid_arguments_are_refused_by_name(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()
