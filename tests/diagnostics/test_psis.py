import jax
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.diagnostics import psis


def pareto_log_weights(k, n):
    return -k * np.log(np.random.default_rng(0).random(n))


def arviz_psis(log_weights):
    import arviz

    if hasattr(arviz, "psislw"):
        return arviz.psislw(log_weights.copy())
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_weights)  # it takes log likelihoods, and negates them


# Each n is a square, since ArviZ 0.x rounds the tail's length of 3 √n up, as we do, and 1.x down.
@pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning")
@pytest.mark.parametrize(("k", "n"), [(0.2, 100), (0.5, 3600), (0.9, 3600), (1.5, 160_000)])
def test_agrees_with_arviz(k, n):
    log_weights = pareto_log_weights(k, n)
    (ours, our_k), (theirs, their_k) = psis(log_weights), arviz_psis(log_weights)
    assert our_k == pytest.approx(float(their_k), abs=1e-6)
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_traced_agrees_with_eager_and_flags_nan():
    rows = np.stack([pareto_log_weights(k, 2000) for k in (0.3, 0.9, 0, np.nan)]).astype(np.float32)
    traced = jax.device_get(jax.jit(jax.vmap(psis))(rows))
    for row, log_weights, k in zip(rows[:3], *traced, strict=False):
        np.testing.assert_allclose(log_weights, psis(row).log_weights, atol=1e-3)
        assert k == pytest.approx(psis(row).pareto_k, abs=1e-3)
    assert np.isnan(traced.pareto_k[3])


def test_traced_float64_keeps_its_precision(x64):
    log_weights = pareto_log_weights(0.6, 2000) - 1e6
    for traced, eager in zip(jax.jit(psis)(log_weights), psis(log_weights), strict=True):
        np.testing.assert_allclose(traced, eager, atol=1e-9)


def test_a_shift_changes_nothing():
    log_weights = pareto_log_weights(0.6, 4000)
    plain, shifted = psis(log_weights), psis(log_weights - 1500)
    np.testing.assert_allclose(shifted.log_weights, plain.log_weights, atol=1e-9)
    assert shifted.pareto_k == pytest.approx(plain.pareto_k)


@pytest.mark.parametrize("counts", [(1000, 0, 0), (500, 500, 0), (9750, 200, 50)])
def test_tied_weights_raise_no_alarm(counts):
    log_weights = np.log(np.repeat([1.0, 1.05, 4.0], counts))
    smoothed = psis(log_weights)
    assert smoothed.pareto_k < 0.5
    np.testing.assert_allclose(np.exp(smoothed.log_weights), np.exp(log_weights) / np.exp(log_weights).sum())


def test_nan_is_reported_and_dropped():
    with pytest.warns(js.SamplingWarning, match="1 of 3"):
        np.testing.assert_allclose(np.exp(psis([0, np.nan, 0]).log_weights), [0.5, 0, 0.5])


@pytest.mark.parametrize("log_weights", [[-np.inf] * 3, [0, np.inf, 0]])
def test_unusable_weights_are_an_error(log_weights):
    with pytest.raises(js.SamplingError, match="inf"):
        psis(log_weights)


def test_a_matrix_is_refused():
    with pytest.raises(ValueError, match="log_weights"):
        psis(np.zeros((4, 100)))


def test_numpy_input_compiles_nothing(caplog):
    with jax.log_compiles():
        smoothed = psis(pareto_log_weights(0.5, 1234))
    assert isinstance(smoothed.log_weights, np.ndarray) and "Compiling" not in caplog.text
