"""Tests of a user's conditionals against the joint density."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key, evaluate
from jaxsamp.core.fusion import select_rows
from jaxsamp.core.kernel import State
from jaxsamp.core.noise import NoisePlan
from jaxsamp.core.random import generator
from jaxsamp.core.status import SamplingError
from jaxsamp.core.tree import LogDensity, PyTree, is_traced
from jaxsamp.jumps.gaussian import Gaussian
from jaxsamp.mcmc.blocks import ApproximateBlock, ExactBlock
from jaxsamp.mcmc.elementwise import ElementwiseBlock
from jaxsamp.mcmc.exchangeability import disagreement
from jaxsamp.mcmc.gibbs import gibbs

_PROBED_SWEEPS = (2, 10, 40)
_NUM_SUBSETS = 64


class ConditionalsReport:
    """The result of `check_conditionals`. It prints as advice.

    Attributes:
        ok: Whether every tested block agrees with the joint density.
        problems: For each block that does not, what was seen.
        tested: The blocks that were tested.
    """

    def __init__(self, tested: list[Any], problems: dict[Any, str]) -> None:
        self.tested, self.problems, self.ok = tested, problems, not problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if self.problems:
            return "\n".join(f"Block {label!r} disagrees: {text}" for label, text in self.problems.items())
        if not self.tested:
            return "There was nothing to test: no block is Exact, Approximate or Elementwise."
        return f"No disagreement with the joint density was found in {', '.join(map(repr, self.tested))}."


def _probes(key: Array, kernel: Any, position: PyTree) -> list[PyTree]:
    """The start and some points that the chain reaches. A start of zeros and ones hides many slips."""
    state = jax.jit(kernel.init)(position)
    if not np.isfinite(state.logdensity):
        raise SamplingError(
            f"The log density is {state.logdensity} at position. Give one inside the support."
        )
    states, step = (
        [state],
        jax.jit(lambda state, index: kernel.step(jax.random.fold_in(key, index), state)[0]),
    )
    for index in range(max(_PROBED_SWEEPS)):
        states.append(step(states[-1], index))
    probes = [states[index] for index in (0, *_PROBED_SWEEPS)]
    # Where rounding swamps the log density, right blocks would be blamed for it.
    probes = [s for s in jax.device_get(probes) if np.spacing(np.abs(s.logdensity)) < 0.1]
    if not probes:
        raise SamplingError(
            f"The log density is about {state.logdensity:.2g}, where rounding hides any disagreement. Enable "
            "float64, or give a position nearer the mode."
        )
    return [probe.position for probe in probes]


def _sampler_problems(
    key: Array, target: LogDensity, block: ExactBlock, probes: list[PyTree], num_draws: int
) -> Iterator[str | None]:
    source, hint = (
        "the joint density",
        "Look for a variance used as a standard deviation, or a rate as a scale.",
    )
    conditional = lambda value, position: evaluate(target, block.put(position, value))
    if isinstance(block, ApproximateBlock):
        source = "its own log_prob"
        conditional = lambda value, position: evaluate(lambda v: block.update.log_prob(v, position), value)
    logdensities = jax.jit(jax.vmap(conditional, (0, None)))
    draw = jax.jit(lambda key, p: jax.vmap(block.draw, (0, None))(jax.random.split(key, num_draws), p))

    rng = generator(key)
    for index, position in enumerate(probes):
        pilot, draws = (
            jax.device_get(draw(jax.random.fold_in(key, 2 * index + i), position)) for i in (0, 1)
        )
        given = jax.device_put(position)
        if count := np.sum(~np.isfinite(logdensities(draws, given))):
            yield f"{source} is not finite at {count:,} of {num_draws:,} of its draws."
        at: Any = lambda x, p=given: logdensities(x, p)
        seen = disagreement(rng, at, pilot, draws, block.get(position))
        yield seen and (
            f"for {source}, its draws are {seen}. {hint} The density must also be -inf outside the support."
        )


def _terms_problems(
    key: Array, target: LogDensity, block: ElementwiseBlock, probes: list[PyTree]
) -> Iterator[str | None]:
    """Move some entries: the joint must change by the sum of their terms' changes when all entries move."""

    def changes(key: Array, position: PyTree) -> tuple[Array, Array, Array]:
        value, before = block.get(position), evaluate(target, position)
        terms = block.terms(position, value)
        # With flat terms, the block's own move gives its proposals.
        flat = block._replace(update=block.update._replace(terms=lambda _: jnp.zeros_like(terms)))
        noise = NoisePlan(flat.noise(State(position, before))).draw(key)
        moved = flat.move(target, noise, position, before)[0]
        u = jax.random.uniform(jax.random.fold_in(key, 1), (terms.size + 2,))
        if isinstance(block.update.jump, Gaussian):
            moved = jax.tree.map(lambda x, y: x + (1e-3 ** u[0] * (y - x)).astype(x.dtype), value, moved)
        is_moved = u[2:].reshape(terms.shape) < (0.5 / terms.size) ** u[1]
        after = evaluate(target, block.put(position, select_rows(is_moved, moved, value)))
        claimed = jnp.sum(jnp.where(is_moved, block.terms(position, moved) - terms, 0))
        rounding = jnp.finfo(before.dtype).eps * (jnp.abs(before) + jnp.sum(jnp.abs(terms)))
        return after - before, claimed, rounding

    compare = jax.jit(jax.vmap(changes, (0, None)))
    for keys, position in zip(jax.random.split(key, (len(probes), _NUM_SUBSETS)), probes, strict=True):
        actual, claimed, rounding = jax.device_get(compare(keys, position))
        if not np.isfinite(rounding).all():
            yield "its terms are not finite where the joint density is."
        # Falls so deep that one side may have overflowed all count as leaving the support.
        true, told = (np.fmax(change, -1e6) for change in (actual, claimed))
        excess = np.nan_to_num(np.abs(true - told) - 1e-3 * (1 + np.abs(true)) - 16 * rounding)
        if excess[worst := excess.argmax()] > 0:
            yield (
                f"a move changed the joint log density by {actual[worst]:.4g}, but its terms by "
                f"{claimed[worst]:.4g}. An entry's term must hold every part of the joint that involves the "
                "entry, its support included, and must not involve any other entry of the block."
            )


@tracing.entry_point
def check_conditionals(
    key: Array, logdensity: LogDensity, blocks: Mapping[Any, Any], position: PyTree, *, num_draws: int = 4000
) -> ConditionalsReport:
    """Test the hand-written parts of `js.gibbs` blocks against the joint density.

    At `position`, and at three points that the chain reaches from it, `Elementwise` terms must change as the
    joint does, and draws of an `Exact` sampler must keep their law under Metropolis steps on the joint. An
    `Approximate` sampler is tested so against its own `log_prob`. A pass is evidence and not proof. A false
    alarm is rarer than 1 in 100,000 a block, unless its values lie on a curved surface or mix atoms with a
    density, which the test does not support.

    Args:
        key: A JAX random key.
        logdensity, blocks: As for `js.gibbs`.
        position: A point inside the support.
        num_draws: The draws of each sampler at each point. The default finds errors of about 15% of a
            standard deviation; four times the draws find half that.

    Returns:
        A report with `.ok` and `.problems`, which prints as advice.

    >>> f = lambda p: -((p["x"] - 1) ** 2) / 8
    >>> wrong = js.jumps.Exact(lambda key, p: 1 + 4 * jax.random.normal(key))  # the variance, for the sd
    >>> report = js.check_conditionals(jax.random.key(0), f, {"x": wrong}, {"x": 0.0})
    >>> report.ok, list(report.problems)
    (False, ['x'])
    """
    check_key(key)
    num_draws = check_count(num_draws, "num_draws", 500)
    kernel: Any = gibbs(logdensity, blocks)
    if is_traced(key, kernel, position, jax.device_put(np.int32(0))):
        raise TypeError("js.check_conditionals decides on the host, so it cannot run under jit or vmap.")
    probes = _probes(key, kernel, position)
    tested, problems = [], {}
    for block, own in zip(kernel._updates, jax.random.split(key, len(blocks)), strict=True):
        if isinstance(block, ExactBlock):
            found = _sampler_problems(own, kernel.logdensity, block, probes, num_draws)
        elif isinstance(block, ElementwiseBlock):
            found = _terms_problems(own, kernel.logdensity, block, probes)
        else:
            continue
        tested.append(block.label)
        with np.errstate(all="ignore"):
            if problem := next(filter(None, found), None):
                problems[block.label] = problem
    return ConditionalsReport(tested, problems)
