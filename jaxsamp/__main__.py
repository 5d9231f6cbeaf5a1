"""`python -m jaxsamp`: one example of each family of samplers."""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import jaxsamp as js
from jaxsamp.workflow import examples


def metropolis(key: Array) -> str:
    """Eight schools by random-walk Metropolis, on 1,024 chains"""
    kernel = js.metropolis_hastings(examples.eight_schools)
    start, record = examples.SCHOOLS_START, examples.school_effects
    trace = js.sample(
        key, kernel, start, num_chains=1024, num_draws=50, thin=100, record=record, progress=False
    )
    return str(trace.summary())


def exact(key: Array) -> str:
    """Exact draws from the clutter posterior by A*, with bounds derived from its code"""
    data = np.array([-5.0, -4, -3, 2, 3, 4])
    log_likelihood = lambda x: jnp.sum(
        jnp.logaddexp(norm.logpdf(data, x), norm.logpdf(data, 0, 100)) - np.log(2)
    )
    draws = js.draw(
        key, js.astar(js.tilt(js.proposals.Normal(0.0, 2.0), log_likelihood)), 10_000, progress=False
    )
    log_z = draws.log_normalizer
    return (
        f"10,000 draws at {int(draws.num_evaluations) / 10_000:.1f} evaluations each\n"
        f"log Z {log_z.value:.3f} +/- {log_z.std_error:.3f}, true value -26.374"
    )


def gibbs(key: Array) -> str:
    """Pump failures by Gibbs sampling, with a Metropolis step for alpha"""
    kernel = js.gibbs(examples.pumps, examples.pump_blocks())
    return str(js.sample(key, kernel, examples.PUMPS_START, num_draws=1500, progress=False).summary())


def tuning(key: Array) -> str:
    """Tuning an exponential proposal for the integral of x exp(-x), which is 1"""
    start = js.proposals.Exponential(1.0)
    rate = float(js.tune(key, lambda x: -x, start, integrand=lambda x: x).proposal.rate)
    variance = lambda rate: 2 / (rate * (2 - rate) ** 3) - 1
    before, after = variance(1), variance(rate)
    return (
        f"tuned rate {rate:.4f}, closed form 0.5\n"
        f"variance of a draw {before:.3f} at rate 1, {after:.3f} tuned: {before / after:.1f} times less"
    )


def workflow(key: Array) -> str:
    """Eight schools again, in one call to js.infer"""
    start, record = examples.SCHOOLS_START, examples.school_effects
    return str(js.infer(key, examples.eight_schools, start, record=record, progress=False).summary())


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m jaxsamp", description="Run one example of each family of samplers."
    )
    parser.add_argument("--version", action="version", version=js.__version__)
    parser.parse_args()
    start, key = time.perf_counter(), jax.random.key(0)
    shown = metropolis, exact, gibbs, tuning, workflow
    with ThreadPoolExecutor(2) as pool:  # Most of the time is compilation, which two threads can share.
        results = pool.map(lambda example: example(key), shown)
        for example in shown:
            print(f"== {example.__doc__} ==", flush=True)
            print(next(results), end="\n\n", flush=True)
    print(f"{time.perf_counter() - start:.0f} s in all, compilation included.")


if __name__ == "__main__":
    main()
