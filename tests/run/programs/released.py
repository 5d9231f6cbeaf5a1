"""Runs whose half-finished checkpoints, in ../checkpoints_0_1, were written by release 0.1.0.

`python released.py FOLDER`, with that release installed, wrote them and the draws of the unbroken runs.
"""

import contextlib
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamp as js
from jaxsamp.run import driver

DATA = np.array([1.0, 2.0])
STOPS = {"warmup": 25, "sampling": 55}


def floats(x):
    return -jnp.sum((x - DATA) ** 2) / 2


def mixed(p):
    return floats(p["x"]) - jnp.abs(p["k"]) + p["coin"] / 2


BLOCKS = {"k": js.jumps.IntegerWalk(), "coin": js.jumps.IntegerWalk(), "x": js.jumps.RandomWalk()}
KERNELS = {
    "walk": (js.metropolis_hastings(floats), np.zeros(2)),
    "langevin": (js.metropolis_hastings(floats, js.jumps.Langevin()), np.zeros(2)),
    "gibbs": (js.gibbs(mixed, BLOCKS), {"k": np.int32(0), "coin": np.False_, "x": np.zeros(2)}),
}


def run(name, folder):
    sizes = dict(num_chains=3, num_warmup=40, num_draws=30)
    return js.sample(jax.random.key(0), *KERNELS[name], checkpoint=folder, **sizes)


def stop_at(step):
    advance = driver.Driver._advance

    def one_step(self, _):
        if self.point.done == step:
            raise KeyboardInterrupt
        advance(self, 1)

    return mock.patch.object(driver.Driver, "_advance", one_step)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    for name in KERNELS:
        for stage, step in STOPS.items():
            with stop_at(step), contextlib.suppress(KeyboardInterrupt):
                run(name, root / f"{name}_{stage}")
    np.savez(root / "unbroken.npz", **{name: run(name, None).logdensity for name in KERNELS})
