"""Bounds come close enough to the true extremes for a search to be short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from jaxsamp import bounds, proposals
from jaxsamp.bounds.evaluator.enclose import upper_bound
from tests.bounds.interpreter import interpret

INF = np.inf
_rng = np.random.default_rng(0)
X, NOISE = _rng.normal(size=(200, 2)).astype(np.float32), _rng.normal(size=200).astype(np.float32)
BEST = np.array([0.5, -0.5], np.float32)
Y = X @ BEST + NOISE
SIGNS = np.where(X @ BEST + _rng.logistic(size=200) > 0, 1, -1).astype(np.float32)
COUNTS = _rng.poisson(np.exp(X @ BEST)).astype(np.float32)


def uppers(f, low, high):
    return interpret(jax.vmap(lambda a, b: upper_bound(f, a, b)), np.float32(low), np.float32(high))


@pytest.mark.parametrize(
    ("f", "low", "high", "expected"),
    [
        (lambda x: -0.5 * x * x, -1.0, 2.0, (-2, 0)),
        (lambda x: x * (2 - x), -INF, INF, (-INF, 1)),
        (lambda x: 3 * x - x, -1.0, 1.0, (-2, 2)),
        (jnp.sin, 0.0, 4.0, (np.sin(4), 1)),
        (nn.softplus, -INF, 0.0, (0, np.log(2))),
        (nn.log_sigmoid, 0.0, INF, (-np.log(2), 0)),
        (lambda x: special.logsumexp(jnp.stack([x, 2 * x])), -INF, 0.0, (-INF, np.log(2))),
        (lambda x: jnp.where(x > 0, x, -7.0), 1.0, 2.0, (1, 2)),
        (lambda x: jnp.asarray(BEST) @ jnp.stack([x, -x]), 0.0, INF, (0, INF)),
    ],
)
def test_the_exact_range(f, low, high, expected):
    ends = interpret(lambda a, b: bounds.enclose(f, a, b), np.float32(low), np.float32(high))
    np.testing.assert_allclose(ends, expected, atol=1e-4)


def smoothing(v):
    def step(level, y):
        return level + v[0] * (y - level), -0.5 * (y - level) ** 2

    return lax.scan(step, v[1], Y)[1].sum()


LIKELIHOODS = {
    "linear": lambda v: stats.norm.logpdf(Y, X @ v).sum(),
    "logistic": lambda v: nn.log_sigmoid(SIGNS * (X @ v)).sum(),
    "robust": lambda v: stats.t.logpdf(Y, 4, X @ v).sum(),
    "poisson": lambda v: stats.poisson.logpmf(COUNTS, jnp.exp(X @ v)).sum(),
    "mixture": lambda v: special.logsumexp(stats.norm.logpdf(Y[:, None], v), axis=1).sum(),
    "scale": lambda v: stats.norm.logpdf(Y, v[0], jnp.exp(-v[1])).sum(),
    "smoothing": smoothing,
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_excess_of_a_long_sum_shrinks_with_the_square_of_the_width(name):
    f, radii = LIKELIHOODS[name], np.array([[0.04], [0.01]])
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * 2), -1).reshape(-1, 2)
    values = jax.jit(jax.vmap(jax.vmap(f)))(np.float32(BEST + radii[:, None] * grid))
    wide, narrow = uppers(f, BEST - radii, BEST + radii) - np.max(values, 1)
    assert 0 <= narrow < wide / 10 + 0.03 and wide < 3  # spans alone are out by 5 or more on the wide box


@pytest.mark.parametrize("name", ["poisson", "scale"])
def test_exponentials_that_leave_the_range_of_floats_do_no_harm(name):
    assert uppers(LIKELIHOODS[name], [[5, 10]], [[6, 300]]) < -1e3


def gamma_shape(x):
    return 2 * jnp.log(x) - x


@pytest.mark.parametrize(
    ("logdensity", "proposal"),
    [
        (gamma_shape, proposals.Exponential(0.5)),
        (gamma_shape, proposals.Gamma(2.0, 0.5)),
        (lambda x: stats.gamma.logpdf(x, 3), proposals.Cauchy(2.0, 2.0)),
        (stats.norm.logpdf, proposals.StudentT(4.0, 0.0, 1.0)),
        (stats.norm.logpdf, proposals.Normal(1.0, 2.0)),
        (stats.cauchy.logpdf, proposals.Cauchy(0.0, 2.0)),
        (lambda x: x**2 - x**4, proposals.Normal(0.0, 1.0)),
    ],
)
def test_tails_in_which_target_and_proposal_both_vanish(logdensity, proposal):
    f, starts = (lambda x: logdensity(x) - proposal.log_prob(x)), np.array([2.0, 10.0, 100.0])
    peaks = np.max(jax.jit(jax.vmap(jax.vmap(f)))(np.float32(starts[:, None] * np.logspace(0, 3, 100))), 1)
    excess = uppers(f, starts, [INF] * 3) - peaks
    assert np.all((excess >= 0) & (excess < 3 + 1e-4 * np.abs(peaks))), excess


def test_no_finite_bound_where_there_is_none():
    f = lambda x: stats.cauchy.logpdf(x) - stats.norm.logpdf(x)
    assert np.all(uppers(f, [1e3, -INF], [INF, -1e3]) == INF)
