"""`js.infer` on models as people write them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln

import jaxsamp as js
from jaxsamp.constraints import Between, Ordered, Periodic, Positive, Simplex
from tests.support import KEY, assert_mean, assert_moments

pytestmark = pytest.mark.usefixtures("unoptimized")
CIRCLE = Periodic(-np.pi, np.pi)


def assert_evidence(trace, truth):
    value, error = map(float, trace.log_normalizer)
    assert abs(value - truth) < 4.5 * error < 0.1 and trace.summary().converged


def test_an_angle_on_the_cut():
    trace = js.infer(KEY, lambda t: 20 * jnp.cos(t - 3.1), 0.0, constraints=CIRCLE)
    assert_mean(trace.position < 0, 0.4267)
    assert_evidence(trace, 19.4275)
    summary = trace.summary()
    assert abs(summary["mean"][0] - 3.1) < 4.5 * summary["mcse"][0] < 0.03
    assert abs(js.resume(trace, 50).mean - 3.1) < 0.04


def test_batched_simplexes_and_ordered_vectors():
    alpha = np.array([[2.0, 2, 3], [3, 4, 2]])
    logdensity = lambda p: jnp.sum((alpha - 1) * jnp.log(p["w"])) - jnp.sum(p["x"] ** 2) / 2
    start = {"w": np.full((2, 3), 1 / 3), "x": np.array([[0.0, 1], [0, 1]])}
    trace = js.infer(KEY, logdensity, start, constraints={"w": Simplex(), "x": Ordered()})
    assert_mean(trace.position["w"], alpha / alpha.sum(1, keepdims=True))
    assert_mean(trace.position["x"], np.array([-1, 1]) / np.sqrt(np.pi))
    assert_evidence(trace, gammaln(alpha).sum() - gammaln(alpha.sum(1)).sum() + 2 * np.log(np.pi))


def test_record_sees_the_users_scale_and_array_ends_give_the_volume():
    box = Between(0, np.array([1, 10]))
    trace = js.infer(KEY, lambda x: 0.0, np.array([0.5, 5]), constraints=box, record=jnp.sum)
    assert_moments(trace.position, 5.5, 101 / 12)
    assert_evidence(trace, np.log(10))


def test_plain_python_near_minus_ten_million_keeps_its_differences():
    """`math.log` would raise at any point outside the constraints."""
    box = js.black_box(lambda p: 2 * math.log(p["s"]) - p["s"] + math.log(p["q"] * (1 - p["q"])) - 1e7)
    trace = js.infer(KEY, box, {"s": 1, "q": 0.5}, constraints={"s": Positive(), "q": Between(0, 1)})
    assert_moments(trace.position["s"], 3, 3)
    assert_moments(trace.position["q"], 0.5, 0.05)
    assert_evidence(trace, np.log(2 / 6) - 1e7)
    assert box.num_calls < 5 * trace.summary()["ess_bulk"].min()


def test_a_black_box_narrower_than_float32_is_right():
    trace = js.infer(KEY, js.black_box(lambda x: -(((x - 59000.37) / 1e-3) ** 2) / 2), 59000.0)
    assert_moments((trace.position - 59000.37) / 1e-3, 0, 1)
    assert_evidence(trace, np.log(1e-3 * np.sqrt(2 * np.pi)))


def test_a_black_box_with_a_wall_at_its_mode():
    box = js.black_box(lambda x: np.where((x > 0).all(1), -x.sum(1), -np.inf), vectorized=True)
    assert_moments(js.infer(KEY, box, np.ones(2)).position, 1, 1)


def test_an_exception_comes_out_as_itself_even_through_a_jax_function():
    def function(x):
        return -(x**2) / 2 if x < 2 else {}["table"]

    box = js.black_box(function)
    for logdensity in box, lambda x: box(x) - jnp.abs(x):
        with pytest.raises(KeyError, match="table") as caught:
            js.infer(KEY, logdensity, 0.0)
        assert caught.value.position >= 2 and not jax.enable_x64.value


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"js\.black_box"):
        js.infer(KEY, lambda x: -np.square(x), 0.0)
    with pytest.raises(ValueError, match="start of sd"):
        js.infer(KEY, lambda p: -p["sd"], {"sd": 0.0}, constraints={"sd": Positive()})
