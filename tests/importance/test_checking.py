import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxsamp as js
from jaxsamp import proposals as P

KEY = jax.random.key(0)


def student(df, unit, x):
    return -(df + 1) / 2 * jnp.log1p((x / unit) ** 2 / df)


def normal(unit, x):
    return -jnp.sum((x / unit) ** 2) / 2


def gamma(shape, x):
    return jnp.where(x > 0, (shape - 1) * jnp.log(x) - x, -jnp.inf)


def ridge(correlation, x):
    return -(x[0] ** 2 - 2 * correlation * x[0] * x[1] + x[1] ** 2) / (2 - 2 * correlation**2)


def poisson(k):
    return jax.scipy.stats.poisson.logpmf(k, 3.0)


def beta(shape, x):
    return jax.scipy.stats.beta.logpdf(x, 2.0, shape)


GOOD = [
    (Partial(beta, 1.0), P.Uniform(0.0, 1.0)),
    *((Partial(normal, unit), P.StudentT(4.0, 0.0, unit)) for unit in (1e-6, 1.0, 1e6)),
    (Partial(student, 3.0, 1.0), P.StudentT(3.0, 0.5, 1.0)),
    (Partial(gamma, 3.0), P.Gamma(2.0, 0.5)),
    (Partial(gamma, 3.0), P.Gamma(3.0, 1.0)),
    (Partial(ridge, 0.9), P.Normal(np.zeros(2), 1.5)),
]
LIGHT = [
    *((Partial(student, 1.0, unit), P.Normal(0.0, unit)) for unit in (1e-6, 1.0, 1e6)),
    (Partial(student, 30.0, 1.0), P.Normal(0.0, 5.0)),  # no sample would show it
    (Partial(student, 2.0, 1.0), P.StudentT(8.0, 0.0, 2.0)),
    (Partial(gamma, 1.0), P.Gamma(1.0, 2.5)),
    (Partial(gamma, 0.5), P.Gamma(2.0, 0.5)),  # at zero
    (Partial(beta, 0.45), P.Uniform(0.0, 1.0)),  # at one
    (Partial(ridge, 0.9), P.Normal(np.zeros(2), 1.1)),
]
MISSED = [
    (Partial(gamma, 1.0), P.Uniform(0.0, 2.0)),
    (Partial(gamma, 1.0), P.Uniform(0.0, 50.0)),
    (Partial(gamma, 1.0), P.Uniform(-2.0, -1.0)),
    (Partial(normal, 1.0), P.Gamma(1.0, 1.0)),
    (poisson, P.Categorical(np.zeros(6))),
    (lambda k: jnp.where((k >= 0) & (k < 5000), 0.0, -jnp.inf), P.Categorical(np.zeros(6))),
]


@pytest.mark.parametrize(("logdensity", "proposal"), GOOD)
def test_a_good_proposal_raises_no_alarm(logdensity, proposal):
    report = js.check_proposal(KEY, logdensity, proposal)
    assert report.ok and report.covers_support and report.covers_tails, report
    assert "not proof" in str(report)


@pytest.mark.parametrize(("logdensity", "proposal"), LIGHT)
def test_lighter_tails_are_found(logdensity, proposal):
    report = js.check_proposal(KEY, logdensity, proposal)
    assert (report.ok, report.covers_support, report.covers_tails) == (False, True, False), report
    assert "lighter tails" in str(report)


@pytest.mark.parametrize(("logdensity", "proposal"), MISSED)
def test_missed_support_is_found(logdensity, proposal):
    report = js.check_proposal(KEY, logdensity, proposal)
    assert not report.ok and not report.covers_support and "defensive" in str(report), report


def test_a_defensive_mixture_mends_the_support():
    target, proposal = Partial(gamma, 1.0), P.defensive(P.Uniform(0.0, 2.0), P.Exponential(0.5))
    assert js.check_proposal(KEY, target, proposal).ok
    mean = js.importance_sample(KEY, target, proposal, 20_000).expect(lambda x: x)
    assert abs(mean.value - 1) < 4.5 * mean.std_error < 0.1


def test_a_table_of_probabilities_has_no_mass_beyond_its_end():
    table = np.log([0.2, 0.3, 0.5])
    assert js.check_proposal(KEY, lambda k: jnp.asarray(table)[k], P.Categorical(np.zeros(3))).ok


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda key: js.check_proposal(key, *GOOD[0]), KEY)
