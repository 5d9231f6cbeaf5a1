import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamp as js
from jaxsamp.core import random
from jaxsamp.importance import resampling

KEY = jax.random.key(0)
METHODS = ["systematic", "stratified", "residual", "multinomial"]
WEIGHTS = np.array([0, 0.07, 0.36, 0, 0.12, 0.45, 0])
with np.errstate(divide="ignore"):
    LOG_WEIGHTS, HALVES = np.log(WEIGHTS), np.log([0.5, 0.5, 0, 0])
REPEATS = 10_000


def repeat(num_draws, **options):
    draw = lambda key: js.resample(key, LOG_WEIGHTS - 1500, num_draws, **options)
    return np.asarray(jax.jit(lambda: jax.vmap(draw)(jax.random.split(KEY, REPEATS)))())


@pytest.mark.parametrize("method", METHODS)
def test_counts_have_the_mean_and_variance_of_the_method(method):
    counts = (repeat(10, method=method)[..., None] == np.arange(7)).sum(1)
    means, ends = 10 * WEIGHTS, 10 * np.cumsum(WEIGHTS)
    rest = means % 1
    overlaps = np.clip(ends[:, None] - np.arange(10), 0, 1) - np.clip(
        (ends - means)[:, None] - range(10), 0, 1
    )
    variances = {
        "systematic": rest * (1 - rest),
        "stratified": (overlaps * (1 - overlaps)).sum(1),
        "residual": rest * (1 - rest / rest.sum()),
        "multinomial": means * (1 - WEIGHTS),
    }[method]
    for values, expected in [(counts, means), ((counts - means) ** 2, variances)]:
        assert np.all(np.abs(values.mean(0) - expected) <= 4.5 * values.std(0) / np.sqrt(REPEATS) + 1e-9)


def test_without_replacement_draws_one_at_a_time():
    drawn = repeat(2, replace=False)
    pairs = list(itertools.permutations(np.flatnonzero(WEIGHTS), 2))
    counts = [(drawn == pair).all(1).sum() for pair in pairs]
    expected = [REPEATS * WEIGHTS[i] * WEIGHTS[j] / (1 - WEIGHTS[i]) for i, j in pairs]
    assert stats.chisquare(counts, expected).pvalue > 1e-5


@pytest.mark.parametrize("method", [*METHODS, None])
def test_a_zero_weight_is_never_drawn_at_the_extreme_uniforms(method, monkeypatch):
    def draw(word):
        monkeypatch.setattr(random, "words", lambda key, count: (jnp.full(count, word),) * 2)
        options = (7, method, True) if method else (2, "systematic", False)
        return resampling.draw_indices.__wrapped__(KEY, jnp.asarray(HALVES), *options)

    indices = jax.jit(jax.vmap(draw))(np.array([0, 2**32 - 1], np.uint32))
    assert set(np.unique(indices)) <= {0, 1}


def test_a_million_float32_weights_are_counted_exactly():
    log_weights = np.random.default_rng(0).normal(size=1_000_000).astype(np.float32)
    means = np.exp(log_weights, dtype=float) * 1e6 / np.exp(log_weights, dtype=float).sum()
    counts = np.bincount(js.resample(KEY, log_weights, 1_000_000), minlength=1_000_000)
    assert np.sum(np.abs(counts - means) > 1.001) <= 1


@pytest.mark.parametrize("options", [*({"method": method} for method in METHODS), {"replace": False}])
def test_memory_is_linear(options):
    n = 1_000_000
    draw = lambda log_weights: js.resample(KEY, log_weights, n, **options)
    shapes = jax.jit(draw).lower(jax.ShapeDtypeStruct((n,), np.float32)).as_text()
    assert f"{n}x{n}" not in shapes and f"<{n}xi32>" in shapes


def test_nan_is_reported_and_dropped():
    with pytest.warns(js.SamplingWarning, match="NaN"):
        assert js.resample(KEY, [0, np.nan, 0], 4).tolist() == [0, 0, 2, 2]


def test_impossible_draws_are_an_error():
    with pytest.raises(js.SamplingError, match="-inf"):
        js.resample(KEY, [-np.inf] * 3, 2)
    with pytest.raises(js.SamplingError, match="Only 2"):
        js.resample(KEY, HALVES, 3, replace=False)
    assert (np.asarray(jax.jit(lambda w: js.resample(KEY, w, 3, replace=False))(HALVES)) == -1).all()


@pytest.mark.parametrize(
    ("num_draws", "options", "name"),
    [(0, {}, "num_draws"), (9, {"replace": False}, "num_draws"), (2, {"method": "best"}, "method")],
)
def test_bad_arguments_are_refused_by_name(num_draws, options, name):
    with pytest.raises(ValueError, match=name):
        js.resample(KEY, LOG_WEIGHTS, num_draws, **options)
