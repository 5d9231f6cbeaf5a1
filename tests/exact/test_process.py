import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsamp as js
from tests.exact.laws import KEY, NORMAL, assert_law


def test_gaps_are_exponential_and_points_follow_the_proposal():
    times, points = js.poisson_process(KEY, NORMAL, 5000)
    gaps = np.diff(times, prepend=0)
    assert_law(gaps, stats.expon.cdf)
    assert_law(points, stats.norm.cdf)
    assert abs(np.corrcoef(gaps, points)[0, 1]) < 0.06


def test_a_ratio_maps_the_times_of_the_same_process():
    times, points = (np.asarray(part)[:50] for part in js.poisson_process(KEY, NORMAL, 5000))
    mapped, same = js.poisson_process(KEY, NORMAL, 50, log_ratio=lambda x: jnp.where(x > 0, x, -jnp.inf))
    np.testing.assert_allclose(same, points, rtol=1e-6)
    np.testing.assert_allclose(mapped, np.where(points > 0, times / np.exp(points), np.inf), rtol=1e-5)
    with pytest.raises(js.SamplingError, match="NaN"):
        js.poisson_process(KEY, NORMAL, 50, log_ratio=jnp.log)
    with pytest.raises(ValueError, match="num_points"):
        js.poisson_process(KEY, NORMAL, 0)
