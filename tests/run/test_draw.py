from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxsamp as js
from tests.exact.laws import KEY, NORMAL, UNIT, assert_law, window

pytestmark = pytest.mark.usefixtures("unoptimized")


def line(slope, height, x):
    return slope * x + height


def by_rejection(slope=1.0, log_bound=1.0, height=0.0, **options):
    return js.rejection(Partial(line, slope, height), UNIT, log_bound=log_bound, **options)


def by_astar(slope=1.0, log_bound=1.0, **options):
    return js.astar(Partial(line, slope, 0.0), UNIT, bound=js.bounds.Global(log_bound), **options)


both = pytest.mark.parametrize("make", [by_rejection, by_astar])


@pytest.mark.parametrize("make, count", [(by_rejection, 40_001), (by_astar, 40_001), (by_astar, 1)])
def test_devices_give_the_same_draws(make, count):
    one, two = js.draw(KEY, make(), count), js.draw(KEY, make(), count, devices=2)
    assert one.position.shape == (count,) and one.is_valid.all() and one.status == js.Status.OK
    np.testing.assert_array_equal(one.position, two.position)
    assert one.num_evaluations == two.num_evaluations
    assert len(np.unique(one.position)) > 0.99 * count


@both
def test_jit_gives_the_same_draws_and_marks_a_false_bound(make):
    traced = jax.jit(lambda log_bound: js.draw(KEY, make(1.0, log_bound), 40_001, devices=2))
    eager, good, bad = js.draw(KEY, make(), 40_001), traced(1.0), traced(0.999)
    np.testing.assert_array_equal(eager.position, good.position)
    np.testing.assert_allclose(eager.log_normalizer, good.log_normalizer, rtol=1e-4)
    assert good.is_valid.all() and good.num_evaluations == eager.num_evaluations
    assert bad.status == js.Status.BOUND_VIOLATED and not bad.is_valid.any()
    assert np.isnan(bad.position).all() and np.isnan(bad.log_normalizer.value)


@both
def test_a_spent_budget_is_an_error_or_an_invalid_draw(make):
    kernel = make(max_evaluations=2)
    with pytest.raises(js.SamplingError, match="max_evaluations=2"):
        js.draw(KEY, kernel, 20_000)
    draws = jax.jit(lambda key: js.draw(key, kernel, 20_000))(KEY)
    assert draws.status == js.Status.BUDGET_EXHAUSTED
    np.testing.assert_array_equal(np.isnan(draws.position), ~draws.is_valid)
    assert draws.is_valid.mean() == pytest.approx(1 - np.exp(-2), abs=0.011)  # either cost is geometric
    assert draws.num_evaluations / 20_000 == pytest.approx(1 + np.exp(-1), abs=0.015)


def test_a_target_out_of_reach_stops_at_its_budget():
    with pytest.raises(js.SamplingError, match="budget ran out.*support"):
        js.draw(KEY, js.rejection(window(2.0, 3.0), UNIT, log_bound=0.0), 100)


def test_draws_rarer_than_one_a_block_are_counted_right():
    draws = js.draw(KEY, by_rejection(1.0, 9.0), 1000)
    assert_law(draws.position, lambda x: np.expm1(x) / np.expm1(1))
    assert draws.num_evaluations / 1000 == pytest.approx(np.exp(9) / np.expm1(1), rel=0.14)


@both
def test_nan_and_infinity_are_errors_that_give_the_point(make):
    for slope, message in ((np.nan, "was NaN.*At x = 0"), (np.inf, r"was \+inf.*At x = 0")):
        with pytest.raises(js.SamplingError, match=message):
            js.draw(KEY, make(slope), 40_001)


@both
def test_the_log_normalizer_is_unbiased_and_its_error_is_right(make):
    values, errors = jax.vmap(lambda key: js.draw(key, make(4.0, 4.0), 4).log_normalizer)(
        jax.random.split(KEY, 3000)
    )
    misses = np.asarray(values) - np.log(np.expm1(4) / 4)
    assert abs(misses.mean()) < 4.5 * misses.std() / np.sqrt(3000)
    assert misses.std() == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.08)


def test_a_tracer_in_a_closure_is_noticed():
    def mean(slope):
        return js.draw(KEY, js.rejection(lambda x: slope * x, UNIT, log_bound=0.0), 4000).position.mean()

    assert float(jax.jit(mean)(-1.0)) == pytest.approx(stats.truncexpon(1).mean(), abs=0.02)


@both
def test_new_data_keys_and_similar_counts_trace_nothing(make):
    js.draw(KEY, make(), 40_001)
    key, kernel = jax.random.key(1), make(-3.0, 0.0)
    with jax.no_tracing():
        draws = js.draw(key, kernel, 50_000)
    assert_law(draws.position, stats.truncexpon(3, scale=1 / 3).cdf)


def test_several_chunks_give_the_same_draws_as_one(monkeypatch):
    whole = js.draw(KEY, by_astar(), 40_001)
    monkeypatch.setattr(type(by_astar()), "sizes", lambda self, num_draws: (1, 1))
    np.testing.assert_array_equal(js.draw(KEY, by_astar(), 5).position, whole.position[:5])


def test_draws_that_cannot_fit_in_memory_are_refused():
    kernel = js.rejection(lambda x: 0.0, js.proposals.Normal(np.zeros(2**16), 1.0), log_bound=0.0)
    with pytest.raises(ValueError, match="num_draws=.* GB"):
        js.draw(KEY, kernel, 2**24)


def test_a_large_data_set_shrinks_the_blocks():
    data = np.zeros(2**20, np.float32)
    kernel = js.rejection(lambda x: jnp.cos(x * data).mean(), UNIT, log_bound=1.0)
    assert kernel._block_size(2**16) <= 8


def test_progress_and_the_warning_about_rounding(capsys):
    js.draw(KEY, by_rejection(), 40_001, progress=True)
    assert "40001/40001" in capsys.readouterr().err
    with pytest.warns(js.SamplingWarning, match="x64"):
        js.draw(KEY, by_rejection(1.0, 1 - 1e7, -1e7), 40_001)


@pytest.mark.parametrize(
    "make",
    [
        js.rejection,
        partial(js.rejection, log_bound=0.0),
        js.astar,
        partial(js.astar, bound=js.bounds.Global(0.0)),
        partial(js.astar, bound=js.bounds.Box(lambda low, high: -jnp.abs(jnp.clip(0, low, high)))),
        partial(js.astar, bound=js.bounds.Unimodal(0.0)),
        partial(js.astar, bound=js.bounds.Superlevel(lambda log_h: (log_h, -log_h), 0.0)),
    ],
    ids=["envelope", "rejection", "interval", "global", "box", "unimodal", "superlevel"],
)
def test_steps_and_draws_lower_for_accelerators(make, monkeypatch):
    def run(key):
        kernel = make(js.tilt(NORMAL, lambda x: -jnp.abs(x)))
        return kernel.step(key, kernel.init(0.0))[0].position, js.draw(key, kernel, 100, devices=2).position

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(jax.random.PRNGKey(0))
    assert "callback" not in exported.mlir_module()


def test_rejection_as_it_is_laid_out_for_accelerators(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    draws = js.draw(KEY, js.rejection(lambda x: -x, UNIT, log_bound=0.0), 40_001)
    assert_law(draws.position, stats.truncexpon(1).cdf)


def test_bad_arguments_are_named():
    for arguments, options, error, name in [
        ((0, by_rejection(), 1), {}, TypeError, "key"),
        ((KEY, jnp.sin, 1), {}, TypeError, "kernel must be made by"),
        ((KEY, by_rejection(), 0), {}, ValueError, "num_draws"),
        ((KEY, by_rejection(), 1e3), {}, TypeError, "num_draws"),
        ((KEY, by_rejection(), 2**40), {}, ValueError, "num_draws"),
        ((KEY, by_rejection(), 1), {"devices": 99}, ValueError, "devices"),
        ((KEY, by_rejection(), 1), {"progress": "yes"}, TypeError, "progress"),
    ]:
        with pytest.raises(error, match=name):
            js.draw(*arguments, **options)
