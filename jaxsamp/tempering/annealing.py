"""`anneal`: its arguments, the loop over stages, and its result."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.precision import too_narrow
from jaxsamp.core.status import SamplingError, Status, flag, warn
from jaxsamp.core.tree import LogDensity, Node, PyTree, is_traced, namespace
from jaxsamp.importance.weights import raise_for
from jaxsamp.run.devices import Devices, make_mesh
from jaxsamp.run.progress import Progress, check_progress
from jaxsamp.tempering import assessment, smc
from jaxsamp.tempering.bookkeeping import while_loop
from jaxsamp.tempering.default_mover import DefaultMover, last_jump
from jaxsamp.tempering.kernel_mover import KernelMover
from jaxsamp.tempering.path import KernelFactory, Path, as_factory, take
from jaxsamp.tempering.population import PopulationJump
from jaxsamp.tempering.rejuvenation import Mover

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


def _is_out_of_reach(run: smc.Run, last_cost: int, budget: int) -> bool:
    """Whether the stages to come would cost far more than is left. β grows by a steady factor, and faster later."""
    if run.stage < 2 or run.cost < budget // 4:
        return False
    before, beta = run.betas[run.stage - 1 : run.stage + 1]
    return bool(last_cost * -np.log(beta) > 4 * (budget - int(run.cost)) * np.log(beta / before) > 0)


def _run(key: Array, mover: Mover, count: int, budget: int, bar: Progress) -> smc.Run:
    def advance(run: smc.Run) -> smc.Run:
        new = smc.advance(mover, run, budget)
        if is_traced(new):
            return new
        cost = int(new.cost - run.cost)
        bar.advance(cost * count)
        bar.stage(f"annealing, β = {new.betas[new.stage]:.2g}")
        return new._replace(status=Status.BUDGET_EXHAUSTED) if _is_out_of_reach(new, cost, budget) else new

    return while_loop(smc.is_running, advance, smc.start(key, mover, budget, count, bar.advance))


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
    mover = DefaultMover(path, mesh) if factory is None else KernelMover(path, factory, mesh)
    num_particles = check_count(num_particles, "num_particles", 2 * smc.NUM_GROUPS)
    grain = math.lcm(smc.NUM_GROUPS, 2 * (mesh.size if mesh else 1))
    count = -(-num_particles // grain) * grain

    with Progress(progress, None, "annealing", " evaluations") as bar, np.errstate(all="ignore"):
        run = _run(key, mover, count, int(min(max_evaluations / count, 2**30)), bar)
        if is_eager := not is_traced(run):
            _raise_for(run)
        estimate, figures = assessment.assess(path, run)
    xp, checks, cost = namespace(run), assessment.doubts(figures), run.cost + (not path.is_tilt)
    is_doubtful = xp.asarray(xp.any(xp.stack([holds for holds, _ in checks])))
    points, group = take((run.points, run.group), slice(num_particles))
    result = Annealed(
        position=points.position,
        logdensity=points.tempered(1),
        group=group,
        log_normalizer=estimate,
        betas=run.betas[: run.stage + 1] if is_eager else run.betas,
        status=xp.maximum(run.status, flag(is_doubtful, Status.NOT_CONVERGED)),
    )
    if not is_eager:
        return Outcome(result._replace(num_evaluations=cost.astype(run.betas.dtype) * count), [], None)
    doubts = [Status(int(run.status)).message] if run.status else []
    doubts += [message.format(**figures._asdict()) for holds, message in checks if holds]
    doubts += filter(None, [too_narrow(points.position)])
    result = jax.device_put(result)._replace(num_evaluations=int(cost) * count)
    return Outcome(result, doubts, last_jump(run.learnt) if factory is None else None)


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
