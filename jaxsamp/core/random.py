"""Random numbers from Threefry-2x32, written as plain arithmetic so that XLA fuses and vectorises it.

It is the generator behind `jax.random` (Salmon, Moraes, Dror and Shaw, 2011), which on a CPU runs as a loop
that nothing fuses with. The functions here take the same keys but give other numbers.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

Words = tuple[Array, Array]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
# `split` and `fold_in` use counters whose first word is small, so ours never reproduce a derived key.
_STREAM = np.uint32(0x9E3779B9)


@jax.jit
def threefry(key: Words, counter: Words) -> Words:
    """Twenty rounds of Threefry-2x32 on uint32 arrays, which broadcast."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    x, y = jnp.broadcast_arrays(counter[0] + schedule[0], counter[1] + schedule[1])
    for index in range(20):
        rotation = _ROTATIONS[index % 8]
        x = lax.add(x, y)
        high, low = (
            lax.shift_left(y, np.uint32(rotation)),
            lax.shift_right_logical(y, np.uint32(32 - rotation)),
        )
        y = lax.bitwise_xor(lax.bitwise_or(high, low), x)
        if index % 4 == 3:
            turn = index // 4 + 1
            x, y = x + schedule[turn % 3], y + (schedule[(turn + 1) % 3] + np.uint32(turn))
    return x, y


def key_words(key: Array) -> Words:
    """The 64 bits of a key, typed or old-style."""
    data = jax.random.key_data(key)
    if data.shape != (2,):
        data = jax.random.bits(key, (2,), jnp.uint32)
    return data[0], data[1]


def generator(key: Array) -> np.random.Generator:
    """NumPy's generator, seeded by a key, for work on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def words(key: Array, count: int, start: int = 0) -> Words:
    """Entries `start` to `start + count` of the key's stream, 64 bits each."""
    if start + count > 2**32:
        raise ValueError(f"One key gives at most 2**32 numbers, but {start + count} were asked for.")
    return threefry(key_words(key), (_STREAM, lax.iota(np.uint32, count) + np.uint32(start)))


def seed(key: Array) -> Array:
    """Two well-mixed words, so that offsets added to the seeds of keys 0, 1, 2 do not meet."""
    return threefry(key_words(key), (~_STREAM, lax.iota(np.uint32, 2)))[0]


def _wide(bits: Words) -> Array:
    return (bits[0].astype(np.uint64) << np.uint64(32)) | bits[1].astype(np.uint64)


def to_uniform(bits: Words, dtype: Any) -> Array:
    """Uniforms strictly inside (0, 1), so their logarithms are finite and negative. Finest near 0."""
    if dtype == np.float64:
        return ((_wide(bits) >> np.uint64(11)) | np.uint64(1)).astype(np.int64).astype(dtype) * 2.0**-53
    odd = ((bits[0] >> np.uint32(1)) | np.uint32(1)).astype(np.int32)
    return jnp.minimum(odd.astype(np.float32) * 2.0**-31, 1 - float(jnp.finfo(dtype).epsneg)).astype(dtype)


def to_normal_pair(bits: Words) -> tuple[Array, Array]:
    """Two independent float32 normals, by the Box-Muller transform.

    The angle covers half a turn, where a short series is exact to float32 and vectorises, which XLA's own
    sine does not. One more bit picks the half, so the law is exactly symmetric.
    """
    radius = jnp.sqrt(-2 * jnp.log(to_uniform(bits, np.float32)))
    radius = jnp.where((bits[1] & np.uint32(1)) == 1, radius, -radius)
    odd = (lax.bitcast_convert_type(bits[1], np.int32) >> np.int32(7)) | np.int32(1)
    angle = odd.astype(np.float32) * (math.pi * 2.0**-25)
    square = angle * angle
    sine: Any = 1.0
    cosine: Any = 1.0
    for n in range(12, 0, -2):
        sine = 1 - sine * square * (1 / (n * (n + 1)))
        cosine = 1 - cosine * square * (1 / (n * (n - 1)))
    return radius * angle * sine, radius * cosine


def _log(x: Array) -> Array:
    """The logarithm of positive float64 numbers, as 2 artanh of the mantissa. XLA's own does not vectorise."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> np.int64(52)
    mantissa = lax.bitcast_convert_type(bits - (exponent << np.int64(52)), np.float64)
    z = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(np.float64) * math.log(2) + z * _horner(2 / np.arange(1, 21, 2), z * z)


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    """A polynomial, lowest power first. Its even and odd halves do not wait for each other."""
    square = x * x
    half = lambda own: functools.reduce(lambda total, c: total * square + c, own[::-1].tolist())
    return half(coefficients[::2]) + x * half(coefficients[1::2])


@functools.cache
def _quantile_fit() -> Polynomial:
    """√2 erfinv(x) / x to 14 digits for all float64 x, as a polynomial in (6 - log(1 - x²))^(-1/2)."""

    def ratio(t: np.ndarray) -> np.ndarray:
        w = t**-2.0 - 6
        x = np.sqrt(-np.expm1(-w))
        return math.sqrt(2) * np.where(x < 0.5, special.erfinv(x), special.erfcinv(np.exp(-w) / (1 + x))) / x

    domain = [(6 + 52 * math.log(2)) ** -0.5, 6**-0.5]
    return Chebyshev.interpolate(ratio, 35, domain).convert(domain, Polynomial)


def to_normal(bits: Words, dtype: Any) -> Array:
    """Standard normals, on a grid that is exactly symmetric about 0."""
    if dtype == np.float64:
        odd = (lax.bitcast_convert_type(_wide(bits), np.int64) >> np.int64(10)) | np.int64(1)
        x, fit = odd.astype(dtype) * 2.0**-53, _quantile_fit()
        offset, scale = map(float, fit.mapparms())
        return x * _horner(fit.coef, offset + scale / jnp.sqrt(6 - _log((1 - x) * (1 + x))))
    return to_normal_pair(bits)[0].astype(dtype)


def stored(make: Callable[[], Words], anything: Array) -> Words:
    """`make()`, held in memory on a CPU, where two short loops run faster than one that also decodes the bits.

    A branch on `anything`, a uint32 that is unknown when compiling, keeps XLA from joining the loops. The words
    travel as one complex array, since XLA would run the generator again for a second array.
    """
    if jax.default_backend() != "cpu":
        return make()
    pack = jax.jit(lambda: lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in make())))
    packed = lax.cond(anything != ~anything, pack, lambda: jnp.zeros_like(pack.eval_shape()))
    return lax.bitcast_convert_type(packed.real, np.uint32), lax.bitcast_convert_type(packed.imag, np.uint32)


def uniform(key: Array, shape: tuple[int, ...] = (), dtype: Any = float) -> Array:
    """Uniforms strictly inside (0, 1)."""
    return to_uniform(words(key, math.prod(shape)), jax.dtypes.canonicalize_dtype(dtype)).reshape(shape)


def normal(key: Array, shape: tuple[int, ...] = (), dtype: Any = float) -> Array:
    """Standard normals. They stop near 6.5 in float32 and 8.3 in float64."""
    return to_normal(words(key, math.prod(shape)), jax.dtypes.canonicalize_dtype(dtype)).reshape(shape)


def exponential(key: Array, shape: tuple[int, ...] = (), dtype: Any = float) -> Array:
    """Exponentials of rate 1, positive and finite."""
    return -jnp.log(uniform(key, shape, dtype))
