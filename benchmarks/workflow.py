"""`js.infer` beside NumPyro's NUTS. Every first call is timed in a fresh process, compilation included."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsamp as js
from benchmarks import posteriors
from benchmarks.harness import Row, in_fresh_process, report, seconds
from benchmarks.metropolis import logistic_regression

SEEDS = range(5)
DIMENSIONS = (30, 100, 300)


def problem(folder, name):
    if isinstance(name, int):
        return logistic_regression(1000, name), np.zeros(name), lambda x: x, None
    return posteriors.load(folder, name)


def nuts(logdensity, start, constrain, dense):
    from numpyro.infer import MCMC, NUTS

    kernel = NUTS(potential_fn=lambda x: -logdensity(x), dense_mass=dense)
    starts = jax.tree.map(lambda leaf: np.zeros((4, *np.shape(leaf))), start)
    sizes = dict(num_warmup=1000, num_samples=1000, num_chains=4)
    mcmc = MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False)

    @jax.jit  # Faster than a bare `run` on the first call, and it makes the second compile nothing.
    def run(key):
        mcmc.run(key, init_params=jax.tree.map(jnp.asarray, starts))
        return jax.vmap(jax.vmap(constrain))(mcmc.get_samples(group_by_chain=True))

    return run


def errors(draws, reference):
    """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
    worst = np.zeros(2)
    for name, truth in reference.items():
        root, _, index = name.rstrip("]").partition("[")
        values = np.asarray(draws[root], float)[(..., int(index) - 1) if index else ...]
        misses = [values.mean() - truth["mean"], values.std() - truth["sd"]]
        worst = np.maximum(worst, np.abs(misses) / truth["sd"])
    return worst.tolist()


def measure(folder, name, sampler, is_wide=True):
    jax.config.update("jax_enable_x64", is_wide)
    logdensity, start, constrain, reference = problem(folder, name)
    if sampler == "infer":
        run = lambda key: js.infer(key, logdensity, start, record=constrain, progress=False).position
    else:
        run = nuts(logdensity, start, constrain, sampler == "dense")
    times, draws = [], []
    with warnings.catch_warnings(record=True, action="always", category=js.SamplingWarning) as seen:
        for key in [jax.random.key(seed) for seed in (SEEDS if sampler == "infer" and reference else (0, 1))]:
            times.append(seconds(lambda key=key: draws.append(run(key)) or draws[-1]))
    ess = [min(map(np.min, jax.tree.leaves(js.diagnostics.ess_bulk(x)))) for x in draws]
    return {
        "first": times[0],
        "ess": float(ess[0]),
        "rate": float(sum(ess[1:]) / sum(times[1:])),
        "errors": reference and np.max([errors(x, reference) for x in draws], axis=0).tolist(),
        "warnings": sum(issubclass(warning.category, js.SamplingWarning) for warning in seen),
    }


def compare(folder, name, case, masses=("diagonal", "dense")):
    mine = in_fresh_process(measure, folder, name, "infer")
    peers = {mass: in_fresh_process(measure, folder, name, mass) for mass in masses}
    mass = min(peers, key=lambda mass: peers[mass]["first"])
    detail = (
        f"{mine['first']:.1f} against {peers[mass]['first']:.1f} s ({mass}); ESS {mine['ess']:,.0f} against "
        f"{peers[mass]['ess']:,.0f}; compiled, {mine['rate']:,.0f} against "
        f"{max(peer['rate'] for peer in peers.values()):,.0f} ESS/s"
    )
    return mine, Row(case, peers[mass]["first"] / mine["first"], "× sooner than NUTS", detail=detail)


def accuracy(results, width):
    mean, sd = np.max([result["errors"] for result in results], axis=0)
    detail = f"{sum(result['warnings'] for result in results)} warnings"
    yield Row(f"{width}, worst mean of 5 seeds", mean, " reference sds", 0.08, True, detail)
    yield Row(f"{width}, worst sd of 5 seeds", 100 * sd, "%", 8, True)


def real_posteriors(folder):
    results, ratios = [], []
    for name in posteriors.EASY:
        result, row = compare(folder, name, name)
        results.append(result)
        ratios.append(row.value)
        yield row
    yield Row("posteriordb, geometric mean", np.exp(np.mean(np.log(ratios))), "× sooner than NUTS", 5)
    yield from accuracy(results, "float64")
    narrow = [in_fresh_process(measure, folder, name, "infer", False) for name in posteriors.EASY]
    yield from accuracy(narrow, "float32")
    slowing = [np.log(a["first"] / b["first"]) for a, b in zip(narrow, results, strict=True)]
    yield Row("float32, time", np.exp(np.mean(slowing)), "× float64")


def dimensions():
    for dimension in DIMENSIONS:
        yield compare(None, dimension, f"logistic regression 1,000 × {dimension}", ["diagonal"])[1]


def run(posteriordb=None):
    if posteriordb is None:
        print("No --posteriordb folder was given, so the real posteriors are left out.", file=sys.stderr)
    else:
        yield from real_posteriors(str(posteriordb))
    yield from dimensions()


if __name__ == "__main__":
    report(run(*sys.argv[1:]))
