"""`js.anneal` and `js.parallel_tempering` on targets with many modes, and beside dynesty and BlackJAX.

`python -m benchmarks.tempering [PART ...]` runs some of: accuracy, calibration, cold, warm, memory, ising.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsamp as js
from benchmarks.harness import Row, best_times, in_fresh_process, peak_memory, report
from benchmarks.multimodal import CASES, Case
from jaxsamp.tempering import parallel_tempering
from jaxsamp.tempering.annealing import NUM_PARTICLES

KEY = jax.random.key
NUM_KEYS = 40


def describe(value, error, evaluations):
    return f"{value:.3f} ± {error:.3f}, {evaluations / 1000:,.0f}k evaluations"


def accuracy():
    for name in [name for name in CASES if name != "ising"]:
        case = CASES[name]()
        result = js.anneal(KEY(0), case.logdensity, case.proposal)
        detail = f"log Z {case.log_z:.3f}: {describe(*result.log_normalizer, result.num_evaluations)}"
        yield Row(f"{name}, worst mode mass", case.mass_error(result.position), " off", 0.03, True, detail)


def calibration():
    for name in ("angle", "shells 2", "egg box", "frequency 20", "wells", "shells 10"):
        case = CASES[name]()
        results = [js.anneal(KEY(seed), case.logdensity, case.proposal) for seed in range(NUM_KEYS)]
        values, errors = np.array([result.log_normalizer for result in results]).T
        z, worst = (values - case.log_z) / errors, max(case.mass_error(result.position) for result in results)
        detail = (
            f"should be 0.7 to 1.4; mean z {z.mean():+.2f}, largest {np.abs(z).max():.1f}; largest error "
            f"{errors.max():.3f}; worst mass {worst:.3f} off; {sum(bool(r.status) for r in results)} warned"
        )
        yield Row(f"{name}, rms z over {NUM_KEYS} keys", np.sqrt(np.mean(z**2)), "", 1.4, True, detail)


def cold_anneal(name):
    case, start = CASES[name](), time.perf_counter()
    result = js.anneal(KEY(0), case.logdensity)
    return time.perf_counter() - start, *map(float, result.log_normalizer), result.num_evaluations


def cold_dynesty(name):
    import dynesty

    centre, log_height = 3.5 * np.eye(10)[0], -np.log(0.1 * np.sqrt(2 * np.pi))

    def shells(x):
        a, b = x - centre, x + centre
        return np.logaddexp(-50 * (np.sqrt(a @ a) - 2) ** 2, -50 * (np.sqrt(b @ b) - 2) ** 2) + log_height

    model = {
        "egg box": (lambda x: (2 + np.cos(x[0] / 2) * np.cos(x[1] / 2)) ** 5, lambda u: 10 * np.pi * u, 2),
        "shells 10": (shells, lambda u: 12 * u - 6, 10),
    }[name]
    start = time.perf_counter()
    sampler = dynesty.NestedSampler(*model, rstate=np.random.default_rng(0))
    sampler.run_nested(print_progress=False)
    return (
        time.perf_counter() - start,
        sampler.results.logz[-1],
        sampler.results.logzerr[-1],
        int(sampler.ncall),
    )


def cold():
    for name in ("egg box", "shells 10"):
        ours, theirs = in_fresh_process(cold_anneal, name), in_fresh_process(cold_dynesty, name)
        detail = f"{ours[0]:.1f} s: {describe(*ours[1:])}; dynesty {theirs[0]:.1f} s: {describe(*theirs[1:])}"
        yield Row(f"{name}, cold, against dynesty", theirs[0] / ours[0], "× sooner", 3, detail=detail)
        yield Row(f"{name}, error bar over dynesty's", ours[2] / theirs[2], "", 0.5, True)


def blackjax_smc(case, step_size, num_moves):
    """BlackJAX's adaptive tempered SMC in one compiled loop. It returns log Z and the number of moves."""
    import blackjax

    walk, dimension = blackjax.additive_step_random_walk.build_kernel(), len(case.start)

    def step(key, state, logdensity, scale):
        return walk(key, state, logdensity, lambda key, x: scale * jax.random.normal(key, (dimension,)))

    def smc(beta):
        parameters = blackjax.smc.extend_params({"scale": step_size(beta)})
        parts = (
            case.proposal.log_prob,
            case.logdensity.log_ratio,
            step,
            blackjax.additive_step_random_walk.init,
        )
        return blackjax.adaptive_tempered_smc(
            *parts, parameters, blackjax.smc.resampling.systematic, 0.7, num_mcmc_steps=num_moves
        )

    def stage(loop):
        key, state, log_z, moves = loop
        key, now = jax.random.split(key)
        state, info = smc(state.tempering_param).step(now, state)
        return key, state, log_z + info.log_likelihood_increment, moves + num_moves

    @jax.jit
    def run(key):
        first, rest = jax.random.split(key)
        state = smc(0.0).init(case.proposal.sample(first, NUM_PARTICLES))
        return lax.while_loop(lambda loop: loop[1].tempering_param < 1, stage, (rest, state, 0.0, 0))[2:]

    return run


def warm():
    """BlackJAX is given our mean number of moves in a stage, and the times are for one move of one particle."""
    prior = js.proposals.Normal(np.zeros(10), 1.0)
    case = Case(js.tilt(prior, lambda x: -4 * jnp.sum(x**2)), np.zeros(10), prior, -5 * np.log(9), None, None)
    step_size = lambda beta: 0.75 / jnp.sqrt(1 + 8 * beta)
    walk = lambda tempered: js.metropolis_hastings(
        tempered, js.jumps.RandomWalk(step_size(tempered.beta), adapt=False)
    )
    for label, ours in {
        "the same random walk": lambda: js.anneal(KEY(0), case.logdensity, kernel=walk),
        "our default kernel": lambda: js.anneal(KEY(0), case.logdensity),
    }.items():
        result = ours()
        moves = result.num_evaluations / NUM_PARTICLES
        theirs = blackjax_smc(case, step_size, round(moves / (len(result.betas) - 1)))
        (log_z, their_moves), times = theirs(KEY(0)), best_times(ours, lambda: theirs(KEY(0)), repeats=2)  # noqa: B023
        detail = (
            f"{times[0]:.2f} s for {moves:.0f} moves, log Z {result.log_normalizer.value:.2f}; "
            f"BlackJAX {times[1]:.2f} s for {their_moves}, log Z {log_z:.2f}; truth {case.log_z:.2f}"
        )
        ratio = times[1] / int(their_moves) / (times[0] / moves)
        yield Row(f"normal in 10 dimensions, warm, {label}, against BlackJAX", ratio, "×", 3, detail=detail)


def memory_of_anneal(num_particles):
    js.anneal(KEY(0), CASES["shells 10"]().logdensity, num_particles=num_particles)
    return peak_memory()


def memory():
    base, default, tenfold = (
        in_fresh_process(memory_of_anneal, n) for n in (512, NUM_PARTICLES, 10 * NUM_PARTICLES)
    )
    detail = f"peaks of {base / 2**20:.0f}, {default / 2**20:.0f} and {tenfold / 2**20:.0f} MiB"
    ratio = (tenfold - base) / (default - base)
    yield Row("memory above that of 512 particles, at 10× the default", ratio, "×", 11.3, True, detail)


def ising():
    case = CASES["ising"]()
    sites = np.arange(64).reshape(8, 8)
    flip = js.jumps.Symmetric(lambda key, bits: bits ^ (sites == jax.random.bits(key) % 64))
    kernel = parallel_tempering(
        case.logdensity, case.proposal, kernel=lambda f: js.metropolis_hastings(f, flip)
    )
    trace = js.sample(
        KEY(0),
        kernel,
        case.start,
        num_chains=16,
        num_warmup=5000,
        num_draws=2000,
        thin=15,
        record=lambda bits: bits.sum() > 32,
    )
    summary = trace.summary()
    mass, error = summary["mean"][0], summary["mcse"][0]
    detail = f"{mass:.3f} ± {error:.3f}, truth {case.masses[0]:.3f}; converged: {summary.converged}"
    yield Row(
        "Ising, parallel tempering, mass of one sign",
        abs(mass - case.masses[0]),
        " off",
        0.03,
        True,
        detail,
    )


PARTS = {part.__name__: part for part in (accuracy, calibration, cold, warm, memory, ising)}


def run(parts=PARTS):
    for part in parts:
        yield from PARTS[part]()


if __name__ == "__main__":
    report(run(sys.argv[1:] or PARTS))
