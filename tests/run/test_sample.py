import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxsamp as js
from jaxsamp.run import driver, engine
from tests.support import KEY, assert_identical, assert_mean, assert_moments, compilations

START = {"a": 0.0, "b": jnp.zeros(2)}
KERNEL = js.metropolis_hastings(lambda x: -((x["a"] - 1) ** 2) / 2 - jnp.sum((x["b"] - x["a"]) ** 2) / 2)


def run(**options):
    return js.sample(KEY, KERNEL, START, **{"num_warmup": 200} | options)


def part(trace, draws):
    return jax.tree.map(lambda leaf: leaf[:, draws], (trace.position, trace.logdensity))


@pytest.mark.parametrize(("num_warmup", "num_draws"), [(0, 1), (1, 7), (19, 131), (20, 4099)])
def test_any_counts_run_on_one_chain(num_warmup, num_draws):
    trace = run(num_chains=1, num_warmup=num_warmup, num_draws=num_draws)
    assert trace.position["b"].shape == (1, num_draws, 2)
    np.testing.assert_allclose(
        trace.logdensity[0], jax.vmap(KERNEL.logdensity)(_only(trace.position)), 1e-4, 1e-6
    )
    assert_identical(jax.tree.map(lambda leaf: leaf[:, -1], trace.position), trace.state.position)


def _only(position):
    return jax.tree.map(lambda leaf: leaf[0], position)


def test_thin_resume_progress_and_chunks_change_no_draw(capsys, monkeypatch):
    plain, everything = run(num_draws=1000), slice(None)
    assert_identical(part(run(num_draws=10, thin=100), everything), part(plain, slice(99, None, 100)))
    second = js.resume(run(num_draws=50), 50)
    assert_identical(part(second, everything), part(plain, slice(50, 100)))
    assert_identical(part(js.resume(second, 33), everything), part(plain, slice(100, 133)))
    assert not capsys.readouterr().err
    assert_identical(part(run(progress=True), everything), part(plain, everything))
    assert "sampling" in capsys.readouterr().err
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 0.0)
    driver._pace_memory.cache_clear()
    assert_identical(part(run(num_draws=20, thin=3), everything), part(plain, slice(2, 60, 3)))


def test_very_many_chains_run_in_tiles_with_the_same_numbers():
    few, many = (run(num_chains=count, num_warmup=0, num_draws=9) for count in (2048, 2560))
    assert engine._tile_width(2560) < engine._tile_width(2048)
    np.testing.assert_allclose(many.position["b"][:2048], few.position["b"], atol=1e-5)
    assert_identical(many.state.position["b"], many.position["b"][:, -1])


def test_keys_and_chains_differ():
    first, second = run().position["a"], js.sample(jax.random.key(1), KERNEL, START).position["a"]
    assert len(np.unique(np.concatenate([first[:, -1], second[:, -1]]))) == 64


def test_a_second_call_and_a_resume_compile_nothing():
    run().summary()
    with compilations() as seen:
        trace = js.sample(jax.random.key(1), KERNEL, START, num_warmup=200, num_draws=77, thin=3)
        js.resume(trace, 10).summary()
        assert not seen
        jax.jit(lambda x: x + 1)(1)
        assert seen


def _mean_model(data, x):
    return -jnp.sum((data - x) ** 2) / 2


def test_new_data_through_partial_compile_nothing():
    def check(data):
        trace = js.sample(KEY, js.metropolis_hastings(Partial(_mean_model, data)), 0.0, num_chains=64)
        assert_moments(trace.position, data.mean(), 1 / len(data))

    first, *others = np.random.default_rng(0).normal(np.arange(10)[:, None], 1, (10, 4)).astype(np.float32)
    check(first)
    with compilations() as seen:
        for data in others:
            check(data)
    assert not seen


def test_record_and_running_moments_describe_the_same_draws():
    plain = run()
    record = lambda x: {"total": 1e4 + x["b"].sum(), "is_high": x["a"] > 1}
    moments = run(record=record, store=False)
    assert moments.position is None and not moments.summary().converged
    for name, draws in jax.vmap(jax.vmap(record))(plain.position).items():
        np.testing.assert_allclose(moments.mean[name], np.mean(np.asarray(draws, float)), 1e-5)
        np.testing.assert_allclose(moments.variance[name], np.var(np.asarray(draws, float)), 1e-3)
    np.testing.assert_allclose(run(record=lambda x: x["a"]).position, plain.position["a"], atol=1e-3)
    np.testing.assert_allclose(plain.variance["b"], np.var(plain.position["b"], (0, 1)), 1e-4)


def test_acceptance_rate_matches_the_moves():
    trace = run(num_chains=32, num_draws=2000)
    assert_mean((np.diff(trace.position["a"]) != 0) - trace.acceptance_rate[:, None], 0)


def test_under_jit_and_vmap_with_resume():
    @jax.jit
    @jax.vmap
    def posterior(data):
        trace = js.sample(KEY, js.metropolis_hastings(Partial(_mean_model, data)), 0.0, num_draws=200)
        return trace, js.resume(trace, 300)

    first, second = posterior(jnp.array([[1.0], [5.0], [jnp.nan]]))
    assert first.status.max(1).tolist() == [0, 0, js.Status.INVALID_STATE]
    assert second.position.shape == (3, 32, 300)
    for index, mean in enumerate([1, 5]):
        assert_moments(np.concatenate([first.position[index], second.position[index]], 1), mean, 1)
    with pytest.raises(TypeError, match="one finished run"):
        first.summary()
    with pytest.raises(js.SamplingError, match="INVALID_STATE"):
        jax.tree.map(lambda leaf: leaf[2], first).summary()


def test_device_memory_follows_the_draws_kept():
    def memory(thin):
        function = jax.jit(
            lambda key: js.sample(key, KERNEL, START, num_warmup=0, num_draws=10, thin=thin).position
        )
        return function.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(1_000_000) < 1.1 * memory(1000)


def test_long_runs_leave_only_a_chunk_on_the_device(monkeypatch):
    capacities, advance = [], engine.advance
    monkeypatch.setattr(
        engine, "advance", lambda *a, **k: capacities.append(k["capacity"]) or advance(*a, **k)
    )
    assert run(num_draws=20_000).logdensity.shape == (32, 20_000)
    assert max(capacities) < 5000


def test_draws_that_cannot_fit_are_refused_before_compiling():
    with compilations() as seen, pytest.raises(ValueError, match=r"16,000\.0 GB.*thin.*record.*store=False"):
        run(num_chains=10**6, num_draws=10**6)
    assert not seen


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(num_chains=0), "num_chains"),
        (lambda: run(num_draws=0), "num_draws"),
        (lambda: run(num_draws=10.5), "num_draws"),
        (lambda: run(num_warmup=-1), "num_warmup"),
        (lambda: run(thin=0), "thin"),
        (lambda: run(record="a"), "record"),
        (lambda: run(record=lambda x: None), "store=False"),
        (lambda: run(progress="yes"), "progress"),
        (lambda: run(positions=START), "either position"),
        (lambda: js.sample(KEY, KERNEL), "either position"),
        (lambda: js.sample(KEY, KERNEL, positions=START), "leading axis"),
        (lambda: js.sample(KEY, KERNEL, positions=jnp.zeros(3), num_chains=4), "holds 3 starts"),
        (lambda: js.sample(0, KERNEL, START), "key"),
        (lambda: js.sample(KEY, KERNEL.logdensity, START), "js.metropolis_hastings"),
        (lambda: js.resume(KERNEL, 10), "trace"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
