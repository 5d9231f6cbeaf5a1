"""One call from a log density to checked draws."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.checks import check_count, check_positive, evaluate
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.kernel import Kernel
from jaxsamp.core.random import generator
from jaxsamp.core.status import SamplingError, Status, warn
from jaxsamp.core.tree import LogDensity, PyTree, unravel
from jaxsamp.diagnostics.psis import pareto_k
from jaxsamp.importance.resampling import systematic
from jaxsamp.importance.weights import pareto_limit
from jaxsamp.jumps import Independent, Langevin, RandomWalk
from jaxsamp.jumps.gaussian import Gaussian
from jaxsamp.mcmc import cycle, metropolis_hastings
from jaxsamp.run.progress import Progress
from jaxsamp.run.sample import sample
from jaxsamp.run.trace import Trace
from jaxsamp.workflow.approximation import DF, NUM_STARTS, as_approximation, cholesky, laplace
from jaxsamp.workflow.cover import Cover, Pool, from_draws, normalized, refine
from jaxsamp.workflow.host import BATCH, HostDensity
from jaxsamp.workflow.modes import NoModeError, find_modes
from jaxsamp.workflow.necks import missed_neck
from jaxsamp.workflow.quick import QuickChains
from jaxsamp.workflow.recording import Recorder
from jaxsamp.workflow.shoulders import with_shoulders
from jaxsamp.workflow.verdict import Verdict, coordinates, heavy_tails, judge

_LEAST_DRAWS = 200  # R-hat cannot fall to 1.01 until a chain holds about 100 effective draws.
_MAX_QUICK_DRAWS = 2500
_LEAST_QUICK_EFFICIENCY = 0.03
_LANGEVIN_DIMENSION = 6
_MAX_THIN = 16
_MAX_RUNS = 8


def _overflow_as_outside(logdensity: LogDensity, position: PyTree) -> Array:
    """A heavy-tailed proposal reaches points where almost any model overflows."""
    value = evaluate(logdensity, position)
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def _evidence(log_weights: np.ndarray, dtype: Any) -> Estimate | None:
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std(ddof=1) / weights.mean() / len(weights) ** 0.5
    # When nearly all weights are alike, a few slightly larger ones look like a heavy tail to the Pareto fit.
    is_flat = weights.max() < 5 * weights.mean()
    if error > 0.1 or not (is_flat or pareto_k(log_weights) <= pareto_limit(len(weights))):
        return None
    return Estimate(dtype.type(log_weights.max() + np.log(weights.mean())), dtype.type(error))


def _unstuck(rng: np.random.Generator, run: Trace) -> PyTree:
    """The last positions, with chains that could hardly leave their starts replaced by copies of others."""
    rates = np.asarray(run.acceptance_rate)
    is_free = rates >= np.quantile(rates, 0.75) / 4
    indices = np.where(is_free, np.arange(len(rates)), rng.choice(np.flatnonzero(is_free), len(rates)))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[indices], run.state.position)


class _Inference:
    """The stages of `infer`, and what they hand on to each other."""

    def __init__(
        self,
        key: Array,
        target: HostDensity,
        record: Recorder | None,
        target_ess: float,
        max_draws: int,
        bar: Progress,
    ) -> None:
        self.rng, self.target, self.record, self.bar = generator(key), target, record, bar
        self.target_ess, self.max_draws = target_ess, max_draws
        self.logdensity = jax.tree_util.Partial(_overflow_as_outside, target.logdensity)
        self.dimension = len(target.origin)
        self.notes: list[str] = []

    def cover(self) -> None:
        self.bar.stage("finding modes")
        try:
            modes = find_modes(self.rng, self.target, NUM_STARTS, is_brief=True)
            self.rough = laplace(with_shoulders(self.rng, self.target, modes), DF)
        except NoModeError as error:
            self.notes.append(str(error))
            self.rough = Cover(DF, np.ones(1), self.target.origin[None], np.eye(self.dimension)[None])
        self.bar.stage("refining the proposal")
        self.adopt(refine(self.rng, self.target, self.rough))

    def adopt(self, pool: Pool) -> None:
        self.pool, self.log_weights = pool, pool.log_weights
        self.proposal = as_approximation(pool.cover, self.rough.locs, self.target)

    def starts(self) -> np.ndarray:
        """Importance-resampled draws. If the weights are poor, half come unweighted, from all modes alike."""
        offset = self.rng.integers(2**32, dtype=np.uint32)
        starts = self.pool.points[systematic(normalized(self.pool.log_weights), BATCH, offset)]
        if self.pool.efficiency < _LEAST_QUICK_EFFICIENCY:
            even = np.sqrt(self.rough.weights)
            wide = Pool.draw(self.rng, self.target, self.rough._replace(weights=even / even.sum()), 4 * BATCH)
            spread = wide.points[wide.values > -np.inf][: BATCH // 2]
            starts[: 2 * len(spread) : 2] = spread
        return starts

    def kernel(self, local: Gaussian, jumps_far: bool = True) -> Kernel:
        near = metropolis_hastings(self.logdensity, local)
        return (
            cycle(metropolis_hastings(self.logdensity, Independent(self.proposal)), near)
            if jumps_far
            else near
        )

    def check(self, trace: Trace) -> tuple[Trace, Verdict]:
        """The trace as the user asked for it, and the verdict on the chains and on what is recorded of them."""
        self.bar.stage("checking convergence")
        verdict, self.raw = judge(trace.position, self.target_ess), trace.position
        if self.record is not None and verdict.is_met:
            trace = self.with_record(trace)
            verdict = judge(trace.position, self.target_ess, may_be_constant=True)
        return trace, verdict

    def with_record(self, trace: Trace) -> Trace:
        assert trace._sequel is not None
        if self.record is None or trace._sequel.record is not None:
            return trace
        sequel = trace._sequel._replace(record=self.record.function)
        return trace._replace(position=self.record(trace.position), _sequel=sequel)

    def run_quickly(self) -> tuple[Trace, Verdict] | None:
        """A finished run, or None if one would take long enough to be worth compiling."""
        if self.pool.efficiency < _LEAST_QUICK_EFFICIENCY:
            return None
        self.bar.stage("warm-up")
        chains = QuickChains(self.rng, self.target, self.pool.cover, self.starts())
        wanted = max(_LEAST_DRAWS, self.target_ess / BATCH) / min(1, 1.4 * self.pool.efficiency) ** 0.5
        while min(wanted, self.max_draws) <= _MAX_QUICK_DRAWS:
            self.bar.stage("sampling")
            while (missing := min(math.ceil(wanted), self.max_draws) - len(chains.draws)) > 0:
                chains.extend(min(missing, 64))
                self.bar.advance(min(missing, 64))
            self.log_weights = np.concatenate(chains.log_weights)
            trace, verdict = self.check(chains.trace(self.kernel(chains.jump)))
            if verdict.is_met or len(chains.draws) == self.max_draws:
                for message in trace._warnings():
                    warn(message)
                return trace, verdict
            wanted *= min(4, 1.15 * verdict.growth)
        return None

    def shaped_kernel(self, cover: Cover, starts: np.ndarray) -> Kernel:
        """A kernel whose local jump has the shape of the heaviest part of `cover`."""
        local: Gaussian = RandomWalk(2.38 / self.dimension**0.5)
        has_gradient = lambda start: self.target.value_and_gradient(start)[0] > -np.inf
        if self.dimension >= _LANGEVIN_DIMENSION and all(map(has_gradient, starts)):
            local = Langevin(self.dimension ** (-1 / 3))
        factor = cholesky(cover.bases[cover.weights.argmax()]).astype(self.target.dtype)
        is_useful = len(cover.weights) > 1 or self.pool.efficiency > 0.05 or self.dimension < 20
        return self.kernel(local._replace(_factor=factor), is_useful)

    def cover_draws(self, run: Trace) -> Cover | None:
        """A cover of a run's later draws, which replaces the proposal if it is better.

        In a hierarchical model the mode can lie far from the mass, and have quite another shape.
        """
        self.bar.stage("refining the proposal")
        later = coordinates(
            jax.tree.map(lambda leaf: np.asarray(leaf)[:, run._num_draws // 2 :], run.position)
        )
        cover = from_draws(self.target, self.rng.choice(later, max(1024, 8 * self.dimension), axis=1).T, DF)
        if cover is not None:
            with contextlib.suppress(SamplingError):
                if (pool := refine(self.rng, self.target, cover)).efficiency > self.pool.efficiency:
                    self.adopt(pool)
        return cover

    def sizes(self, last_steps: int, ess: float, growth: float) -> tuple[int, int]:
        """The draws and the thinning of a run `growth` times as long as one whose `last_steps` gave `ess`."""
        num_steps, steps_per_effective = last_steps * growth, BATCH * last_steps / max(ess, 1)
        wanted = max(steps_per_effective / 4, math.ceil(num_steps / self.max_draws))
        thin = int(np.clip(wanted, 1, _MAX_THIN))
        return min(self.max_draws, math.ceil(num_steps / thin)), thin

    def run_compiled(self) -> tuple[Trace, Verdict]:
        """Longer and longer runs, each of which adapts afresh from where the last one ended."""
        cover, starts = self.pool.cover, self.starts()
        if self.notes and self.pool.efficiency < _LEAST_QUICK_EFFICIENCY:
            # With no mode, the weights lead to the highest spike, and chains that start there never leave.
            cover, near = self.rough, self.target.origin + self.rng.uniform(-1, 1, starts.shape)
            starts = np.where(self.target.values(near)[:, None] > -np.inf, near, starts)
        kernel, positions = self.shaped_kernel(cover, starts), unravel(starts, self.target.like)
        num_draws, thin = min(self.max_draws, max(500, math.ceil(2 * self.target_ess / BATCH))), 1
        for index in range(_MAX_RUNS):
            words: Any = self.rng.integers(2**32, size=2, dtype=np.uint32)
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            options: Any = dict(num_warmup=500, num_draws=num_draws, thin=thin, progress=self.bar)
            run = sample(key, kernel, positions=positions, **options)
            trace, verdict = self.check(run)
            if verdict.is_met or (num_draws, thin) == (self.max_draws, _MAX_THIN):
                break
            kernel, positions = run.kernel, run.state.position
            is_single = len(self.rough.weights) == 1  # Otherwise a slow chain may be all that holds a mode.
            if index == 0 and is_single:
                positions = _unstuck(self.rng, run)
            growth = np.clip(1.3 * verdict.growth, 1.5, 8)
            if index < 2 and verdict.growth > 8 and is_single:
                old, refitted = self.pool, self.cover_draws(run)
                if self.pool is not old and (finished := self.run_quickly()):
                    return finished
                if refitted is not None:
                    kernel, growth = self.shaped_kernel(refitted, starts), 2 if index else growth
            num_draws, thin = self.sizes(num_draws * thin, verdict.ess, growth)
        return trace, verdict

    def check_for_faults(self, has_converged: bool) -> None:
        """Report NaN and +inf so near the draws that they cannot be mere overflow."""
        first, second = self.rng.choice(coordinates(self.raw).T, (2, 64 * BATCH))
        shifts = second - np.roll(second, 1, 0)
        if (share := np.isnan(self.target.raw_values(first + shifts / 2)).mean()) > 0.002:
            warn(
                f"The log density was NaN at {share:.1%} of the points tried near the draws, which were taken to lie "
                "outside the support. Return -jnp.inf there to say so; otherwise fix the function."
            )
        wide = (first + 2 * shifts)[: 16 * BATCH]
        if has_converged and (is_infinite := self.target.raw_values(wide) == np.inf).any():
            point = unravel(wide[is_infinite.argmax()], self.target.like)
            raise SamplingError(f"{Status.INFINITE_DENSITY.message} It was at {point}.")

    def complaint(self, trace: Trace, verdict: Verdict) -> str:
        remedy = "Raise max_draws, or go on with js.resume(trace, num_draws)."
        if verdict.growth > 4 and self.pool.efficiency < 0.5:
            remedy = (
                "The target is far from Gaussian. Reparameterise it (write a hierarchical model in non-centred "
                "form), or use NUTS, or raise max_draws."
            )
        return (
            f"js.infer did not converge in {trace._num_draws:,} draws of each of {BATCH} chains: {verdict.seen}. "
            + " ".join([*self.notes, remedy])
        )


def infer(
    key: Array,
    logdensity: LogDensity,
    position: PyTree,
    *,
    target_ess: float = 4000,
    max_draws: int = 5000,
    record: Callable[[PyTree], PyTree] | None = None,
    progress: bool | None = None,
) -> Trace:
    """Draws from a smooth target, with no tuning, checked for convergence.

    It covers the modes as `approximate` does, refines that proposal on weighted draws, and starts 32 chains from
    importance-resampled ones. Each step is an independence jump and then a local one, both Metropolis-corrected.
    It stops when every coordinate, and everything recorded, has R-hat ≤ 1.01, bulk ESS ≥ `target_ess` and tail
    ESS ≥ half of that. If the budget runs out first, it warns.

    Args:
        key: A JAX random key.
        logdensity: A differentiable log density, best on an unbounded scale. NaN counts as -inf.
        position: Any pytree of floats. It gives the structure, and the centre of the search for modes.
        target_ess: The effective sample size to reach.
        max_draws: The most draws to keep of each chain. A draw is the last of up to 16 steps.
        record: A function of a position that returns what to keep of it.
        progress: Whether to show the stage. None shows it on a terminal or in a notebook, if the run is long.

    Returns:
        A trace that `js.resume` can extend. It also has `.proposal`, and `.log_normalizer`: an estimate of
        log ∫ exp(logdensity), or None if the importance weights cannot be trusted.

    Raises:
        SamplingError: The target looks improper, or is +inf near the converged draws.

    >>> trace = js.infer(jax.random.key(0), lambda x: 3 * x - jnp.exp(x), 0.0, record=jnp.exp)
    >>> round(float(trace.mean)), round(float(jnp.exp(trace.log_normalizer.value)), 1)
    (3, 2.0)
    """
    check_positive(target_ess, "target_ess")
    max_draws = check_count(max_draws, "max_draws", 4)
    target = HostDensity(key, logdensity, position)
    recorder = None if record is None else Recorder(record, target.like)

    with Progress(progress, None, "finding modes", "step") as bar, np.errstate(all="ignore"):
        work = _Inference(key, target, recorder, float(target_ess), max_draws, bar)
        work.cover()
        trace, verdict = work.run_quickly() or work.run_compiled()
        work.check_for_faults(verdict.is_met)
        if verdict.is_met:
            neck = missed_neck(work.raw, trace.logdensity, target)
            messages = [heavy_tails(work.raw, trace.position, target), neck]
        else:
            neck, messages = None, [work.complaint(trace, verdict)]
        evidence = None if neck else _evidence(work.log_weights, target.value_dtype)
    for message in filter(None, messages):
        warn(message)
    return work.with_record(trace)._replace(proposal=work.proposal, log_normalizer=evidence)
