"""Tuning a proposal's parameters by stochastic gradient descent."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_choice, check_count, check_key
from jaxsamp.core.status import SamplingError, Status, flag, warn
from jaxsamp.core.tree import LogDensity, PyTree, as_function, float_dtype, is_traced, size
from jaxsamp.importance.tuning.batch import NUM_GROUPS
from jaxsamp.importance.tuning.descent import NEGLIGIBLE, Signs, descend, num_averaged
from jaxsamp.importance.tuning.objectives import OBJECTIVES
from jaxsamp.importance.tuning.optimizers import as_optimizer
from jaxsamp.importance.weights import note_aimed
from jaxsamp.proposals import tunable
from jaxsamp.proposals.base import Proposal, as_proposal


class Tuned(NamedTuple):
    """What `tune` returns.

    Attributes:
        proposal: the tuned proposal, of the same type as the start. A flow is its `.distribution`.
        history: the estimate of the objective at each step; NaN where no draw had weight.
        status: a `js.Status` code, for use when traced.
        num_skipped: how many steps were left out because their gradient or update was not finite.
    """

    proposal: Any
    history: Array
    status: Array
    num_skipped: Array

    @property
    def converged(self) -> Any:
        """Whether the parameters settled where the objective is finite."""
        return self.status < Status.NOT_CONVERGED


def _free_names(proposal: Proposal, fixed: str | Collection[str]) -> tuple[str, ...]:
    names = sorted(tunable.parameters(proposal))
    held = [fixed] if isinstance(fixed, str) else fixed
    if not isinstance(held, list | tuple | set | frozenset) or not all(isinstance(h, str) for h in held):
        raise TypeError(f"fixed must be a parameter's name, or a list of names, but got {fixed!r}.")
    if not names:
        raise TypeError(
            "proposal has no parameters that tune can move. Those of Custom, InverseCdf and wrapped "
            "distributions, apart from flowjax's, have unknown constraints: build the distribution from free "
            "numbers in js.proposals.Parametric."
        )
    holds = lambda pattern, name: f".{pattern}." in f".{name}."
    for pattern in held:
        if not any(holds(pattern, name) for name in names):
            raise ValueError(f"fixed names {pattern!r}, but the parameters are {', '.join(names)}.")
    free = tuple(name for name in names if not any(holds(pattern, name) for pattern in held))
    if not free:
        raise ValueError("fixed holds every parameter, which leaves nothing to tune.")
    return free


def _troubles(signs: Signs, objective: str, num_steps: int) -> list[tuple[Any, Status, str]]:
    """Everything that can be wrong with a result, worst first: whether it is, its status, and the advice."""
    xp = jnp if is_traced(signs) else np
    noise = xp.sqrt(xp.maximum(signs.gradient_square - signs.gradient**2, 0) / num_averaged(num_steps))
    has_slope = (abs(signs.gradient) > xp.minimum(0.05 + 4 * noise, 0.5)).any()
    return [
        (signs.invalid_proposal > 0.5, Status.INVALID_PARAMETER, Status.INVALID_PARAMETER.message),
        (
            signs.infinite_density > 0,
            Status.INFINITE_DENSITY,
            "logdensity or integrand was infinite. If the integrand overflows, add its logarithm to "
            "logdensity instead.",
        ),
        (
            signs.no_weight > 0.5,
            Status.NO_WEIGHT,
            "No draw had any weight, however far the proposal was widened or narrowed. "
            "Start from a wider or nearer proposal that reaches the region where the target and the "
            "integrand are neither zero nor NaN.",
        ),
        (
            signs.moving_support,
            Status.NOT_CONVERGED,
            "Tuning has not converged: the parameters move an edge of the proposal's support, which has no "
            "gradient. Hold them with fixed=, or use js.proposals.Uniform, whose edges can be tuned.",
        ),
        (
            (objective == "reverse_kl") & (signs.infinite_objective > 0),
            Status.NOT_CONVERGED,
            "Tuning has not converged: the reverse KL divergence is infinite, since the proposal draws where "
            "the target is zero. Use a family with the target's support, or another objective.",
        ),
        (
            (objective == "variance") & (signs.infinite_objective > 0.5),
            Status.NOT_CONVERGED,
            "Tuning has not converged: the proposal's tails are too light, so the variance is infinite, "
            "however small it looks in a sample. Use a family with heavier tails, or js.proposals.defensive.",
        ),
        (
            (objective == "forward_kl") & (signs.infinite_objective > 0.5),
            Status.NOT_CONVERGED,
            "Tuning has not converged: the proposal's tails are so light that the forward KL divergence has "
            "no minimum within reach. Use a family with heavier tails, or js.proposals.defensive.",
        ),
        (
            signs.cut_off.min() > NEGLIGIBLE,
            Status.NOT_CONVERGED,
            "Tuning has not converged: the Uniform cuts off part of the target, so estimates would be biased. "
            "Use a family with the target's support, or js.proposals.defensive.",
        ),
        (
            signs.degenerate > 0.5,
            Status.NOT_CONVERGED,
            "Tuning has not converged: a few draws still have all the weight. Raise num_draws or num_steps, "
            "start nearer, or use a family that can fit the target.",
        ),
        (
            signs.stride > 0.5,
            Status.NOT_CONVERGED,
            "Tuning has not converged: the parameters still jump about. Lower the learning rate, or raise "
            "num_steps.",
        ),
        (
            has_slope | (signs.skipped > 0.5),
            Status.NOT_CONVERGED,
            "Tuning has not converged: the gradient is not yet zero. Raise num_steps or the learning rate, "
            "or tune again from the result.",
        ),
        (
            signs.nan_density > 0,
            Status.NAN_PROPOSAL,
            "logdensity or integrand was NaN at some draws, which were given zero weight. That is right only "
            "if they lie outside the support; return -jnp.inf from logdensity there to say so.",
        ),
    ]


@functools.partial(jax.jit, static_argnames=("objective", "num_steps"))
def _worst(signs: Signs, objective: str, num_steps: int) -> Array:
    flags = [flag(holds, status) for holds, status, _ in _troubles(signs, objective, num_steps)]
    return functools.reduce(jnp.maximum, flags)


@tracing.entry_point
def tune(
    key: Array,
    logdensity: LogDensity,
    proposal: Any,
    *,
    integrand: Callable[[PyTree], Any] | None = None,
    objective: str = "variance",
    optimizer: Any = None,
    num_steps: int = 600,
    num_draws: int | None = None,
    fixed: str | Collection[str] = (),
) -> Tuned:
    """Tune the parameters of `proposal` for importance sampling, by gradient descent in one compiled scan.

    With π the target and f the `integrand` (1 if none is given), the `objective` is one of

    - "variance": log E_q[(f π / q)²], which sets the error of `integrate(f)`;
    - "forward_kl": KL(|f| π ‖ q), which covers the target and is steadier in many dimensions;
    - "reverse_kl": KL(q ‖ |f| π), which seeks one mode and tends to be too narrow for importance sampling.

    The proposal may be a family, a `Parametric` or a flowjax distribution, or be put together from them. No
    derivative of f or π is needed, though one is used where it is valid and helps. Each step evaluates the
    target `num_draws` times: by default 2048, or 128 to 256 for a network, which is a `Parametric` or a flow with over
    64 parameters. The result is the average over the last quarter of the steps.

    `optimizer` is an optax optimiser. Its steps are in the current proposal's own units, so a learning rate of
    about 0.1 suits every problem. A network's weights are stepped as they are, and want 0.001 to 0.01.

    `fixed` names parameters to hold: "scale" holds every scale, "mu.scale" that of the part "mu" of a
    `Joint`, "0" the first component of a `Mixture`, and "base_dist" the base of a flow. The wide part of a
    `defensive` mixture is always held.

    Called eagerly, it warns if it has not converged or the variance is infinite, and raises `SamplingError`
    if no draw ever has weight. When traced, read `status` or `converged`.

    >>> tuned = js.tune(jax.random.key(0), lambda x: -x, js.proposals.Exponential(3.0), integrand=lambda x: x)
    >>> print(f"{tuned.proposal.rate:.2f}")
    0.50

    Reference: Akyildiz and Míguez (2021), "Convergence rates for optimised adaptive importance samplers".
    """
    check_key(key)
    check_choice(objective, "objective", OBJECTIVES)
    logdensity, proposal = as_function(logdensity, "logdensity"), as_proposal(proposal)
    integrand = None if integrand is None else as_function(integrand, "integrand")
    num_steps = check_count(num_steps, "num_steps")
    names = _free_names(proposal, fixed)
    free = {name: value for name, value in tunable.parameters(proposal).items() if name in names}
    if optimizer is not None:
        optimizer = as_optimizer(optimizer, jax.ShapeDtypeStruct((size(free),), float_dtype(free)))
    num_draws = None if num_draws is None else check_count(num_draws, "num_draws", NUM_GROUPS)
    if objective == "reverse_kl" and any(q._margins for q in tunable.parts(proposal, free)):
        raise ValueError("objective='reverse_kl' cannot move a Uniform's edges: name them in fixed.")

    proposal, history, num_skipped, signs = descend(
        key, logdensity, integrand, proposal, names, objective, optimizer, num_steps, num_draws
    )
    if integrand is not None:
        note_aimed(proposal)
    if is_traced(signs):
        return Tuned(proposal, history, _worst(signs, objective, num_steps), num_skipped)

    troubles = _troubles(jax.device_get(signs), objective, num_steps)
    _, status, advice = next((trouble for trouble in troubles if trouble[0]), (False, Status.OK, ""))
    if status.is_error:
        raise SamplingError(advice)
    if skipped := int(num_skipped):
        warn(
            f"{skipped} of {num_steps} steps were skipped, because the gradient or the update was not finite."
        )
    if advice:
        warn(advice)
    return Tuned(proposal, history, jax.device_put(np.int32(status)), num_skipped)
