import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import special, stats

import jaxsamp as js
from benchmarks.exact import clutter, logistic, peaky
from jaxsamp import bounds, proposals
from jaxsamp.exact.astar import AStar
from jaxsamp.exact.base import subkey
from tests.exact.laws import (
    KEY,
    NORMAL,
    UNIT,
    assert_law,
    assert_normalizer,
    bump,
    by_quadrature,
    clutter_law,
    window,
)

N = 100_000


@pytest.fixture
def check_exact(monkeypatch):
    """Draw, and test the law of the draws, Zτ ~ Exp(1), their independence, and the log normaliser."""
    batches, original = [], AStar.log_normalizer
    spy = lambda self, batch, cost: batches.append(batch) or original(self, batch, cost)
    monkeypatch.setattr(AStar, "log_normalizer", spy)

    def check(kernel, cdf, log_z, count=N):
        draws = js.draw(KEY, kernel, count)
        columns = np.asarray(draws.position, float).reshape(count, -1).T
        times = np.exp(batches[-1].evidence.astype(float) + log_z)
        for column in columns:
            assert_law(column, cdf)
        assert_law(times, stats.expon.cdf)
        assert abs(stats.spearmanr(columns[0], times).statistic) < 4.5 / np.sqrt(count)
        assert_normalizer(draws, log_z)
        return draws

    return check


def nearest(centre, width, low, high):
    return -0.5 * jnp.square((jnp.clip(centre, low, high) - centre) / width)


def level_set(centre, width, log_level):
    reach = width * jnp.sqrt(-2 * log_level)
    return centre - reach, centre + reach


def superlevel(centre, width, log_bound=0.0):
    return bounds.Superlevel(Partial(level_set, centre, width), log_bound)


def test_a_global_bound_is_exact_and_costs_as_much_as_rejection(check_exact):
    target, cdf, log_z = bump(1.0, 0.5)
    draws = check_exact(js.astar(target, bound=bounds.Global(0.0)), cdf, log_z)
    assert draws.num_evaluations / N == pytest.approx(np.exp(-log_z), rel=0.015)


@pytest.mark.parametrize(
    "make_bound",
    [lambda c, w: bounds.Box(Partial(nearest, c, w)), lambda c, w: bounds.Unimodal(c), superlevel],
    ids=["box", "unimodal", "superlevel"],
)
@pytest.mark.parametrize("centre, width", [(1.0, 0.01), (-7.0, 0.2)])
def test_hand_written_bounds_are_exact(check_exact, make_bound, centre, width):
    target, cdf, log_z = bump(centre, width)
    check_exact(js.astar(target, bound=make_bound(centre, width)), cdf, log_z)


def test_refilled_lanes_that_share_bounds_run_the_same_searches_as_steps():
    kernel = js.astar(bump(2.0, 0.05)[0], bound=bounds.Box(Partial(nearest, 2.0, 0.05)))
    state, info = jax.jit(jax.vmap(lambda i: kernel.step(subkey(KEY, i), kernel.init(0.0))))(np.arange(1000))
    drawn = np.asarray(js.draw(KEY, kernel, N).position)[:1000]
    assert np.isclose(drawn, state.position, rtol=1e-5).mean() > 0.995  # rounding may flip a tie
    assert not info.status.any()


def test_superlevel_cost_is_logarithmic_and_a_loose_bound_is_harmless(check_exact):
    for ratio, most in ((16, 4.5), (1.6e3, 10), (1.6e6, 17.5)):
        target, cdf, log_z = bump(0.0, 1 / ratio)
        assert (
            check_exact(js.astar(target, bound=superlevel(0.0, 1 / ratio)), cdf, log_z).num_evaluations
            < most * N
        )
    target, cdf, log_z = bump(1.0, 0.1)
    check_exact(js.astar(target, bound=superlevel(1.0, 0.1, log_bound=2.0)), cdf, log_z)


@pytest.mark.parametrize(
    "dimension, count, log_z, evaluations",
    [(1, N, -26.37423, 7.3), (2, N, -49.28051, 34.8), (3, 16_384, -72.03137, 117)],
)
def test_clutter(check_exact, dimension, count, log_z, evaluations):
    cdf, exact = clutter_law(dimension)
    assert exact == pytest.approx(log_z, abs=1e-5)
    draws = check_exact(js.astar(clutter(dimension)), cdf, log_z, count)
    assert draws.num_evaluations / count < 1.15 * evaluations


def test_a_queue_of_four_is_still_exact(check_exact):
    check_exact(js.astar(clutter(1), queue_size=4), *clutter_law(1))


@pytest.mark.parametrize("power, evaluations", [(10.0, 3.0), (1e3, 8.4), (1e6, 14.6)])
def test_peaky(check_exact, power, evaluations):
    law = by_quadrature(lambda x: -x - power * np.log1p(x), np.linspace(0, 60 / power, 100_001))
    assert check_exact(js.astar(peaky(power)), *law).num_evaluations / N < 1.15 * evaluations


def test_cauchy_regression_has_two_equal_modes(check_exact):
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    x, y = np.tile(x, 2), np.concatenate([2 * x + 0.1 * noise, -2 * x - 0.1 * noise])
    target = js.tilt(proposals.Normal(0.0, 2.0), lambda w: -jnp.log1p((y - x * w) ** 2).sum())
    logdensity = lambda w: stats.norm.logpdf(w, 0, 2) - np.log1p((y - x * w[:, None]) ** 2).sum(1)
    draws = check_exact(js.astar(target), *by_quadrature(logdensity, np.linspace(-3, 3, 6001)), 2048)
    assert (draws.position > 0).mean() == pytest.approx(0.5, abs=0.05)


def test_logistic_regression_matches_quadrature():
    target, count = logistic(2, 200), 16_384
    draws = js.draw(KEY, js.astar(target), count)
    grids = np.linspace(-1, 3, 301), np.linspace(-5, 0, 301)
    w = np.stack(np.meshgrid(*grids, indexing="ij"), -1)
    signed = np.asarray(target.log_ratio.args[0], float)
    joint = np.exp(sum(special.log_expit(w @ row) for row in signed) + stats.norm.logpdf(w, 0, 2).sum(-1))
    for k in range(2):
        margin = np.log(np.trapezoid(joint, grids[1 - k], axis=1 - k))
        cdf, log_z = by_quadrature(lambda _, margin=margin: margin, grids[k])
        assert_law(draws.position[:, k], cdf)
    assert_normalizer(draws, log_z)
    assert draws.num_evaluations < 80 * count


def test_a_periodic_target(check_exact):
    cdf, _ = by_quadrature(np.sin, np.linspace(0, 2 * np.pi, 10_001))
    check_exact(js.astar(jnp.sin, proposals.Uniform(0.0, 2 * np.pi)), cdf, np.log(2 * np.pi * special.i0(1)))


def test_far_tails_and_an_empty_support(check_exact):
    for low in (5.5, 40.0):
        kernel = js.astar(js.tilt(NORMAL, window(low, 1e6)))
        draws = check_exact(kernel, stats.truncnorm(low, 1e6).cdf, stats.norm.logsf(low))
        assert draws.position.dtype == np.float32
        assert np.mean(draws.position, dtype=np.float32) == pytest.approx(
            stats.truncnorm(low, 1e6).mean(), abs=3e-3
        )
    with pytest.raises(js.SamplingError, match="positive density"):
        js.draw(KEY, js.astar(js.tilt(NORMAL, window(np.inf, -np.inf))), N)


def shifted(centre, x):
    return -0.5 * (x - centre) ** 2


@pytest.mark.parametrize(
    "target, proposal, law, log_z",
    [
        (Partial(shifted, 1.0), proposals.Cauchy(0.0, 1.0), stats.norm(1), np.log(2 * np.pi) / 2),
        (
            js.tilt(proposals.Gamma(0.5, 2.0), lambda x: 3 * jnp.log(x) + x),
            None,
            stats.gamma(3.5),
            np.log(1.875 * 2**0.5),
        ),
    ],
    ids=["normal from Cauchy", "unbounded tilt of a gamma"],
)
def test_ratios_with_no_finite_bound_on_the_whole_support(check_exact, target, proposal, law, log_z):
    check_exact(js.astar(target, proposal), law.cdf, log_z, 16_384)


def test_tails_heavier_than_the_proposal_are_an_error():
    with pytest.raises(js.SamplingError, match="No finite bound"):
        js.draw(KEY, js.astar(lambda x: -jnp.log1p(x**2), NORMAL), 10)


def test_a_joint_proposal_with_unequal_scales_in_float64(x64):
    prior = proposals.Joint({"mu": proposals.Normal(0.0, 1000.0), "rate": proposals.Exponential(1.0)})
    likelihood = lambda p: -0.5 * ((p["mu"] - 3) / 1e-9) ** 2 - p["rate"]
    draws = js.draw(KEY, js.astar(js.tilt(prior, likelihood)), 16_384)
    assert_law(draws.position["mu"], stats.norm(3, 1e-9).cdf)
    assert_law(draws.position["rate"], stats.expon(scale=0.5).cdf)
    assert draws.num_evaluations < 150 * 16_384


def test_false_bounds_are_caught():
    target = bump(1.0, 0.2)[0]
    for bound, message in [
        (bounds.Global(-0.5), "exceeded its bound"),
        (bounds.Box(Partial(nearest, 0.5, 0.2)), "exceeded its bound"),
        (bounds.Unimodal(0.8), "not the mode"),
        (superlevel(1.0, 0.1), "Widen the region"),
    ]:
        with pytest.raises(js.SamplingError, match=message):
            js.draw(KEY, js.astar(target, bound=bound), N)
    two_peaks = js.tilt(NORMAL, lambda x: jnp.cos(6 * x))
    with pytest.raises(js.SamplingError, match="not unimodal"):
        js.draw(KEY, js.astar(two_peaks, bound=bounds.Unimodal(0.0)), 100)


def test_the_winner_is_the_first_mapped_arrival_of_the_process():
    proposal, log_ratio = proposals.Categorical(np.zeros(5)), lambda k: -1.0 * k
    kernel = js.astar(js.tilt(proposal, log_ratio), bound=bounds.Global(0.0))
    indices = set()
    for key in jax.random.split(KEY, 20):
        state, info = kernel.step(key, kernel.init(0))
        times, points = js.poisson_process(key, proposal, 200, log_ratio=log_ratio)
        assert info.index == np.argmin(times) < info.num_evaluations
        assert state.position == points[info.index] and state.position.dtype == np.int32
        assert np.exp(info.log_arrival_time) == pytest.approx(float(times.min()), rel=1e-5)
        indices.add(int(info.index))
    assert len(indices) > 2


def test_a_spent_budget_keeps_the_state_and_leaves_other_lanes_alone():
    def step(key, low):
        kernel = js.astar(window(low, low + 1), UNIT, bound=bounds.Global(0.0), max_evaluations=50)
        return kernel.step(key, kernel.init(-1.0))

    state, info = jax.jit(jax.vmap(step))(jax.random.split(KEY, 2), jnp.array([2.0, 0.5]))
    assert info.status.tolist() == [js.Status.BUDGET_EXHAUSTED, js.Status.OK]
    assert info.num_evaluations[0] == 50 and state.position[0] == -1 and 0.5 <= state.position[1] <= 1


@pytest.mark.parametrize(
    "bound", [bounds.Interval(), bounds.Global(0.0), bounds.Unimodal(1), superlevel(1, 0.5)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_types_are_kept_with_x64(x64, bound, dtype):
    target = js.tilt(proposals.Normal(dtype(0), 1), lambda x: -2 * (x - np.ones(1)).sum() ** 2)
    kernel = js.astar(target, bound=bound)
    state = kernel.init(dtype(0))
    after, _ = jax.eval_shape(kernel.step, jax.random.PRNGKey(0), state)
    assert jax.tree.map(lambda leaf: (leaf.dtype, leaf.weak_type), after) == (
        (dtype, False),
        (np.float64, False),
    )
    assert [leaf.dtype for leaf in state] == [dtype, np.float64]


def test_bad_arguments_are_named():
    target = bump(0.0, 1.0)[0]
    correlated = proposals.MultivariateNormal(np.zeros(2), np.eye(2))
    for call, error, message in [
        (lambda: js.astar(jnp.sin), TypeError, "proposal is needed"),
        (lambda: js.astar(1.0, UNIT), TypeError, "logdensity must be a function"),
        (lambda: js.astar(target, bound=0.0), TypeError, "bound must be one of"),
        (lambda: js.astar(target, bound=bounds.Interval), TypeError, "bound must be one of"),
        (lambda: js.astar(target, queue_size=0), ValueError, "queue_size"),
        (lambda: js.astar(target, max_evaluations=1e5), TypeError, "max_evaluations"),
        (lambda: js.astar(jnp.sum, correlated), TypeError, "depend on each other.*Global"),
        (lambda: js.astar(clutter(2), bound=bounds.Unimodal(0.0)), ValueError, "one dimension"),
        (lambda: js.astar(target).init(np.zeros(2)), ValueError, "position must be shaped"),
        (
            lambda: js.draw(KEY, js.astar(jnp.sin, proposals.Normal(np.zeros(2), 1.0)), 1),
            ValueError,
            "scalar",
        ),
        (
            lambda: js.draw(KEY, js.astar(target, bound=bounds.Superlevel(lambda h: h, 0.0)), 1),
            ValueError,
            "region",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
