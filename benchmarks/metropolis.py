"""Random-walk Metropolis through `js.sample`, beside BlackJAX under jit(scan(vmap(step)))."""

import contextlib
import sys
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsamp as js
from benchmarks.harness import Row, best_times, in_fresh_process, peak_memory, report, seconds
from jaxsamp.workflow.examples import eight_schools


def gaussian(x):
    return -0.5 * jnp.sum(x**2)


def logistic_regression(num_points, dimension):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(num_points, dimension))
    signs = np.sign(features @ rng.normal(size=dimension) / dimension**0.5 + rng.logistic(size=num_points))
    signed = jnp.asarray(features * signs[:, None])
    return lambda w: jnp.sum(jax.nn.log_sigmoid(signed @ w)) + gaussian(w)


def ours(logdensity, start, scale, num_chains, num_draws, thin, **options):
    kernel = js.metropolis_hastings(logdensity, js.jumps.RandomWalk(scale, adapt=False))
    options = (
        dict(num_chains=num_chains, num_draws=num_draws, thin=thin, num_warmup=0, progress=False) | options
    )
    key = jax.random.key(0)
    return lambda: js.sample(key, kernel, start, **options).position


def theirs(logdensity, start, scale, num_chains, num_draws, thin):
    kernel = blackjax.additive_step_random_walk.normal_random_walk(logdensity, scale)

    def step(states, key):
        return jax.vmap(kernel.step)(jax.random.split(key, num_chains), states)[0], None

    def draw(states, key):
        states = (
            step(states, key)[0] if thin == 1 else jax.lax.scan(step, states, jax.random.split(key, thin))[0]
        )
        return states, (states.position, states.logdensity)

    @jax.jit
    def run(key):
        states = jax.vmap(lambda _: kernel.init(start))(jnp.arange(num_chains))
        return jax.lax.scan(draw, states, jax.random.split(key, num_draws))[1]

    key = jax.random.key(0)
    return lambda: run(key)


def race(name, target, *case):
    mine, peer = best_times(ours(*case), theirs(*case), repeats=4)
    each = 1e9 / np.prod(case[3:])
    return Row(
        name,
        peer / mine,
        "× BlackJAX",
        target,
        detail=f"{mine * each:.0f} against {peer * each:.0f} ns a transition",
    )


def races():
    ten = gaussian, jnp.zeros(10), 0.75
    yield race("10-D Gaussian, 1,024 chains, thin 20", 6, *ten, 1024, 100, 20)
    schools = {"mu": jnp.zeros(()), "log_tau": jnp.zeros(()), "z": jnp.zeros(8)}
    yield race("eight schools, 1,024 chains, thin 20", 4, eight_schools, schools, 0.7, 1024, 100, 20)
    yield race("10-D Gaussian, 4 chains, thin 20", 2.5, *ten, 4, 4000, 20)
    yield race("100-D Gaussian, 256 chains, thin 20", 5, gaussian, jnp.zeros(100), 0.24, 256, 50, 20)
    yield race("10-D Gaussian, 1,024 chains, thin 1", None, *ten, 1024, 1000, 1)
    yield race("10-D Gaussian, 4 chains, thin 1", 2.5, *ten, 4, 50_000, 1)
    yield race("100-D Gaussian, 256 chains, thin 1", 5, gaussian, jnp.zeros(100), 0.24, 256, 1000, 1)
    with jax.enable_x64(True):
        yield race(
            "10-D Gaussian, 1,024 chains, thin 20, float64", 5, gaussian, jnp.zeros(10), 0.75, 1024, 50, 20
        )


def own_loop(kernel, start, num_chains, num_steps):
    """Any library's `step`, as research code calls it."""

    def step(states, key):
        states, info = jax.vmap(kernel.step)(jax.random.split(key, num_chains), states)
        return states, info.acceptance_rate.mean()

    @jax.jit
    def run(key):
        states = jax.vmap(lambda _: kernel.init(start))(jnp.arange(num_chains))
        return jax.lax.scan(step, states, jax.random.split(key, num_steps))

    key = jax.random.key(0)
    return lambda: run(key)


def steps():
    for dimension, scale, *sizes in [(10, 0.75, 1024, 500), (10, 0.75, 4, 40_000), (100, 0.24, 256, 400)]:
        kernels = (
            js.metropolis_hastings(gaussian, js.jumps.RandomWalk(scale)),
            blackjax.additive_step_random_walk.normal_random_walk(gaussian, scale),
        )
        times = best_times(*(own_loop(kernel, jnp.zeros(dimension), *sizes) for kernel in kernels), repeats=4)
        mine, peer = np.array(times) * 1e9 / np.prod(sizes)
        name = f"`kernel.step` in one's own `scan` and `vmap`, {dimension}-D, {sizes[0]:,} chains"
        yield Row(name, peer / mine, "× BlackJAX", 1, detail=f"{mine:.0f} against {peer:.0f} ns a transition")


def small_calls():
    """What it costs to trace the model at each call, which a jit of one's own does not do."""
    data = np.random.default_rng(0).normal(size=(1000, 25))
    regression = lambda: lambda w: jnp.sum(jax.nn.log_sigmoid(data @ w)) + gaussian(w)
    start, key = jnp.zeros(25), jax.random.key(0)
    sample = lambda f: js.sample(
        key, js.metropolis_hastings(f), start, num_chains=4, num_warmup=0, num_draws=1
    )
    same, frozen = regression(), jax.jit(regression())
    calls = (
        lambda: sample(same).position,
        lambda: sample(regression()).position,
        lambda: sample(frozen).position,
        lambda: jax.make_jaxpr(regression())(start).consts,
    )
    again, anew, jitted, trace = (1e3 * time for time in best_times(*calls, repeats=30))
    detail = f"{jitted:.1f} ms if the density is jitted; `jax.make_jaxpr` of it takes {trace:.1f} ms"
    yield Row("a warm call of one step, logistic regression 1,000 × 25", again, " ms", detail=detail)
    yield Row("the same, with a new closure each time", anew, " ms")


def costly_density():
    logdensity, num_chains, num_steps = logistic_regression(1000, 25), 256, 400
    case = logdensity, jnp.zeros(25), 0.03, num_chains, num_steps // 20, 20
    points = 0.1 * jax.random.normal(jax.random.key(0), (num_steps, num_chains, 25))
    alone = jax.jit(lambda points: jax.lax.map(jax.vmap(logdensity), points))
    mine, peer, floor = best_times(ours(*case), theirs(*case), lambda: alone(points))
    yield Row("logistic regression 1,000 × 25, 256 chains", peer / mine, "× BlackJAX", 1)
    yield Row("the same, time", mine / floor, "× the density alone", 1.25, at_most=True)


def many_leaves():
    by_leaf = lambda position: -0.5 * sum(x**2 for x in position.values())
    leaves = {f"x{i}": 0.0 for i in range(100)}
    sizes = 0.24, 256, 100, 20
    tree, vector = best_times(ours(by_leaf, leaves, *sizes), ours(gaussian, jnp.zeros(100), *sizes))
    yield Row("a dict of 100 scalars, time", tree / vector, "× one 100-vector", 2, at_most=True)


def first_call(which):
    jnp.zeros(3).block_until_ready()
    return seconds({"ours": ours, "theirs": theirs}[which](gaussian, jnp.zeros(10), 0.75, 1024, 10, 20))


def cost(num_chains, num_draws, thin):
    """Warm seconds, and the bytes by which the run raises the peak memory."""
    run = ours(gaussian, jnp.zeros(10), 0.75, num_chains, num_draws, thin)
    jnp.zeros(3).block_until_ready()
    before = peak_memory()
    return best_times(run, repeats=4)[0], peak_memory() - before


def growth():
    mine, peer = (min(in_fresh_process(first_call, which) for _ in range(2)) for which in ("ours", "theirs"))
    yield Row("first call, time", mine / peer, "× BlackJAX", 1, True, f"{mine:.2f} against {peer:.2f} s")
    base = in_fresh_process(cost, 1024, 200, 20)
    for name, case in {"chains": (10240, 200, 20), "steps (same draws)": (1024, 200, 200)}.items():
        time, memory = in_fresh_process(cost, *case)
        yield Row(f"10× the {name}, time", time / base[0], "×", 10, True)
        detail = f"{memory / 1e6:.0f} against {base[1] / 1e6:.0f} MB, compiler included"
        yield Row(f"10× the {name}, peak memory", memory / base[1], "×", 10, True, detail)


def adaptation():
    """BlackJAX's random walk does not adapt, so it is handed the best round step."""
    scales = jnp.logspace(-0.5, 0.5, 10)
    logdensity, start, key = (lambda x: gaussian(x / scales)), jnp.zeros(10), jax.random.key(0)
    kernel = js.metropolis_hastings(logdensity)
    adapted = lambda: js.sample(key, kernel, start, num_chains=256, num_draws=500, thin=10).position
    fixed = theirs(logdensity, start, 0.5, 256, 600, 10)
    times = best_times(adapted, fixed, repeats=2)
    draws = adapted(), fixed()[0][100:].swapaxes(0, 1)
    mine, peer = (js.diagnostics.ess_bulk(x).min() / time for x, time in zip(draws, times, strict=True))
    name = "ESS per second, warm-up included; 10-D, scales 0.3 to 3"
    yield Row(name, mine / peer, "× BlackJAX", detail=f"{mine:,.0f} against {peer:,.0f}")


def summary():
    with contextlib.suppress(ImportError), warnings.catch_warnings(action="ignore"):
        import arviz

        trace = js.sample(jax.random.key(0), js.metropolis_hastings(gaussian), jnp.zeros(10), num_chains=1024)
        data = trace.to_arviz()
        mine, peer = seconds(lambda: trace.summary().converged), seconds(lambda: len(arviz.summary(data)))
        yield Row(
            "summary of 1,024 × 1,000 × 10, time",
            mine / peer,
            "× ArviZ",
            1,
            True,
            f"{mine:.1f} against {peer:.1f} s",
        )


PARTS = races, steps, small_calls, costly_density, many_leaves, adaptation, growth, summary


def run(*names):
    for part in PARTS:
        if not names or part.__name__ in names:
            yield from part()


if __name__ == "__main__":
    report(run(*sys.argv[1:]))
