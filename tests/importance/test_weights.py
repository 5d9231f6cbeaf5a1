import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxsamp as js
from jaxsamp import proposals as P
from jaxsamp.importance.batches import map_batches

KEY = jax.random.key(0)
N = 100_000


def gamma(shift, x):
    """Gamma(3, 1), times 2 exp(shift)."""
    return jnp.where(x > 0, 2 * jnp.log(x) - x + shift, -jnp.inf)


def identity(x):
    return x


def weigh(shift=0.0, rate=0.3):
    return js.importance_sample(KEY, Partial(gamma, shift), P.Exponential(rate), N)


def assert_near(estimate, truth):
    assert np.all(np.abs(estimate.value - truth) < 4.5 * estimate.std_error)


def test_estimates_match_the_closed_forms():
    w = weigh()
    x, log_weights = np.asarray(w.position, float), np.asarray(w.log_weights, float)
    np.testing.assert_allclose(log_weights, 2 * np.log(x) - 0.7 * x - np.log(0.3), atol=1e-5)
    assert w.ess == pytest.approx(np.exp(log_weights).sum() ** 2 / np.exp(2 * log_weights).sum(), rel=1e-4)
    assert w.pareto_k == pytest.approx(js.diagnostics.psis(w.log_weights).pareto_k, abs=1e-4)
    assert_near(w.log_normalizer, np.log(2))
    assert_near(w.expect(identity), 3)
    assert_near(w.expect(identity, smooth=True), 3)
    assert_near(w.integrate(identity), 6)
    assert w.status == js.Status.OK and "100000 draws" in repr(w)


def test_intervals_cover_the_truth_95_times_in_100():
    def hits(key):
        w = js.importance_sample(key, Partial(gamma, 0.0), P.Exponential(0.3), 1000)
        estimates = [w.log_normalizer, w.integrate(identity), w.expect(identity)]
        estimates += [w.expect(identity, smooth=True), w.expect(lambda x: x > 4)]
        truths = np.log(2), 6, 3, 3, stats.gamma(3).sf(4)
        return [abs(e.value - truth) < 1.96 * e.std_error for e, truth in zip(estimates, truths, strict=True)]

    # 3,000 repeats make the limits five standard errors wide.
    coverage = np.mean(jax.jit(jax.vmap(hits))(jax.random.split(KEY, 3000)), axis=1)
    assert np.all((coverage > 0.93) & (coverage < 0.97)), coverage


def test_a_shift_of_the_log_density_changes_only_the_normaliser():
    plain, shifted = weigh(), weigh(-1500.0)
    assert abs(float(plain.log_normalizer.value) - float(shifted.log_normalizer.value) - 1500) < 1e-3
    np.testing.assert_allclose(shifted.ess, plain.ess, rtol=1e-4)
    np.testing.assert_allclose(shifted.expect(identity), plain.expect(identity), rtol=1e-4)
    with pytest.warns(js.SamplingWarning, match="underflows"):
        shifted.integrate(identity)


def test_pytrees_go_in_and_out():
    q = P.Joint({"x": P.Normal(np.zeros(2), 2.0), "k": P.Categorical(np.zeros(2))})
    w = js.importance_sample(KEY, lambda p: p["k"] * np.log(3) - jnp.sum((p["x"] - p["k"]) ** 2) / 2, q, N)
    mean, error = jax.device_get(w.expect(identity))
    assert mean["x"].shape == (2,)
    assert all(np.all(abs(mean[name] - 0.75) < 4.5 * error[name]) for name in mean)


def test_heavy_tailed_weights_warn():
    with pytest.warns(js.SamplingWarning, match="Pareto"):
        w = js.importance_sample(KEY, lambda x: -jnp.log1p(x**2), P.Normal(0.0, 1.0), N)
    assert 0.65 < w.pareto_k < 0.95


def test_equal_weights_raise_no_alarm():
    w = js.importance_sample(KEY, lambda x: -x, P.Exponential(1.0), 1000)
    assert w.ess == pytest.approx(1000) and w.pareto_k < 0.5


def test_an_event_that_no_draw_reached_warns():
    w, event = weigh(), lambda x: x > 1e3
    for estimate in (w.expect, w.integrate):
        with pytest.warns(js.SamplingWarning, match="0 ± 0"):
            estimate(event)


def test_an_integrand_that_is_heavy_tailed_or_nan_is_reported():
    def growing(rate, x):
        return jnp.exp(rate * x)

    with pytest.warns(js.SamplingWarning, match="few draws dominate"):
        weigh().expect(Partial(growing, 0.99))
    with pytest.raises(js.SamplingError, match="not finite"):
        weigh().expect(Partial(growing, np.nan))


def test_a_rare_event_is_judged_by_its_products_and_by_what_float32_can_hold():
    def beyond(edge, x):
        return x > edge

    with pytest.warns(js.SamplingWarning, match="integrate"):
        w = js.importance_sample(KEY, jax.scipy.stats.norm.logpdf, P.Normal(12.0, 1.0), 10_000)
    assert_near(w.integrate(Partial(beyond, 12.0)), stats.norm.sf(12))
    with pytest.warns(js.SamplingWarning, match="few draws dominate"):
        w.integrate(Partial(beyond, 5.0))
    with pytest.warns(js.SamplingWarning, match="as far as float32"):
        w.integrate(Partial(beyond, 12.8))


def test_an_integral_has_a_gradient_where_the_integrand_is_zero():
    w = weigh()
    slope = jax.jit(jax.grad(lambda strike: w.integrate(lambda x: jnp.maximum(x - strike, 0)).value))(4.0)
    assert slope == pytest.approx(-2 * stats.gamma(3).sf(4), rel=0.03)


def patched(value, edge, x):
    return jnp.where(x > edge, value, -x)


def test_nan_densities_are_reported_and_dropped():
    with pytest.warns(js.SamplingWarning, match="NaN at"):
        w = js.importance_sample(KEY, Partial(patched, np.nan, 1.0), P.Exponential(1.0), 1000)
    assert w.status == js.Status.NAN_PROPOSAL
    assert_near(w.log_normalizer, np.log(1 - np.exp(-1)))


@pytest.mark.parametrize(
    ("value", "edge", "message"), [(-np.inf, 0.0, "Widen"), (np.nan, 0.0, "NaN"), (np.inf, 1.0, r"\+inf")]
)
def test_unusable_weights_are_an_error(value, edge, message):
    with pytest.raises(js.SamplingError, match=message):
        js.importance_sample(KEY, Partial(patched, value, edge), P.Exponential(1.0), 1000)


def test_ten_million_draws_on_a_thousand_points_fit_in_memory():
    def run(data):
        likelihood = lambda mu: jnp.sum(jax.nn.log_sigmoid(jnp.sort(data * mu)))
        return js.importance_sample(KEY, likelihood, P.Normal(0.0, 1.0), 10_000_000)

    memory = jax.jit(run).lower(np.ones(1000, np.float32)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 1e9


def test_batches_give_what_one_vmap_would():
    draws, data = np.arange(10_007, dtype=np.float32), np.arange(1000, dtype=np.float32)
    found = jax.jit(lambda draws: map_batches(lambda x: jnp.max(x + data), draws))(draws)
    np.testing.assert_array_equal(found, draws + 999)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0, identity, P.Normal(0, 1), 10), "key"),
        ((KEY, 1.0, P.Normal(0, 1), 10), "logdensity"),
        ((KEY, identity, P.Normal(np.zeros(2), 1), 10), "logdensity"),
        ((KEY, identity, identity, 10), "proposal"),
        ((KEY, identity, {"x": P.Normal(0, 1)}, 10), "Joint"),
        (
            (KEY, lambda p: p["x"], P.Normal(0, 1), 10),
            r"one draw of the proposal at a time, here float32\[\]",
        ),
        ((KEY, identity, P.Normal(0, 1), 1e4), "num_draws"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, name):
    with pytest.raises((ValueError, TypeError), match=name):
        js.importance_sample(*arguments)


def test_a_target_narrower_than_the_floats_is_named():
    q = js.proposals.Normal(59000.37, 0.001)
    with pytest.warns(js.SamplingWarning, match="narrower than float32"):
        js.importance_sample(jax.random.key(0), q.log_prob, q, 1000)
