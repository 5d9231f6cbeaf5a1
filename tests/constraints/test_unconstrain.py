from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.constraints import Between, Ordered, Periodic, Positive, Simplex
from jaxsamp.constraints.model import unconstrain
from tests.support import KEY, assert_mean

ALPHA = np.array([[1.0, 2, 3], [0.5, 4, 1]])
START = {
    "free": 0.0,
    "rate": 1,
    "p": np.array([0.5, 1]),
    "w": np.full((2, 3), 1 / 3),
    "cuts": np.array([0.0, 1]),
    "t": 0.0,
}
CONSTRAINTS = {
    "rate": Positive(),
    "p": Between(0, [1, 2]),
    "w": Simplex(),
    "cuts": Ordered(),
    "t": Periodic(-np.pi, np.pi),
}


def logdensity(p):
    normal = -(p["free"] ** 2 + p["cuts"] @ p["cuts"]) / 2
    dirichlet = jnp.sum((ALPHA - 1).astype(p["w"].dtype) * jnp.log(p["w"]))
    return (
        normal
        + 2 * jnp.log(p["rate"])
        - p["rate"]
        + jnp.log(p["p"]).sum()
        + dirichlet
        + 20 * jnp.cos(p["t"] - 3.1)
    )


def test_a_random_walk_gets_every_constrained_law_and_crosses_the_cut():
    model = unconstrain(logdensity, START, CONSTRAINTS)
    kernel = js.metropolis_hastings(model.logdensity)
    trace = js.sample(KEY, kernel, model.position, num_warmup=3000, thin=8, record=model.constrain)
    draws, summary = trace.position, trace.summary()
    angle = {key: column[summary.names.index("t")] for key, column in summary.columns.items()}
    assert abs(angle["mean"] - 3.1) < 4.5 * angle["mcse"] < 0.03 and angle["q5"] > 0 > angle["q95"]
    assert trace.mean["t"] == pytest.approx(angle["mean"]) and angle["sd"] == pytest.approx(0.2265, rel=0.05)
    assert_mean(draws["rate"], 3)
    assert_mean(draws["p"], [2 / 3, 4 / 3])
    assert_mean(draws["w"], ALPHA / ALPHA.sum(1, keepdims=True))
    assert_mean(draws["cuts"], np.array([-1, 1]) / np.sqrt(np.pi))
    assert_mean(draws["t"] < 0, 0.4267)
    assert np.all(np.abs(np.mean(draws["t"] < 0, axis=1) - 0.4267) < 0.25)


def test_the_start_maps_back_and_batches_agree():
    model = unconstrain(logdensity, START, CONSTRAINTS)
    assert model.position["w"].shape == (2, 2) and model.position["t"].shape == (2,)
    many = model.constrain(
        jax.tree.map(lambda leaf: np.broadcast_to(leaf, (4, 5, *np.shape(leaf))), model.position)
    )
    for name, value in START.items():
        np.testing.assert_allclose(many[name], np.broadcast_to(value, (4, 5, *np.shape(value))), atol=1e-12)


def test_it_runs_under_strict_settings_and_with_traced_ends():
    def at_start(high):
        model = unconstrain(logdensity, START, CONSTRAINTS | {"p": Between(0, jnp.stack([high, np.inf]))})
        return jax.value_and_grad(model.logdensity)(model.position)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        values, gradients = jax.jit(jax.vmap(at_start))(jnp.array([1.0, 2.0]))
    assert values[1] - values[0] == pytest.approx(np.log(0.375 / 0.25), abs=1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


class Pair(NamedTuple):
    mean: float
    scales: tuple


@pytest.mark.parametrize("constraints", [{"scales": Positive()}, Pair(None, (Positive(), Positive()))])
def test_constraints_follow_any_pytree(constraints):
    model = unconstrain(lambda p: 0.0, Pair(-2.0, (1.0, np.e)), constraints)
    assert model.position == Pair(-2.0, (0.0, 1.0))


@pytest.mark.parametrize(
    ("position", "constraints", "error", "words"),
    [
        ({"sd": 0.0}, {"sd": Positive()}, ValueError, "start of sd is 0.0.*above zero"),
        ({"a": {"p": np.array([0.5, 2])}}, {"a": {"p": Between(0, 1)}}, ValueError, "start of a.p"),
        ({"w": np.ones(3)}, {"w": Simplex()}, ValueError, "start of w.*sum to one"),
        ({"c": np.zeros(3)}, {"c": Ordered()}, ValueError, "start of c.*increase"),
        ({"t": 7.0}, {"t": Periodic(0, 6)}, ValueError, "start of t"),
        ({"sd": 1.0}, {"sigma": Positive()}, ValueError, "'sigma', which the position lacks. It has 'sd'"),
        (np.ones(2), [Positive(), None], ValueError, "one array"),
        ({"sd": 1.0}, {"sd": Positive}, TypeError, r"Call it: Positive\("),
        ({"sd": 1.0}, {"sd": "positive"}, TypeError, "'positive' for 'sd'"),
        ({"w": [0.5, 0.5]}, {"w": Simplex()}, ValueError, "w.0 has shape"),
        ({"p": 0.5}, {"p": Between(0, [1, 2])}, ValueError, r"p has shape \(\)"),
    ],
)
def test_mistakes_are_named(position, constraints, error, words):
    with pytest.raises(error, match=words):
        unconstrain(lambda p: 0.0, position, constraints)


def test_mass_beyond_the_last_float_is_a_doubt():
    constrain = unconstrain(lambda p: 0.0, {"p": 0.5}, Between(0, 1)).constrain
    logits = np.random.default_rng(0).logistic(size=(4, 500)).astype(np.float32)
    assert not constrain.doubts(constrain({"p": logits}))
    assert "draws of p are as near to an end" in constrain.doubts(constrain({"p": 10 * logits}))[0]
