"""Gibbs sweeps through `js.sample`, beside BlackJAX kernels composed by hand and beside a plain loop."""

import sys

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsamp as js
from benchmarks.harness import Row, best_times, report, seconds
from jaxsamp.workflow.examples import FAILURES, HOURS, PUMPS_START, pump_blocks, pumps

SCALES = {"alpha": 0.5, "beta": 0.8, "rate": 0.05}
START = jax.tree.map(jnp.asarray, PUMPS_START)


def ours(logdensity, blocks, start, num_chains, num_draws, thin):
    kernel, key = js.gibbs(logdensity, blocks), jax.random.key(0)
    options = dict(num_chains=num_chains, num_draws=num_draws, thin=thin, num_warmup=0, progress=False)
    return lambda: js.sample(key, kernel, start, **options).position


def looped(sweep, state, num_chains, num_draws, thin, keep=lambda state: state):
    def step(states, key):
        return jax.vmap(sweep)(jax.random.split(key, num_chains), states), None

    def draw(states, key):
        states = jax.lax.scan(step, states, jax.random.split(key, thin))[0]
        return states, keep(states)

    @jax.jit
    def run(key):
        states = jax.vmap(lambda _: state)(jnp.arange(num_chains))
        return jax.lax.scan(draw, states, jax.random.split(key, num_draws))[1]

    key = jax.random.key(0)
    return lambda: run(key)


def race(name, target, peer_name, mine, peer, num_sweeps):
    mine, peer = (time * 1e9 / num_sweeps for time in best_times(mine, peer, repeats=6))
    return Row(
        name, peer / mine, f"× {peer_name}", target, detail=f"{mine:,.0f} against {peer:,.0f} ns a sweep"
    )


def metropolis_within_gibbs():
    walk = blackjax.additive_step_random_walk

    def sweep(key, position):
        """BlackJAX's recipe: each block's state is made afresh, since the other blocks have moved."""
        for (name, scale), own in zip(SCALES.items(), jax.random.split(key, 3), strict=True):
            conditional = lambda value, name=name, rest=position: pumps(rest | {name: value})
            kernel = walk.normal_random_walk(conditional, scale)
            position = position | {name: kernel.step(own, kernel.init(position[name]))[0].position}
        return position

    blocks = {name: js.jumps.RandomWalk(scale, adapt=False) for name, scale in SCALES.items()}
    sizes = 1024, 50, 10
    mine, peer = ours(pumps, blocks, START, *sizes), looped(sweep, START, *sizes)
    yield race("pumps, three Metropolis blocks, 1,024 chains", 3, "BlackJAX", mine, peer, np.prod(sizes))


def exact_conditionals():
    """Both sides call the same conditionals, written with `jax.random.gamma`."""
    rate = lambda key, p: jax.random.gamma(key, FAILURES + p["alpha"]) / (HOURS + p["beta"])
    beta = lambda key, p: jax.random.gamma(key, 0.1 + 10 * p["alpha"]) / (1 + p["rate"].sum())

    def sweep(key, p):
        keys = jax.random.split(key, 4)
        p = p | {"rate": rate(keys[0], p)}
        p = p | {"beta": beta(keys[1], p)}
        moved = p | {"alpha": p["alpha"] + SCALES["alpha"] * jax.random.normal(keys[2])}
        is_accepted = jnp.log(jax.random.uniform(keys[3])) < pumps(moved) - pumps(p)
        return p | {"alpha": jnp.where(is_accepted, moved["alpha"], p["alpha"])}

    walk = {"alpha": js.jumps.RandomWalk(SCALES["alpha"], adapt=False)}
    same = {"rate": js.jumps.Exact(rate), "beta": js.jumps.Exact(beta)} | walk
    sizes = 1024, 20, 10
    peer = looped(sweep, START, *sizes)
    for name, blocks in {"the same conditionals": same, "`proposals.Gamma`": pump_blocks() | walk}.items():
        mine = ours(pumps, blocks, START, *sizes)
        yield race(f"pumps, exact draws from {name}", 1, "a plain loop", mine, peer, np.prod(sizes))


def hierarchical(num_groups):
    """For Poisson counts with normal effects: the time of a first call, a run, and the sweeps in that run."""
    counts = jnp.asarray(np.random.default_rng(0).poisson(3, num_groups), float)
    terms = lambda p: counts * p["z"] - jnp.exp(p["z"]) - (p["z"] - p["mu"]) ** 2 / 2
    logdensity = lambda p: terms(p).sum() - p["mu"] ** 2 / 200
    blocks = {"z": js.jumps.Elementwise(js.jumps.RandomWalk(), terms), "mu": js.jumps.RandomWalk(0.1)}
    start, num_sweeps = {"mu": 0.0, "z": np.zeros(num_groups)}, 2_000_000 // num_groups
    compiling = seconds(ours(logdensity, blocks, start, 16, 1, 1))
    return compiling, ours(logdensity, blocks, start, 16, 1, num_sweeps), 16 * num_sweeps


def growth():
    hierarchical(50)  # What is compiled once in a process should not count against the smallest size.
    sizes = 100, 1000, 10_000
    compiling, runs, num_sweeps = zip(*map(hierarchical, sizes), strict=True)
    sweep = np.array(best_times(*runs)) / num_sweeps
    for i in (1, 2):
        name, unit = f"element-wise, {sizes[i]:,} groups", "× that of 100"
        yield Row(
            f"{name}, sweep time", sweep[i] / sweep[0], unit, sizes[i] / 100, True, f"{sweep[i] * 1e6:.0f} µs"
        )
        yield Row(f"{name}, compile time", compiling[i] / compiling[0], unit, detail=f"{compiling[i]:.1f} s")


def run(*names):
    for part in (metropolis_within_gibbs, exact_conditionals, growth):
        if not names or part.__name__ in names:
            yield from part()


if __name__ == "__main__":
    report(run(*sys.argv[1:]))
