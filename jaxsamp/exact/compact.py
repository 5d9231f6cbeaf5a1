"""Gathering the candidates that passed a test to the front of a block."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def compact(mask: Array) -> tuple[Array, Array, Array]:
    """The turns at which `mask` holds, in order and padded with its length; their indices; and their number.

    Entries take their turns down the columns of a table with up to 32 rows. A column then packs into one word
    whose bits are counted at once, which on a CPU is several times quicker than a cumulative sum.
    """
    size = len(mask)
    height = int(np.gcd(size, 32))
    table, bits = mask.reshape(height, -1), (np.uint32(1) << np.arange(height, dtype=np.uint32))[:, None]
    words = jnp.where(table, bits, 0).sum(0, dtype=np.uint32)
    counts = lax.population_count(words).astype(np.int32)
    ends = jnp.cumsum(counts, dtype=np.int32)
    ranks = (ends - counts)[None] + lax.population_count(words[None] & (bits - 1)).astype(np.int32)
    turns = lax.broadcasted_iota(np.int32, table.shape, 1) * height + lax.broadcasted_iota(
        np.int32, table.shape, 0
    )
    places = jnp.where(table, ranks, size)
    kept = (
        jnp.full(size + 1, size, np.int32)
        .at[places.ravel()]
        .set(turns.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)[:size]
    )
    indices = lax.rem(kept, np.int32(height)) * table.shape[1] + lax.div(kept, np.int32(height))
    return kept, jnp.where(kept < size, indices, 0), ends[-1]
