import numpy as np
import pytest
from scipy import stats

import jaxsamp as js
from jaxsamp.exact.astar import AStar
from tests.exact.laws import KEY, assert_law, assert_normalizer


@pytest.fixture
def check_exact(monkeypatch):
    """Draw, and test the law of the draws, Zτ ~ Exp(1), their independence, and the log normaliser."""
    batches, original = [], AStar.log_normalizer
    spy = lambda self, batch, cost: batches.append(batch) or original(self, batch, cost)
    monkeypatch.setattr(AStar, "log_normalizer", spy)

    def check(kernel, cdf, log_z, count=100_000):
        draws = js.draw(KEY, kernel, count)
        columns = np.asarray(draws.position, float).reshape(count, -1).T
        times = np.exp(batches[-1].evidence.astype(float) + log_z)
        for column in columns:
            assert_law(column, cdf)
        assert_law(times, stats.expon.cdf)
        assert abs(stats.spearmanr(columns[0], times).statistic) < 4.5 / np.sqrt(count)
        assert_normalizer(draws, log_z)
        return draws

    return check
