"""Tuning against known optima. Numbers enter through `Partial`, so that cases of one kind compile once."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import stats as densities
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxsamp as js
from jaxsamp import proposals as P

KEY = jax.random.key(0)


def exponential(unit, x):
    return jnp.where(x > 0, -x / unit, -jnp.inf)


def shaped(power, edge, decay, floor, x):
    return x**power * (x > edge) * (jnp.exp(-decay * x) + floor)


def integrand(power=0.0, edge=0.0, decay=0.0, floor=0.0):
    return Partial(shaped, float(power), float(edge), float(decay), float(floor))


def tune_rate(start, unit=1.0, **form):
    target, q = Partial(exponential, unit), P.Exponential(start)
    return js.tune(KEY, target, q, integrand=integrand(**form))


@pytest.mark.parametrize(("power", "unit"), [(1, 1.0), (0.5, 1.0), (6, 1.0), (1, 1e-6), (2, 1e6)])
def test_the_best_rate_for_a_power(power, unit):
    tuned = tune_rate(1.0, unit, power=power)
    assert tuned.proposal.rate * unit == pytest.approx(1 / (power + 1), rel=0.02)
    assert tuned.converged and tuned.num_skipped == 0 and tuned.history.shape == (600,)


@pytest.mark.parametrize("start", [0.2, 5.0, 1e4])
def test_a_rare_event_is_found_from_any_start(start):
    tuned = tune_rate(start, edge=20)
    assert tuned.proposal.rate == pytest.approx(0.04875, rel=0.02)
    w = js.importance_sample(KEY, Partial(exponential, 1.0), tuned.proposal, 100_000)
    value, error = jax.device_get(w.integrate(integrand(edge=20)))
    assert abs(value - np.exp(-20)) < 4.5 * error < 0.1 * value


def test_an_integrand_that_underflows_at_every_first_draw():
    assert tune_rate(1.0, 1e-9, decay=1e9).proposal.rate == pytest.approx(2e9, rel=0.02)


def test_an_event_that_is_never_found_is_an_error():
    with pytest.raises(js.SamplingError, match="wider"):
        tune_rate(1.0, edge=np.inf)


def test_the_rate_stays_where_the_variance_is_finite():
    # Samples suggest a rate near 6, but the faint floor makes the variance infinite from 2 on.
    assert 1.7 < tune_rate(1.0, decay=5, floor=1e-6).proposal.rate < 2


def bell(tilt, loc, scale, is_cauchy, x):
    normal, cauchy = densities.norm.logpdf(x, loc, scale), densities.cauchy.logpdf(x, loc, scale)
    return tilt * x + jnp.where(is_cauchy, cauchy, normal)


def test_a_start_where_one_draw_has_all_the_weight():
    target = Partial(bell, 1.0, 0.0, 10.0, False)
    q = js.tune(KEY, target, P.Normal(0.0, 10.0)).proposal
    assert q.loc == pytest.approx(100, abs=0.5) and q.scale == pytest.approx(10, rel=0.02)
    value, error = js.importance_sample(KEY, target, q, 10_000).log_normalizer
    assert value.dtype == np.float32 and value == pytest.approx(50, abs=1e-3) and error < 1e-3


@pytest.mark.parametrize(("loc", "scale"), [(1e-5, 1e-6), (-1e7, 1e6), (1e4, 1.0)])
def test_any_units(loc, scale):
    q = js.tune(KEY, Partial(bell, 0.0, loc, scale, False), P.Normal(0.0, 1.0)).proposal
    assert q.loc == pytest.approx(loc, abs=0.02 * scale) and q.scale == pytest.approx(scale, rel=0.02)


def test_an_infinite_variance_is_not_called_converged():
    with pytest.warns(js.SamplingWarning, match="variance is infinite"):
        assert not js.tune(KEY, Partial(bell, 0.0, 0.0, 1.0, True), P.Normal(0.0, 1.0)).converged


def test_an_infinite_forward_kl_is_not_called_converged(unoptimized):
    run = lambda df: js.tune(KEY, Partial(student, df), P.Normal(0.0, 1.0), objective="forward_kl")
    assert run(3.0).proposal.scale == pytest.approx(3**0.5, rel=0.02)
    with pytest.warns(js.SamplingWarning, match="no minimum"):
        assert not run(1.0).converged


def student(df, x):
    return densities.t.logpdf(x, df)


def laplace(loc, x):
    return -jnp.abs(x - loc)


def test_reverse_kl_has_its_own_optimum(x64):
    q = js.tune(KEY, Partial(laplace, 300.0), P.Normal(0.0, 1.0), objective="reverse_kl").proposal
    assert q.loc.dtype == np.float64
    assert q.loc == pytest.approx(300, abs=0.02) and q.scale == pytest.approx((np.pi / 2) ** 0.5, rel=0.02)


def test_forward_kl_with_an_optimiser_that_meets_a_nan():
    spoil = optax.scale_by_schedule(lambda step: jnp.where(step == 3, jnp.nan, 1.0))
    options = dict(objective="forward_kl", optimizer=optax.chain(spoil, optax.adam(0.03)))
    run = lambda loc: js.tune(KEY, Partial(laplace, loc), P.Normal(0.0, 1.0), **options)
    with pytest.warns(js.SamplingWarning, match="1 of 600 steps were skipped"):
        tuned = run(3.0)
    assert tuned.num_skipped == 1 and tuned.converged
    np.testing.assert_allclose([tuned.proposal.loc, tuned.proposal.scale], [3, 2**0.5], rtol=0.02)

    with pytest.warns(js.SamplingWarning, match="skipped"), pytest.warns(match="not converged"):
        assert not run(1e12).converged  # too far for this learning rate


def test_a_uniform_covers_the_target_or_says_that_it_does_not():
    def target(is_bounded, x):
        return jnp.where(is_bounded, densities.beta.logpdf(x, 2, 2, 100, 3), densities.cauchy.logpdf(x))

    q = js.tune(KEY, Partial(target, True), P.Uniform(0.0, 1.0)).proposal
    assert 99.8 < q.low <= 100 and 103 <= q.high < 103.2
    with pytest.warns(js.SamplingWarning, match="not converged"):
        js.tune(KEY, Partial(target, False), P.Uniform(0.0, 1.0))


def test_a_held_scale_under_vmap():
    def shift(edge):
        q = P.Normal(0.0, 1.0)
        return js.tune(KEY, densities.norm.logpdf, q, integrand=lambda x: x > edge, fixed="scale")

    edges = np.array([2.0, 8.0, 1e9], np.float32)
    tuned = jax.device_get(jax.jit(jax.vmap(shift))(edges))
    best = [optimize.fmin(lambda m, a=a: m**2 + stats.norm.logsf(a + m), a, disp=False)[0] for a in edges[:2]]
    np.testing.assert_allclose(tuned.proposal.loc[:2], best, rtol=0.02)
    assert (tuned.proposal.scale == 1).all()
    assert tuned.status.tolist() == [js.Status.OK, js.Status.OK, js.Status.NO_WEIGHT]


def test_the_parts_of_a_joint_proposal():
    exact = {
        "gamma": P.Gamma(7.0, 1e3),
        "lognormal": P.LogNormal(5.0, 0.3),
        "k": P.Categorical(np.log([0.7, 0.25, 0.05])),
    }
    start = P.Joint({"gamma": P.Gamma(1, 1), "lognormal": P.LogNormal(0, 1), "k": P.Categorical(np.zeros(3))})
    q = jax.device_get(js.tune(KEY, P.Joint(exact).log_prob, start).proposal)
    for name in ("gamma", "lognormal"):
        np.testing.assert_allclose(jax.tree.leaves(q[name]), jax.tree.leaves(exact[name]), rtol=0.02)
    np.testing.assert_allclose(
        q["k"].logits - q["k"].logits[0], np.log([1, 0.25 / 0.7, 0.05 / 0.7]), atol=0.02
    )


def test_a_multivariate_proposal_in_mixed_units():
    scales = np.array([1e-3, 1, 1e3])
    covariance = np.array([[1, 0.9, -0.3], [0.9, 1, 0], [-0.3, 0, 1]]) * np.outer(scales, scales)
    target = P.MultivariateStudentT(6.0, 5 * scales, covariance)
    q = jax.device_get(
        js.tune(KEY, target.log_prob, P.MultivariateStudentT(3, np.zeros(3), np.eye(3))).proposal
    )
    np.testing.assert_allclose(np.r_[q.df, q.loc / scales], [6, 5, 5, 5], rtol=0.02)
    np.testing.assert_allclose((q.covariance - covariance) / np.outer(scales, scales), 0, atol=0.02)


def test_a_rare_event_in_two_dimensions_gets_a_finite_variance():
    start = P.MultivariateNormal(np.zeros(2), np.eye(2))
    q = js.tune(KEY, start.log_prob, start, integrand=lambda x: x.sum() > 12).proposal
    np.testing.assert_allclose(q.loc, 6.04, rtol=0.02)
    across, along = np.linalg.eigvalsh(q.covariance)
    assert 0.5 < across < 0.6 and along == pytest.approx(1, rel=0.04)


def two_modes(share, shift, unit, x):
    return P.Mixture([P.Normal(-3.0, 1.0), P.Normal(4.0, 0.5)], [share, 1 - share]).log_prob(x / unit - shift)


def test_a_component_on_a_small_mode_is_kept():
    start = P.defensive(P.Mixture([P.Normal(-3.0, 1.0), P.Normal(4.0, 1.0)], [1, 1]), P.Cauchy(1e6, 1.0))
    q = js.tune(KEY, Partial(two_modes, 0.01, 0.0, 1.0), start).proposal.proposal
    np.testing.assert_allclose([q.weights[0], q.components[0].loc], [0.01, -3], rtol=0.02)


@pytest.mark.parametrize(("shift", "unit"), [(0.0, 1.0), (100.0, 1.0), (0.0, 1e-6), (0.0, 1e6)])
def test_a_mixture_inside_a_defensive_one(shift, unit):
    wide = P.Cauchy(0.0, 1e3 * unit)
    start = P.defensive(P.Mixture([P.Normal(0.0, 1.0)] * 2, [1, 1]), wide, 0.125)
    q = jax.device_get(js.tune(KEY, Partial(two_modes, 0.3, shift, unit), start).proposal)
    pairs = zip(q.proposal.components, q.proposal.weights, strict=True)
    found = sorted((part.loc / unit - shift, part.scale / unit, weight) for part, weight in pairs)
    np.testing.assert_allclose(found, [(-3, 1, 0.3), (4, 0.5, 0.7)], rtol=0.02)
    assert (q.weight, q.wide.loc, q.wide.scale) == (0.125, 0, np.float32(wide.scale))


def test_lowers_for_accelerators_at_full_precision():
    parts = [P.MultivariateNormal(np.zeros(3), np.eye(3)), P.MultivariateStudentT(4, np.ones(3), np.eye(3))]
    target = lambda x: -jnp.sum(x**2)

    def run(key, start):
        tuned = js.tune(key, target, start)
        return tuned, js.sir(key, target, tuned.proposal, 10, pool_size=1000)

    exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(KEY, P.Mixture(parts, [1, 1]))
    module = exported.mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert "callback" not in module
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"objective": "kl"}, "objective"),
        ({"optimizer": optax.adam}, "optimizer"),
        ({"num_steps": 0}, "num_steps"),
        ({"num_draws": 2}, "num_draws"),
        ({"fixed": "sigma"}, "sigma"),
        ({"fixed": ["loc", "scale"]}, "nothing to tune"),
        ({"integrand": 1.0}, "integrand"),
        ({"proposal": P.Custom(jax.random.normal, densities.norm.logpdf)}, "no parameters"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, name):
    with pytest.raises((ValueError, TypeError), match=name):
        js.tune(KEY, densities.norm.logpdf, **{"proposal": P.Normal(0.0, 1.0)} | options)
