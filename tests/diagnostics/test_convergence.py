import arviz
import jax
import numpy as np
import pytest
from scipy import signal

from jaxsamp import diagnostics

NAMES = ["rhat", "ess_bulk", "ess_tail", "mcse"]


def series(coefficient, chains=4, draws=1001):
    return signal.lfilter([1], [1, -coefficient], np.random.default_rng(0).normal(size=(chains, draws)))


CASES = {
    "independent": series(0),
    "slow": series(0.97),
    "antithetic": series(-0.8),
    "short": series(0.5, 64, 10),
    "many ties": np.round(series(0.8) / 2),
    "repeats": np.repeat(series(0.3, 4, 100), 7, axis=1),
    "heavy tails": series(0.5) ** 5,
    "apart": series(0.5) + np.arange(4)[:, None],
    "unequal spread": series(0.5) * np.arange(1, 5)[:, None],
    "far from zero": (1e4 + series(0.5)).astype(np.float32),
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_arviz(case):
    groups = {"posterior": {"x": CASES[case].astype(float)}}
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    theirs = [
        arviz.rhat(data),
        arviz.ess(data),
        arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        arviz.mcse(data),
    ]
    ours = [getattr(diagnostics, name)(CASES[case]) for name in NAMES]
    np.testing.assert_allclose(ours, [float(result["x"]) for result in theirs], rtol=0.01)


def test_autocorrelation():
    x = series(0.8, 2, 300)
    centred = x[1] - x[1].mean()
    direct = np.correlate(centred, centred, "full")[299:]
    np.testing.assert_allclose(diagnostics.autocorrelation(x)[1], direct / direct[0], atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_pytrees_coordinates_and_jit(name):
    function, parts = getattr(diagnostics, name), [CASES["independent"], CASES["slow"]]
    result = jax.jit(function)({"v": np.stack(parts, -1)})
    np.testing.assert_allclose(result["v"], [function(part) for part in parts], rtol=1e-3)


@pytest.mark.parametrize(
    "draws", [np.ones((4, 100)), np.arange(4.0)[:, None] * np.ones(100), np.full((4, 9), np.nan)]
)
def test_draws_that_never_move_have_no_effective_size(draws):
    assert not diagnostics.ess_bulk(draws) > 0 and not diagnostics.ess_tail(draws) > 0
    assert not diagnostics.rhat(draws) < 1.1


def test_nested_rhat():
    x = np.random.default_rng(0).normal(size=(512 * 128, 1))
    assert diagnostics.nested_rhat(x, 512) == pytest.approx(1.0039, abs=0.001)
    assert diagnostics.nested_rhat(x + np.repeat(np.arange(512) % 2, 128)[:, None], 512) > 1.1
    with pytest.raises(ValueError, match="does not divide"):
        diagnostics.nested_rhat(x, 3)


def test_a_vector_is_not_taken_for_chains():
    with pytest.raises(ValueError, match=r"x\[None\]"):
        diagnostics.rhat(np.zeros(100))
