import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxsamp as js
from benchmarks.exact import clutter
from jaxsamp import proposals
from jaxsamp.core import random
from tests.exact.laws import (
    KEY,
    NORMAL,
    UNIT,
    assert_law,
    assert_normalizer,
    bump,
    clutter_law,
    window,
    windowed,
)

N = 100_000
pytestmark = pytest.mark.usefixtures("unoptimized")


def line(slope, x):
    return slope * x


def _peak_above(floor, x):
    return jnp.log(x - floor) * 1e-3 - 1e8 * (x - 0.25) ** 2


def beta(a, b, x):
    return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - jax.scipy.special.betaln(a, b)


@pytest.mark.parametrize("slope", [1.0, 20.0])
def test_an_exponential_with_its_tight_bound(slope):
    draws = js.draw(KEY, js.rejection(Partial(line, slope), UNIT, log_bound=slope), N)
    assert_law(draws.position, lambda x: np.expm1(slope * x) / np.expm1(slope))
    assert_normalizer(draws, np.log(np.expm1(slope) / slope))
    assert N / draws.num_evaluations == pytest.approx(-np.expm1(-slope) / slope, rel=0.014)


def test_a_tight_bound_passes_and_a_false_one_gives_the_point_and_the_ratio():
    target = Partial(beta, 2.0, 2.0)
    draws = js.draw(KEY, js.rejection(target, UNIT, log_bound=float(np.log(1.5))), N)
    assert_law(draws.position, stats.beta(2, 2).cdf)
    assert N / draws.num_evaluations == pytest.approx(2 / 3, abs=0.006)
    with pytest.raises(
        js.SamplingError, match=r"At x = 0\.\d+ the log ratio is .* \(ratio 1\.\d+\).*\(bound 1\)"
    ):
        js.draw(KEY, js.rejection(target, UNIT, log_bound=0.0), N)
    with pytest.raises(js.SamplingError, match="exceeded its bound"):
        js.draw(KEY, js.rejection(target, UNIT, log_bound=float(np.log(1.5)) - 2e-4), N)


def test_a_pytree_with_a_discrete_leaf():
    base = proposals.Joint({"k": proposals.Categorical(np.log([0.6, 0.3, 0.1])), "x": NORMAL})
    ratios = np.log([0.2 / 0.6, 0.3 / 0.3, 0.5 / 0.1])
    target = js.tilt(base, lambda p: jnp.asarray(ratios)[p["k"]] - 1.5 * p["x"] ** 2)
    draws = js.draw(KEY, js.rejection(target, log_bound=ratios.max()), N)
    assert draws.position["k"].dtype == np.int32
    np.testing.assert_allclose(np.bincount(draws.position["k"]) / N, [0.2, 0.3, 0.5], atol=0.007)
    assert_law(draws.position["x"], stats.norm(0, 0.5).cdf)
    assert_normalizer(draws, np.log(0.5))


def test_steps_are_exact_and_a_spent_budget_leaves_other_lanes_alone():
    def step(key, low):
        kernel = js.rejection(window(low, low + 1), UNIT, log_bound=0.0, max_evaluations=100)
        return kernel.step(key, kernel.init(-1.0))

    lows = np.r_[2.0, np.full(N, 0.75)]
    state, info = jax.device_get(jax.jit(jax.vmap(step))(jax.random.split(KEY, N + 1), lows))
    assert (info.status[0], info.num_evaluations[0], state.position[0]) == (
        js.Status.BUDGET_EXHAUSTED,
        100,
        -1,
    )
    assert not info.status[1:].any() and info.num_evaluations[1:].mean() == pytest.approx(4, abs=0.05)
    assert_law(state.position[1:], stats.uniform(0.75, 0.25).cdf)


def test_the_smallest_uniform_still_rejects_a_point_of_zero_density(monkeypatch):
    smallest = random.to_uniform((jnp.uint32(0), jnp.uint32(0)), np.float32)
    monkeypatch.setattr(random, "uniform", lambda key, shape, dtype: jnp.full(shape, smallest))
    proposal = proposals.Custom(lambda key: jnp.zeros(()), lambda x: 0.0)
    kernel = js.rejection(window(2.0, 3.0), proposal, log_bound=0.0, max_evaluations=3)
    assert kernel.step(KEY, kernel.init(2.5))[1].status == js.Status.BUDGET_EXHAUSTED


def test_an_envelope_for_a_gamma_shape():
    kernel = js.rejection(lambda x: 2 * jnp.log(x) - x, proposals.Exponential(0.5))
    draws = js.draw(KEY, kernel, N)
    assert_law(draws.position, stats.gamma(3).cdf)
    assert_normalizer(draws, np.log(2))
    assert draws.num_evaluations < 1.15 * N
    np.testing.assert_array_equal(js.draw(KEY, kernel, N, devices=2).position, draws.position)


def test_an_envelope_from_a_bound_on_boxes_is_silent_in_float64(x64, capfd):
    target, cdf, log_z = bump(1.0, 0.5)
    bound = js.bounds.Box(lambda low, high: target.log_ratio(jnp.clip(1.0, low, high)))
    draws = js.draw(KEY, js.rejection(target, bound=bound), N)
    assert_law(draws.position, cdf)
    assert_normalizer(draws, log_z)
    assert not capfd.readouterr().err  # XLA logs a simplification that takes over 50 passes


def test_an_envelope_in_two_dimensions():
    cdf, log_z = clutter_law(2)
    draws = js.draw(KEY, js.rejection(clutter(2)), N)
    for column in draws.position.T:
        assert_law(column, cdf)
    assert_normalizer(draws, log_z)


def test_an_envelope_far_in_the_tail_and_on_no_support():
    draws = js.draw(KEY, js.rejection(windowed(5.5, 1e6)), N)
    assert_law(draws.position, stats.truncnorm(5.5, 1e6).cdf)
    assert draws.position.mean() == pytest.approx(5.6714, abs=3e-3)
    with pytest.raises(js.SamplingError, match="positive density"):
        js.draw(KEY, js.rejection(windowed(np.inf, -np.inf)), N)


def test_tails_heavier_than_the_proposal_are_an_error():
    with pytest.raises(js.SamplingError, match="No finite bound"):
        js.draw(KEY, js.rejection(windowed(-np.inf, np.inf, cauchy=1.0)), N)


def test_an_envelope_reports_nan_and_resolves_a_peak_at_a_round_number():
    peak = lambda floor: js.rejection(Partial(_peak_above, floor), UNIT)
    assert js.draw(KEY, peak(-1.0), 1000).num_evaluations < 1500
    with pytest.raises(js.SamplingError, match=r"was NaN.*At x = 0\.\d"):
        js.draw(KEY, peak(0.3), 1000)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="discrete.*log_bound"):
        js.rejection(lambda k: 0.0, proposals.Categorical(np.zeros(3)))
    for log_bound in (np.nan, np.inf, np.zeros(2), "1"):
        with pytest.raises((TypeError, ValueError), match="log_bound"):
            js.rejection(jnp.sin, UNIT, log_bound=log_bound)
