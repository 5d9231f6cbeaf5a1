"""Importance sampling: draw from q, and weight each draw by π / q."""

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key, evaluate
from jaxsamp.core.estimate import Estimate
from jaxsamp.core.precision import too_narrow
from jaxsamp.core.status import SamplingError, Status, flag, warn
from jaxsamp.core.tree import LogDensity, Node, PyTree, as_function, float_dtype, is_numeric, is_traced, ravel
from jaxsamp.diagnostics.psis import pareto_k, psis
from jaxsamp.importance import estimates
from jaxsamp.importance.batches import map_batches
from jaxsamp.proposals.base import Proposal, as_proposal

# The proposals that were tuned for an integrand. A field would change the structure of their pytrees.
_AIMED: weakref.WeakValueDictionary[int, Proposal] = weakref.WeakValueDictionary()


def note_aimed(proposal: Proposal) -> None:
    _AIMED[id(proposal)] = proposal


def log_densities(
    logdensity: LogDensity, proposal: Proposal, draws: PyTree, log_q: Array | None = None
) -> tuple[Array, Array]:
    """log π and log q at every draw. `log_q` is given if it came with the draws."""
    if log_q is not None:
        return map_batches(lambda x: evaluate(logdensity, x), draws), log_q
    return map_batches(lambda x: (evaluate(logdensity, x), proposal.log_prob(x)), draws)


@functools.partial(tracing.jit, static_argnames="num_draws")
def draw_candidates(key: Array, proposal: Proposal, num_draws: int) -> tuple[PyTree, Array | None]:
    """The draws, and log q at them if it is cheapest to find now, as for a flow."""
    return proposal._sample_and_log_prob(key, (num_draws,))


def pareto_limit(num_draws: int) -> float:
    """The largest k̂ to trust: 0.7, or two standard errors above the 0.5 of infinite variance if less."""
    return min(0.7, 0.5 + 3 / math.sqrt(3 * math.sqrt(num_draws)))


class Weighted(Node):
    """Weighted draws, as `importance_sample` returns them. It is a pytree, so it passes through jit and vmap.

    Attributes:
        position: the draws, along the first axis of every leaf.
        log_weights: logdensity − proposal.log_prob at each draw, not normalised.
        ess: the effective sample size, (Σ w)² / Σ w².
        pareto_k: the shape of the weights' tail; see `js.diagnostics.psis`.
        log_normalizer: an `Estimate` of log ∫ exp(logdensity).
        status: a `js.Status` code, for use when traced.
    """

    position: PyTree
    log_weights: Array
    ess: Array
    pareto_k: Any
    status: Array
    _static = ("_caveat",)
    _caveat = ""  # a warning about the weights that was put off, since it does not hold for `integrate`

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.ess):
            return super().__repr__()
        value, error = vars(self)["log_normalizer"]
        return (
            f"Weighted({len(self.log_weights)} draws, ess={self.ess:.0f}, pareto_k={self.pareto_k:.2f}, "
            f"log_normalizer={value:.6g} ± {error:.2g}{', unreliable' if self._caveat else ''})"
        )

    @property
    def log_normalizer(self) -> Estimate:
        if self._caveat:
            warn(self._caveat)
        return vars(self)["log_normalizer"]

    @tracing.entry_point
    def expect(self, f: Callable[[PyTree], PyTree], *, smooth: bool = False) -> Estimate:
        """The self-normalised estimate Σ w f(x) / Σ w of E[f], for a target known only up to a constant.

        `f` takes one draw and returns any pytree of numbers. `smooth=True` uses Pareto-smoothed weights,
        which trades a little bias for less variance when the weights are heavy-tailed.
        """
        self._check_single()
        if self._caveat:
            warn(self._caveat)
        log_weights = psis(self.log_weights).log_weights if smooth else self.log_weights
        f = as_function(f, "f")
        estimate, terms, spread = _average(estimates.self_normalised, f, self.position, log_weights)
        has_warned = not is_traced(self) and self.pareto_k > pareto_limit(len(log_weights))
        _review(estimate, terms, np.inf if has_warned else spread)
        return estimate

    @tracing.entry_point
    def integrate(self, f: Callable[[PyTree], PyTree]) -> Estimate:
        """The unbiased estimate Σ w f(x) / n of ∫ f exp(logdensity): E[f] if the target is normalised.

        It is the estimate for rare events, since it needs no draws where f is zero. Called eagerly, it warns
        if a few of the products w f make up most of it.
        """
        self._check_single()
        f = as_function(f, "f")
        estimate, terms, spread = _average(estimates.plain, f, self.position, self.log_weights)
        spread = 0 if self._caveat else spread  # heavy weights call for a look at the tail in any case
        _review(estimate, terms, spread, " Or exp(logdensity) underflows: add a constant to logdensity.")
        return estimate

    def _check_single(self) -> None:
        if np.shape(self.ess):
            raise ValueError("These are several sets of draws: call expect and integrate inside jax.vmap.")


def _review(estimate: Estimate, terms: Array, spread: Any, other_cause: str = "") -> None:
    """Good weights do not vouch for the products of weights and f, so look at those too."""
    if is_traced(estimate):
        return
    values, errors = ([np.asarray(leaf) for leaf in jax.tree.leaves(part)] for part in estimate)
    if not all(np.isfinite(value).all() for value in values):
        raise SamplingError(
            "The estimate is not finite: f is NaN or infinite at a draw with weight, or the result "
            "overflows. Move large factors of f into logdensity, and read log_normalizer."
        )
    is_tiny = all((np.abs(value) < 1e6 * np.finfo(value.dtype).tiny).all() for value in values)
    if is_tiny and not any(error.any() for error in errors):
        warn(
            f"The estimate is 0 ± 0, as far as {values[0].dtype} can tell. No draw may have reached the region "
            f"where f is not zero: tune the proposal with integrand=f.{other_cause}"
        )
    if float(spread) < 5 and len(terms) > 100:
        with np.errstate(divide="ignore"):
            k = pareto_k(np.log(np.abs(np.asarray(terms))))
        if k > 0.7:
            warn(
                f"A few draws dominate this estimate (Pareto k̂ of weight × f is {k:.2f}), so its "
                "standard error is unreliable. Tune the proposal with integrand=f, or take more draws."
            )


def as_values(values: PyTree, name: str, like: Array) -> PyTree:
    """What a user's function returned, as real floats at least as wide as `like`."""
    leaves = jax.tree.leaves(values)
    if not leaves or not all(is_numeric(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError(f"{name} must return real numbers, but returned {values!r}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype(leaf, like)), values)


@functools.partial(tracing.jit, static_argnames="rule")
def _average(rule: Any, f: Any, position: PyTree, log_weights: Array) -> tuple[Estimate, Array, Array]:
    """The estimate, the error terms of the entry of f that rests on the fewest draws, and their spread."""
    values = map_batches(lambda x: as_values(f(x), "f", log_weights), position)
    leaves, structure = jax.tree.flatten(values)
    means, errors, terms, spreads = zip(*(rule(log_weights, leaf) for leaf in leaves), strict=True)
    columns = jnp.concatenate([part.reshape(len(log_weights), -1) for part in terms], axis=1)
    spread = jnp.where(ravel(spreads) > 0, ravel(spreads), jnp.inf)
    estimate = Estimate(jax.tree.unflatten(structure, means), jax.tree.unflatten(structure, errors))
    return estimate, columns[:, jnp.argmin(spread)], spread.min()


@tracing.jit
def _weigh(
    logdensity: LogDensity, proposal: Proposal, position: PyTree, log_q: Array | None
) -> tuple[Weighted, Array]:
    log_p, log_q = log_densities(logdensity, proposal, position, log_q)
    log_weights = jnp.where(log_p > -jnp.inf, log_p - log_q, -jnp.inf)
    log_weights = jnp.where(log_q > -jnp.inf, log_weights, jnp.nan)
    log_mean, error, ess = estimates.summarise_weights(log_weights)
    num_nan, peak = jnp.isnan(log_p).sum(dtype=log_weights.dtype), log_weights.max()  # floats sum fastest
    flags = [
        flag(num_nan > 0, Status.NAN_PROPOSAL),
        flag(peak == -jnp.inf, Status.NO_WEIGHT),
        flag((peak == -jnp.inf) & (num_nan > len(log_p) / 2), Status.NAN_DENSITY),
        flag(peak == jnp.inf, Status.INFINITE_DENSITY),
        flag(jnp.isnan(log_mean) & (peak != jnp.inf), Status.INVALID_PARAMETER),
    ]
    weighted = Weighted(
        log_weights=log_weights,
        ess=ess,
        log_normalizer=Estimate(log_mean, error),
        status=functools.reduce(jnp.maximum, flags),
    )
    return weighted, num_nan


def weigh(key: Array, logdensity: LogDensity, proposal: Proposal, num_draws: int) -> tuple[Weighted, Array]:
    """`importance_sample` with no checks and no alarms, and the number of NaN log densities."""
    # Compiled apart, or XLA would make the draws afresh for each of their uses.
    position, log_q = draw_candidates(key, proposal, num_draws)
    weighted, num_nan = _weigh(logdensity, proposal, position, log_q)
    return weighted._replace(position=position, pareto_k=pareto_k(weighted.log_weights)), num_nan


def raise_for(status: Status) -> None:
    """Raise a `SamplingError` if `status` is one."""
    if status == Status.INVALID_PARAMETER:
        raise SamplingError(
            "proposal.log_prob is NaN or -inf at one of the proposal's own draws. Check its parameters, and "
            "that sample and log_prob describe one distribution."
        )
    if status.is_error:
        raise SamplingError(status.message)


def _warn_if_too_narrow(weighted: Weighted) -> None:
    """The first draws that have a fair share of the weight stand for the target, if there are enough of them."""
    log_weights = np.asarray(weighted.log_weights)[:1024]
    (heavy,) = np.nonzero(log_weights > log_weights.max() - np.log(100))
    if len(heavy) >= 100 and (
        message := too_narrow(jax.tree.map(lambda x: np.asarray(x)[heavy], weighted.position))
    ):
        warn(message)


def _sound_alarms(weighted: Weighted, num_nan: int, is_aimed: bool) -> Weighted:
    raise_for(Status(int(weighted.status)))
    n, k, log_z = len(weighted.log_weights), weighted.pareto_k, np.asarray(weighted.log_normalizer.value)
    if num_nan:
        warn(
            f"logdensity was NaN at {num_nan} of {n} draws, which were given zero weight. That is right only "
            "if they lie outside the support; return -jnp.inf there to say so."
        )
    if abs(log_z) * np.finfo(log_z.dtype).eps > 0.1:
        warn(
            f"Log weights near {log_z:.3g} are spoilt by {log_z.dtype} rounding. Drop constants from "
            "logdensity, or call jax.config.update('jax_enable_x64', True)."
        )
    _warn_if_too_narrow(weighted)
    if not k > pareto_limit(n):
        return weighted
    cause = "too few draws have weight to judge the tail" if k == np.inf else "the weights are heavy-tailed"
    finding = f"Pareto k̂ is {k:.2f}: {cause} (ESS {weighted.ess:.0f} of {n}), so "
    if is_aimed:
        return weighted._replace(
            _caveat=f"{finding}expect and log_normalizer are unreliable. This proposal was tuned for an "
            "integrand f: use integrate(f), or guard the proposal with js.proposals.defensive."
        )
    warn(
        f"{finding}estimates and their standard errors are unreliable. Use a proposal with heavier tails, "
        "js.tune or js.proposals.defensive; js.check_proposal can tell which. If the proposal is aimed at a "
        "rare event f, this is expected: integrate(f) makes its own check."
    )
    return weighted


@tracing.entry_point
def importance_sample(key: Array, logdensity: LogDensity, proposal: Any, num_draws: int) -> Weighted:
    """Draw from `proposal`, and weight each draw x by w = exp(logdensity(x)) / q(x).

    The result has `position`, `log_weights`, `ess`, `pareto_k`, `log_normalizer`, and the methods `expect(f)`
    and `integrate(f)`. An `Estimate` has `value` and `std_error`. The target is evaluated in batches, so
    memory grows with the draws alone.

    Called eagerly, it warns if the weights are too heavy-tailed for the error bars to hold, and raises
    `SamplingError` if no draw has weight. When traced, read `pareto_k` and `status`. Heavy weights are to be
    expected from a proposal that `js.tune` has aimed at an integrand, so then the warning waits for `expect` or
    `log_normalizer`.

    >>> q = js.proposals.StudentT(5.0, 0.0, 1.0)
    >>> w = js.importance_sample(jax.random.key(0), lambda x: -x**2 / 2, q, 100_000)
    >>> print(f"{w.log_normalizer.value:.2f} {w.expect(jnp.square).value:.1f}")
    0.92 1.0

    Reference: Owen (2013), "Monte Carlo theory, methods and examples", chapter 9.
    """
    check_key(key)
    logdensity, proposal = as_function(logdensity, "logdensity"), as_proposal(proposal)
    weighted, num_nan = weigh(key, logdensity, proposal, check_count(num_draws, "num_draws"))
    return weighted if is_traced(weighted) else _sound_alarms(weighted, int(num_nan), id(proposal) in _AIMED)
