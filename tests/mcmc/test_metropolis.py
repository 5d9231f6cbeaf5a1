import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import special

import jaxsamp as js
from jaxsamp import jumps
from tests.support import KEY, assert_mean, assert_moments, errors

pytestmark = pytest.mark.usefixtures("unoptimized")

LAW = np.array([0.2, 0.3, 0.5])
table = lambda k: jnp.log(LAW)[k]
lopsided = js.proposals.Categorical(np.log([0.6, 0.3, 0.1]))
gamma = lambda x: jnp.where(x > 0, jnp.log(x) - x, -jnp.inf)
normal = lambda x: -jnp.sum(x**2) / 2
multiply = lambda key, x: x * jnp.exp(jax.random.normal(key))


def run(logdensity, jump, start, rule="metropolis", **sizes):
    kernel = js.metropolis_hastings(logdensity, jump, rule=rule)
    return js.sample(KEY, kernel, start, **{"num_chains": 256} | sizes)


@pytest.mark.parametrize("rule", ["metropolis", "barker"])
def test_independent_proposal_is_corrected(rule):
    assert_mean(run(table, jumps.Independent(lopsided), 0, rule).position[..., None] == np.arange(3), LAW)


def test_a_missing_hastings_term_is_noticed():
    draws = run(table, jumps.Symmetric(lambda key, _: lopsided.sample(key)), 0).position
    counts = draws[..., None] == np.arange(3)
    assert_mean(counts, np.array([0.12, 0.09, 0.05]) / 0.26)
    assert errors(counts, LAW).min() > 10


@pytest.mark.parametrize(("rule", "rate"), [("metropolis", np.exp(-0.5)), ("barker", special.expit(-0.5))])
def test_one_step_with_given_noise(rule, rate):
    kernel = js.metropolis_hastings(normal, jumps.RandomWalk(2.0), rule=rule)
    for u, end in [(rate * 0.99, 1.0), (rate * 1.01, 0.0)]:
        state, info = kernel.transition((jnp.array([0.5]), jnp.log(u)), kernel.init(0.0))
        assert (state.position, state.logdensity, info.is_accepted) == (end, -end / 2, bool(end))
        assert info.acceptance_rate == pytest.approx(rate, 1e-6)


def test_integer_walk_on_poisson():
    draws = run(lambda k: poisson.logpmf(k, 3.0), jumps.IntegerWalk(), jnp.int32(1)).position
    assert draws.dtype == np.int32
    assert_moments(draws, 3, 3)


def test_integer_walk_reaches_every_parity_and_flips_booleans():
    target = lambda x: jnp.sum(poisson.logpmf(x["k"], 3.0)) + jnp.where(x["on"], jnp.log(3.0), 0)
    draws = run(target, jumps.IntegerWalk(), {"k": jnp.array([1, 1]), "on": True}).position
    assert_mean(draws["k"].sum(-1) % 2, 0.5)
    assert_mean(draws["on"], 0.75)


def test_custom_jump_is_corrected():
    jump = jumps.Custom(multiply, lambda y, x: norm.logpdf(jnp.log(y), jnp.log(x)) - jnp.log(y))
    assert_moments(run(gamma, jump, 1.0).position, 2, 2)


def test_langevin_with_a_dense_covariance_on_a_skewed_target():
    mixing = np.array([[1.0, 0.0], [2.0, 0.5]])

    def target(x):
        y = jnp.linalg.inv(mixing) @ x
        return jnp.sum(2 * y - jnp.exp(y))

    jump = jumps.Langevin(jnp.array([0.3, 0.2]), covariance=[[0.6, 1.0], [1.0, 3.0]], adapt=False)
    draws = run(target, jump, jnp.zeros(2)).position @ np.linalg.inv(mixing).T
    assert_moments(draws, special.digamma(2), special.polygamma(1, 2))


def test_nan_proposals_are_rejected_counted_and_reported():
    with pytest.warns(js.SamplingWarning, match="NAN_PROPOSAL in .* of 256,000 steps"):
        trace = run(lambda x: jnp.log(x) - x, jumps.RandomWalk(3.0, adapt=False), 1.0)
    assert_moments(trace.position, 2, 2)
    assert np.isfinite(trace.logdensity).all()
    expected = special.ndtr(-np.asarray(trace.position) / 3).mean(1)
    assert_mean((trace.num_nan_proposals / 1000 - expected)[:, None], 0)


@pytest.mark.parametrize("bad", [-jnp.inf, jnp.nan, jnp.inf])
def test_a_bad_start_names_the_chain(bad):
    kernel = js.metropolis_hastings(jax.tree_util.Partial(_spoilt, bad))
    with pytest.raises(js.SamplingError, match=f"chain 2, the log density is {bad}"):
        js.sample(KEY, kernel, positions=jnp.array([0.0, 0.0, 2.0, 0.0]))


def _spoilt(value, x):
    return jnp.where(x > 1, value, -(x**2))


def test_an_infinite_density_on_the_way_names_the_chain():
    with pytest.raises(js.SamplingError, match=r"INFINITE_DENSITY in chain \d"):
        js.sample(KEY, js.metropolis_hastings(jax.tree_util.Partial(_spoilt, jnp.inf)), 0.0, num_chains=4)


def test_a_traced_scale_that_is_not_positive_is_a_status():
    def status(scale):
        kernel = js.metropolis_hastings(normal, jumps.RandomWalk(scale))
        return kernel.step(KEY, kernel.init(0.0))[1].status

    invalid = js.Status.INVALID_PARAMETER
    assert jax.jit(jax.vmap(status))(jnp.array([1.0, 0.0, -1.0])).tolist() == [0, invalid, invalid]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(lambda x: -(x**2), jumps.RandomWalk(), jnp.zeros(2)), "logdensity must return a scalar"),
        (lambda: run(normal, jumps.RandomWalk(), 0), r"0\.0"),
        (lambda: run(normal, jumps.RandomWalk(), [0, 0]), r"0\.0"),
        (lambda: run(lambda x: x["a"], jumps.Langevin(), {"a": 0.0, "k": 1}), "Langevin moves floats, but k"),
        (lambda: run(normal, jumps.IntegerWalk(), 0.0), "IntegerWalk moves integers"),
        (lambda: run(normal, jumps.Symmetric(multiply), 1), r"0\.0"),
        (lambda: run(normal, jumps.Symmetric(lambda key, x: x[0]), jnp.zeros(2)), "returned shape"),
        (
            lambda: run(normal, jumps.RandomWalk(jnp.ones(3)), jnp.zeros(2)),
            "scale must be a number, or match",
        ),
        (lambda: run(normal, jumps.RandomWalk(covariance=np.eye(3)), jnp.zeros(2)), "covariance is for 3"),
        (lambda: js.metropolis_hastings(normal).step(KEY, 0.0), r"state from init\(position\)"),
        (lambda: js.metropolis_hastings(normal).init(KEY, 0.0), "order of the arguments"),
        (lambda: jumps.RandomWalk(0.0), "scale"),
        (lambda: jumps.RandomWalk({"a": -1.0}), "scale"),
        (lambda: jumps.RandomWalk(covariance=[[1.0, 2.0], [2.0, 1.0]]), "positive definite"),
        (lambda: jumps.Langevin(-0.1), "step_size"),
        (lambda: jumps.IntegerWalk(0), "max_step"),
        (lambda: js.metropolis_hastings(normal, rule="glauber"), "rule"),
        (lambda: js.metropolis_hastings(normal, 0.5), r"RandomWalk\(scale\)"),
        (lambda: js.metropolis_hastings(normal, lopsided), "Independent"),
        (lambda: js.metropolis_hastings(normal, jumps.RandomWalk), "call it"),
        (lambda: js.metropolis_hastings(1.0), "logdensity"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_increments_are_uncorrelated_across_chains_leaves_and_steps():
    start = {"a": jnp.zeros(2), "b": jnp.zeros(2)}
    trace = run(lambda x: 0.0, jumps.RandomWalk(adapt=False), start, num_chains=8, num_draws=20_002)
    steps = np.diff(np.concatenate([trace.position["a"], trace.position["b"]], -1), axis=1)
    series = np.concatenate([steps[:, 1:], steps[:, :-1]], -1).transpose(0, 2, 1).reshape(64, -1)
    assert np.abs(np.cov(series) - np.eye(64))[np.triu_indices(64, 1)].max() < 5 / np.sqrt(20_000)


@pytest.mark.parametrize("start", [np.float32(0.5), 0.5])
def test_types_are_stable_under_x64_with_wider_data(x64, start):
    data = np.array([1.0, 2.0])
    kernel = js.metropolis_hastings(lambda x: -jnp.sum((data - x) ** 2) / 2)
    state = kernel.init(start)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, kernel.step(KEY, state)[0])
    draws = js.sample(jax.random.PRNGKey(0), kernel, start, num_chains=256).position
    assert draws.dtype == np.asarray(start).dtype
    assert_moments(draws, 1.5, 0.5)


def test_rounding_of_a_huge_log_density_is_reported():
    with pytest.warns(js.SamplingWarning, match="rounding spoils the acceptance test.*jax_enable_x64"):
        trace = run(lambda x: -1e7 - x**2 / 2, jumps.RandomWalk(), 0.0, num_chains=8)
    assert not trace.summary().converged


def test_half_precision_is_reported():
    with pytest.warns(js.SamplingWarning, match="returns float16"):
        js.metropolis_hastings(normal).init(jnp.float16(0))
