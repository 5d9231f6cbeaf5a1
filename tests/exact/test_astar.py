import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import special, stats

import jaxsamp as js
from benchmarks.exact import CLUTTER_CENTRES, clutter
from jaxsamp import bounds, proposals
from jaxsamp.exact.arrays import subkey
from tests.exact.laws import (
    KEY,
    NORMAL,
    UNIT,
    assert_law,
    bump,
    by_quadrature,
    clutter_law,
    window,
    windowed,
)

N = 100_000
brief = pytest.mark.usefixtures("unoptimized")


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


def test_refilled_lanes_that_share_bounds_run_the_same_searches_as_steps(request):
    kernel = js.astar(bump(2.0, 0.05)[0], bound=bounds.Box(Partial(nearest, 2.0, 0.05)))
    drawn = np.asarray(js.draw(KEY, kernel, N).position)[:1000]
    request.getfixturevalue("unoptimized")
    state, info = jax.jit(jax.vmap(lambda i: kernel.step(subkey(KEY, i), kernel.init(0.0))))(np.arange(1000))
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


@brief
def test_rounding_of_a_point_near_zero_is_not_taken_for_a_false_region():
    kernel = js.astar(bump(0.0, 1 / 1.6e6)[0], bound=superlevel(0.0, 1 / 1.6e6))
    steps = jax.jit(jax.vmap(lambda key: kernel.step(key, kernel.init(0.0))[1].status))
    assert not steps(jax.random.split(KEY, 30_000)).any()


def test_a_queue_of_four_is_still_exact(check_exact):
    def upper(low, high):
        signal = norm.logpdf(CLUTTER_CENTRES, jnp.clip(CLUTTER_CENTRES, low[0], high[0]))
        return jnp.sum(jnp.logaddexp(signal, stats.norm.logpdf(CLUTTER_CENTRES, 0, 100)) - np.log(2))

    check_exact(js.astar(clutter(1), bound=bounds.Box(upper), queue_size=4), *clutter_law(1))


@brief
def test_a_periodic_target(check_exact):
    cdf, _ = by_quadrature(np.sin, np.linspace(0, 2 * np.pi, 10_001))
    kernel = js.astar(jnp.sin, proposals.Uniform(0.0, 2 * np.pi))
    check_exact(kernel, cdf, np.log(2 * np.pi * special.i0(1)), 16_384)


def test_far_tails_and_an_empty_support(check_exact):
    for low in (5.5, 40.0):
        kernel = js.astar(windowed(low, 1e6))
        draws = check_exact(kernel, stats.truncnorm(low, 1e6).cdf, stats.norm.logsf(low))
        assert draws.position.dtype == np.float32
        assert np.mean(draws.position, dtype=np.float32) == pytest.approx(
            stats.truncnorm(low, 1e6).mean(), abs=3e-3
        )
    with pytest.raises(js.SamplingError, match="positive density"):
        js.draw(KEY, js.astar(windowed(np.inf, -np.inf)), N)


@brief
def test_a_ratio_with_no_finite_bound_on_the_whole_support(check_exact):
    target = js.tilt(proposals.Gamma(0.5, 2.0), lambda x: 3 * jnp.log(x) + x)
    check_exact(js.astar(target), stats.gamma(3.5).cdf, np.log(1.875 * 2**0.5), 2048)


def test_tails_heavier_than_the_proposal_are_an_error():
    with pytest.raises(js.SamplingError, match="No finite bound"):
        js.draw(KEY, js.astar(windowed(-np.inf, np.inf, cauchy=1.0)), N)


@brief
def test_a_joint_proposal_with_unequal_scales_in_float64(x64):
    prior = proposals.Joint({"mu": proposals.Normal(0.0, 1000.0), "rate": proposals.Exponential(1.0)})
    likelihood = lambda p: -0.5 * ((p["mu"] - 3) / 1e-9) ** 2 - p["rate"]
    draws = js.draw(KEY, js.astar(js.tilt(prior, likelihood)), 4096)
    assert_law(draws.position["mu"], stats.norm(3, 1e-9).cdf)
    assert_law(draws.position["rate"], stats.expon(scale=0.5).cdf)
    assert draws.num_evaluations < 150 * 4096


@brief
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


@brief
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


@brief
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
    correlated = proposals.MultivariateStudentT(5.0, np.zeros(2), np.eye(2))
    for call, error, message in [
        (lambda: js.astar(jnp.sin), TypeError, "proposal is needed"),
        (lambda: js.astar(1.0, UNIT), TypeError, "logdensity must be a function"),
        (lambda: js.astar(target, bound=0.0), TypeError, "bound must be one of"),
        (lambda: js.astar(target, bound=bounds.Interval), TypeError, "bound must be one of"),
        (lambda: js.astar(target, queue_size=0), ValueError, "queue_size"),
        (lambda: js.astar(target, max_evaluations=1e5), TypeError, "max_evaluations"),
        (lambda: js.astar(jnp.sum, correlated), TypeError, "depend on each other.*Global"),
        (lambda: js.astar(clutter(2), bound=bounds.Unimodal(0.0)), ValueError, "one dimension"),
        (lambda: js.draw(KEY, js.astar(lambda x: x[1], NORMAL), 1), IndexError, r"proposal, of shape \(\)"),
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
