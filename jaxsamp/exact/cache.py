"""A cache of fixed size for a pure function of a vector, inside compiled code.

Searches for different draws cut space in the same places, so most bounds need be worked out only once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.tree import PyTree, float_dtype, ravel, size, unravel
from jaxsamp.exact.arrays import MAX_NUMBERS, batch_size, put, take
from jaxsamp.exact.vectorize import vmap_last


def empty_cache(wanted: int, question: PyTree, answer: PyTree) -> Array:
    """A table with up to `wanted` rows, each for a question followed by its answer."""
    width = size((question, answer))
    return jnp.full((max(min(wanted, MAX_NUMBERS // width), 1), width), np.nan, float_dtype(question, answer))


def _hash(questions: Array) -> Array:
    words = lax.bitcast_convert_type(questions, np.uint32).reshape(len(questions), -1)
    odd = np.random.default_rng(0).integers(2**31, size=words.shape[1], dtype=np.uint32) * 2 + 1
    total = ((words ^ (words >> 15)) * odd[None]).sum(1, dtype=np.uint32)
    return (total ^ (total >> 16)) * np.uint32(0x85EBCA6B) >> 8


def look_up(
    cache: Array, function: Callable[[Array], PyTree], questions: Array, is_needed: Array
) -> tuple[Array, PyTree]:
    """The new table, and `function` of each question that is needed. Missing ones are done a few at once."""
    count, length = questions.shape
    slots = (_hash(questions) % np.uint32(len(cache))).astype(np.int32)
    function = jax.jit(function)
    width = batch_size(min(count, max(count // 32, 16)), function, questions[0])
    is_wrong = lambda rows: (rows[:, :length] != questions).any(1)

    def learn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cache, rows, is_missing = carry
        chosen = jnp.nonzero(is_missing, size=width, fill_value=count)[0]
        asked, places = take((questions, slots), jnp.minimum(chosen, count - 1))
        new = vmap_last(lambda question: ravel((question, function(question)), cache.dtype))(asked)
        # Two writes to one row at once could leave half of each.
        is_repeat = jnp.tril(places[:, None] == places[None], -1).any(1)
        cache = put(cache, jnp.where(is_repeat, len(cache), places), new)
        rows = put(jnp.where(is_missing[:, None], take(cache, slots), rows), chosen, new)
        return cache, rows, put(is_missing & is_wrong(rows), chosen, False)

    rows = take(cache, slots)
    cache, rows, _ = lax.while_loop(
        lambda carry: carry[2].any(), learn, (cache, rows, is_needed & is_wrong(rows))
    )
    return cache, unravel(rows[:, length:], jax.eval_shape(function, questions[0]))
