"""`enclose` as a JAX function: its arguments, its errors, and transformations of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

from jaxsamp import bounds
from jaxsamp.bounds.evaluator.enclose import upper_bound
from tests.support import compilations


def test_pytrees_in_and_out_keep_their_types(x64):
    low, high = {"a": np.float32(1), "b": np.zeros(2)}, {"a": np.float32(2), "b": 1}
    lower, upper = bounds.enclose(lambda x: (-x["a"], x["b"].sum(), x["a"] > 0, 3.0), low, high)
    assert [x.dtype for x in upper] == [np.float32, np.float64, bool, np.float64]
    np.testing.assert_allclose([lower, upper], [[-2, 0, 1, 3], [-1, 2, 1, 3]], atol=1e-5)


def test_a_function_that_closes_over_tracers():
    conditional = lambda other: upper_bound(lambda x: other * x - x, -1.0, 1.0)
    np.testing.assert_allclose(jax.jit(jax.vmap(conditional))(jnp.array([-2.0, 1, 5])), [3, 0, 4], atol=1e-4)


def test_new_data_in_a_partial_compile_nothing():
    enclose = lambda a: bounds.enclose(
        Partial(lambda data, x: data @ x, np.float32([a, -1])), np.zeros(2), np.ones(2)
    )
    first = enclose(2)
    with compilations() as seen:
        second = enclose(3)
    np.testing.assert_allclose([first, second], [[-1, 2], [-1, 3]], atol=1e-4)
    assert not seen


def test_many_dimensions_get_spans_alone():
    f = lambda x: lax.scan(lambda total, entry: (total + entry, None), 0.0, x)[0]
    np.testing.assert_allclose(bounds.enclose(f, np.zeros(40), np.ones(40)), [0, 40], atol=1e-3)


def test_it_lowers_for_accelerators():
    f = lambda x: jax.nn.logsumexp(jnp.ones((3, 2)) @ x) - jnp.log(jnp.exp(x[0]))
    bound = jax.jit(lambda low, high: upper_bound(f, low, high))
    exported = jax.export.export(bound, platforms=["cuda", "tpu"])(jnp.zeros(2), jnp.ones(2))
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("f", "name"),
    [
        (lambda x: lax.igamma(2.0, x), "igamma"),
        (lambda x: jax.jit(jnp.linalg.cholesky)(x * jnp.eye(2)), "cholesky"),
        (lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x), "callback"),
        (lambda x: lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x), "while"),
        (lambda x: jnp.abs(x + 1j), "complex"),
    ],
)
def test_an_unknown_primitive_is_named(f, name):
    with pytest.raises(NotImplementedError, match=rf"{name}.*bounds\.Box"):
        bounds.enclose(f, 1.0, 2.0)


def test_any_primitive_may_act_on_constants():
    lower, upper = bounds.enclose(lambda x: x + lax.igamma(1.0, 1.0), 0.0, 1.0)
    np.testing.assert_allclose([lower, upper], np.array([1, 2]) - np.exp(-1), atol=1e-5)


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda: bounds.enclose(jnp.sin, 1.0, 0.0), ValueError, "low must be at most high"),
        (lambda: bounds.enclose(jnp.sin, np.nan, 0.0), ValueError, "NaN"),
        (lambda: bounds.enclose(jnp.sin, {"a": 0.0}, 1.0), ValueError, "same structure"),
        (lambda: bounds.enclose(jnp.sin, np.zeros(2), np.ones(3)), ValueError, "same shapes"),
        (lambda: bounds.enclose(jnp.sin, "a", "b"), TypeError, "real numbers"),
        (lambda: bounds.enclose(1.0, 0.0, 1.0), TypeError, "f must"),
        (lambda: bounds.Global(np.inf), ValueError, "log_bound must be finite"),
        (lambda: bounds.Global(np.zeros(2)), ValueError, "log_bound must be a scalar"),
        (lambda: bounds.Box(1.0), TypeError, "upper"),
        (lambda: bounds.Unimodal(np.zeros(2)), ValueError, "one number"),
        (lambda: bounds.Superlevel(lambda h: (h, h), None), TypeError, "log_bound"),
    ],
)
def test_bad_arguments(make, error, text):
    with pytest.raises(error, match=text):
        make()
