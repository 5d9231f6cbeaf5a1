import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxsamp.core import random
from jaxsamp.core.noise import Noise, NoisePlan

SEED = np.array([1, 2], np.uint32)
words = lambda *values: tuple(np.array([value], np.uint32) for value in values)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_answers(key, counter, expected):
    assert tuple(int(word[0]) for word in jax.jit(random.threefry)(words(*key), words(*counter))) == expected


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_extreme_bits_stay_inside_the_open_interval(x64, dtype, word):
    bits = words(word, word)
    assert 0 < random.to_uniform(bits, dtype)[0] < 1
    assert np.isfinite([random.to_normal(bits, dtype), *random.to_normal_pair(bits)]).all()


def steps_of(plan, step, num_steps, first_chain, num_chains):
    """(step, number, chain) arrays."""

    @jax.jit
    def make():
        blocks = plan.block(SEED, tuple(map(np.uint32, step)), num_steps, np.uint32(first_chain), num_chains)
        return jax.vmap(lambda at: plan.rows(blocks, at))(np.arange(num_steps, dtype=np.int32))

    return make()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bulk_noise_has_its_law_and_no_correlation(x64, dtype):
    plan = NoisePlan([Noise("normal", (4,), dtype), Noise("log_uniform", (4,), dtype)])
    normal, log_u = steps_of(plan, (0, 0), 256, 0, 256)
    assert stats.kstest(normal.ravel(), "norm").pvalue > 1e-4
    assert stats.kstest(-log_u.ravel(), "expon").pvalue > 1e-4
    # Squares would show a radius shared by the two normals of a pair.
    for values in (normal, normal**2, log_u, np.concatenate([normal, log_u + 1], 1)):
        values = (values - values.mean()) / values.std()
        for axis in range(3):
            products = values * np.roll(values, 1, axis)
            assert abs(products.mean()) < 4.5 / np.sqrt(products.size)


def test_a_number_depends_only_on_its_step_and_chain():
    plan = NoisePlan([Noise("normal", (3,)), Noise("uniform")])
    whole, part = steps_of(plan, (0, 0), 16, 0, 8), steps_of(plan, (0, 8), 4, 4, 2)
    for large, small in zip(whole, part, strict=True):
        np.testing.assert_array_equal(large[8:12, :, 4:6], small)
    assert not np.isin(steps_of(plan, (1, 0), 16, 0, 8)[0], whole[0]).any()


def test_float64_normals_are_the_quantiles_of_their_bits(x64):
    rng = np.random.default_rng(0)
    tails = rng.integers(2**63, size=5000) >> rng.integers(64, size=5000)
    wide = np.concatenate([tails, 2**63 - 1 - tails, -1 - tails, tails - (2**63 - 1)])
    bits = (wide >> 32).astype(np.uint32), wide.astype(np.uint32)
    x = ((wide >> 10) | 1) * 2.0**-53
    expected = np.sqrt(2) * np.where(
        abs(x) < 0.5, special.erfinv(x), np.sign(x) * special.erfcinv(1 - abs(x))
    )
    np.testing.assert_allclose(jax.jit(random.to_normal, static_argnums=1)(bits, np.float64), expected, 1e-13)
