import jax
import numpy as np
import pytest
from scipy import stats

from jaxsamp import proposals as P

KEY = jax.random.key(0)
N = 20_000
NORMAL = P.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("q", "weights", "laws"),
    [
        (
            P.Mixture([P.Normal(-3.0, 1.0), P.Normal(50.0, 1.0), P.Normal(2.0, 0.5)], [1, 0, 3]),
            [0.25, 0.75],
            [stats.norm(-3), stats.norm(2, 0.5)],
        ),
        (
            P.defensive(P.Mixture([P.Uniform(0.0, 2.0), P.Exponential(2.0)], [2, 1]), P.Cauchy(0.0, 5.0)),
            [0.6, 0.3, 0.1],
            [stats.uniform(0, 2), stats.expon(scale=0.5), stats.cauchy(0, 5)],
        ),
    ],
)
def test_mixtures_match_scipy(q, weights, laws):
    mixed = lambda method, x: np.dot(weights, [getattr(law, method)(x) for law in laws])
    points = np.array([-30, -3, 0.1, 1.9, 2.1, 30], np.float32)
    np.testing.assert_allclose(jax.jit(q.log_prob)(points), np.log(mixed("pdf", points)), rtol=1e-5)
    assert stats.kstest(np.asarray(q.sample(KEY, N)), lambda x: mixed("cdf", x)).pvalue > 1e-5


def test_a_zero_weight_leaves_the_gradient_finite():
    q = P.Mixture([NORMAL, P.Normal(1.0, 2.0)], [1, 0])
    assert np.isfinite(np.hstack(jax.tree.leaves(jax.jit(jax.grad(lambda q: q.log_prob(0.5)))(q)))).all()


def test_joint_draws_independent_parts_and_sums_their_densities():
    q = P.Joint({"a": NORMAL, "b": {"c": NORMAL, "k": P.Categorical(np.log([0.25, 0.75]))}})
    x = jax.device_get(q.sample(KEY, N))
    a, c, k = x["a"], x["b"]["c"], x["b"]["k"]
    assert k.dtype == np.int32
    assert np.abs(np.corrcoef([a, c, k]) - np.eye(3)).max() < 4.5 / np.sqrt(N)
    expected = stats.norm.logpdf(a) + stats.norm.logpdf(c) + stats.bernoulli(0.75).logpmf(k)
    np.testing.assert_allclose(jax.jit(q.log_prob)(x), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: P.Mixture([], []), "components"),
        (lambda: P.Mixture([NORMAL, NORMAL], [1.0]), "weights"),
        (lambda: P.Mixture([NORMAL, NORMAL], [2.0, -1.0]), "weights"),
        (lambda: P.Mixture([NORMAL, P.Normal(np.zeros(2), 1.0)], [1, 1]), "components"),
        (lambda: P.Mixture([NORMAL, P.Categorical([0.0, 0.0])], [1, 1]), "components"),
        (lambda: P.defensive(NORMAL, NORMAL, 1.0), "weight"),
        (lambda: P.defensive(NORMAL, P.Cauchy), "wide"),
        (lambda: P.Joint({"mu": 1.0}), "mu"),
        (lambda: P.Joint({"mu": NORMAL}).log_prob({"nu": 0.0}), "structure"),
    ],
)
def test_invalid_arguments_are_refused_by_name(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()
