import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm, poisson

import jaxsamp as js
from benchmarks.multimodal import CASES
from jaxsamp import jumps, proposals
from jaxsamp.tempering import population
from jaxsamp.tempering.annealing import anneal_quietly
from tests.support import KEY, assert_identical, assert_mean, compilations

pytestmark = pytest.mark.filterwarnings("error::jaxsamp.SamplingWarning")

WIDE, UNIT = proposals.Normal(0.0, 5.0), proposals.Uniform(0.0, 1.0)


def two_modes(x):
    """Normalised, with 0.8 of its mass above 0."""
    return jnp.logaddexp(np.log(0.2) + norm.logpdf(x, -3.0, 0.05), np.log(0.8) + norm.logpdf(x, 3.0, 0.2))


def walk(logdensity):
    return js.metropolis_hastings(logdensity, jumps.RandomWalk())


def assert_log_z(result, truth, largest_error=0.1):
    value, error = result.log_normalizer
    assert np.all(np.abs(value - truth) < 4 * error) and np.all(error <= largest_error), (value, error, truth)


@pytest.mark.parametrize("name", ["frequency 1000", "angle", "labels", "egg box", "wells", "shells 10"])
def test_finds_the_masses_and_the_evidence(name):
    case = CASES[name]()
    result = js.anneal(KEY, case.logdensity, case.proposal)
    assert_log_z(result, case.log_z)
    assert case.mass_error(result.position) < 0.03
    assert result.status == js.Status.OK and result.num_evaluations < 1_000_000
    assert result.betas[0] == 0 and result.betas[-1] == 1 and np.all(np.diff(result.betas) > 0)


def scores(num_keys):
    results = [
        anneal_quietly(jax.random.key(i), two_modes, WIDE, num_particles=512).result for i in range(num_keys)
    ]
    return np.array([result.log_normalizer.value / result.log_normalizer.std_error for result in results])


def test_the_error_bar_is_calibrated():
    z = scores(40)
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.4 and abs(z.mean()) < 4 / np.sqrt(len(z))


def test_a_jump_without_its_hastings_term_fails_that_test(monkeypatch):
    draw = population.PopulationJump.draw
    monkeypatch.setattr(population.PopulationJump, "draw", lambda *args: (draw(*args)[0], 0 * draw(*args)[1]))
    assert np.sqrt(np.mean(scores(8) ** 2)) > 1.4


def test_follows_a_target_far_into_the_proposals_tail():
    assert_log_z(js.anneal(KEY, lambda x: norm.logpdf(x, 20.0), proposals.Normal(0.0, 1.0)), 0, 0.15)


def test_every_kind_of_the_last_jump_keeps_the_target_in_a_markov_chain():
    def logdensity(x):
        return two_modes(x[0]) + norm.logpdf(x[1], x[0], 0.5)

    jump = anneal_quietly(KEY, logdensity, proposals.Normal(np.zeros(2), 5.0), num_particles=512).jump
    rng, count = np.random.default_rng(0), 20_000
    first = np.where(rng.uniform(size=count) < 0.8, rng.normal(3, 0.2, count), rng.normal(-3, 0.05, count))
    starts = np.float32(np.column_stack([first, rng.normal(first, 0.5)]))

    @jax.jit
    def run(jump):
        kernel = js.metropolis_hastings(logdensity, jump)
        step = lambda state, key: (kernel.step(key, state)[0], None)
        chain = lambda key, x: jax.lax.scan(step, kernel.init(x), jax.random.split(key, 4))[0].position
        return jax.vmap(chain)(jax.random.split(KEY, count), starts)

    for kind in population.Kind:
        x = np.asarray(run(jump.replace(chances=np.float32(np.arange(6) >= kind))))
        assert np.mean(x != starts) > 0.1, kind
        squares = np.where(x[:, 0] > 0, (x[:, 0] - 3) / 0.2, (x[:, 0] + 3) / 0.05) ** 2
        assert_mean(
            np.column_stack([x[:, 0] > 0, squares, (x[:, 1] - x[:, 0]) ** 2])[:, None], [0.8, 1, 0.25]
        )


def test_takes_pytrees_tilts_and_float64(x64):
    prior = proposals.Joint({"a": proposals.Normal(np.zeros((2, 2)), 1.0), "b": proposals.Exponential(1.0)})
    target = js.tilt(prior, lambda x: norm.logpdf(1.0, x["a"], 0.5).sum() - 9 * x["b"])
    result = js.anneal(KEY, target, num_particles=1001)
    assert result.position["a"].shape == (1001, 2, 2) and result.position["b"].dtype == np.float64
    assert_log_z(result, 4 * norm.logpdf(1.0, 0, 1.25**0.5) - np.log(10))
    np.testing.assert_allclose(result.logdensity, jax.jit(jax.vmap(target))(result.position))


@pytest.mark.parametrize("floor", [-np.inf, -1e30])
def test_a_plateau_on_a_sliver_of_the_proposal(floor):
    result = js.anneal(KEY, lambda x: jnp.where(jnp.abs(x - 0.5) < 1e-3, 0.0, floor), UNIT)
    assert_log_z(result, np.log(2e-3), 0.5)
    assert abs(np.std(result.position) * 3**0.5 / 1e-3 - 1) < 0.05


def test_a_discrete_target_with_the_users_kernel():
    def logdensity(k):
        return jnp.where(k < 60, jnp.logaddexp(poisson.logpmf(k, 2.0), poisson.logpmf(k, 30.0)), -jnp.inf)

    kernel = lambda tempered: js.metropolis_hastings(tempered, jumps.IntegerWalk(3))
    result = js.anneal(KEY, logdensity, proposals.Categorical(np.zeros(64)), kernel=kernel)
    assert_log_z(result, np.log(2))
    assert result.position.dtype == np.int32 and abs(np.mean(result.position > 12) - 0.5) < 0.04


def test_the_users_kernel_is_tuned_at_each_beta(unoptimized):
    result = js.anneal(
        KEY, lambda x: norm.logpdf(x, 1.0, 1e-3), WIDE, kernel=walk, num_particles=1024, devices=2
    )
    assert_log_z(result, 0, 0.15)


def test_devices_change_nothing_and_a_second_call_compiles_nothing():
    alone = js.anneal(KEY, two_modes, WIDE, num_particles=512)
    assert_identical(alone, js.anneal(KEY, two_modes, WIDE, num_particles=512, devices=2))
    with compilations() as seen:
        js.anneal(KEY, two_modes, proposals.Normal(1.0, 4.0), num_particles=512)
    assert not seen


def test_runs_under_jit_and_vmap_and_reports_a_status(unoptimized):
    def run(low):
        return js.anneal(KEY, lambda x: jnp.where(x > low, two_modes(x), -jnp.inf), WIDE, num_particles=128)

    result = jax.jit(jax.vmap(run))(np.array([-9.0, 0.0, 99.0]))
    assert list(result.status) == [0, 0, js.Status.NO_WEIGHT]
    assert_log_z(jax.tree.map(lambda leaf: leaf[:2], result), np.log([1, 0.8]), 0.4)


def doubts(*args, **kwargs):
    result, found, _ = anneal_quietly(KEY, *args, **kwargs)
    assert result.status == js.Status.NOT_CONVERGED
    return " ".join(found)


def test_says_when_the_particles_stop_and_the_groups_disagree():
    kernel = lambda tempered: js.metropolis_hastings(tempered, jumps.RandomWalk(1e-6, adapt=False))
    found = doubts(lambda x: norm.logpdf(x, 1.0, 0.01), WIDE, kernel=kernel, num_particles=512)
    assert "stopped moving" in found and "disagree by more than chance" in found


def test_says_how_the_proposal_misses_the_target():
    with pytest.warns(js.SamplingWarning, match="past the edge"):
        js.anneal(KEY, norm.logpdf, UNIT)
    assert "heavier than the proposal's" in doubts(cauchy.logpdf, proposals.Normal(0.0, 1.0))
    sliver = lambda width: lambda x: jnp.where(jnp.abs(x - 0.5) < width, 0.0, -jnp.inf)
    assert "nearly misses" in doubts(sliver(3e-5), UNIT, num_particles=64)
    with pytest.raises(js.SamplingError, match="-inf at all 64,000"):
        js.anneal(KEY, sliver(-1.0), UNIT, num_particles=64)


def test_gives_up_when_the_budget_cannot_suffice():
    with pytest.raises(js.SamplingError, match="gave up at β"):
        anneal_quietly(KEY, two_modes, proposals.Normal(0.0, 1e4), num_particles=512, max_evaluations=4000)


def test_refuses_bad_arguments():
    with pytest.raises(TypeError, match="proposal is needed"):
        js.anneal(KEY, two_modes)
    with pytest.raises(TypeError, match="moves only floats"):
        js.anneal(KEY, two_modes, proposals.Categorical(np.zeros(3)))
    with pytest.raises(TypeError, match="function from a tempered log density"):
        js.anneal(KEY, two_modes, WIDE, kernel=walk(two_modes))
    with pytest.raises(ValueError, match="num_particles must be at least 32"):
        js.anneal(KEY, two_modes, WIDE, num_particles=8)
    with pytest.raises(js.SamplingError, match=r"\+inf"):
        js.anneal(KEY, lambda x: jnp.where(x > 0, jnp.inf, 0.0), WIDE, num_particles=64)
