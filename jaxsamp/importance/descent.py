"""The loop of tuning: draw, estimate the gradient, step, and average the last steps."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.checks import evaluate
from jaxsamp.core.tree import LogDensity, PyTree, as_arrays, float_dtype, ravel, select, size, unravel
from jaxsamp.importance import moves
from jaxsamp.importance.objectives import NUM_GROUPS, OBJECTIVES, Batch, draw_batch
from jaxsamp.importance.weights import as_values
from jaxsamp.proposals.base import Proposal, draw_like

_SEARCH = 0.3  # the share of the steps after which the search ends
_SETTLED = 0.75  # and that after which averaging starts
_LARGEST_GRADIENT = 2.0
NEGLIGIBLE = 1e-9  # a share of the target's mass that no feasible number of draws would miss


class Signs(NamedTuple):
    """What one step saw. Averaged over the last steps, these tell whether the result can be trusted."""

    gradient: Array
    gradient_square: Array
    cut_off: Array  # for each margin, the share of the target that a uniform's sharp edges would miss
    stride: Array
    skipped: Array
    no_weight: Array
    degenerate: Array
    infinite_objective: Array
    nan_density: Array
    infinite_density: Array
    invalid_proposal: Array


class _Carry(NamedTuple):
    proposal: Proposal
    average: Proposal
    travelled: Array  # the sum of the steps, which is what the optimiser takes for its parameters
    optimizer_state: Any
    has_found: Array
    tail_matters: Array  # the share of recent steps in which a divergent tail added to the variance
    signs: Signs


def num_averaged(num_steps: int) -> int:
    return num_steps - int(_SETTLED * num_steps)


def _default_optimizer(num_steps: int, dimension: int) -> Any:
    """Adam with a short memory, since gradients change size as the search ends."""
    import optax

    schedule = optax.cosine_decay_schedule(0.3 * min(1, math.sqrt(6 / dimension)), num_steps, alpha=0.01)
    return optax.adam(schedule, b1=0.5, b2=0.95, eps=0.01)


def _log_target(logdensity: LogDensity, integrand: Any, x: PyTree) -> Array:
    """log |f| π, where |f| is the Euclidean norm if f has several entries."""
    log_p = evaluate(logdensity, x)
    if integrand is None:
        return log_p
    log_f = jnp.log(jnp.abs(ravel(as_values(integrand(x), "integrand", log_p))))
    return jnp.where(log_p == -jnp.inf, log_p, log_p + jax.nn.logsumexp(2 * log_f) / 2)


def _is_sound(new: PyTree, old: PyTree) -> Array:
    """Whether no finite entry has become infinite or NaN."""
    pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    return jnp.array([(jnp.isfinite(a) | ~jnp.isfinite(b)).all() for a, b in pairs], bool).all()


def _revived(old: Proposal, new: Proposal, free: moves.Steps, draws: PyTree, batch: Batch) -> Proposal:
    """`old` with a dying component restarted, if the draws show that it would not be missed; else `new`."""
    candidate = moves.revive(old, free, 20 / len(batch.group))  # a lighter one has too few draws to show it
    log_q = moves.unguard(candidate, jnp.array(True)).log_prob(draws)
    gain = batch.log_second_moment(batch.log_q) - batch.log_second_moment(log_q)
    has_changed = (ravel(moves.parameters(candidate)) != ravel(moves.parameters(old))).any()
    return select(has_changed & (gain >= 0), candidate, new)


def _cut_off(q: Proposal, free: moves.Steps, draws: PyTree, batch: Batch) -> Array:
    """The share of the target's mass that `q` would miss if it were finished with each of the margins."""
    if not moves.has_any(free, "low", "high"):
        return jnp.zeros(len(moves.MARGINS))
    log_q = jax.vmap(lambda margin: moves.finish(q, free, margin).log_prob(draws))(moves.MARGINS)
    is_missed = (log_q == -jnp.inf) & (batch.log_mass > -jnp.inf)
    return jnp.where(is_missed, jax.nn.softmax(batch.log_mass), 0).sum(1)


def _sweep(index: Array) -> Array:
    """2, 1/2, 4, 1/4, ..., 2⁻⁵⁰, and then again."""
    turn = index % 100
    return jnp.ldexp(np.float32(1), (turn // 2 + 1) * (1 - 2 * (turn % 2)))


@functools.partial(jax.jit, static_argnames=("names", "objective", "optimizer", "num_steps", "num_draws"))
def descend(
    key: Array,
    logdensity: LogDensity,
    integrand: Any,
    proposal: Proposal,
    names: tuple[str, ...],
    objective: str,
    optimizer: Any,
    num_steps: int,
    num_draws: int,
) -> tuple[Proposal, Array, Array, Signs]:
    """Tune the parameters in `names`. Returns the proposal, the history, the steps skipped and the signs."""
    import optax

    free = {name: value for name, value in moves.parameters(proposal).items() if name in names}
    dtype, dimension = float_dtype(free), size(draw_like(proposal))
    origin = jnp.zeros(size(free), dtype)
    optimizer = optax.with_extra_args_support(optimizer or _default_optimizer(num_steps, dimension))
    log_target = functools.partial(_log_target, logdensity, integrand)
    move = lambda q, step: moves.move(q, unravel(step, free))
    start = moves.prepare(proposal, free)
    first_averaged = num_steps - num_averaged(num_steps)

    def step(carry: _Carry, inputs: tuple[Array, Array]) -> tuple[_Carry, tuple[Array, Array]]:
        index, keys = inputs
        progress = index.astype(dtype) / num_steps
        is_searching = progress < _SEARCH
        # While searching, wide parts are switched off: they would take the weight that should pull the rest.
        q = moves.unguard(carry.proposal, is_searching)
        draws, batch, log_p, log_q = draw_batch(keys[1:], log_target, q, math.ceil(num_draws / NUM_GROUPS))
        least_ess = num_draws / 8 * 32 ** -jnp.clip((progress - _SEARCH) / (_SETTLED - _SEARCH), 0, 1)
        # In several dimensions a formally finite variance can cost most of the ESS, so it is sought only
        # once the tail has been seen to matter.
        is_strict = (dimension == 1) | (carry.tail_matters > 0.8)
        verdict = OBJECTIVES[objective](batch, least_ess, is_searching, is_strict)
        tail_matters = 0.97 * carry.tail_matters + jnp.where(verdict.capped_share > 1e-3, 0.03, 0)
        has_weight = (batch.log_mass > -jnp.inf).any()

        # The gradient −Σ c ∇ log q. An unused draw may have none, so another takes its place.
        c, shares = verdict.coefficients, jnp.exp(batch.log_share)
        is_used = (c != 0) | (shares > 0)
        safe = jax.vmap(lambda used, x: select(used, x, jax.tree.map(lambda y: y[0], draws)))(is_used, draws)
        log_prob = lambda step: move(q, step).log_prob(safe)
        before, pull_back = jax.vjp(log_prob, origin)
        (gradient,) = pull_back(-c.astype(before.dtype))
        shrink = jnp.minimum(1, _LARGEST_GRADIENT / jnp.abs(gradient).max())
        gradient = gradient * shrink
        if moves.has_any(moves.parameters(start), "weights"):  # a trace of noise parts like components
            gradient += is_searching * jax.random.uniform(keys[0], origin.shape, dtype, -2e-3, 2e-3)

        def model(travelled: Array) -> Array:
            """The objective near q, for line searches: its slope, plus a KL divergence."""
            change = log_prob(jnp.clip(travelled - carry.travelled, -1, 1)) - before
            divergence = (shares * (jnp.expm1(jnp.minimum(change, 20)) - change)).sum()
            return (1 + 2 * divergence - shrink * (c * change).sum()).astype(dtype)

        update, state = optimizer.update(
            gradient,
            carry.optimizer_state,
            carry.travelled,
            value=origin[0] + 1,
            grad=gradient,
            value_fn=model,
        )
        update = jnp.clip(update, -1, 1).astype(dtype)
        # Until some draw has had weight there is no gradient to follow, so try wider and narrower starts.
        is_lost = ~has_weight & ~carry.has_found
        moved = select(is_lost, moves.widen(start, free, _sweep(index)), move(carry.proposal, update))
        is_sound = _is_sound(moves.parameters(moved), moves.parameters(carry.proposal))
        is_taken = has_weight & is_sound & jnp.isfinite(gradient).all()
        proposal = select(is_taken | (is_lost & is_sound), moved, carry.proposal)
        if moves.has_any(names, "weights"):
            proposal = select(is_searching, _revived(carry.proposal, proposal, free, draws, batch), proposal)
        update, gradient = select(is_taken, (update, gradient), (origin, origin))
        # Leaf by leaf, so that the optimiser's counters move on past a bad step.
        keep = lambda new, old: jnp.where(has_weight & _is_sound(new, old), new, old).astype(old.dtype)
        state = jax.tree.map(keep, state, carry.optimizer_state)

        own = lambda condition: (condition & batch.is_own).any()
        signs = Signs(
            gradient=gradient,
            gradient_square=jnp.square(gradient),
            cut_off=_cut_off(carry.average, free, draws, batch),
            stride=jnp.abs(update).max(),
            skipped=has_weight & ~is_taken,
            no_weight=~has_weight,
            degenerate=verdict.is_degenerate,
            infinite_objective=verdict.is_infinite,
            nan_density=own(jnp.isnan(log_p)),
            infinite_density=own(log_p == jnp.inf),
            invalid_proposal=(jnp.isnan(log_q) | ~batch.is_own).all(),
        )
        count = jnp.maximum(index - first_averaged + 1, 1)

        def blend(mean: Array, new: Array) -> Array:
            is_first = (count == 1) | (mean == new)
            return jnp.where(is_first, new, mean + (new - mean) / count.astype(mean.dtype)).astype(mean.dtype)

        carry = _Carry(
            proposal,
            jax.tree.map(blend, carry.average, proposal),
            carry.travelled + update,
            state,
            carry.has_found | has_weight,
            jnp.where(is_searching | is_strict, carry.tail_matters, tail_matters).astype(dtype),
            jax.tree.map(lambda mean, new: blend(mean, jnp.asarray(new, dtype)), carry.signs, signs),
        )
        return carry, (jnp.where(has_weight, verdict.value, jnp.nan), signs.skipped)

    signs = Signs(
        origin, origin, jnp.zeros(len(moves.MARGINS), dtype), *[origin[0]] * (len(Signs._fields) - 3)
    )
    carry = _Carry(
        start, start, origin, as_arrays(optimizer.init(origin)), jnp.array(False), origin[0], signs
    )
    inputs = jnp.arange(num_steps, dtype=np.int32), jax.random.split(key, (num_steps, NUM_GROUPS + 1))
    history: Array
    skipped: Array
    carry, (history, skipped) = lax.scan(step, carry, inputs)
    margin = jnp.asarray(moves.MARGINS)[
        jnp.argmax(carry.signs.cut_off <= NEGLIGIBLE + carry.signs.cut_off.min())
    ]
    return moves.finish(carry.average, free, margin), history, skipped.sum(dtype=np.int32), carry.signs
