"""The protocol of `js.extend`, used as an outsider would."""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.extend import Adaptation, Jump, Kernel, Move, Noise, Report, State, accept
from tests.support import KEY, assert_identical, assert_moments

pytestmark = pytest.mark.usefixtures("unoptimized")


class Tally(NamedTuple):
    statistics: dict


class Echo(Kernel):
    """Its position is its noise."""

    def init(self, position, rng_key=None):
        return State(position, jnp.zeros(()))

    def noise(self, state):
        return {"own": Noise("normal"), "shared": Noise("normal", shared=True)}

    def transition(self, noise, state):
        return state._replace(position=noise), Tally({"positive": noise["own"] > 0})

    def report(self, states, totals):
        share = totals.statistics["positive"].sum() / totals.num_steps
        return Report(notes=[f"Positive: {share:.6f}."], warnings=["It is only an echo."])


def echo(kernel=Echo(), **options):
    with pytest.warns(js.SamplingWarning, match="only an echo"):
        return js.sample(KEY, kernel, {"own": 0.0, "shared": 0.0}, num_draws=40, num_warmup=7, **options)


def test_shared_noise_is_the_same_over_chains_devices_and_tiles():
    few, spread, tiled = echo(num_chains=3), echo(num_chains=3, devices=2), echo(num_chains=2560)
    first = few.position["shared"][0]
    assert len(np.unique(first)) == 40 and not np.isin(first, tiled.position["own"][:3]).any()
    for trace in (few, spread, tiled):
        np.testing.assert_allclose(trace.position["shared"] - first[None], 0, atol=1e-6)
        assert len(np.unique(trace.position["own"][:3])) == 120


def test_a_loop_of_shared_length_is_one_loop_for_all_chains():
    @jax.custom_batching.custom_vmap
    def unbatched(x):
        return x

    unbatched.def_vmap(lambda *_: pytest.fail("The noise has an axis of chains."))

    class Strict(Echo):
        def transition(self, noise, state):
            return super().transition(noise | {"shared": unbatched(noise["shared"])}, state)

    echo(Strict(), num_chains=3)


def test_a_report_sees_statistics_after_warm_up_and_vetoes_convergence(tmp_path):
    trace = echo(js.cycle(Echo()), num_chains=5, checkpoint=tmp_path)
    summary = trace.summary()
    assert f"In kernel 0: Positive: {np.mean(np.asarray(trace.position['own']) > 0):.6f}." in str(summary)
    assert not summary.converged and "In kernel 0: It is only an echo." in summary.advice
    np.testing.assert_array_equal(js.load(tmp_path).position["own"], trace.position["own"])


class Fisher(Jump):
    """A walk whose scale is one over the root mean square of the gradient."""

    uses_gradient = True

    def __init__(self, scale=1.0):
        self.scale = scale

    def noise(self, position):
        return Noise("normal", position.shape)

    def propose(self, noise, state, evaluate):
        return evaluate(state.position + 2 * self.scale * noise), 0.0

    def adaptation(self, rule):
        return FisherAdaptation()


class FisherAdaptation(Adaptation):
    def init(self, state, num_chains, num_draws):
        return 1.0

    def update(self, tuning, states, infos, clock):
        return 0.98 * tuning + 0.02 * clock.mean(states.gradient**2)

    def final(self, tuning):
        return Fisher(tuning**-0.5)


def narrow(p):
    return -50 * jnp.sum(p["x"] ** 2)


@pytest.mark.parametrize("devices", [None, 2])
def test_an_adaptation_pools_gradients_within_a_block_within_a_cycle(devices):
    kernel = js.cycle(js.gibbs(narrow, {"x": Fisher()}))
    trace = js.sample(KEY, kernel, {"x": 0.0}, num_chains=33, num_draws=1, devices=devices)
    np.testing.assert_allclose(trace.kernel.kernels[0].blocks["x"].scale, 0.1, rtol=0.1)


def test_the_manuals_jump_adapts_as_a_block_over_devices_and_carries_on(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/extending.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```python\n(from jaxsamp import extend.*?)^sd = ", page, re.M | re.S)
    assert not re.search(r"\._[a-z]", code)
    exec(code, namespace := {"jnp": jnp})
    target = lambda p: -jnp.sum(p["x"] ** 2) / 8 - 50 * jnp.sum((p["x"] - 1) ** 2) - p["y"] ** 2 / 2
    kernel = js.gibbs(target, {"x": namespace["CrankNicolson"](2.0), "y": js.jumps.RandomWalk()})
    call = lambda **options: js.sample(KEY, kernel, {"x": jnp.zeros(2), "y": 0.0}, devices=2, **options)
    whole = call()
    assert_moments(whole.position["x"], 100 / 100.25, 1 / 100.25)
    np.testing.assert_allclose(whole.acceptance_rate["x"].mean(), 0.25, atol=0.03)

    def interrupt(bar, count):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxsamp.run.driver._recall_pace", lambda *_: ([50], 50))
        patch.setattr("jaxsamp.run.progress.Progress.advance", interrupt)
        call(checkpoint=tmp_path)
    assert_identical(call(checkpoint=tmp_path).position, whole.position)


def test_accept_decides_row_by_row():
    current = State(jnp.zeros((4, 2)), jnp.zeros(4))
    proposed = State(jnp.ones((4, 2)), jnp.array([1.0, -5.0, jnp.nan, -jnp.inf]))
    state, info = accept(jnp.full(4, -1.0), current, proposed)
    np.testing.assert_array_equal(state.position[:, 1], [1, 0, 0, 0])
    np.testing.assert_array_equal(info.status, [0, 0, js.Status.NAN_PROPOSAL, 0])


@pytest.mark.parametrize(
    "propose, message",
    [
        (lambda x, evaluate: (x, 0.0), "must return .evaluate"),
        (lambda x, evaluate: Move(evaluate(x), x), "must be a scalar"),
    ],
)
def test_a_malformed_proposal_is_refused(propose, message):
    class Bad(Jump):
        def propose(self, noise, state, evaluate):
            return propose(state.position, evaluate)

    with pytest.raises((TypeError, ValueError), match=message):
        js.sample(KEY, js.metropolis_hastings(jnp.sum, Bad()), jnp.zeros(2))
