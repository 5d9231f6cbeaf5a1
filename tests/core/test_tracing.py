import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import jaxsamp as js
from jaxsamp.core import tracing
from jaxsamp.core.tracing import compiling
from jaxsamp.core.tree import Node, as_function
from tests.support import compilations

pytestmark = pytest.mark.usefixtures("unoptimized")

Y = np.zeros(3)
SETTINGS = {"scale": 0.0}


def value_and_slope(f, x):
    return lax.fori_loop(0, 2, lambda *_: jax.jit(jax.value_and_grad(f))(x), (x, x))


compiled = tracing.jit(value_and_slope)
at_one = lambda f: [float(x) for x in compiled(as_function(f, "f"), np.float32(1))]


def body(total, _):
    return total * Y[0] + total * SETTINGS["scale"] * jnp.mean(Y), None


def branch(x):
    return x * SETTINGS["scale"]


@jax.custom_jvp
def forward_rule(x):
    return x


@jax.custom_vjp
def backward_rule(x):
    return x


forward_rule.defjvp(lambda x, dx: (forward_rule(*x), dx[0] * jnp.sum(Y)))
backward_rule.defvjp(lambda x: (x, None), lambda _, dy: (dy * SETTINGS["scale"],))


class Subclass(Node):
    def __call__(self, x):
        return jnp.sum(x * Y)


CASES = {
    "an array": (lambda x: jnp.sum(x * Y), [6, 6]),
    "a number": (lambda x: x * SETTINGS["scale"], [3, 3]),
    "a power": (lambda x: (x + 1) ** -int(1 + SETTINGS["scale"] / 3), [0.25, -0.25]),
    "a loop's body": (lambda x: lax.scan(body, x, length=1)[0], [8, 8]),
    "a branch": (lambda x: lax.cond(x > 0, branch, jnp.sin, x), [3, 3]),
    "a JVP rule": (forward_rule, [1, 6]),
    "a VJP rule": (backward_rule, [1, 3]),
    "a Partial": (Partial(lambda y, x: jnp.sum(x * y * Y), Y), [12, 12]),
    "a subclass": (Subclass(), [6, 6]),
}


@pytest.fixture(autouse=True)
def zeros():
    Y[:], SETTINGS["scale"] = 0, 0.0


@pytest.mark.parametrize("case", CASES)
def test_a_change_is_seen_and_no_change_compiles_nothing(case):
    function, expected = CASES[case]
    assert at_one(function) != expected
    Y[:], SETTINGS["scale"] = 2, 3.0
    assert at_one(function) == expected
    with compilations() as seen:
        assert at_one(function) == expected
    assert not seen


def test_an_ode_reads_its_globals_afresh():
    from jax.experimental.ode import odeint

    def rate(y, _):
        return -SETTINGS["scale"] * y

    solve = lambda: tracing.trace(lambda x: odeint(rate, x, jnp.arange(2.0))[1], 1.0)
    before, SETTINGS["scale"] = solve(), 1.0
    assert solve().program != before.program
    assert solve()(1.0) == pytest.approx(np.exp(-1), rel=1e-3)


def test_a_cast_that_the_users_own_jit_holds_is_not_used():
    own, function = jax.jit(lambda x: jnp.sum(x * Y)), CASES["an array"][0]
    at_one(function), own(np.float32(1))
    Y[:] = 1
    assert at_one(function) == [3, 3]
    assert own(np.float32(1)) == 0 and at_one(own) == [0, 0]  # JAX's own meaning of jit


def test_new_closures_over_new_data_trace_the_library_once_and_keep_no_data():
    chex.clear_trace_counter()
    once = tracing.jit(chex.assert_max_traces(value_and_slope, n=1))
    for size in (1.0, 2.0, 3.0):
        y = np.full(2, size)
        assert once(as_function(lambda x, y=y: jnp.sum(x * y), "f"), np.float32(1))[0] == 2 * size
    y = weakref.ref(y)
    gc.collect()
    assert y() is None


def test_work_on_constants_stays_outside_the_loop():
    function = as_function(lambda x: jnp.sum(x * jnp.cos(Y)), "f")
    jaxpr = str(jax.make_jaxpr(lambda x: compiled(function, x))(np.float32(1)))
    assert jaxpr.count(" cos ") == 1 and jaxpr.index(" cos ") < jaxpr.index("scan[")


def test_a_function_that_returns_a_function_is_fresh_too():
    twice = tracing.jit(lambda make, x: make(2.0)(x))
    make = as_function(lambda factor: lambda x: factor * jnp.sum(x * Y), "make")
    assert twice(make, 1.0) == 0
    Y[:] = 1
    assert twice(make, 1.0) == 6


def test_a_closure_may_hold_tracers():
    slope = lambda a: compiled(as_function(lambda x: a * a * x, "f"), np.float32(1))[1]
    np.testing.assert_array_equal(jax.vmap(jax.grad(slope))(jnp.arange(3.0)), [0, 2, 4])


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(compiling, "_MAX_COMPILED", 2)
    call = tracing.jit(lambda f, x: f(x))
    for factor in range(5):
        call.eval_shape(as_function(lambda x, factor=factor: x * factor, "f"), 1.0)
    assert len(call._cache) == 2


def test_a_traced_function_is_a_frozen_pytree():
    Y[:] = 1
    first = tracing.trace(CASES["an array"][0], 0.0)
    Y[:] = 2
    second, slope = tracing.trace(CASES["an array"][0], 0.0), jax.jit(lambda f: jax.grad(f.folded())(1.0))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(slope, first).result() == 3
    with compilations() as seen:
        value = slope(second)
    assert value.item() == 6 and not seen
    with pytest.raises(TypeError, match="was traced for"):
        first(np.ones(2))


@pytest.mark.parametrize("shape", [None, 3])
def test_numpy_randomness_is_warned_of_at_every_call(shape):
    rng = np.random.default_rng(0)
    for _ in range(2):
        with pytest.warns(js.SamplingWarning, match="np.random"):
            tracing.trace(lambda x: jnp.sum(x - rng.normal(size=shape)), 0.0)


TIMES = np.linspace(0, 2, 50)


@pytest.mark.parametrize(
    "make",
    [
        lambda: 2459000 + TIMES,
        lambda: jnp.asarray(2459000 + TIMES),
        lambda: 1.7e9 + TIMES,
        lambda: 1_700_000_000 + np.arange(50),
        lambda: np.stack([TIMES, 2459000 + TIMES], axis=1),
    ],
    ids=["float64", "rounded by the user", "all rounded to one", "integers", "a column"],
)
def test_data_that_float32_cannot_tell_apart_are_warned_of(make):
    data = make()
    with pytest.warns(js.SamplingWarning, match="loses the differences.*x64"):
        tracing.trace(lambda x: jnp.sum((data - x) ** 2), 0.0)
    with jax.enable_x64(True):
        data = make()
        tracing.trace(lambda x: jnp.sum((data - x) ** 2), 0.0)


def test_data_in_a_partial_are_checked_and_harmless_data_pass():
    with pytest.warns(js.SamplingWarning, match="loses the differences"):
        js.metropolis_hastings(Partial(jnp.subtract, 2459000 + TIMES))
    noise = np.sin(TIMES) ** 2 + np.cos(TIMES) ** 2
    for data in (2459000.0 + np.arange(50), np.full(50, 1e6 / 3), noise, 1000 + TIMES, 1e30 * TIMES):
        tracing.trace(lambda x, data=data: jnp.sum(data - x), 0.0)
        js.metropolis_hastings(Partial(jnp.subtract, data))
