"""Tuning what the user brings: parametric proposals, flowjax distributions and optax optimisers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import paramax
import pytest
from flowjax import distributions as flowjax
from flowjax.flows import masked_autoregressive_flow
from jax.scipy import stats as densities
from jax.tree_util import Partial
from optax import contrib

import jaxsamp as js
from jaxsamp import proposals as P
from jaxsamp.importance.tuning.smoothness import is_defined_everywhere, is_smooth
from tests.support import KEY, assert_identical, assert_mean

pytestmark = pytest.mark.usefixtures("unoptimized")


def bell(loc, scale, x):
    return densities.norm.logpdf(x, loc, scale).sum()


def normal(params):
    return dist.Normal(params["loc"], jnp.exp(params["log_scale"]))


@pytest.mark.parametrize(("loc", "scale"), [(1e4, 1.0), (1e-5, 1e-6), (-1e7, 1e6)])
def test_a_parametric_proposal_in_any_units(loc, scale):
    start = P.Parametric(normal, {"loc": 0.0, "log_scale": 0.0})
    q = js.tune(KEY, Partial(bell, loc, scale), start, num_draws=256).proposal.distribution
    assert q.loc == pytest.approx(loc, abs=0.02 * scale) and q.scale == pytest.approx(scale, rel=0.02)


def test_parametric_and_flowjax_parts_with_held_parameters_under_jit():
    count = P.Parametric(
        lambda p: P.Categorical(jnp.stack([0, p["odds"] + p["held"]])), {"odds": 0, "held": 1}
    )
    start = P.Joint({"k": count, "x": P.defensive(flowjax.Normal(0.0, 1.0), P.Cauchy(0.0, 1.0), 0.001)})
    target = lambda z: 3.0 * z["k"] + bell(0.0, 2.0, z["x"])
    options = dict(integrand=lambda z: jnp.exp(z["x"]), fixed="held", objective="forward_kl", num_draws=256)
    tuned = jax.jit(lambda q: js.tune(KEY, target, q, **options))(start)
    params, x = tuned.proposal["k"].params, tuned.proposal["x"].proposal.distribution
    assert tuned.converged and params["held"] == 1
    np.testing.assert_allclose([params["odds"], x.loc, x.scale], [2, 4, 2], rtol=0.03)


def test_a_moving_edge_is_not_called_converged():
    start = P.Parametric(lambda p: P.Uniform(0.0, jnp.exp(p)), 0.0)
    with pytest.warns(js.SamplingWarning, match="edge of the proposal's support"):
        js.tune(KEY, lambda x: densities.uniform.logpdf(x, 0, 3), start, num_steps=20, num_draws=64)


def banana(x):
    return bell(0.0, 1.0, x[0]) + bell(x[0] ** 2, 1.0, x[1])


@pytest.fixture(scope="module")
def flows():
    base = paramax.non_trainable(flowjax.Normal(jnp.zeros(2)))
    start = masked_autoregressive_flow(KEY, base_dist=base, flow_layers=2, invert=False)
    return start, js.tune(KEY, banana, start).proposal


@pytest.mark.filterwarnings("ignore:Pareto")  # far out the flow is straight, and k̂ may see that at any ESS
def test_a_flow_fits_a_banana_and_keeps_what_is_frozen(flows):
    start, tuned = flows
    assert_identical(
        eqx.filter(tuned.distribution.base_dist, eqx.is_array), eqx.filter(start.base_dist, eqx.is_array)
    )
    w = js.importance_sample(jax.random.key(1), banana, tuned, 10_000)
    assert w.ess > 7000 and abs(w.log_normalizer.value) < 4.5 * w.log_normalizer.std_error
    x = w.position[:5]
    np.testing.assert_allclose(
        w.log_weights[:5], jax.vmap(banana)(x) - eqx.filter_jit(tuned.distribution.log_prob)(x), atol=1e-4
    )


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_wrapped_flowjax_distribution_draws_as_it_does_itself(shape):
    distribution = flowjax.LogNormal(np.ones(2, np.float32), 0.5)
    expected = eqx.filter_jit(distribution.sample)(KEY, shape)
    np.testing.assert_allclose(P.wrap(distribution).sample(KEY, shape), expected, rtol=1e-5)


def test_a_tuned_flow_drives_a_chain(flows):
    trace = js.sample(KEY, js.iterated_sir(banana, flows[1], 2), jnp.zeros(2), num_chains=16, num_draws=300)
    assert_mean(trace.position, [0, 1])


def test_a_jump_in_the_target_is_not_missed():
    """The pathwise gradient would see a standard normal."""
    target = lambda x: bell(0.0, 1.0, x) + 1.0 * (x[0] > 0)
    start = P.Normal(np.zeros(2), 1.0)
    loc = js.tune(KEY, target, start, objective="reverse_kl", fixed="scale", num_draws=512).proposal.loc
    np.testing.assert_allclose(loc, [0.372, 0], atol=0.02)  # m = φ(m)


@pytest.mark.parametrize(
    ("function", "smooth", "total"),
    [
        (lambda x: jax.nn.softplus(x).sum() + jnp.logaddexp(x[0], x[1]) + bell(0.0, 2.0, x), True, True),
        (lambda x: jax.lax.scan(lambda c, y: (c * y, c), 1.0, x)[0], True, True),
        (lambda x: jnp.log(x).sum(), True, False),
        (lambda x: jnp.floor(x).sum(), False, False),
        (lambda x: jax.lax.scan(lambda c, y: (y + (c > 0), c), 1.0, x)[0], False, False),
        (lambda x: jax.lax.stop_gradient(x).sum(), False, False),
        (
            lambda x: jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] ** 2), (0, x[0]))[1],
            False,
            True,
        ),
    ],
)
def test_what_allows_a_pathwise_gradient(function, smooth, total):
    like = jax.ShapeDtypeStruct((2,), np.float32)
    assert (is_smooth(function, like), is_defined_everywhere(function, like)) == (smooth, total)


OPTIMIZERS = {
    "lbfgs": optax.lbfgs(),
    "plateau": optax.chain(optax.adam(0.1), contrib.reduce_on_plateau()),
    "lookahead": optax.lookahead(optax.adam(0.1), 5, 0.5),
    "sam": contrib.sam(optax.adam(0.1), optax.sgd(0.01), opaque_mode=True),
    "sophia": contrib.sophia(optax.cosine_decay_schedule(0.1, 600)),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimisers_that_need_more_than_the_gradient(name):
    options = dict(optimizer=OPTIMIZERS[name], num_steps=60 if name == "lbfgs" else 600, num_draws=256)
    q = js.tune(KEY, Partial(bell, 5.0, 2.0), P.Normal(0.0, 1.0), **options).proposal
    np.testing.assert_allclose([q.loc, q.scale], [5, 2], rtol=0.02)


def test_what_cannot_work_is_refused_by_name():
    optimizer = optax.chain(optax.clip(1), OPTIMIZERS["lookahead"])
    with pytest.raises(TypeError, match=r"optimizer \(.*lookahead"):
        js.tune(KEY, densities.norm.logpdf, P.Normal(0.0, 1.0), optimizer=optimizer)
    for build, params, name in [
        (1.0, 0.0, "build"),
        (jnp.exp, 0.0, "build"),
        (normal, {}, "params"),
        (normal, "a", "params"),
    ]:
        with pytest.raises((TypeError, ValueError), match=name):
            P.Parametric(build, params)


def test_heavy_weights_of_an_aimed_proposal_are_no_fault_of_integrate():
    target, event = Partial(bell, 0.0, 1.0), lambda x: x.sum() > 40
    start = P.Normal(np.zeros(100), 1.0)
    q = js.tune(KEY, target, start, integrand=event, fixed="scale", num_steps=200, num_draws=512).proposal
    w = js.importance_sample(KEY, target, q, 20_000)
    value, error = w.integrate(event)
    assert abs(value - 3.167e-5) < 4.5 * error < 0.2 * value
    for use in (lambda: w.log_normalizer, lambda: w.expect(jnp.sum)):
        with pytest.warns(js.SamplingWarning, match="tuned for an integrand"):
            use()


def test_an_edited_model_is_seen_also_under_the_debugging_flags():
    centre, shift = np.zeros(1), np.zeros(1)
    target, f = lambda x: -((x - centre[0:1].sum()) ** 2) / 2, lambda x: jnp.sum(x + shift)
    q = P.Parametric(lambda p: P.Normal(jnp.sum(p + shift), 1.0), 0.0)
    custom = P.Custom(
        lambda key: jnp.sum(shift + jax.random.normal(key, (1,))), lambda x: bell(shift, 1.0, x[None])
    )
    w = js.importance_sample(KEY, target, P.Normal(0.0, 1.0), 1000)

    def results():
        tuned = js.tune(KEY, target, q, num_steps=100, num_draws=64).proposal
        return tuned.params, w.integrate(f).value, custom.sample(KEY), custom.log_prob(0.0)

    before = np.array(results())
    centre[:], shift[:] = 5, 2
    with (
        jax.debug_nans(True),
        jax.disable_jit(),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        after = results()
    np.testing.assert_allclose(np.array(after) - before, [3, 2 * np.sqrt(2 * np.pi), 2, -2], atol=0.02)
