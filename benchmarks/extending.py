"""The jump that docs/extending.md writes with public names, beside the built-in random walk."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxsamp as js
from benchmarks.harness import Row, best_times, report


def crank_nicolson():
    page = (Path(__file__).parent.parent / "docs/extending.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```python\n(from jaxsamp import extend.*?)^sd = ", page, re.M | re.S)
    exec(code, namespace := {"jnp": jnp})
    return namespace["CrankNicolson"]


def race(dimension, num_chains):
    sd = 1 / jnp.arange(1.0, dimension + 1)
    logdensity = lambda x: -jnp.sum((x / sd) ** 2) / 2 - (x.sum() - 2) ** 2 / 0.18

    def timed(jump):
        kernel, key = js.metropolis_hastings(logdensity, jump), jax.random.key(0)
        options = dict(num_chains=num_chains, num_warmup=200, num_draws=100, thin=20, progress=False)
        return lambda: js.sample(key, kernel, jnp.zeros(dimension), **options).position

    own, built_in = best_times(timed(crank_nicolson()(sd)), timed(js.jumps.RandomWalk()))
    name = f"the manual's Crank-Nicolson jump, {dimension}-D, {num_chains:,} chains, time"
    return Row(
        name, own / built_in, "× RandomWalk", 1.3, True, f"{own * 1e3:.0f} against {built_in * 1e3:.0f} ms"
    )


def run():
    yield race(10, 1024)
    yield race(100, 256)


if __name__ == "__main__":
    report(run())
