"""A checkpointed run that the tests start and kill: python killed.py FOLDER.

Each line of input starts it in a new process, which prints its id and then the steps that it is about to save.
"""

import os
import sys
import time

import jax
import jax.numpy as jnp

import jaxsamp as js
from jaxsamp.run import checkpoint, driver


def run(**options):
    kernel = js.metropolis_hastings(lambda x: -jnp.sum((x - 1) ** 2) / 2)
    return js.sample(jax.random.key(0), kernel, jnp.zeros(3), num_warmup=300, num_draws=600, **options)


def save_aloud(self, point, store, save=checkpoint.Checkpoint.save):
    print(point.done, flush=True)
    if point.done == 900:
        time.sleep(60)  # On a busy machine, the run must not end before its kill arrives.
    save(self, point, store)


if __name__ == "__main__":
    # Save after every step, so that most kills land inside a save.
    checkpoint.SAVE_SECONDS = driver._CHUNK_SECONDS = 0.0
    checkpoint.Checkpoint.save = save_aloud
    for _ in sys.stdin:
        # Forking spares each run the imports. It is safe because no backend has started.
        if not (child := os.fork()):
            print(os.getpid(), flush=True)
            run(checkpoint=sys.argv[1])
            os._exit(0)
        print("ended", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
