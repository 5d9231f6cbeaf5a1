"""Each family against SciPy, in density and in law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsamp import proposals as P
from jaxsamp.proposals import multivariate

KEY = jax.random.key(0)
N = 20_000
LEVEL = 1e-5  # of each test of a law

# Each parameter lists several cases, which one vmapped call covers.
FAMILIES = {
    P.Normal: (stats.norm, [[0, -3, 1e6], [1, 1e-3, 1e5]]),
    P.LogNormal: (lambda m, s: stats.lognorm(s, scale=np.exp(m)), [[0, -9, 3], [1, 0.1, 4]]),
    P.Cauchy: (stats.cauchy, [[0, -3, 1e6], [1, 1e-2, 1e5]]),
    P.StudentT: (stats.t, [[0.7, 3, 30, 1e6], [0, -3, 5, 0], [1, 0.1, 1e3, 1]]),
    P.Exponential: (lambda rate: stats.expon(scale=1 / rate), [[1, 1e-6, 1e6]]),
    P.Gamma: (lambda a, rate: stats.gamma(a, scale=1 / rate), [[0.3, 1, 2.5, 1e4], [1, 1e-3, 3, 1e5]]),
    P.Uniform: (lambda low, high: stats.uniform(low, high - low), [[0, -1e6], [2, 1e3]]),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", FAMILIES)
def test_density_and_law_match_scipy(family, dtype):
    reference, columns = FAMILIES[family]
    parameters = np.array(columns, dtype)
    laws = [reference(*row) for row in parameters.T.astype(float)]
    tails = np.array([1e-12, 1e-6, 0.01, 0.3] if family is not P.Uniform else [0.01, 0.3])
    points = np.array([np.r_[law.ppf(np.maximum(tails, 1e-9)), law.isf(tails), -2e6] for law in laws], dtype)

    def one(values, x):
        q = family(*values)
        return q.sample(KEY, (N,)), q.log_prob(x)

    with jax.enable_x64(dtype is np.float64):
        draws, log_probs = jax.device_get(jax.jit(jax.vmap(one))(parameters.T, points))
    assert draws.dtype == log_probs.dtype == dtype
    tolerance = 3e-5 if dtype is np.float32 else 1e-8
    for law, x, log_prob, draw in zip(laws, points, log_probs, draws, strict=True):
        np.testing.assert_allclose(log_prob, law.logpdf(x.astype(float)), rtol=tolerance, atol=tolerance)
        assert stats.kstest(draw.astype(float), law.cdf).pvalue > LEVEL
        for beyond in (draw < law.ppf(0.002), draw > law.isf(0.002)):
            assert stats.binomtest(int(beyond.sum()), N, 0.002).pvalue > LEVEL


def test_heavy_tails_do_not_overflow_in_float32():
    families = P.Cauchy(0.0, 1.0), P.StudentT(3.0, 0.0, 1.0), P.MultivariateStudentT(3.0, [0.0], [[1.0]])
    found = jax.jit(lambda x: [q.log_prob(x).sum() for q in families])(np.array([1e30], np.float32))
    np.testing.assert_allclose(found, stats.t([1, 3, 3]).logpdf(1e30), rtol=1e-5)


def test_a_draw_that_underflows_keeps_a_finite_density():
    q = P.Gamma(0.01, 1.0)
    assert np.isfinite(jax.jit(lambda: q.log_prob(q.sample(KEY, 1000)))()).all()


LOC, COVARIANCE = np.array([1.0, -2, 30]), np.array([[1.0, 0.18, -4], [0.18, 0.04, -0.5], [-4, -0.5, 100]])


@pytest.mark.parametrize("df", [None, 3.0])
def test_multivariate_families_match_scipy(df):
    if df is None:
        q, law = P.MultivariateNormal(LOC, COVARIANCE), stats.multivariate_normal(LOC, COVARIANCE)
        radius, margin = stats.chi2(3, scale=1 / 3), stats.norm()
    else:
        q, law = P.MultivariateStudentT(df, LOC, COVARIANCE), stats.multivariate_t(LOC, COVARIANCE, df)
        radius, margin = stats.f(3, df), stats.t(df)
    draws = np.asarray(q.sample(KEY, N))
    points = np.concatenate([draws[:20], 1e3 * draws[:20]])
    np.testing.assert_allclose(jax.jit(q.log_prob)(points), law.logpdf(points), rtol=2e-5)
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (draws - LOC).T)
    assert stats.kstest(np.mean(white**2, 0), radius.cdf).pvalue > LEVEL
    assert all(stats.kstest(row, margin.cdf).pvalue > LEVEL for row in white)
    np.testing.assert_allclose(q.covariance, COVARIANCE)


@pytest.mark.parametrize("count", [4, 100])
def test_categorical_matches_its_probabilities(count):
    logits = np.log(np.arange(1.0, count + 1)) - 1500
    logits[[0, -1]] = -np.inf
    expected, q = np.exp(logits + 1500) / np.exp(logits + 1500).sum(), P.Categorical(logits)
    draws = np.asarray(q.sample(KEY, N))
    counts = np.bincount(draws, minlength=count)
    assert draws.dtype == np.int32 and counts[0] == counts[-1] == 0
    assert stats.chisquare(counts[1:-1], N * expected[1:-1]).pvalue > LEVEL
    found = np.exp(jax.jit(q.log_prob)(np.arange(-1, count + 1)))
    np.testing.assert_allclose(found, np.r_[0, expected, 0], rtol=1e-3)


def test_array_parameters_are_independent_coordinates():
    q = P.Normal(np.zeros((2, 1)), np.array([1.0, 2.0, 3.0]))
    draws = np.asarray(q.sample(KEY, (N,)))
    assert draws.shape == (N, 2, 3)
    assert np.abs(np.corrcoef(draws.reshape(N, 6).T) - np.eye(6)).max() < 4.5 / np.sqrt(N)
    expected = stats.norm(0, [1, 2, 3]).logpdf(draws[0]).sum()
    np.testing.assert_allclose(jax.jit(q.log_prob)(draws[0]), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="one draw"):
        q.log_prob(np.zeros(3))


def test_float32_parameters_keep_their_type_under_x64(x64):
    q = P.StudentT(3, np.float32(0), 1.0)
    assert jax.eval_shape(lambda: q.log_prob(q.sample(KEY))).dtype == np.float32


def test_draws_are_differentiable_in_the_parameters():
    mean = lambda q: q.sample(KEY, N).mean()
    gradient = jax.jit(jax.grad(mean))(P.Gamma(2.0, 4.0))
    np.testing.assert_allclose([gradient.shape, gradient.rate], [1 / 4, -2 / 16], rtol=0.025)


def test_building_from_numpy_compiles_nothing(caplog):
    with jax.log_compiles():
        parts = [P.MultivariateNormal(LOC, COVARIANCE), P.MultivariateStudentT(7, LOC, COVARIANCE)]
        P.Mixture(parts, np.array([1.0, 2.0]))
        P.defensive(P.Mixture([parts[1]] * 3, np.ones(3)), parts[0])
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: P.Normal(0.0, 0.0), "scale"),
        (lambda: P.Normal(np.nan, 1.0), "loc"),
        (lambda: P.Normal("0", 1.0), "loc"),
        (lambda: P.Normal(np.zeros(2), np.ones(3)), "scale"),
        (lambda: P.Exponential(jnp.array([1.0, -1.0])), "rate"),
        (lambda: P.Uniform(1.0, 1.0), "low"),
        (lambda: P.Uniform(0.0, np.inf), "high"),
        (lambda: P.Cauchy(0.0, -1.0), "scale"),
        (lambda: P.StudentT(0.0, 0.0, 1.0), "df"),
        (lambda: P.LogNormal(0.0, np.inf), "scale"),
        (lambda: P.Gamma(-1.0, 1.0), "shape"),
        (lambda: P.Categorical([-np.inf, -np.inf]), "logits"),
        (lambda: P.Categorical([0.0, np.nan]), "logits"),
        (lambda: P.MultivariateNormal(np.zeros(2), [[1, 2], [2, 1]]), "covariance"),
        (lambda: P.MultivariateNormal(np.zeros(2), [[1, 0.5], [0, 1]]), "covariance"),
        (lambda: P.MultivariateNormal(np.zeros(3), np.eye(2)), "loc"),
        (lambda: P.MultivariateStudentT([1.0, 2.0], np.zeros(2), np.eye(2)), "df"),
        (lambda: P.Normal(0.0, 1.0).sample(0), "key"),
        (lambda: P.Normal(0.0, 1.0).sample(KEY, (2.5,)), "sample_shape"),
    ],
)
def test_invalid_parameters_are_refused_by_name(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()


def test_correlated_families_have_no_density_at_infinity():
    x = np.array([[np.inf, 0], [1, -np.inf], [np.inf, np.inf], [np.nan, 0]])
    for q in (P.MultivariateNormal([0, 0], np.eye(2)), P.MultivariateStudentT(3, [0, 0], np.eye(2))):
        np.testing.assert_array_equal(q.log_prob(x), [-np.inf, -np.inf, -np.inf, np.nan])


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_t_arithmetic_broadcasts_and_stays_in_its_namespace(xp):
    rng = np.random.default_rng(0)
    loc, factor = rng.normal(size=(2, 3)), np.tril(rng.uniform(0.5, 1, (2, 3, 3)))
    normals, chi_squares, df = rng.normal(size=(5, 2, 3)), rng.chisquare(4, (5, 2)), np.array([4.0, 50.0])
    x = multivariate.student_draw(*map(xp.asarray, (loc, factor, normals, chi_squares, df)))
    distance = xp.asarray(np.square(normals).sum(-1) * df / chi_squares)
    log_q = multivariate.student_log_density(distance, df, 3, np.linalg.slogdet(factor)[1])
    assert x.__array_namespace__() is xp and log_q.__array_namespace__() is xp
    for k in range(2):
        expected = stats.multivariate_t(loc[k], factor[k] @ factor[k].T, df[k]).logpdf(x[:, k])
        np.testing.assert_allclose(log_q[:, k], expected, rtol=1e-4)
