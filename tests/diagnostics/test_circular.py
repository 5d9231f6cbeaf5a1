import numpy as np
import pytest

from jaxsamp.diagnostics import circular
from jaxsamp.run.verdict import tabulate

PERIODS = (("hour", (0.0, 0.0), (24.0, 24.0)),)


def columns(hours):
    draws = {"a": hours[..., 0], "hour": hours % 24}
    return circular.with_columns(tabulate(circular.unwrapped(draws, PERIODS)), draws, PERIODS)


def test_the_table_does_not_depend_on_the_cut():
    noise = np.random.default_rng(0).normal(size=(8, 500, 1))
    table = columns(noise + [23.5, 11.5])
    for key in ("mean", "q5", "q50", "q95"):
        line, at_cut, opposite = table[key]
        assert (at_cut - opposite) % 24 == pytest.approx(12) and at_cut == pytest.approx(line % 24, abs=0.002)
    for key in ("sd", "mcse", "ess_bulk", "ess_tail", "rhat"):
        line, at_cut, opposite = table[key]
        assert at_cut == pytest.approx(opposite, rel=1e-3) and at_cut == pytest.approx(line, rel=0.02)
    assert table["q5"][1] > table["q95"][1]


def test_chains_on_opposite_sides_disagree():
    hours = np.random.default_rng(0).normal(size=(8, 500, 2)) + 12 * (np.arange(8) > 5)[:, None, None]
    assert np.all(columns(hours)["rhat"] > 1.2)


def test_a_uniform_angle_converges_and_has_no_direction():
    table = columns(np.random.default_rng(0).uniform(0, 24, (8, 2000, 2)))
    assert np.all(table["rhat"] < 1.01) and np.all(table["mcse"][1:] > 1)
    np.testing.assert_allclose(table["sd"], 24 / 12**0.5, rtol=0.02)
