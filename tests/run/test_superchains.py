import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsamp as js
from jaxsamp.core.tree import coordinate_names
from jaxsamp.run import verdict
from tests.support import KEY

pytestmark = pytest.mark.usefixtures("unoptimized")

STARTS = 3 * np.random.default_rng(0).normal(size=(16, 2))


def run(gap=0.0, starts=STARTS, **options):
    """An equal mixture of unit normals at ±gap."""
    modes = np.array([-gap, gap])
    target = lambda x: jax.nn.logsumexp(-((x[0] - modes) ** 2) / 2) - x[1] ** 2 / 2
    kernel = js.metropolis_hastings(target, js.jumps.RandomWalk(1.0, adapt=False))
    options = dict(positions=starts, num_chains=2048, num_warmup=200, num_draws=20) | options
    return js.sample(KEY, kernel, **options)


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("num_draws", [1, 20])
def test_short_chains_get_a_verdict(store, num_draws):
    options = dict(store=store, num_draws=num_draws)
    trace = run(**options)
    for summary in (trace.summary(), js.resume(trace, num_draws).summary()):
        assert summary.converged and "16 superchains of 128" in repr(summary)
        assert np.all(np.abs(summary["mean"]) < 4 * summary["mcse"]) and np.all(summary["mcse"] < 0.04)
    for wrong in (run(gap=8.0, **options), run(num_warmup=5, **options)):
        assert not wrong.summary().converged and "superchains disagree on x[0]" in repr(wrong.summary())


def test_each_start_begins_consecutive_chains_and_the_column_is_nested_rhat(tmp_path):
    trace = run(num_warmup=0, num_draws=2, checkpoint=tmp_path)
    np.testing.assert_allclose(trace.position[:, 0].reshape(16, -1, 2).mean(1), STARTS, atol=0.7)
    expected = js.diagnostics.nested_rhat(trace.position, 16)
    np.testing.assert_allclose(js.load(tmp_path).summary()["rhat"], expected)
    np.testing.assert_allclose(run(num_warmup=0, num_draws=2, store=False).summary()["rhat"], expected, 1e-4)
    with pytest.raises(ValueError, match="multiple"):
        run(num_chains=40)


@pytest.mark.parametrize("store", [True, False])
def test_a_drift_that_all_starts_share_is_caught(store):
    starts = STARTS * [0, 1] + [60, 0]
    assert "still drifting in x[0]" in repr(run(starts=starts, num_warmup=100, store=store).summary())


@pytest.mark.parametrize("starts", [STARTS[:1], jnp.zeros((16, 2)), STARTS / 1e4])
def test_one_start_is_told_how_to_get_a_verdict(starts):
    summary = run(starts=starts).summary()
    advice = " ".join(summary.advice)
    assert not summary.converged and "superchain" in advice and "disagree" not in advice


@pytest.mark.parametrize("count, size", [(4, 256), (64, 16), (512, 2)])
@pytest.mark.parametrize("law", ["normal", "standard_cauchy", "poisson"])
def test_converged_superchains_of_any_shape_and_law_pass(count, size, law):
    draws = getattr(np.random.default_rng(0), law)(size=(count * size, 2, 200))
    columns, design = verdict.tabulate(draws, count), verdict.Design(count * size, count)
    assert 0.02 < np.mean(columns["memory"] < 0.05) < 0.2  # It is the lesser of two p-values.
    assert not verdict._of_superchains(coordinate_names(draws, 2), columns), design
