import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import jaxsamp as js
from jaxsamp import jumps
from jaxsamp.workflow import examples
from tests.support import KEY, assert_mean, assert_moments, errors

pytestmark = pytest.mark.usefixtures("unoptimized")

WALK = jumps.RandomWalk()
START = {"mu": 0.0, "m": 0.0}
normal = jax.random.normal


def chain(p):
    return -((p["mu"] - 5) ** 2) / 18 - (p["m"] - p["mu"]) ** 2 / 2 - p["m"] ** 2 / 2


DRAW_M = jumps.Exact(lambda key, p: p["mu"] / 2 + normal(key) / 2**0.5)


def run(logdensity, blocks, start, scan="systematic", **sizes):
    return js.sample(KEY, js.gibbs(logdensity, blocks, scan=scan), start, **{"num_chains": 128} | sizes)


def assert_chain(trace):
    assert_moments(trace.position["mu"], 10 / 11, 18 / 11)
    assert_moments(trace.position["m"], 5 / 11, 10 / 11)
    np.testing.assert_allclose(trace.logdensity, chain(jax.device_get(trace.position)), atol=1e-4)


@pytest.mark.parametrize("scan", ["systematic", "random", "permuted"])
def test_every_scan_adapts_and_keeps_the_cache_fresh(scan):
    trace = run(chain, {"mu": jumps.RandomWalk(1e3), "m": DRAW_M}, START, scan)
    assert_chain(trace)
    assert trace.acceptance_rate["mu"].mean() == pytest.approx(0.44, abs=0.04)
    assert np.all(trace.acceptance_rate["m"] == 1)
    assert "block 'm' 1.00" in str(trace.summary())


def test_a_gradient_is_taken_after_the_other_block_moved():
    kernel = js.gibbs(chain, {"m": jumps.Exact(lambda key, p: 3.0), "mu": jumps.Langevin(0.1)})
    noise = None, [KEY, (jnp.zeros(1), -jnp.inf)]
    state, _ = jax.jit(kernel.transition)(noise, kernel.init(START))
    assert state.position["mu"] == pytest.approx(0.1 * (5 / 9 + 3))
    assert state.logdensity == pytest.approx(chain(state.position))


@pytest.mark.parametrize(
    ("kinds", "needed"), [("www", 3), ("eee", 1), ("eew", 2), ("wee", 2), ("wew", 3), ("ewe", 3)]
)
def test_the_joint_density_is_evaluated_only_when_needed(kinds, needed):
    calls = []
    updates = {"w": WALK, "e": jumps.Exact(lambda key, p: normal(key))}
    blocks = {name: updates[kind] for name, kind in zip("abc", kinds, strict=True)}
    kernel = js.gibbs(lambda p: calls.append(1) or -sum(x**2 for x in p.values()) / 2, blocks)
    state = kernel.init(dict.fromkeys("abc", 0.0))
    calls.clear()
    jax.eval_shape(kernel.step, KEY, state)
    assert len(calls) == needed


@pytest.mark.parametrize("update", [jumps.IntegerWalk(), jumps.Enumerate(range(30))])
def test_an_integer_block_and_untouched_leaves(update):
    target = lambda p: poisson.logpmf(p["k"], 3.0) + norm.logpdf(p["x"], p["k"])
    fixed = {"n": np.int32(2**30 + 1), "c": np.array([-0.0, np.pi], np.float32)}
    trace = run(target, {"k": update, "x": WALK}, {"k": 3, "x": 3.0, **fixed}, thin=4)
    assert trace.position["k"].dtype == np.int32
    assert_moments(trace.position["k"], 3, 3)
    assert_moments(trace.position["x"], 3, 4)
    for name, value in fixed.items():
        assert np.asarray(trace.position[name][:, -1]).tobytes() == value.tobytes() * 128
    assert not any("never moved" in advice for advice in trace.summary().advice)


def _bivariate(make):
    target = lambda p: -(p["x"] ** 2 - 1.8 * p["x"] * p["y"] + p["y"] ** 2) / 0.38
    trace = run(target, {"x": make("y"), "y": make("x")}, {"x": 0.0, "y": 0.0}, thin=4)
    x, y = trace.position["x"], trace.position["y"]
    return trace, np.stack([x, y, x * x, y * y, x * y], -1), [0, 0, 1, 1, 0.9]


def _guess(other, shift, sd):
    mean = lambda p: 0.9 * p[other] + shift
    return lambda key, p: mean(p) + sd * normal(key), lambda value, p: norm.logpdf(value, mean(p), sd)


@pytest.mark.parametrize(("shift", "sd"), [(0.3, 0.8), (0.0, 0.19**0.5)])
def test_approximate_conditionals_are_corrected(shift, sd):
    trace, moments, truth = _bivariate(lambda other: jumps.Approximate(*_guess(other, shift, sd)))
    assert_mean(moments, truth)
    assert (trace.acceptance_rate["x"].min() > 0.9999) == (shift == 0)


def test_uncorrected_conditionals_are_noticed():
    _, moments, truth = _bivariate(lambda other: jumps.Exact(_guess(other, 0.3, 0.8)[0]))
    assert errors(moments, truth).min() > 10


def test_a_support_that_depends_on_another_block_and_a_block_of_two_names():
    target = lambda p: jnp.where(
        (p["x"] > 0) & (p["x"] < p["y"]) & (p["y"] < p["z"]) & (p["z"] < 1), 0.0, -jnp.inf
    )
    draw_y = jumps.Exact(
        lambda key, p: jax.random.uniform(key, (), float, p["x"], p["z"]).clip(p["x"] + 1e-7, p["z"] - 1e-7)
    )
    trace = run(target, {("x", "z"): WALK, "y": draw_y}, {"x": 0.1, "y": 0.2, "z": 0.3})
    assert_mean(np.stack([trace.position[name] for name in "xyz"], -1), [0.25, 0.5, 0.75])
    assert set(trace.acceptance_rate) == {("x", "z"), "y"}


def test_nuts_as_a_block():
    nuts = lambda conditional, others: blackjax.nuts(conditional, 0.7, jnp.ones(1))
    assert_chain(run(chain, {"mu": nuts, "m": WALK}, START, num_chains=64, num_warmup=200, num_draws=500))


def test_elementwise_adapts_a_scale_for_each_entry():
    sd = np.logspace(-3, 3, 7)
    terms = lambda p: -(((p["z"] - p["mu"] * sd) / sd) ** 2) / 2
    blocks = {"z": jumps.Elementwise(WALK, terms), "mu": WALK}
    trace = run(lambda p: terms(p).sum() - p["mu"] ** 2 / 2, blocks, {"mu": 0.0, "z": jnp.zeros(7)}, thin=4)
    assert_moments(trace.position["z"] / sd, 0, 2)
    np.testing.assert_allclose(trace.kernel.blocks["z"].jump.scale / sd, 2.4, rtol=0.15)


def test_a_label_that_is_certain_does_not_prevent_convergence():
    terms = lambda p: -((jnp.array([0.0, 10.0, 20.0]) - 20 * p["z"]) ** 2) / 2
    blocks = {"z": jumps.Elementwise(jumps.Enumerate([0, 1]), terms)}
    summary = run(lambda p: terms(p).sum(), blocks, {"z": np.zeros(3, np.int32)}).summary()
    assert summary.converged and "z[0], z[2] stayed fixed" in str(summary)


def test_elementwise_rows_and_enumerated_entries():
    odds = np.array([0.25, 1, 3])
    rows = lambda p: -jnp.sum((p["z"] - p["k"][:, None]) ** 2, -1) / 2
    labels = lambda p: rows(p) + p["k"] * jnp.log(odds)
    blocks = {
        "z": jumps.Elementwise(jumps.Langevin(), rows),
        "k": jumps.Elementwise(jumps.Enumerate([0, 1]), labels),
    }
    trace = run(lambda p: labels(p).sum(), blocks, {"z": jnp.zeros((3, 2)), "k": jnp.zeros(3, int)})
    chance = (odds / (1 + odds))[:, None]
    assert_mean(trace.position["k"][..., None], chance)
    assert_moments(trace.position["z"], chance, 1 + chance * (1 - chance))


@pytest.mark.parametrize(
    "blocks",
    [
        examples.pump_blocks(),
        {"rate": jumps.Elementwise(WALK, examples.pump_terms), "alpha": WALK, "beta": WALK},
    ],
    ids=["exact conditionals", "metropolis alone"],
)
def test_pumps(blocks):
    draws = run(examples.pumps, blocks, examples.PUMPS_START, thin=2).position
    values = np.stack([draws["alpha"], draws["beta"], draws["rate"][..., 0], draws["rate"][..., 9]], -1)
    assert_mean(values, [0.6969, 0.9255, 0.0598, 1.9935])


@pytest.mark.parametrize("value", [jnp.nan, 50.0], ids=["not finite", "outside the support"])
def test_a_failing_block_is_named(value):
    target = lambda p: jnp.where(p["m"] < 10, chain(p), -jnp.inf)
    with pytest.raises(js.SamplingError, match="INVALID_DRAW in chain 0.*, block 'm'\\. "):
        run(target, {"m": jumps.Exact(lambda key, p: value), "mu": WALK}, START, num_warmup=0)


@pytest.mark.parametrize(
    ("blocks", "start", "message"),
    [
        ({"nu": WALK}, START, "Block 'nu' names 'nu'"),
        ({"m": jumps.Exact(lambda key, p: jnp.zeros(2))}, START, r"block 'm'.*shape \(2,\)"),
        ({"m": WALK}, {"mu": 0.0, "m": 0}, r"block 'm'.*0\.0"),
        ({"m": jumps.Enumerate([0, 1])}, {"mu": 0.0, "m": jnp.zeros(2, int)}, "block 'm'.*Elementwise"),
        ({"m": jumps.Elementwise(WALK, lambda p: p["mu"])}, {"mu": 0.0, "m": jnp.zeros(2)}, "Do not sum"),
        ({"m": js.metropolis_hastings(chain)}, START, "lambda conditional, others"),
        ({"m": lambda key, p: p["mu"]}, START, "block 'm'.*jumps.Exact"),
        ({"m": WALK}, jnp.zeros(2), "must be a dict"),
        ({"m": jumps.Enumerate(range(3))}, {"mu": 0.0, "m": True}, "block 'm'.*do not all fit"),
        ({"m": WALK}, {"mu": 0.0, "m": jnp.zeros(0)}, "holds no numbers"),
        ({}, START, "at least one block"),
    ],
)
def test_bad_blocks_are_named(blocks, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(chain, blocks, start)


@pytest.mark.parametrize("is_elementwise", [False, True])
def test_fair_coins_do_not_flip_in_step(is_elementwise):
    blocks, start = {"a": js.jumps.IntegerWalk(), "b": js.jumps.IntegerWalk()}, {"a": False, "b": False}
    if is_elementwise:
        blocks = {"a": js.jumps.Elementwise(js.jumps.IntegerWalk(), lambda p: jnp.zeros(4))}
        start = {"a": np.zeros(4, bool)}
    trace = js.sample(KEY, js.gibbs(lambda p: 0.0, blocks), start, num_draws=400, num_warmup=20)
    coins = np.dstack(jax.tree.leaves(trace.position))
    count = coins.shape[-1]
    assert_mean(
        coins.sum(-1)[..., None] == np.arange(count + 1), stats.binom.pmf(range(count + 1), count, 0.5)
    )


def test_a_nan_gradient_is_named_as_the_cause():
    kernel = js.gibbs(
        lambda p: jnp.where(p["x"] > 0, jnp.sqrt(p["x"]), 0) - p["x"] ** 2, {"x": js.jumps.Langevin()}
    )
    with pytest.raises(js.SamplingError, match=r"block 'x'.*its gradient is not.*jnp\.where"):
        js.sample(KEY, kernel, {"x": -1.0})
