"""A checkpointed run that the tests start and kill: python killed.py FOLDER."""

import sys

import jax
import jax.numpy as jnp

import jaxsamp as js
from jaxsamp.run import checkpoint, driver


def run(**options):
    kernel = js.metropolis_hastings(lambda x: -jnp.sum((x - 1) ** 2) / 2)
    return js.sample(jax.random.key(0), kernel, jnp.zeros(3), num_warmup=300, num_draws=600, **options)


def save_aloud(self, point, store, save=checkpoint.Checkpoint.save):
    print(point.done, flush=True)
    save(self, point, store)


if __name__ == "__main__":
    # Save after every step, so that most kills land inside a save.
    checkpoint.SAVE_SECONDS = driver._CHUNK_SECONDS = 0.0
    checkpoint.Checkpoint.save = save_aloud
    run(checkpoint=sys.argv[1])
