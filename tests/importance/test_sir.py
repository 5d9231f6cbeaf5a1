import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamp as js
from jaxsamp import proposals as P
from jaxsamp.importance.sir import _from_growing_pool

KEY = jax.random.key(0)
WIDE = P.Exponential(0.3)


def gamma(x):
    return jnp.where(x > 0, 2 * jnp.log(x) - x, -jnp.inf)


@pytest.mark.parametrize(
    ("pool_size", "replace"), [(500_000, False), (500_000, True), (lambda t: 100 * t, False)]
)
def test_sir_approaches_the_target(pool_size, replace):
    draws = np.asarray(
        js.sir(KEY, gamma, P.Exponential(0.1), 5000, pool_size=pool_size, replace=replace).position
    )
    assert stats.kstest(draws, stats.gamma(3).cdf).pvalue > 1e-5
    assert replace or len(np.unique(draws)) > 4990  # a few float32 candidates coincide


def test_draw_t_comes_from_the_unused_among_the_first_candidates():
    weights, repeats = np.array([1.0, 3, 2, 5, 1, 4, 2]), 20_000
    draw = lambda key: _from_growing_pool(key, jnp.log(weights), jnp.array([2, 7]), False)
    drawn = np.asarray(jax.jit(lambda: jax.vmap(draw)(jax.random.split(KEY, repeats)))())
    pairs = [(i, j) for i, j in itertools.product(range(2), range(7)) if i != j]
    expected = [repeats * weights[i] / 4 * weights[j] / (18 - weights[i]) for i, j in pairs]
    assert stats.chisquare([(drawn == pair).all(1).sum() for pair in pairs], expected).pvalue > 1e-5


def test_a_pool_that_is_too_small_is_reported():
    def below(edge, x):
        return jnp.where(x < edge, -x, -jnp.inf)

    run = lambda edge: js.sir(KEY, jax.tree_util.Partial(below, edge), WIDE, 900, pool_size=1000)
    with pytest.warns(js.SamplingWarning, match="use up"):
        run(np.inf)
    with pytest.raises(js.SamplingError, match="pool_size"):
        run(1.0)


@pytest.mark.parametrize("pool_size", [5, lambda t: 3, lambda t: 100 - t, lambda t: t**1.5, 1e3])
def test_bad_pool_sizes_are_refused(pool_size):
    with pytest.raises((ValueError, TypeError), match="pool_size"):
        js.sir(KEY, gamma, WIDE, 10, pool_size=pool_size)


def assert_chains_average(values, truth):
    means = np.asarray(values, float).mean(1)
    assert abs(means.mean() - truth) < 4.5 * stats.sem(means)


def run(kernel, position):
    return js.sample(KEY, kernel, position, num_chains=64, num_draws=300, num_warmup=100).position


def test_iterated_sir_is_exact_with_two_candidates():
    target = np.array([0.2, 0.3, 0.5])
    kernel = js.iterated_sir(lambda k: jnp.log(target)[k], P.Categorical(np.log([0.6, 0.3, 0.1])), 2)
    draws = np.asarray(run(kernel, 0))
    assert draws.dtype == np.int32
    for k, probability in enumerate(target):
        assert_chains_average(draws == k, probability)


def test_iterated_sir_in_gibbs_blocks():
    def joint(p):
        return gamma(p["x"]) - (p["y"] - p["x"]) ** 2 / 2

    blocks = {
        "x": lambda conditional, others: js.iterated_sir(conditional, WIDE, 3),
        "y": lambda conditional, others: js.iterated_sir(conditional, P.Normal(others["x"], 2.0), 3),
    }
    draws = jax.device_get(run(js.gibbs(joint, blocks), {"x": 1.0, "y": 0.0}))
    assert_chains_average(draws["x"], 3)
    assert_chains_average((draws["y"] - 3) ** 2, 4)


def test_iterated_sir_reports_trouble():
    kernel = js.iterated_sir(lambda x: jnp.log(x) - x, P.Normal(0.0, 3.0), 32)
    step = jax.jit(lambda x: kernel.step(KEY, kernel.init(x)))
    state, info = step(1.0)
    assert info.status == js.Status.NAN_PROPOSAL and state.position > 0
    assert step(-1.0)[1].status == js.Status.INVALID_STATE
    with pytest.raises(TypeError, match="0.0"):
        kernel.init(1)
    with pytest.raises(ValueError, match="position"):
        kernel.init(np.ones(2))
    with pytest.raises(ValueError, match="num_candidates"):
        js.iterated_sir(gamma, WIDE, 0)
