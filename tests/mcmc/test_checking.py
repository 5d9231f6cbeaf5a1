import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxsamp as js
from jaxsamp.jumps import Approximate, Elementwise, Enumerate, Exact, RandomWalk
from jaxsamp.proposals import Gamma
from jaxsamp.workflow import examples

KEY = jax.random.key(0)
DATA = np.linspace(-2, 3, 30)


def test_only_the_wrong_pump_conditional_is_named():
    def swapped(key, p):  # Right at the start, where alpha is 1.
        return Gamma(0.1 + 10 / p["alpha"], 1 + p["rate"].sum()).sample(key)

    blocks = examples.pump_blocks() | {"beta": Exact(swapped)}
    report = js.check_conditionals(KEY, examples.pumps, blocks, examples.PUMPS_START)
    assert not report.ok and list(report.problems) == ["beta"] and report.tested == ["rate", "beta"]
    assert "'beta'" in str(report) and "'rate'" not in str(report)


def test_right_and_wrong_samplers_of_every_kind_of_value():
    logits = DATA / 2
    shapes = np.array([2.0, 5.0, 3.0])
    normal = lambda key, *shape: jax.random.normal(key, shape)
    simplex = lambda key, shapes: (g := Gamma(shapes, 1.0).sample(key)) / g.sum()
    flips = lambda key, logits: jax.random.bernoulli(key, jax.nn.sigmoid(logits))
    # name: (start, log density, a right sampler, a wrong one)
    kinds = {
        "shift": (0.0, norm.logpdf, normal, lambda k: 0.15 + normal(k)),
        "width": (0.0, norm.logpdf, normal, lambda k: 1.15 * normal(k)),
        "stuck": (0.5, lambda x: norm.logpdf(x, 0.5), lambda k: 0.5 + normal(k), lambda k: 0.5),
        "tiny": (0.0, lambda x: norm.logpdf(x * 1e6), lambda k: normal(k) / 1e6, lambda k: normal(k) / 2e6),
        "tails": (0.0, lambda x: -jnp.log1p(x**2), jax.random.cauchy, lambda k: 1.5 * normal(k)),
        "shared": (np.zeros(20), norm.logpdf, lambda k: normal(k, 20), lambda k: jnp.ones(20) * normal(k)),
        "simplex": (
            np.ones(3) / 3,
            lambda x: (shapes - 1) * jnp.log(x),
            lambda k: simplex(k, shapes),
            lambda k: simplex(k, shapes + 1),
        ),
        "labels": (
            np.zeros(30, int),
            lambda z: z * logits,
            lambda k: flips(k, logits).astype(int),
            lambda k: flips(k, 1.5 * logits).astype(int),
        ),
        "floats": (0.0, lambda z: z, lambda k: flips(k, 1.0) * 1.0, lambda k: flips(k, 0.5) * 1.0),
    }
    start, blocks = {}, {}
    for name, (value, _, *samplers) in kinds.items():
        for verdict, sampler in zip(("right", "wrong"), samplers, strict=True):
            start[f"{verdict} {name}"] = value
            blocks[f"{verdict} {name}"] = Exact(lambda key, _, sampler=sampler: sampler(key))
    joint = lambda p: sum(jnp.sum(kinds[name.split()[1]][1](value)) for name, value in p.items())
    report = js.check_conditionals(KEY, joint, blocks, start)
    assert set(report.problems) == {f"wrong {name}" for name in kinds}
    assert "too high" in report.problems["wrong shift"] and "too wide" in report.problems["wrong width"]


def test_an_approximate_sampler_must_match_its_own_log_prob():
    draw = lambda key, p: 2 * jax.random.normal(key)
    blocks = {
        "a": Approximate(draw, lambda x, p: norm.logpdf(x, 0, 2)),
        "b": Approximate(draw, lambda x, p: norm.logpdf(x, 0, 4)),
    }
    report = js.check_conditionals(KEY, lambda p: -(p["a"] ** 2) - p["b"] ** 2, blocks, {"a": 0.0, "b": 0.0})
    assert list(report.problems) == ["b"] and "log_prob" in report.problems["b"]


def test_terms_must_be_whole_and_independent():
    own = lambda z: -((z - DATA) ** 2) / 2 - z**2 / 2
    chained = lambda z: -((z - jnp.roll(z, 1)) ** 2) / 2
    joint = lambda p: jnp.sum(
        own(p["right"])
        + own(p["partial"])
        + own(p["linked"])
        + chained(p["linked"])
        + own(p["k"])
        + own(p["j"])
    )
    blocks = {
        "right": Elementwise(RandomWalk(), lambda p: own(p["right"]) + 7),
        "partial": Elementwise(RandomWalk(1e3), lambda p: -((p["partial"] - DATA) ** 2) / 2),
        "linked": Elementwise(RandomWalk(), lambda p: own(p["linked"]) + chained(p["linked"])),
        "k": Elementwise(Enumerate(range(3)), lambda p: own(p["k"])),
        "j": Elementwise(Enumerate(range(3)), lambda p: 2 * own(p["j"])),
    }
    start = {name: np.zeros(30, int if len(name) == 1 else float) for name in blocks}
    assert set(js.check_conditionals(KEY, joint, blocks, start).problems) == {"partial", "linked", "j"}


def test_right_terms_pass_on_a_bounded_support():
    blocks = {"rate": Elementwise(RandomWalk(), examples.pump_terms), "alpha": RandomWalk()}
    report = js.check_conditionals(KEY, examples.pumps, blocks, examples.PUMPS_START)
    assert report.ok and "No disagreement" in str(report)


def test_a_start_outside_the_support_is_refused():
    with pytest.raises(js.SamplingError, match="inside the support"):
        js.check_conditionals(KEY, lambda p: jnp.log(p["x"]), {"x": RandomWalk()}, {"x": -1.0})
