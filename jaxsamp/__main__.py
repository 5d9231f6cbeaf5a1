"""`python -m jaxsamp`: one example of each family of samplers."""

import argparse
import time

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import jaxsamp as js
from jaxsamp.workflow import examples


def metropolis(key: Array) -> None:
    """Eight schools by random-walk Metropolis, on 1,024 chains"""
    kernel = js.metropolis_hastings(examples.eight_schools)
    start, record = examples.SCHOOLS_START, examples.school_effects
    trace = js.sample(key, kernel, start, num_chains=1024, num_draws=120, thin=150, record=record)
    print(trace.summary())


def workflow(key: Array) -> None:
    """Eight schools again, in one call to js.infer"""
    trace = js.infer(key, examples.eight_schools, examples.SCHOOLS_START, record=examples.school_effects)
    print(trace.summary())


def tuning(key: Array) -> None:
    """Tuning an exponential proposal for the integral of x exp(-x), which is 1"""
    start = js.proposals.Exponential(1.0)
    rate = float(js.tune(key, lambda x: -x, start, integrand=lambda x: x).proposal.rate)
    variance = lambda rate: 2 / (rate * (2 - rate) ** 3) - 1
    print(f"tuned rate {rate:.4f}, closed form 0.5")
    before, after = variance(1), variance(rate)
    print(f"variance of a draw {before:.3f} at rate 1, {after:.3f} tuned: {before / after:.1f} times less")


def exact(key: Array) -> None:
    """Exact draws from the clutter posterior by A*, with bounds derived from its code"""
    data = jnp.array([-5.0, -4, -3, 2, 3, 4])
    log_likelihood = lambda x: jnp.sum(
        jnp.logaddexp(norm.logpdf(data, x), norm.logpdf(data, 0, 100)) - jnp.log(2)
    )
    draws = js.draw(key, js.astar(js.tilt(js.proposals.Normal(0.0, 2.0), log_likelihood)), 10_000)
    log_z = draws.log_normalizer
    print(f"10,000 draws at {draws.num_evaluations / 10_000:.1f} evaluations each")
    print(f"log Z {log_z.value:.3f} +/- {log_z.std_error:.3f}, true value -26.374")


def gibbs(key: Array) -> None:
    """Pump failures by Gibbs sampling, with a Metropolis step for alpha"""
    kernel = js.gibbs(examples.pumps, examples.pump_blocks())
    print(js.sample(key, kernel, examples.PUMPS_START, num_draws=2000).summary())


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m jaxsamp", description="Run one example of each family of samplers."
    )
    parser.add_argument("--version", action="version", version=js.__version__)
    parser.parse_args()
    for example in (metropolis, workflow, tuning, exact, gibbs):
        print(f"== {example.__doc__} ==", flush=True)
        start = time.perf_counter()
        example(jax.random.key(0))
        print(f"({time.perf_counter() - start:.1f} s, compilation included)\n", flush=True)


if __name__ == "__main__":
    main()
