import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxsamp as js
from jaxsamp import jumps
from tests.support import KEY, assert_mean, assert_moments

pytestmark = pytest.mark.usefixtures("unoptimized")


def two_modes(x):
    return jnp.logaddexp(jnp.log(0.2) + norm.logpdf(x, -10), jnp.log(0.8) + norm.logpdf(x, 10))


FAR = js.metropolis_hastings(two_modes, jumps.Independent(js.proposals.Normal(0.0, 12.0)))
NEAR = js.metropolis_hastings(two_modes, jumps.Langevin(1e-4))


@pytest.mark.parametrize("kernel", [js.cycle(FAR, NEAR), js.mix([FAR, NEAR], [2, 1])], ids=["cycle", "mix"])
def test_members_adapt_and_cross_between_modes(kernel):
    trace = js.sample(KEY, kernel, -10.0, num_chains=128)
    assert_mean(trace.position > 0, 0.8)
    assert_moments(np.abs(trace.position), 10, 1)
    assert "kernel 1 0.5" in str(trace.summary()) or "kernel 1 0.6" in str(trace.summary())
    assert trace.kernel.kernels[1].jump.step_size > 1e-3


def test_a_foreign_member_whose_density_differs_by_a_constant():
    target = lambda x: 2 * x - jnp.exp(x)
    kernel = js.cycle(js.metropolis_hastings(target), blackjax.mala(lambda x: target(x) + 100, 0.3))
    assert_moments(np.exp(js.sample(KEY, kernel, 0.0, num_chains=128).position), 2, 2)


def test_members_with_different_targets_are_reported():
    centred = js.metropolis_hastings(lambda x: -(x**2) / 2)
    shifted = js.metropolis_hastings(lambda x: -((x - 1) ** 2) / 2)
    with pytest.warns(js.SamplingWarning, match="Kernels 0 and 1 have different targets"):
        trace = js.sample(KEY, js.cycle(centred, shifted), 0.0, num_warmup=200, num_draws=2000)
    assert "different targets" in str(trace.summary()) and not trace.summary().converged


def test_an_exact_member_counts_only_when_it_runs():
    exact = js.rejection(two_modes, js.proposals.Normal(0.0, 12.0), log_bound=4.0)
    kernel = js.mix([exact, FAR], [0, 1])
    _, info = jax.jit(kernel.step)(KEY, kernel.init(10.0))
    assert info.acceptance_rate == info.blocks[1].acceptance_rate < 1


def test_mix_follows_its_weights():
    kernel = js.mix([FAR, NEAR, FAR], [1, 3, 0])
    _, info = jax.jit(jax.vmap(kernel.step, (0, None)))(jax.random.split(KEY, 10_000), kernel.init(10.0))
    assert_mean(info.is_active[1][:, None], 0.75)
    assert not info.is_active[2].any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (js.cycle, "at least one"),
        (lambda: js.cycle([FAR, NEAR]), r"cycle\(\*kernels\)"),
        (lambda: js.cycle(FAR, two_modes), r"kernels\[1\]"),
        (lambda: js.mix(FAR, NEAR), "must be a list"),
        (lambda: js.mix([FAR, NEAR], [1]), "one number per kernel"),
        (lambda: js.mix([FAR, NEAR], [1, -1]), "not negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
