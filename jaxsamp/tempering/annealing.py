"""`anneal`: its arguments, the loop over stages, and its result."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.status import SamplingError, Status, flag, warn
from jaxsamp.core.tree import LogDensity, Node, PyTree, is_traced
from jaxsamp.importance.weights import raise_for
from jaxsamp.run.devices import Devices, make_mesh
from jaxsamp.run.progress import Progress, check_progress
from jaxsamp.tempering import assessment, smc
from jaxsamp.tempering.movers import KernelMover, Mover, PopulationMover, population_jump
from jaxsamp.tempering.path import KernelFactory, Path, as_factory, take
from jaxsamp.tempering.population import PopulationJump

# Independent draws would give the mass of a mode to within 0.008.
NUM_PARTICLES = 4096


class Annealed(Node):
    """What `anneal` returns. It is a pytree, so it passes through jit and vmap.

    Attributes:
        position: equally weighted draws, along the first axis of every leaf.
        logdensity: the target's log density at each.
        group: the group, from 0 to 15, that each descends from. Draws of different groups are nearly independent.
        log_normalizer: an `Estimate` of log ∫ exp(logdensity).
        betas: the stages, from 0 to 1. When traced, ones pad it to a fixed length.
        num_evaluations: of the log density. A step of your own kernel counts as one.
        status: a `js.Status` code, for use when traced. `NOT_CONVERGED` stands for any of the warnings.
    """

    position: PyTree
    logdensity: Array
    group: Array
    log_normalizer: Estimate
    betas: Any
    num_evaluations: Any
    status: Array

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.status):
            return super().__repr__()
        return (
            f"Annealed({len(self.group)} draws, {np.sum(np.asarray(self.betas) < 1)} stages, "
            f"{int(self.num_evaluations):,} evaluations, "
            f"log_normalizer={self.log_normalizer.value:.6g} ± {self.log_normalizer.std_error:.2g})"
        )


class Outcome(NamedTuple):
    """A result, the reasons to doubt it, and the default kernel's last jump, which any Markov chain can use."""

    result: Annealed
    doubts: list[str]
    jump: PopulationJump | None


@functools.partial(tracing.jit, static_argnames="count")
def _finish(mover: Mover, run: smc.Run, count: int) -> tuple[Annealed, assessment.Figures]:
    estimate, figures = assessment.assess(mover.path, run)
    is_doubtful = functools.reduce(jnp.logical_or, [holds for holds, _ in assessment.doubts(figures)])
    points, group = take((run.points, run.group), slice(count))
    result = Annealed(
        position=points.position,
        logdensity=points.tempered(1.0),
        group=group,
        log_normalizer=estimate,
        betas=run.betas,
        num_evaluations=run.cost.astype(run.betas.dtype) * len(run.group),
        status=jnp.maximum(run.status, flag(is_doubtful, Status.NOT_CONVERGED)),
    )
    return result, figures


@jax.jit
def _last_jump(run: smc.Run) -> PopulationJump:
    return population_jump(take(run.guides, 0), run.tuning)


def _run_eagerly(mover: Mover, run: smc.Run, budget: Any, mesh: Mesh | None, bar: Progress) -> smc.Run:
    """Return to Python after each stage, to report, to hear Ctrl-C, and to give up early."""
    spent = 0
    while True:
        seen = run._replace(
            **{name: np.asarray(getattr(run, name)) for name in ("betas", "stage", "cost", "status")}
        )
        betas, last = seen.betas[: seen.stage + 1], int(seen.cost) - spent
        spent += last
        bar.advance(last * len(run.group))
        bar.stage(f"annealing, β = {betas[-1]:.2g}")
        if not smc.is_running(seen):
            break
        # β grows by a steady factor while the particles contract, and faster later: hence the margin.
        if (
            spent > budget // 4
            and len(betas) > 2
            and last * -np.log(betas[-1]) > 4 * (budget - spent) * np.log(betas[-1] / betas[-2])
        ):
            seen = seen._replace(status=np.int32(Status.BUDGET_EXHAUSTED))
            break
        run = smc.advance(mover, run, budget, mesh)
    _raise_for(seen)
    return run


def _raise_for(run: smc.Run) -> None:
    status, evaluations = Status(int(run.status)), int(run.cost) * len(run.group)
    if status == Status.BUDGET_EXHAUSTED:
        raise SamplingError(
            f"Annealing gave up at β = {run.betas[run.stage]:.3g}, after {run.stage} stages and {evaluations:,} "
            "evaluations. The target is too far from the proposal, too hard to move in, or improper. Use a proposal "
            "that is closer to it, and check that it has a finite integral."
        )
    if status == Status.NO_WEIGHT:
        raise SamplingError(
            f"The proposal misses the target: logdensity was -inf at all {evaluations:,} of its draws. Use a proposal "
            "that covers the target's support, and not much more."
        )
    if status.is_error and run.stage:
        raise SamplingError(f"At β = {run.betas[run.stage]:.3g}: {status.message}")
    raise_for(status)


@tracing.entry_point
def anneal_quietly(
    key: Array,
    logdensity: LogDensity,
    proposal: Any = None,
    *,
    num_particles: int = NUM_PARTICLES,
    kernel: KernelFactory | None = None,
    progress: bool | Progress | None = None,
    devices: Devices = None,
    max_evaluations: float = math.inf,
) -> Outcome:
    """`anneal` with no warnings. It raises `SamplingError` once it is clear that `max_evaluations` will not do."""
    check_key(key)
    check_progress(progress)
    path, mesh = Path(logdensity, proposal), make_mesh(devices)
    factory = as_factory(kernel, path)
    mover = PopulationMover(path) if factory is None else KernelMover(path, factory)
    num_particles = check_count(num_particles, "num_particles", 2 * smc.NUM_GROUPS)
    grain = math.lcm(smc.NUM_GROUPS, 2 * (mesh.size if mesh else 1))
    count = -(-num_particles // grain) * grain
    budget = np.int32(min(max_evaluations / count, 2**30))

    run = smc.start(key, mover, budget, count)
    if is_traced(run):
        run = lax.while_loop(smc.is_running, lambda run: smc.advance(mover, run, budget, mesh), run)
        return Outcome(_finish(mover, run, num_particles)[0], [], None)
    with Progress(progress, None, "annealing", " evaluations") as bar:
        run = _run_eagerly(mover, run, budget, mesh, bar)
    result, figures = _finish(mover, run, num_particles)
    figures = jax.tree.map(float, figures)
    doubts = [message.format(**figures._asdict()) for holds, message in assessment.doubts(figures) if holds]
    if status := Status(int(run.status)):
        doubts.insert(0, status.message)
    betas = np.asarray(run.betas)[: int(run.stage) + 1]
    result = result._replace(betas=betas, num_evaluations=int(run.cost) * count)
    return Outcome(result, doubts, _last_jump(run) if factory is None else None)


@tracing.entry_point
def anneal(
    key: Array,
    logdensity: LogDensity,
    proposal: Any = None,
    *,
    num_particles: int = NUM_PARTICLES,
    kernel: KernelFactory | None = None,
    progress: bool | None = None,
    devices: Devices = None,
) -> Annealed:
    """Draws with the right mass in every mode, and log Z with its standard error, by sequential Monte Carlo.

    Particles are drawn from the proposal q and carried along q r^β, with r = target / q, from β = 0 to 1. Each stage
    reweights them, resamples them, and moves them until they have forgotten their parents. The error bar comes
    from 16 groups that are resampled apart.

    Called eagerly, it warns if the groups disagree by more than chance, if the particles stop moving, or if the
    proposal misses part of the target. When traced, read `status`. A mode that no particle ever visits is not seen.

    Args:
        key: A random key.
        logdensity: The log of the target, up to a constant.
        proposal: A distribution that covers every mode, such as the prior. The default is the base of a `js.tilt`.
        num_particles: How many draws to return. The error falls as the square root.
        kernel: A function from a tempered log density to any kernel. The default tunes itself, needs no gradient,
            jumps between modes, and moves only floats.
        progress: Whether to show a bar. By default one appears in a terminal or a notebook.
        devices: A count or a list of devices to spread the particles over.

    The result has `position`, `logdensity`, `group`, `log_normalizer`, `betas`, `num_evaluations` and `status`.

    >>> two_modes = lambda x: jnp.logaddexp(-50 * (x + 3) ** 2, jnp.log(4.0) - 50 * (x - 3) ** 2)
    >>> result = js.anneal(jax.random.key(0), two_modes, js.proposals.Normal(0.0, 5.0))
    >>> print(f"{jnp.mean(result.position > 0):.1f} {result.log_normalizer.value:.0f}")
    0.8 0

    Reference: Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers.
    """
    result, doubts, _ = anneal_quietly(
        key,
        logdensity,
        proposal,
        num_particles=num_particles,
        kernel=kernel,
        progress=progress,
        devices=devices,
    )
    for doubt in doubts:
        warn(doubt)
    return result
