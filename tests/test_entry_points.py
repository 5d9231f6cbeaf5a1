"""What must hold of every public function that takes a model."""

import collections
import contextlib
import sys

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.scipy import stats

import jaxsamp as js
from tests.support import KEY, compilations

pytestmark = pytest.mark.usefixtures("unoptimized")

FLOATS, INTEGERS, QUEUE = np.zeros(1), np.zeros(1, int), collections.deque([0.0])
INHERITED, OF_MODULE = np.zeros(1, np.float32), np.zeros(1, np.float32)
DATASET, RECORDS = xr.Dataset({"y": ("n", np.zeros(1))}), [{"y": 0.0} for _ in range(3000)]


def helper():
    return np.zeros(1)


def law(x, centre):
    return -jnp.sum((x - centre) ** 2) / 2


class Module(eqx.Module):
    factor: float

    def __call__(self):
        return self.factor * jnp.asarray(OF_MODULE)


class Base:
    y = np.zeros(1)

    def __call__(self, x):
        """A unit normal, whose centre is the sum of all the ways to hold data."""
        (y,) = (self.y for _ in range(1))
        held = [y, helper(), DATASET["y"].values, np.array(QUEUE), np.array([sum(r["y"] for r in RECORDS)])]
        arrays = [jnp.asarray(array, jnp.float32) for array in (FLOATS, INTEGERS, INHERITED, *held)]
        return law(x, sum(arrays) + Module(1.0)())


class Model(Base):
    pass


def changes(model, patch):
    """Each of these adds 3 to the centre, or takes it away again, and leaves the program as it is."""
    here, three = sys.modules[__name__], np.full(1, 3.0)
    return [
        lambda: FLOATS.fill(3),
        lambda: INTEGERS.fill(-3),
        lambda: patch.setattr(here, "helper", lambda: three),
        lambda: patch.setattr(model, "y", -three),
        lambda: patch.setattr(here, "INHERITED", three),
        lambda: patch.setattr(here, "OF_MODULE", -three),
        lambda: DATASET["y"].values.fill(3),
        lambda: QUEUE.append(QUEUE.pop() - 3),
        lambda: RECORDS[-1].update(y=3.0),
    ]


@pytest.fixture(autouse=True)
def centred():
    for array in (FLOATS, INTEGERS, DATASET["y"].values):
        array.fill(0)
    QUEUE[0] = RECORDS[-1]["y"] = 0.0


WIDE = js.proposals.Normal(1.5, 3.0)
mean = lambda draws: np.mean(np.asarray(draws))


def sampled(kernel, start=0.0, take=lambda position: position):
    return lambda: mean(take(js.sample(KEY, kernel, start, num_warmup=200, num_draws=200).position))


def resumed(f):
    trace = js.sample(KEY, js.metropolis_hastings(f, js.jumps.Langevin()), 0.0)
    return lambda: mean(np.asarray(js.resume(trace, 300).position)[:, 100:])


def drawn(kernel):
    return lambda: mean(js.draw(KEY, kernel, 2000).position)


def stepped(f):
    kernel = js.metropolis_hastings(f, js.jumps.Langevin())

    def estimate():
        state = kernel.step(KEY, kernel.init(0.0))[0]
        return float(state.position) + float(state.gradient)

    return estimate


class Walk(js.extend.Jump):
    def noise(self, position):
        return js.extend.Noise("normal", (), position.dtype)

    def propose(self, noise, state, evaluate):
        return evaluate(state.position + 2 * noise), 0.0


# Each builds whatever can be built beforehand, and gives a function that estimates the mean.
ENTRY_POINTS = {
    "sample": lambda f: sampled(js.metropolis_hastings(f)),
    "sample, a jump of one's own": lambda f: sampled(js.metropolis_hastings(f, Walk())),
    "sample, BlackJAX": lambda f: sampled(blackjax.mala(f, 0.5)),
    "sample, a kernel as a block": lambda f: sampled(
        js.gibbs(lambda p: f(p["x"]), {"x": lambda conditional, _: js.metropolis_hastings(conditional)}),
        {"x": 0.0},
        lambda position: position["x"],
    ),
    "resume": resumed,
    "step": stepped,
    "rejection": lambda f: drawn(js.rejection(f, js.proposals.Uniform(-6.0, 9.0))),
    "astar": lambda f: drawn(js.astar(f, js.proposals.Uniform(-6.0, 9.0))),
    "importance_sample": lambda f: lambda: js.importance_sample(KEY, f, WIDE, 4000).expect(lambda x: x).value,
    "sir": lambda f: lambda: mean(js.sir(KEY, f, WIDE, 400, pool_size=8000).position),
    "tune": lambda f: lambda: js.tune(KEY, f, WIDE, num_draws=128).proposal.loc,
    "anneal": lambda f: lambda: mean(js.anneal(KEY, f, WIDE, num_particles=512).position),
    "approximate": lambda f: lambda: mean(js.approximate(KEY, f, 0.0).sample(KEY, 4000)),
    "infer": lambda f: lambda: mean(js.infer(KEY, f, 0.0).position),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_model_is_seen_as_it_is_now(name, monkeypatch):
    estimate = ENTRY_POINTS[name](model := Model())
    assert estimate() == pytest.approx(0, abs=0.3)
    for index, change in enumerate(changes(model, monkeypatch)):
        change()
        with compilations() as seen:
            assert estimate() == pytest.approx(0 if index % 2 else 3, abs=0.3), index
        assert index < 2 or not seen
    monkeypatch.setitem(globals(), "law", lambda x, centre: jnp.sum(stats.norm.logpdf(x + 3, centre)))
    assert estimate() == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_jaxs_debugging_flags_are_no_obstacle(name):
    flags = (
        jax.debug_nans(True),
        jax.disable_jit(),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    )
    with contextlib.ExitStack() as stack:
        for flag in flags:
            stack.enter_context(flag)
        assert ENTRY_POINTS[name](Model())() == pytest.approx(0, abs=0.3)
