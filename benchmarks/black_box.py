"""`js.infer` on NumPy likelihoods beside emcee, in calls of the likelihood, and with a pool of two processes.

`python -m benchmarks.black_box FOLDER [ROW ...]` runs some rows: the names of posteriors, or "pool".
"""

import functools
import json
import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import optimize

import jaxsamp as js
from benchmarks.harness import Row, report, seconds
from benchmarks.workflow import errors
from jaxsamp.constraints import Between, Ordered, Positive, Simplex
from jaxsamp.core.tree import unravel

SEEDS = range(3)
TARGET_ESS = (
    4000  # js.infer's default. emcee runs as far, so that both spread their start-up over as many draws.
)
NUM_WALKERS = 32
CALL_SECONDS = 0.005

# Each model gives a log density of a batch on its own scale, a start, the constraints, and what is reported.


def normal(x, mean, sd):
    return np.sum(-(((x - mean) / sd) ** 2) / 2 - np.log(sd), axis=-1)


def half_cauchy(x, scale):
    return -np.log1p((x / scale) ** 2)


def eight_schools(data):
    theta = lambda p: p["mu"][..., None] + p["tau"][..., None] * p["z"]

    def logdensity(p):
        prior = normal(p["z"], 0, 1) - p["mu"] ** 2 / 50 + half_cauchy(p["tau"], 5)
        return normal(data["y"], theta(p), data["sigma"]) + prior

    start = {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}
    return logdensity, start, {"tau": Positive()}, lambda p: p | {"theta": theta(p)}


def regression(x, y, log_prior):
    logdensity = lambda p: normal(y, p["beta"] @ x.T, p["sigma"][:, None]) + log_prior(p)
    return logdensity, {"beta": np.zeros(x.shape[1]), "sigma": 1.0}, {"sigma": Positive()}, lambda p: p


def kidiq(data):
    x = np.stack([np.ones_like(data["mom_iq"]), data["mom_iq"]], axis=1)
    return regression(x, data["kid_score"], lambda p: half_cauchy(p["sigma"], 2.5))


def ar_k(data):
    order, y = int(data["K"]), data["y"]
    x = np.stack([np.ones(len(y) - order), *(y[order - k : len(y) - k] for k in range(1, order + 1))], axis=1)
    *model, _ = regression(x, y[order:], lambda p: half_cauchy(p["sigma"], 2.5) + normal(p["beta"], 0, 10))
    return *model, lambda p: p | {"alpha": p["beta"][..., 0], "beta": p["beta"][..., 1:]}


def sblrc(data):
    return regression(data["X"], data["y"], lambda p: normal(p["beta"], 0, 10) - p["sigma"] ** 2 / 200)


def garch(data):
    """α₁, β₁ and what they leave of one lie on a simplex."""
    named = lambda p: p | {"alpha1": p["shares"][..., 0], "beta1": p["shares"][..., 1]}

    def logdensity(p):
        p, residuals = named(p), data["y"][:, None] - p["mu"]
        variances = np.vstack([np.full_like(p["mu"], data["sigma1"] ** 2), p["alpha1"] * residuals[:-1] ** 2])
        variances[1:] += p["alpha0"]
        for before, now in zip(variances, variances[1:], strict=False):
            now += p["beta1"] * before
        return normal(residuals.T, 0, np.sqrt(variances.T))

    start = {"mu": 0.0, "alpha0": 1.0, "shares": np.full(3, 1 / 3)}
    return logdensity, start, {"alpha0": Positive(), "shares": Simplex()}, named


def gauss_mix(data):
    def logdensity(p):
        weights = np.stack([p["theta"], 1 - p["theta"]], axis=1)
        z = (data["y"] - p["mu"][..., None]) / p["sigma"][..., None]
        parts = np.log(weights / p["sigma"])[..., None] - z**2 / 2
        prior = 4 * np.log(weights).sum(1) + normal(p["mu"], 0, 2) + normal(p["sigma"], 0, 2)
        return np.logaddexp(parts[:, 0], parts[:, 1]).sum(1) + prior

    start = {"mu": np.array([0.0, 1.0]), "sigma": np.ones(2), "theta": 0.5}
    return logdensity, start, {"mu": Ordered(), "sigma": Positive(), "theta": Between(0, 1)}, lambda p: p


MODELS = {
    "eight_schools": eight_schools,
    "kidiq": kidiq,
    "arK": ar_k,
    "garch": garch,
    "low_dim_gauss_mix": gauss_mix,
    "sblrc": sblrc,
}


def least_ess(draws):
    return min(map(np.min, jax.tree.leaves(js.diagnostics.ess_bulk(draws))))


def with_infer(box, start, constraints, seed):
    return jax.device_get(
        js.infer(jax.random.key(seed), box, start, constraints=constraints, progress=False).position
    )


def with_emcee(move, box, start, constraints, seed):
    """As emcee's tutorial does it, from a small ball at the maximum, but on the free scale, where no call is wasted.

    It stops at the target ESS, and its burn-in is the one that turns out to leave the most.
    """
    import emcee

    model, rng = js.unconstrain(box, start, constraints), np.random.RandomState(seed)
    origin = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model.position)])
    with jax.enable_x64(True):
        logdensity = lambda rows: np.nan_to_num(
            model.logdensity.batch(unravel(rows, model.position)), nan=-np.inf, neginf=-np.inf
        )
        best = optimize.minimize(lambda x: -logdensity(x[None])[0], origin, method="L-BFGS-B").x
        sampler = emcee.EnsembleSampler(
            NUM_WALKERS, len(origin), logdensity, moves=getattr(emcee.moves, move)(), vectorize=True
        )
        state = emcee.State(best + 1e-4 * rng.randn(NUM_WALKERS, len(origin)), random_state=rng.get_state())
        num_steps, ess = 1500, 0
        while ess < TARGET_ESS:
            state = sampler.run_mcmc(state, num_steps)
            chains = sampler.get_chain().swapaxes(0, 1)
            tails = [
                model.constrain(unravel(chains[:, burn_in:], model.position))
                for burn_in in (125, 250, 500, 1000)
            ]
            ess, draws = max(((least_ess(tail), tail) for tail in tails), key=lambda pair: pair[0])
            num_steps = max(100, int(sampler.iteration * min(3, TARGET_ESS / ess - 1)))
    return draws


SAMPLERS = {
    "infer": with_infer,
    "stretch": functools.partial(with_emcee, "StretchMove"),
    "DE": functools.partial(with_emcee, "DEMove"),
}


def measure(folder, name, sampler, seeds=SEEDS):
    """Calls for each effective draw over all seeds, the worst errors of a mean and of an sd, and the warnings."""
    (path,) = Path(folder).glob(f"{name}-*.json")
    contents = json.loads(path.read_text())
    logdensity, start, constraints, reported = MODELS[name](
        {k: np.asarray(v, float) for k, v in contents["data"].items()}
    )
    box = js.black_box(logdensity, vectorized=True)
    with (
        warnings.catch_warnings(record=True, action="always", category=js.SamplingWarning) as seen,
        np.errstate(all="ignore"),
    ):
        runs = [SAMPLERS[sampler](box, start, constraints, seed) for seed in seeds]
    worst = np.max([errors(reported(draws), contents["reference"]) for draws in runs], axis=0)
    num_warnings = sum(issubclass(warning.category, js.SamplingWarning) for warning in seen)
    return box.num_calls / sum(map(least_ess, runs)), *worst, num_warnings


def calls(folder, names):
    ratios, results = [], []
    for name in names:
        results.append(mine := measure(folder, name, "infer"))
        # The stretch move is far the slower, so one seed settles which is the better.
        stretch, evolution = measure(folder, name, "stretch", [0])[0], measure(folder, name, "DE")[0]
        ratios.append(min(stretch, evolution) / mine[0])
        detail = (
            f"{mine[0]:.1f} calls an effective draw, against {evolution:.0f} (DE) and {stretch:.0f} (stretch)"
        )
        yield Row(name, ratios[-1], "× fewer calls than emcee", detail=detail)
    yield Row("geometric mean", np.exp(np.mean(np.log(ratios))), "× fewer calls than emcee", 5)
    _, mean, sd, _ = np.max(results, axis=0)
    detail = f"{sum(result[-1] for result in results)} warnings"
    yield Row(f"worst mean of {len(SEEDS)} seeds", mean, " reference sds", 0.08, True, detail)
    yield Row(f"worst sd of {len(SEEDS)} seeds", 100 * sd, "%", 8, True)


def slow_normal(x):
    """It computes for its 5 ms, and does not sleep, so two processes need two cores."""
    end = time.thread_time() + CALL_SECONDS
    while time.thread_time() < end:
        pass
    return -(x @ x + x[0] * x[1]) / 2


def pool():
    def timed(workers):
        box = js.black_box(slow_normal, pool=workers)
        run = lambda: js.infer(jax.random.key(0), box, np.ones(2), target_ess=400, progress=False).position
        return seconds(run), box.num_calls

    with multiprocessing.get_context("spawn").Pool(2) as workers:
        workers.map(slow_normal, np.ones((400, 2)), 1)  # Both have started by the end of this.
        (together, count), (alone, _) = timed(workers), timed(None)
    detail = f"{together:.1f} against {alone:.1f} s, for {count:,} calls"
    yield Row("5 ms likelihood, pool of two", alone / together, "× sooner", 1.7, detail=detail)


def run(posteriordb=None, *rows):
    rows = rows or [*MODELS, "pool"]
    if posteriordb is None:
        print("No --posteriordb folder was given, so the comparison with emcee is left out.", file=sys.stderr)
    elif names := [row for row in rows if row != "pool"]:
        yield from calls(posteriordb, names)
    if "pool" in rows:
        yield from pool()


if __name__ == "__main__":
    report(run(*sys.argv[1:]))
