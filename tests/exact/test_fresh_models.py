"""Nothing that was derived from a model outlives a change to it, and JAX's debugging modes do no harm."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from tests.exact.laws import KEY
from tests.support import compilations

pytestmark = pytest.mark.usefixtures("unoptimized")
PRIOR = js.proposals.Normal(0.0, 10.0)
KERNELS = {
    "boxes": js.rejection,
    "concave": lambda target: js.rejection(target, bound=js.bounds.Concave()),
    "astar": js.astar,
}


@contextlib.contextmanager
def debugging():
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with jax.debug_nans(True), jax.disable_jit(), strict[0], strict[1]:
        yield


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_follows_its_data_and_compiles_nothing_new(name):
    data = np.zeros(4)
    kernel = KERNELS[name](js.tilt(PRIOR, lambda x: -50 * ((data - x) ** 2).sum()))

    def means():
        state, info = kernel.step(KEY, kernel.init(0.0))
        assert not int(info.status)
        return np.mean(np.asarray(js.draw(KEY, kernel, 100).position)), float(state.position)

    assert means() == pytest.approx((0, 0), abs=0.25)
    data += 3
    with compilations() as seen:
        assert means() == pytest.approx((3, 3), abs=0.25)
    assert not seen
    data += 3
    with debugging():
        assert means() == pytest.approx((6, 6), abs=0.25)


def test_a_changed_helper_is_seen_by_sample_and_by_a_new_jit():
    helpers = {"miss": lambda x: x}
    kernel = KERNELS["concave"](js.tilt(PRIOR, lambda x: -200 * helpers["miss"](x) ** 2))
    helpers["miss"] = lambda x: x - 3
    assert np.mean(js.sample(KEY, kernel, 0.0, num_draws=200).position) == pytest.approx(3, abs=0.02)
    helpers["miss"] = lambda x: x + 3
    assert jax.jit(lambda key: kernel.step(key, kernel.init(0.0)))(KEY)[0].position == pytest.approx(
        -3, abs=0.25
    )


def test_enclose_and_the_process_follow_their_data():
    data = np.zeros(2)
    function = lambda x: jnp.sum(data + 0 * x)
    results = lambda: (
        js.bounds.enclose(function, 0.0, 1.0)[1],
        js.poisson_process(KEY, PRIOR, 1, log_ratio=function)[0][0],
    )
    _, time = results()
    data += 1.5
    with debugging():
        upper, sooner = results()
    assert (upper, time / sooner) == pytest.approx((3, np.exp(3)), rel=1e-4)
