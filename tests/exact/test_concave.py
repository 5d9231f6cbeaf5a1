import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import poisson
from jax.tree_util import Partial
from scipy import integrate, special, stats

import jaxsamp as js
from benchmarks.exact import regression
from jaxsamp.proposals import Joint, MultivariateNormal, Normal
from tests.exact.laws import KEY, assert_law, assert_normalizer, linear_model
from tests.support import compilations

N = 20_000
pytestmark = pytest.mark.usefixtures("unoptimized")


def concave(target, **options):
    return js.rejection(target, bound=js.bounds.Concave(), **options)


def num_cells(kernel, num_draws):
    return int(np.prod(kernel.prepared(num_draws).envelope.cells.grid.pieces))


def _logistic(inputs, _, x):
    return jax.nn.log_sigmoid(inputs @ x).sum()


def _poisson(inputs, counts, x):
    return poisson.logpmf(counts, jnp.exp(inputs @ x)).sum()


def _walled_kinks(inputs, counts, x):
    return jnp.where(x[0] > 0, jnp.log(x[0]), -jnp.inf) - jnp.abs(counts - inputs @ x).sum()


def test_a_gaussian_likelihood_in_ten_dimensions():
    target, mean, covariance, log_z = linear_model(10)
    draws = js.draw(KEY, concave(target), N)
    for column, loc, variance in zip(draws.position.T, mean, np.diag(covariance), strict=True):
        assert_law(column, stats.norm(loc, variance**0.5).cdf)
    centred = np.asarray(draws.position, float) - mean
    assert_law((centred @ np.linalg.inv(covariance) * centred).sum(1), stats.chi2(10).cdf)
    assert_normalizer(draws, log_z)
    assert draws.num_evaluations / N == pytest.approx((2 / np.pi**0.5) ** 10, rel=0.04)


INPUTS = np.c_[np.ones(12), np.linspace(-1, 2, 12)]
BY_NUMPY = {
    _logistic: lambda z, y, x: special.log_expit(z).sum(-1),
    _poisson: lambda z, y, x: (y * z - np.exp(z)).sum(-1),
    _walled_kinks: lambda z, y, x: np.log(np.maximum(x[..., 0], 1e-300)) - np.abs(y - z).sum(-1),
}


@pytest.mark.parametrize(
    "likelihood, counts, scale, reach",
    [
        pytest.param(_logistic, np.zeros(12), 10.0, 60, id="separable"),
        pytest.param(_logistic, np.zeros(12), 0.7, 5, id="the prior matters"),
        pytest.param(_poisson, np.eye(12)[4], 10.0, 25, id="one event"),
        pytest.param(_walled_kinks, np.cos(np.arange(12)) + 0.3, 10.0, 4, id="kinks and a wall"),
    ],
)
def test_skewed_targets_against_quadrature(likelihood, counts, scale, reach):
    draws = js.draw(KEY, concave(js.tilt(Normal(np.zeros(2), scale), Partial(likelihood, INPUTS, counts))), N)
    grid = np.linspace(-reach, reach, 801)
    x = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1)
    log_prior = stats.norm.logpdf(x, 0, scale).sum(-1)
    density = np.exp(BY_NUMPY[likelihood](x @ INPUTS.T, counts, x) + log_prior)
    for axis, column in enumerate(draws.position.T):
        areas = integrate.cumulative_trapezoid(
            integrate.trapezoid(density, grid, axis=1 - axis), grid, initial=0
        )
        assert_law(column, lambda x, areas=areas: np.interp(x, grid, areas / areas[-1]))
    assert_normalizer(draws, np.log(areas[-1]))
    assert draws.num_evaluations < 3 * N


def test_rounding_does_not_fail_a_true_claim():
    """Terms of 10⁵ cancel to 5, and the posterior is 10⁵ times narrower than the prior."""
    counts = 1.0 * np.random.default_rng(0).poisson(np.exp(INPUTS @ [9.0, 0.3]))
    draws = js.draw(KEY, concave(js.tilt(Normal(np.zeros(2), 100.0), Partial(_poisson, INPUTS, counts))), N)
    covariance = np.linalg.inv(INPUTS.T * counts @ INPUTS)
    np.testing.assert_allclose(np.cov(draws.position.T), covariance, rtol=0.08)


def test_a_mode_at_which_the_gradient_is_nan():
    envelope = concave(js.tilt(Normal(np.zeros(2), 9.0), lambda x: -jnp.linalg.norm(x))).prepared(N).envelope
    assert not envelope.found.status and -4.44 < envelope.log_mass < -3.5  # Z is about 1 / 84


def _narrow(precisions, x):
    return -0.5 * (precisions * (x - 1) ** 2).sum()


def test_cells_go_where_they_are_needed_and_fit_the_draws_and_the_memory():
    informed = lambda k: concave(
        js.tilt(Normal(np.zeros(40), 1.0), Partial(_narrow, 100.0 * (np.arange(40) < k)))
    )
    assert num_cells(informed(0), N) == 1 and num_cells(informed(3), N) == 27
    assert num_cells(informed(9), 1) < num_cells(informed(9), 300) < num_cells(informed(9), N) == 3**9
    assert informed(3).prepared(10**9).envelope.cells.planes.slope.nbytes <= 2**26
    with pytest.raises(js.SamplingError, match=r"too many dimensions.*30 of 40.*js\.infer"):
        informed(30)


def _median_regression(dimension):
    rng = np.random.default_rng(1)
    inputs = rng.normal(size=(200, dimension)) + rng.normal(size=(200, 1))
    outputs = inputs.sum(1) + rng.laplace(size=200)
    return js.tilt(Normal(np.zeros(dimension), 10.0), lambda x: -jnp.abs(outputs - inputs @ x).sum())


@pytest.mark.parametrize(
    "target, most",
    [(regression("logistic", 10), 5), (regression("poisson", 10), 5), (_median_regression(8), 30)],
    ids=["logistic", "poisson", "median"],
)
def test_a_regression_in_many_dimensions_costs_few_evaluations(target, most):
    kernel = concave(target)
    known, mean = kernel.envelope.survey, kernel.axes.mean
    log_z = known.plane.height + np.log(known.scales).sum() - mean @ mean / 2  # by Laplace's approximation
    assert kernel.prepared(10_000).envelope.log_mass - log_z < np.log(most)


def _spoilt(heavy, second, bump, x):
    """Concave, but for heavy tails, a second mode far away, or a narrow bump."""
    square = 100 * (x - 1) ** 2
    body = jnp.where(heavy > 0, -5 * jnp.log1p(square / 9), -square / 2)
    return jnp.logaddexp(body, second - 50 * (x + 9) ** 2) + bump * jnp.exp(-0.5 * ((x - 1.1) / 5e-5) ** 2)


@pytest.mark.parametrize(
    "flaw, num_draws, point",
    [((1.0, -np.inf, 0.0), 1, ""), ((0.0, 0.0, 0.0), 1, "-"), ((0.0, -np.inf, 1.0), N, r"1\.(1|099)")],
)
def test_a_false_claim_is_reported_with_the_point(flaw, num_draws, point):
    kernel = concave(js.tilt(Normal(0.0, 5.0), Partial(_spoilt, *flaw)))
    with pytest.raises(js.SamplingError, match=f"not concave.*At x = {point}"):
        js.draw(KEY, kernel, num_draws)


def test_steps_under_vmap_with_traced_data_and_a_joint_base(x64):
    covariance = np.array([[1.0, 0.8], [0.8, 1.0]])
    base = Joint({"a": Normal(0.0, 1.0), "b": MultivariateNormal(np.zeros(2), covariance)})

    def step(key, y, precision):
        kernel = concave(js.tilt(base, lambda p: -precision / 2 * (y - p["a"] - p["b"][0]) ** 2))
        return kernel.step(key, kernel.init({"a": 7.0, "b": np.zeros(2)}))

    ys, precisions = np.linspace(-5, 5, 1001), np.r_[-0.3, np.full(1000, 8.0)]
    state, info = jax.device_get(jax.jit(jax.vmap(step))(jax.random.split(KEY, 1001), ys, precisions))
    assert (info.status[0], state.position["a"][0]) == (js.Status.BOUND_VIOLATED, 7)
    assert not info.status[1:].any() and info.num_evaluations.mean() < 1.25
    for values, link in ((state.position["a"], 1), (state.position["b"][:, 1], 0.8)):
        assert_law((values - link / 2.125 * ys)[1:], stats.norm(0, (1 - link**2 / 2.125) ** 0.5).cdf)


def test_a_gibbs_block():
    logdensity = lambda p: -0.5 * (p["mu"] - 5) ** 2 / 9 - 0.5 * (p["m"] - p["mu"]) ** 2 - 0.5 * p["m"] ** 2
    blocks = {
        "mu": lambda conditional, others: js.rejection(
            conditional, Normal(5.0, 3.0), bound=js.bounds.Concave()
        ),
        "m": js.jumps.Exact(lambda key, p: p["mu"] / 2 + jax.random.normal(key) / 2**0.5),
    }
    kernel, start = js.gibbs(logdensity, blocks), {"mu": 0.0, "m": 0.0}
    trace = js.sample(KEY, kernel, start, num_chains=8, num_draws=150, num_warmup=0, thin=6)
    assert_law(np.ravel(trace.position["mu"][:, 3:]), stats.norm(10 / 11, (18 / 11) ** 0.5).cdf)


def test_new_data_compile_nothing_and_devices_change_nothing():
    make = lambda counts: concave(js.tilt(Normal(np.zeros(2), 10.0), lambda x: _poisson(INPUTS, counts, x)))
    js.draw(KEY, make(np.arange(12.0)), 1000)
    with compilations() as seen:
        draws = js.draw(KEY, kernel := make(np.ones(12)), 1000)
    assert not seen
    np.testing.assert_array_equal(js.draw(KEY, kernel, 1000, devices=2).position, draws.position)


def test_what_does_not_suit_is_refused():
    with pytest.raises(TypeError, match=r"Normal or MultivariateNormal.*got Cauchy.*js\.infer"):
        concave(js.tilt(Joint([Normal(0.0, 1.0), js.proposals.Cauchy(0.0, 1.0)]), sum))
    target = js.tilt(Normal(0.0, 1.0), jnp.negative)
    with pytest.raises(TypeError, match=r"js\.rejection"):
        js.astar(target, bound=js.bounds.Concave())
    with pytest.raises(TypeError, match="not both"):
        concave(target, log_bound=0.0)
    for bound in (js.bounds.Concave, js.bounds.Unimodal(0.0), 0.0):
        with pytest.raises(TypeError, match="bound must be"):
            js.rejection(target, bound=bound)
