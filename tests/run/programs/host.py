"""One of two hosts on loopback: python host.py INDEX FOLDER. It checks itself against a single device."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamp as js

if __name__ == "__main__":
    jax.distributed.initialize(
        "127.0.0.1:29500",
        num_processes=2,
        process_id=int(sys.argv[1]),
        coordinator_bind_address="127.0.0.1:29500",
        cluster_detection_method="deactivate",
    )
    key, kernel = jax.random.key(0), js.metropolis_hastings(lambda x: -jnp.sum(x**2) / 2)
    run = lambda **options: js.sample(
        key, kernel, jnp.zeros(2), num_chains=5, num_warmup=40, num_draws=30, **options
    )
    alone = run()
    for _ in range(2):  # The second call reads the checkpoint.
        np.testing.assert_allclose(run(devices=2, checkpoint=sys.argv[2]).position, alone.position, atol=1e-2)

    exact = js.rejection(lambda x: x, js.proposals.Uniform(0.0, 1.0), log_bound=1.0)
    np.testing.assert_allclose(
        js.draw(key, exact, 1001, devices=2).position, js.draw(key, exact, 1001).position
    )
    print("agreed among", jax.process_count())
