import copy
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsamp as js
from jaxsamp.run import engine
from tests.support import KEY, assert_identical

pytestmark = pytest.mark.usefixtures("unoptimized")

CENTRE = np.zeros(1)


def normal(x):
    return -jnp.sum((x - CENTRE) ** 2) / 2


@pytest.fixture(autouse=True)
def centred():
    CENTRE[:] = 0


def narrow(sd, **jump):
    scale = np.array([sd])
    kernel = js.metropolis_hastings(
        lambda x: -jnp.sum(((x - 59000.37) / scale) ** 2) / 2, js.jumps.RandomWalk(**jump)
    )
    return js.sample(KEY, kernel, 59000.37)


@pytest.mark.parametrize("sd", [1e-5, 1e-3, 0.01])
def test_a_target_narrower_than_the_floats_is_warned_of(sd):
    with pytest.warns(js.SamplingWarning, match="narrower than float32.*x64"):
        trace = narrow(sd)
    assert not trace.summary().converged


def test_a_stuck_chain_or_a_wider_target_is_not_called_narrow():
    assert narrow(0.1).summary().converged
    assert "never moved" in repr(narrow(1.0, scale=1e-6, adapt=False).summary())


def test_to_arviz_keeps_every_name():
    start = {
        "draw": 0.0,
        "chain": 0.0,
        "draw_": 0.0,
        "a.b": 0.0,
        "a": {"b": 0.0},
        "v": np.zeros(2),
        "v_dim_0": 0.0,
    }
    kernel = js.metropolis_hastings(lambda p: sum(map(normal, jax.tree.leaves(p))))
    trace = js.sample(KEY, kernel, start, num_draws=5, num_warmup=0)
    posterior = trace.to_arviz().posterior
    names = ["a.b", "a.b_", "chain_", "draw__", "draw_", "v", "v_dim_0_"]
    assert set(posterior.data_vars) == set(names) and len(set(trace.summary().names)) == 8
    for name, leaf in zip(names, jax.tree.leaves(trace.position), strict=True):
        np.testing.assert_array_equal(posterior[name], leaf)


def test_a_pickle_keeps_the_draws_and_the_summary_and_the_model_if_it_can(monkeypatch):
    marks = dict(_methods=("By a method.",), _concerns=("A doubt.",))
    named, nameless = (
        js.sample(KEY, js.metropolis_hastings(f), 0.0)._replace(**marks)
        for f in (normal, lambda x: normal(x))
    )
    expected, data = js.resume(named, 5), pickle.dumps(named)
    assert "By a method." in repr(expected.summary()) and "Acceptance" not in repr(expected.summary())
    assert named.summary().advice == ["A doubt."] and not named.summary().converged
    for twin in (pickle.loads(data), copy.deepcopy(nameless), copy.copy(nameless)):
        assert_identical(js.resume(twin, 5).position, expected.position)
    monkeypatch.delattr(sys.modules[__name__], "normal")
    for twin in (pickle.loads(data), pickle.loads(pickle.dumps(nameless))):
        assert_identical(twin.position, named.position)
        assert repr(pickle.loads(pickle.dumps(twin)).summary()) == repr(named.summary())
        with pytest.raises(ValueError, match="lost its model"):
            js.resume(twin, 5)


@pytest.mark.parametrize("resume", [js.resume, jax.jit(js.resume, static_argnums=1)], ids=["eager", "jit"])
def test_resume_recomputes_the_density_and_the_gradient_of_a_changed_model(resume):
    trace = js.sample(KEY, js.metropolis_hastings(normal, js.jumps.Langevin()), 0.0)
    CENTRE[:] = 30
    state = resume(trace._replace(log_normalizer=1.0), 1)
    assert state.log_normalizer is None or np.isnan(state.log_normalizer)
    np.testing.assert_allclose(state.state.gradient, 30 - state.state.position, atol=1e-4)
    np.testing.assert_allclose(state.logdensity, -((state.position - 30) ** 2) / 2, 1e-5, 1e-4)


def test_resume_refuses_chains_that_the_new_model_excludes():
    trace = js.sample(KEY, js.metropolis_hastings(normal), 0.0)
    CENTRE[:] = np.inf
    with pytest.raises(js.SamplingError, match="model has changed"):
        js.resume(trace, 5)


Y = pd.Series([1.0, 2.0])


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: jnp.sum(Y - x),
        lambda x: jnp.sum(x * Y),
        lambda x: x * jnp.sum(Y),
        lambda x: x + jnp.log(Y.to_frame()),
    ],
)
def test_a_pandas_series_gets_a_note(logdensity):
    with pytest.raises(TypeError, match=r"to_numpy\(\)"):
        js.sample(KEY, js.metropolis_hastings(logdensity), 0.0)


STEP, GROWTH, SETTINGS = np.ones(1), np.ones(1), {"kind": "uniform", "shared": False}


class Grow(js.extend.Adaptation):
    def init(self, state, num_chains, num_draws):
        return 0.0

    def update(self, tuning, states, infos, clock):
        return tuning + jnp.sum(jnp.asarray(GROWTH))

    def final(self, tuning):
        return Drift().replace(offset=tuning)


class Drift(js.extend.Jump):
    """No true jump: on a flat target it shows what it has read."""

    def __init__(self):
        self.offset = 0.0

    def noise(self, position):
        return js.extend.Noise(SETTINGS["kind"], shared=SETTINGS["shared"])

    def propose(self, noise, state, evaluate):
        return evaluate(self.offset + jnp.sum(noise * STEP)), 0.0

    def adaptation(self, rule):
        return Grow()


def test_every_method_of_a_jump_of_ones_own_is_read_afresh(monkeypatch):
    kernel = js.metropolis_hastings(lambda x: 0.0, Drift())
    run = lambda: np.asarray(js.sample(KEY, kernel, 0.0, num_warmup=10, num_draws=4).position)
    noise = run() - 10
    with monkeypatch.context() as patch:
        patch.setattr(engine, "_Loops", None)  # With no change, the loops are not traced again.
        np.testing.assert_array_equal(run() - 10, noise)
    STEP[:] = 2
    np.testing.assert_allclose(run(), 10 + 2 * noise, atol=1e-4)
    GROWTH[:] = 3
    np.testing.assert_allclose(run(), 30 + 2 * noise, atol=1e-4)
    SETTINGS["shared"] = True
    assert not np.ptp(run(), axis=0).any()
    SETTINGS["kind"] = "log_uniform"
    assert run().max() < 30
