"""Tuning against closed forms, resampling beside BlackJAX, and importance sampling beside NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from scipy import stats

import jaxsamp as js
from benchmarks.harness import Row, best_times, in_fresh_process, peak_memory, report, seconds
from jaxsamp.diagnostics.psis import pareto_k
from jaxsamp.proposals import Exponential, Normal, StudentT

KEY = jax.random.key(0)
MILLION = 1_000_000


def exponential(x):
    return jnp.where(x > 0, -x, -jnp.inf)


def tuning(name, logdensity, start, integrand, errors):
    """`errors` maps the name of each figure to its function of the tuned proposal, its unit and its limit."""
    tune = lambda seed: js.tune(jax.random.key(seed), logdensity, start, integrand=integrand).proposal
    first = seconds(lambda: tune(0))
    results = []
    times = [seconds(lambda seed=seed: results.append(tune(seed))) for seed in range(3)]
    for figure, (error, unit, limit) in errors.items():
        worst = max(abs(float(error(q))) for q in results)
        yield Row(f"tune, {name}: error of the {figure}", worst, unit, limit, True, "worst of 3 keys")
    yield Row(f"tune, {name}: time", min(times), " s", 1, True, f"{first:.1f} s with compilation")


def tunings():
    rate = lambda best: {"rate": (lambda q: 100 * (q.rate / best - 1), "%", 2)}
    yield from tuning("∫ x e^(−x)", exponential, Exponential(1.0), lambda x: x, rate(0.5))
    best = 1 + 1 / 20 - np.sqrt(1 + 1 / 20**2)
    yield from tuning("P(X > 20)", exponential, Exponential(0.2), lambda x: x > 20, rate(best))
    start = Normal(0.0, 10.0)
    errors = {"mean": (lambda q: q.loc - 100, "", 0.5), "scale": (lambda q: 10 * (q.scale - 10), "%", 2)}
    yield from tuning("E[e^X]", lambda x: x + start.log_prob(x), start, None, errors)


def systematic_resampling():
    log_weights = jax.random.normal(KEY, (MILLION,))
    weights = jax.nn.softmax(log_weights)
    theirs = jax.jit(lambda key, weights: resampling.systematic(key, weights, MILLION))
    ours = lambda key, log_weights: js.resample(key, log_weights, MILLION)
    jitted = jax.jit(ours)
    peer, *times = best_times(
        lambda: theirs(KEY, weights), lambda: jitted(KEY, log_weights), lambda: ours(KEY, log_weights)
    )
    for mode, time in zip(("under jit", "eager"), times, strict=True):
        detail = f"{1e3 * time:.1f} ms from log weights; BlackJAX {1e3 * peer:.1f} ms from normalised weights"
        yield Row(f"systematic resampling of 10⁶ weights, {mode}", peer / time, "×", 1, detail=detail)


def in_numpy(draw, log_ratio):
    """The normaliser, ESS, k̂ and a mean, with standard errors. The Pareto fit is ours, which is NumPy too."""
    x = draw()
    log_weights = log_ratio(x)
    peak = log_weights.max()
    weights = np.exp(log_weights - peak)
    total, squares = weights.sum(), weights @ weights
    mean = weights @ x / total
    moves = weights * (x - mean)
    log_z = peak + np.log(total / MILLION), np.sqrt(squares / total**2 - 1 / MILLION)
    return log_z, total**2 / squares, pareto_k(log_weights), mean, np.sqrt(moves @ moves) / total


def race(name, logdensity, proposal, draw, log_ratio):
    identity = lambda x: x

    def ours():
        w = js.importance_sample(KEY, logdensity, proposal, MILLION)
        return w.log_normalizer, w.ess, w.expect(identity)

    log_weights = np.asarray(js.importance_sample(KEY, logdensity, proposal, MILLION).log_weights)
    time, peer, fit, smooth = best_times(
        ours,
        lambda: in_numpy(draw, log_ratio),
        lambda: pareto_k(log_weights),
        lambda: js.diagnostics.psis(log_weights),
        repeats=9,
    )
    detail = (
        f"{1e3 * time:.1f} ms, of which the Pareto fit is {fit / time:.0%} (smoothing every weight takes "
        f"{1e3 * smooth:.1f} ms); NumPy {1e3 * peer:.1f} ms"
    )
    yield Row(f"importance sampling, 10⁶ draws, {name}", peer / time, "×", 1.5, detail=detail)


def importance_sampling():
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):  # SciPy computes in float64
        yield from race(
            "Student-t proposal, SciPy densities, float64",
            jax.scipy.stats.norm.logpdf,
            StudentT(5.0, 0.0, 1.0),
            lambda: rng.standard_t(5, MILLION),
            lambda x: stats.norm.logpdf(x) - stats.t.logpdf(x, 5),
        )
        yield from race(
            "normal proposal, SciPy densities, float64",
            jax.scipy.stats.norm.logpdf,
            Normal(0.0, 2.0),
            lambda: rng.normal(0, 2, MILLION),
            lambda x: stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, 2),
        )
    yield from race(
        "normal proposal, densities written out, float32",
        lambda x: -(x**2) / 2,
        Normal(0.0, 2.0),
        lambda: 2 * rng.standard_normal(MILLION, np.float32),
        lambda x: -(x**2) / 2 + (x / 2) ** 2 / 2 + np.float32(np.log(8 * np.pi) / 2),
    )


def peak_gigabytes():
    data = jax.random.normal(KEY, (1000,))
    posterior = lambda mu: -jnp.sum(jnp.square(data - mu)) / 2
    w = js.importance_sample(KEY, posterior, StudentT(5.0, data.mean(), 0.04), 10 * MILLION)
    jax.block_until_ready(w.expect(lambda mu: mu))
    return peak_memory() / 1e9


def run():
    yield from tunings()
    yield from systematic_resampling()
    yield from importance_sampling()
    yield Row("10⁷ draws on 1,000 data points: peak memory", in_fresh_process(peak_gigabytes), " GB", 2, True)


if __name__ == "__main__":
    report(run())
