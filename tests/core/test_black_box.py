import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.run import driver
from tests.core import boxes
from tests.support import KEY, assert_identical, assert_moments

pytestmark = pytest.mark.usefixtures("unoptimized")
WIDE = js.proposals.Normal(0.0, 3.0)
SHORT = dict(num_chains=8, num_warmup=10, num_draws=30)


def normal(x):
    return -((x - 1) ** 2) / 2


def test_the_function_gets_its_own_float64_copy_on_the_callers_thread():
    seen = set()

    def function(p):
        seen.add((type(p["a"]), p["b"].dtype, p["b"].shape, threading.current_thread()))
        p["b"] -= 1
        return -math.pow(p["a"], 2) / 2 - p["b"] @ p["b"] / 2

    box = js.black_box(function)
    sizes = dict(num_chains=15, num_warmup=300, num_draws=300, devices=2)
    trace = js.sample(KEY, js.metropolis_hastings(box), {"a": 0.0, "b": np.zeros(2)}, **sizes)
    assert seen == {(np.float64, np.dtype(float), (2,), threading.current_thread())}
    assert box.num_calls == 1 + 15 * 600  # None is spent on padding.
    assert_moments(trace.position["b"], 1, 1)


def test_a_vectorized_function_gets_whole_batches_and_the_bar_counts_calls(capsys):
    sizes = []
    box = js.black_box(lambda x: sizes.append(len(x)) or normal(x), vectorized=True)
    together = js.sample(KEY, js.metropolis_hastings(box), 0.0, progress=True, **SHORT)
    assert sizes == [1] + [8] * 40 and "321 calls" in capsys.readouterr().err
    apart = js.sample(KEY, js.metropolis_hastings(js.black_box(normal)), 0.0, **SHORT)
    assert_identical(together.position, apart.position)


def test_points_that_are_not_finite_cost_no_call():
    box = js.black_box(normal)
    np.testing.assert_array_equal(box.batch(np.array([np.nan, 1, np.inf])), [np.nan, 0, -np.inf])
    assert box.num_calls == 1


def test_importance_sampling_rejection_and_gibbs_take_it():
    box = js.black_box(normal, vectorized=True)
    kernel = js.rejection(box, WIDE, log_bound=2.1)
    for result in js.importance_sample(KEY, box, WIDE, 2000), js.draw(KEY, kernel, 2000):
        value, error = result.log_normalizer
        assert abs(value - np.log(2 * np.pi) / 2) < 4.5 * error
    mixed = js.black_box(lambda p: normal(p["x"] - np.array([0, 0.5, 1])[p["k"]] + 0.5), vectorized=True)
    kernel = js.gibbs(mixed, {"x": js.jumps.RandomWalk(), "k": js.jumps.Enumerate(range(3))})
    trace = js.sample(KEY, kernel, {"x": 0.0, "k": 0}, num_warmup=100, num_draws=200)
    assert_moments(trace.position["x"], 1, 1 + 1 / 6)


@pytest.mark.parametrize(
    "run",
    [
        lambda box: js.sample(KEY, js.metropolis_hastings(box, js.jumps.Langevin()), 0.0),
        lambda box: js.draw(KEY, js.astar(js.tilt(WIDE, box)), 10),
        lambda box: js.draw(KEY, js.rejection(box, WIDE), 10),
    ],
)
def test_samplers_that_need_more_refuse_it(run):
    with pytest.raises((TypeError, NotImplementedError), match=r"js\.black_box"):
        run(js.black_box(normal))


@pytest.mark.parametrize(
    "function", [lambda x: -np.square(x), lambda x: -math.fabs(x), lambda x: 0 if x else 1]
)
def test_a_bare_numpy_function_is_told_of_the_wrapper(function):
    with pytest.raises(TypeError, match=r"js\.black_box"):
        js.sample(KEY, js.metropolis_hastings(function), 0.0)


def test_a_large_log_density_warns_in_float32_and_is_right_in_float64():
    box = js.black_box(lambda x: normal(x) - 1e7, vectorized=True)
    assert box(1.5) == -1e7 - 0.125
    with pytest.warns(js.SamplingWarning, match="rounds to float32"):
        jax.vmap(box)(jnp.zeros(300))
    with pytest.warns(js.SamplingWarning) as seen:
        js.importance_sample(KEY, box, WIDE, 100)
    assert any("rounds to float32" in str(warning.message) for warning in seen)
    with jax.enable_x64(True):
        trace = js.sample(KEY, js.metropolis_hastings(box), 0.0, num_warmup=100, num_draws=200)
        np.testing.assert_array_equal(trace.logdensity, normal(np.asarray(trace.position)) - 1e7)
    assert_moments(trace.position, 1, 1)


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def fail(x):
    raise boxes.SolverError(3, "stiff")


def interrupt(x):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(10)


@pytest.mark.parametrize(("trouble", "kind"), [(fail, boxes.SolverError), (interrupt, KeyboardInterrupt)])
def test_a_stop_reaches_the_user_at_once_and_the_checkpoint_loses_nothing(
    trouble, kind, tmp_path, monkeypatch, ctrl_c
):
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0)  # As when each call is slow.
    limit, points = [250], []

    def function(x):
        points.append(x)
        return trouble(x) if len(points) >= limit[0] > 0 else normal(x)

    kernel = js.metropolis_hastings(js.black_box(function))
    with pytest.raises(kind) as caught:
        js.sample(KEY, kernel, 0.0, checkpoint=tmp_path, **SHORT)
    assert len(points) == 250
    if trouble is fail:
        assert caught.value.position == points[-1] and str(points[-1]) in caught.value.__notes__[0]
    assert_identical(js.load(tmp_path).position, caught.value.trace.position)
    limit[0] = 0
    carried_on = js.sample(KEY, kernel, 0.0, checkpoint=tmp_path, **SHORT)
    assert len(points) <= 321 + 8 + 1 + 3 * 32  # The step cut short, a new start, and checks of the model.
    assert_identical(carried_on.position, js.sample(KEY, kernel, 0.0, **SHORT).position)


def test_a_pool_of_processes_does_the_work_and_hands_back_exceptions():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert js.black_box(boxes.process, pool=pool)(0.0) != os.getpid()
        box = js.black_box(boxes.fragile, pool=pool)
        assert box.batch(np.array([1.0, 2, 4])).tolist() == [1, 0.5, 0.25]
        for x, kind in ((0.0, ZeroDivisionError), (10.0, boxes.SolverError)):
            with pytest.raises(kind, match=f"called at {x}"):
                box.batch(np.array([1, x]))
        with pytest.raises(Exception, match="top level of a module"):
            js.black_box(lambda x: x, pool=pool)(0.0)
        assert pickle.loads(pickle.dumps(box))(2.0) == 0.5


def test_a_vectorized_function_gets_one_share_for_each_worker():
    with ThreadPoolExecutor(2) as pool:
        box = js.black_box(lambda x: x + 10 * len(x), vectorized=True, pool=pool)
        assert box.batch(np.arange(5.0)).tolist() == [30, 31, 32, 23, 24] and box.num_calls == 5


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: js.black_box(3), TypeError, "must be a function"),
        (lambda: js.black_box(normal, pool=4), TypeError, "map method"),
        (lambda: js.black_box(lambda x: None)(0.0), TypeError, "returned NoneType"),
        (lambda: js.black_box(lambda x: (x, "blob"))(0.0), TypeError, "returned tuple"),
        (
            lambda: js.black_box(normal)(np.zeros(2)),
            ValueError,
            r"one real number, but returned shape \(2,\)",
        ),
        (lambda: js.black_box(np.sum, vectorized=True)(0.0), ValueError, r"shape \(1,\)"),
    ],
)
def test_mistakes_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_a_constrained_box_is_still_a_float64_box():
    box = js.black_box(lambda p: -1e7 - p["rate"])
    model = js.unconstrain(box, {"rate": 1.0}, js.constraints.Positive())
    assert model.logdensity({"rate": 0.1}) == pytest.approx(-1e7 - np.exp(0.1) + 0.1, abs=1e-8)
    assert model.logdensity.num_calls == box.num_calls == 1
