"""Exact sampling: rejection and A* beside their plain versions, and how the cost grows with the problem.

`python -m benchmarks.exact nuts growth` runs some of the `PARTS`.
"""

import functools
import heapq
import math
import sys
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special
from scipy.stats.sampling import TransformedDensityRejection

import jaxsamp as js
from benchmarks.harness import Row, best_times, in_fresh_process, report, seconds
from jaxsamp.exact.grid import plan_grid

CLUTTER_CENTRES = np.array([-5.0, -4.0, -3.0, 2.0, 3.0, 4.0])


def _clutter_likelihood(theta: jax.Array) -> jax.Array:
    points = CLUTTER_CENTRES[:, None] * np.ones(len(theta))
    signal, noise = norm.logpdf(points, theta).sum(1), norm.logpdf(points, 0, 100).sum(1)
    return jnp.sum(jnp.logaddexp(signal, noise) - math.log(2))


def clutter(dimension: int) -> Any:
    """The clutter problem of Maddison, Tarlow and Minka (2014)."""
    return js.tilt(js.proposals.Normal(np.zeros(dimension), 2.0), _clutter_likelihood)


def _peak(power: float, x: jax.Array) -> jax.Array:
    return -power * jnp.log1p(x)


def peaky(power: float) -> Any:
    return js.tilt(js.proposals.Exponential(1.0), jax.tree_util.Partial(_peak, power))


def _logistic_likelihood(signed_inputs: jax.Array, weights: jax.Array) -> jax.Array:
    return jax.nn.log_sigmoid(jnp.matmul(signed_inputs, weights, precision="highest")).sum()


def logistic(dimension: int, num_points: int) -> Any:
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(num_points, dimension))
    signs = np.where(rng.logistic(size=num_points) < inputs @ np.resize([1.0, -2.0, 0.5], dimension), 1, -1)
    likelihood = jax.tree_util.Partial(_logistic_likelihood, jnp.asarray(signs[:, None] * inputs))
    return js.tilt(js.proposals.Normal(np.zeros(dimension), 2.0), likelihood)


def _poisson_likelihood(inputs: jax.Array, counts: jax.Array, weights: jax.Array) -> jax.Array:
    log_rates = jnp.matmul(inputs, weights, precision="highest")
    return jnp.sum(counts * log_rates - jnp.exp(log_rates))


def regression(family: str, dimension: int, num_points: int = 200, correlation: float = 0.5) -> Any:
    """A logistic or Poisson regression in which every two columns have that correlation."""
    rng = np.random.default_rng(0)
    own, shared = rng.normal(size=(num_points, dimension)), rng.normal(size=(num_points, 1))
    inputs = math.sqrt(1 - correlation) * own + math.sqrt(correlation) * shared
    signal = inputs @ np.resize([1.0, -1.0, 0.5, -0.5], dimension) / math.sqrt(dimension)
    if family == "logistic":
        signs = np.where(rng.logistic(size=num_points) < 2 * signal, 1, -1)
        data = _logistic_likelihood, signs[:, None] * inputs
    else:
        data = _poisson_likelihood, inputs, 1.0 * rng.poisson(np.exp(signal))
    return js.tilt(js.proposals.Normal(np.zeros(dimension), 2.0), jax.tree_util.Partial(*data))


def _line(slope: float, x: Any) -> Any:
    return slope * x


def _rejection_rows(slope: float, count: int = 2**18) -> Iterator[Row]:
    """exp(slope x) on [0, 1], from a uniform proposal."""
    key, rng, rate = jax.random.key(0), np.random.default_rng(0), -math.expm1(-slope) / slope
    kernel = js.rejection(
        jax.tree_util.Partial(_line, slope), js.proposals.Uniform(0.0, 1.0), log_bound=slope
    )

    def one_by_loop(key: jax.Array) -> jax.Array:
        def attempt(carry: Any) -> Any:
            key, subkey = jax.random.split(carry[0])
            x, u = jax.random.uniform(subkey, (2,))
            return key, x, jnp.log(u) < slope * x - slope

        return jax.lax.while_loop(lambda carry: ~carry[2], attempt, (key, jnp.zeros(()), False))[1]

    def by_numpy() -> np.ndarray:
        kept, total = [], 0
        while total < count:
            x, u = rng.random((2, 2**15), np.float32)
            kept.append(x[u < np.exp(slope * x - slope)])
            total += len(kept[-1])
        return np.concatenate(kept)[:count]

    looped = jax.jit(lambda key: jax.vmap(one_by_loop)(jax.random.split(key, count)))
    compiled = jax.jit(lambda key: js.draw(key, kernel, count))
    jitted, eager, numpy = best_times(
        lambda: compiled(key), lambda: js.draw(key, kernel, count), by_numpy, repeats=15
    )
    (loop,) = best_times(lambda: looped(key), repeats=1)
    for how, ours in (("under jit", jitted), ("eager", eager)):
        for peer, time, target in (("a vmapped while loop", loop, 20), ("batched NumPy", numpy, 1.2)):
            case = f"rejection at acceptance {rate:.2f}, {how}, against {peer}"
            detail = f"{ours / count * 1e9:.0f} ns a draw against {time / count * 1e9:.0f}"
            yield Row(case, time / ours, "×", target, detail=detail)


def _count_rows() -> Iterator[Row]:
    cases = [(f"clutter D = {d}", clutter(d), n) for d, n in ((1, 7.3), (2, 34.8), (3, 117))]
    cases += [(f"peaky a = {a:g}", peaky(a), n) for a, n in ((10.0, 3.0), (1e3, 8.4), (1e6, 14.6))]
    for name, target, reference in cases:
        count = js.draw(jax.random.key(0), js.astar(target), 2**15).num_evaluations / 2**15
        detail = f"{count:.1f} against {reference} with hand-written bounds"
        yield Row(f"A* evaluations a draw, {name}", count / reference, "×", 1.15, at_most=True, detail=detail)


def heap_astar(rng: np.random.Generator, dimension: int) -> np.ndarray:
    """One draw from the clutter posterior, by A* in NumPy with a hand-written bound."""
    points = CLUTTER_CENTRES[:, None] * np.ones(dimension)
    constant = -dimension / 2 * math.log(2 * math.pi) - math.log(2)
    noise = constant - dimension * math.log(100) - 0.5 * ((points / 100) ** 2).sum(1)
    log_ratio = lambda nearest: np.logaddexp(constant - 0.5 * ((points - nearest) ** 2).sum(1), noise).sum()

    def push(low: np.ndarray, high: np.ndarray, log_time: float) -> None:
        below = special.ndtr(low / 2)
        masses = special.ndtr(high / 2) - below
        log_time = np.logaddexp(log_time, math.log(rng.exponential() / masses.prod()))
        priority = log_time - log_ratio(np.minimum(np.maximum(points, low), high))
        if priority < log_tau:
            heapq.heappush(queue, (priority, log_time, low, high, below, masses))

    queue: list[Any] = []
    log_tau, winner = math.inf, np.zeros(dimension)
    push(np.full(dimension, -np.inf), np.full(dimension, np.inf), -math.inf)
    while queue and queue[0][0] < log_tau:
        _, log_time, low, high, below, masses = heapq.heappop(queue)
        x = 2 * special.ndtri(below + masses * rng.random(dimension))
        mapped = log_time - log_ratio(x)
        if mapped < log_tau:
            log_tau, winner = mapped, x
        side, left_high, right_low = np.argmax(high - low), high.copy(), low.copy()
        left_high[side] = right_low[side] = x[side]
        push(low, left_high, log_time)
        push(right_low, high, log_time)
    return winner


def _heap_row(count: int = 2**15, few: int = 300) -> Row:
    kernel, rng = js.astar(clutter(2)), np.random.default_rng(0)
    ours, heap = best_times(
        lambda: js.draw(jax.random.key(0), kernel, count),
        lambda: [heap_astar(rng, 2) for _ in range(few)],
        repeats=2,
    )
    detail = f"{count / ours:,.0f} draws a second against {few / heap:,.0f}"
    return Row(
        "A* on clutter D = 2, against NumPy and heapq", count / ours / (few / heap), "×", 30, detail=detail
    )


class _GammaShape:
    pdf = staticmethod(lambda x: x * x * math.exp(-x))
    dpdf = staticmethod(lambda x: (2 - x) * x * math.exp(-x))


def _envelope_row(count: int = 10**6) -> Row:
    shape, proposal = lambda x: 2 * jnp.log(x) - x, js.proposals.Exponential(0.5)
    ours, scipy = best_times(
        lambda: js.draw(jax.random.key(0), js.rejection(shape, proposal), count),
        lambda: TransformedDensityRejection(
            _GammaShape(), mode=2.0, domain=(0, np.inf), random_state=np.random.default_rng(0)
        ).rvs(count),
    )
    detail = f"{ours / count * 1e9:.0f} ns a draw against {scipy / count * 1e9:.0f}, set-up included"
    case = "envelope rejection of Gamma(3), time over SciPy's TransformedDensityRejection"
    return Row(case, ours / scipy, "×", 2, at_most=True, detail=detail)


def _metropolis_moments(target: Any, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations from 200 random-walk chains, written out so as to share no code."""
    signed, rng = np.asarray(target.log_ratio.args[0], float), np.random.default_rng(1)
    logdensity = lambda w: special.log_expit(w @ signed.T).sum(1) - (w * w).sum(1) / 8
    w, kept = np.zeros((200, dimension)), []
    here = logdensity(w)
    for _ in range(3000):
        proposed = w + 0.3 * rng.normal(size=w.shape)
        there = logdensity(proposed)
        moves = -rng.exponential(size=len(w)) < there - here
        w, here = np.where(moves[:, None], proposed, w), np.where(moves, there, here)
        kept.append(w)
    return np.mean(kept[500:], (0, 1)), np.std(kept[500:], (0, 1))


def _first_draws(make: Any, target: Any, count: int) -> tuple[Any, float]:
    """Draws, and the seconds that they took with all set-up."""
    start = perf_counter()
    return js.draw(jax.random.key(0), make(target), count), perf_counter() - start


def _logistic_rows(count: int = 10_000) -> Iterator[Row]:
    target = logistic(3, 200)
    mean, sd = _metropolis_moments(target, 3)
    for make in (js.astar, js.rejection):
        draws, time = _first_draws(make, target, count)
        x = np.asarray(draws.position)
        case = f"logistic regression, 10,000 draws by js.{make.__name__}"
        detail = f"{draws.num_evaluations / count:.1f} evaluations a draw"
        yield Row(f"{case}, compilation included", time, " s", 60, at_most=True, detail=detail)
        miss = max(np.abs((x.mean(0) - mean) / sd).max(), np.abs(x.std(0) / sd - 1).max())
        yield Row(f"{case}, worst gap to Metropolis in a mean or sd", miss, " sd", 0.05, at_most=True)


def _growth_rows() -> Iterator[Row]:
    """Few draws, so that the searches share few bounds. `_logistic_rows` has D = 3 in bulk."""
    for dimension, num_points, count in (
        (1, 200, 128),
        (2, 200, 128),
        (4, 200, 8),
        (2, 20, 128),
        (2, 2000, 128),
    ):
        draw = functools.partial(js.draw, jax.random.key(0), js.astar(logistic(dimension, num_points)), count)
        cost = draw().num_evaluations / count
        case = f"A* on logistic regression, D = {dimension}, {num_points:,} points"
        detail = f"{seconds(draw) / count * 1e3:.3g} ms a draw, in a call for {count}"
        yield Row(case, cost, " evaluations a draw", detail=detail)


def _envelope_growth_rows(count: int = 1000) -> Iterator[Row]:
    for dimension in (4, 5):
        draws, time = _first_draws(js.rejection, logistic(dimension, 200), count)
        case = f"envelope rejection on logistic regression, D = {dimension}, 200 points"
        detail = f"{time:.0f} s for {count:,} draws, compilation and envelope included"
        yield Row(case, draws.num_evaluations / count, " evaluations a draw", detail=detail)


def first_concave_draws(family: str, dimension: int, num_points: int = 200, count: int = 10_000) -> dict:
    """Cold if the shapes are new. The evaluations for the envelope are counted apart."""
    make = functools.partial(js.rejection, bound=js.bounds.Concave())
    target = regression(family, dimension, num_points)
    draws, time = _first_draws(make, target, count)
    cells = plan_grid(make(target).envelope.survey.scales, count)[0].pieces.prod()
    return {"seconds": time, "cost": draws.num_evaluations / count, "cells": int(cells)}


def first_nuts_draws(family: str, num_chains: int) -> dict:
    """With a dense mass matrix and under one `jit`. The draws are antithetic, so 8,000 give the ESS."""
    from numpyro.infer import MCMC, NUTS

    target, start = regression(family, 10), np.zeros((num_chains, 10), np.float32).squeeze()
    kernel = NUTS(potential_fn=lambda x: -target(x), dense_mass=True)
    sizes = dict(num_warmup=500, num_samples=8000 // num_chains, num_chains=num_chains)
    mcmc, draws = MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False), []

    @jax.jit
    def sample(key: jax.Array) -> jax.Array:
        mcmc.run(key, init_params=jnp.asarray(start))
        return mcmc.get_samples(group_by_chain=True)

    time = seconds(lambda: draws.append(sample(jax.random.key(0))) or draws)
    return {"seconds": time, "ess": float(np.min(js.diagnostics.ess_bulk(draws[0])))}


def _nuts_rows() -> Iterator[Row]:
    for family in ("logistic", "poisson"):
        ours, case = in_fresh_process(first_concave_draws, family, 10), f"Concave, {family}, D = 10"
        yield Row(
            case, ours["cost"], " evaluations a draw", 5, at_most=True, detail=f"{ours['cells']:,} cells"
        )
        for num_chains in (1, 4):
            peer = in_fresh_process(first_nuts_draws, family, num_chains)
            detail = (
                f"{ours['seconds']:.1f} against {peer['seconds']:.1f} s, for an ESS of {peer['ess']:,.0f}"
            )
            against = f"{case}, against NUTS with {num_chains} chain{'s' * (num_chains > 1)}"
            yield Row(against, peer["seconds"] / ours["seconds"], "× sooner", 1, detail=detail)


def _concave_growth_rows(family: str) -> Iterator[Row]:
    for dimension, num_points in [*((d, 200) for d in (2, 6, 12, 14, 16, 18)), (10, 2000)]:
        result = first_concave_draws(family, dimension, num_points)
        detail = f"{result['seconds']:.1f} s for 10,000 draws; {result['cells']:,} cells"
        case = f"Concave, {family}, D = {dimension}, {num_points:,} points"
        yield Row(case, result["cost"], " evaluations a draw", detail=detail)


def _correlation_rows(make: Any, count: int) -> Iterator[Row]:
    for family in ("logistic", "poisson"):
        plain, correlated = (
            js.draw(jax.random.key(0), make(regression(family, 4, correlation=rho)), count).num_evaluations
            / count
            for rho in (0.0, 0.95)
        )
        case = f"js.{make.__name__} with automatic bounds, {family}, D = 4, correlation 0.95 against 0"
        detail = f"{correlated:.1f} evaluations a draw against {plain:.1f}"
        yield Row(case, correlated / plain, "×", 2, at_most=True, detail=detail)


PARTS = {
    "logistic": _logistic_rows,
    "rejection": lambda: [*_rejection_rows(1.0), *_rejection_rows(20.0)],
    "counts": _count_rows,
    "peers": lambda: [_heap_row(), _envelope_row()],
    "growth": _growth_rows,
    "envelope-growth": _envelope_growth_rows,
    "rejection-correlation": functools.partial(_correlation_rows, js.rejection, 10_000),
    "astar-correlation": functools.partial(_correlation_rows, js.astar, 32),
    "nuts": _nuts_rows,
    "concave-logistic": functools.partial(_concave_growth_rows, "logistic"),
    "concave-poisson": functools.partial(_concave_growth_rows, "poisson"),
}


def run(*parts: str) -> Iterator[Row]:
    for name in parts or PARTS:
        yield from PARTS[name]()


if __name__ == "__main__":
    report(run(*sys.argv[1:]))
