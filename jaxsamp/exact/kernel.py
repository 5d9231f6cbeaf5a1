"""What the exact kernels share: their arguments, their state, and the wording of their failures."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp import bounds
from jaxsamp.core import tracing
from jaxsamp.core.bulk import Batch, BulkKernel, Cost, Failure, Work
from jaxsamp.core.checks import check_count, check_key, evaluate
from jaxsamp.core.kernel import State
from jaxsamp.core.status import Status, warn
from jaxsamp.core.tree import LogDensity, PyTree, as_function, is_float, is_traced, select, size
from jaxsamp.exact.arrays import repeat, take
from jaxsamp.exact.axes import Axes, is_normal
from jaxsamp.exact.backend import JAX, NUMPY, Backend
from jaxsamp.exact.target import Tilted, is_base_of, rounding
from jaxsamp.proposals.base import Proposal, as_proposal, draw_like
from jaxsamp.proposals.truncation import families, why_not_truncatable
from jaxsamp.proposals.univariate import Gamma, Univariate


class Evaluation(NamedTuple):
    """A point, its log ratio, and the bound that was claimed for it."""

    position: PyTree
    log_ratio: Array
    log_bound: Array


class ExactKernel(BulkKernel):
    """A kernel whose every step is a fresh, exact draw.

    It works on *points*, which are positions, or with `axes` their coordinates along those. The attributes in
    `_derived` are worked out from the model, and again whenever that has changed.
    """

    __slots__ = ("_model",)  # the fingerprint of that model, which is no part of the pytree
    _derived: ClassVar[tuple[str, ...]] = ("axes",)
    _static: ClassVar[tuple[str, ...]] = ("max_evaluations", "_is_tilt", "_size")
    logdensity: Any
    bound: Any = None
    axes: Axes | None = None
    _model: bytes

    def __init__(self, logdensity: LogDensity, proposal: Any, max_evaluations: int) -> None:
        self.logdensity = as_function(logdensity, "logdensity")
        if proposal is None and not isinstance(logdensity, Tilted):
            raise TypeError("proposal is needed, unless logdensity is made by js.tilt(base, log_ratio).")
        self.proposal = as_proposal(getattr(logdensity, "base", None) if proposal is None else proposal)
        self.max_evaluations = check_count(max_evaluations, "max_evaluations")
        if self.max_evaluations > 2**30:
            raise ValueError(f"max_evaluations must be at most 2**30, but got {max_evaluations}.")
        self._is_tilt = is_base_of(self.proposal, self.logdensity)
        self._size = size(draw_like(self.proposal))
        self._warn_of_underflow()

    def _warn_of_underflow(self) -> None:
        """Gamma draws below the least float are rounded up to it, which is harmless only if r is flat or nil there."""
        parts = families(self.proposal)
        if is_traced(self.proposal) or not any(isinstance(q, Gamma) for q in parts):
            return
        if not all(isinstance(q, Univariate) for q in parts):
            return
        likes, structure = jax.tree.flatten(draw_like(self.proposal))
        floors = [np.finfo(like.dtype).tiny for like in likes]
        masks = [
            isinstance(q, Gamma) and np.asarray(q.shape) * np.log(floor) > math.log(1e-4)
            for q, floor in zip(parts, floors, strict=True)
        ]
        if not any(map(np.any, masks)):
            return
        draw = jax.tree.leaves(self.proposal.sample(jax.random.key(0)))

        def near_zero(power: float) -> Array:
            leaves = (jnp.where(m, (2 * f) ** power, x) for m, f, x in zip(masks, floors, draw, strict=True))
            return self.log_ratio(jax.tree.unflatten(structure, leaves))

        fall = near_zero(0.5) - near_zero(1.0)
        if not is_traced(fall) and abs(fall) > 0.01 and fall < 10:
            warn(
                "The proposal has a Gamma of so small a shape that its draws underflow, at values where the "
                "target still has mass, so results may be biased. Enable float64, or sample the logarithm."
            )

    def _require_boxes(self, user: str, remedy: str) -> None:
        parts = families(self.proposal)
        if isinstance(self.bound, bounds.Interval):
            parts = [q for q in parts if not is_normal(q)]
        for reason in filter(None, map(why_not_truncatable, parts)):
            raise TypeError(f"proposal does not suit {user}: {reason} Or {remedy}, which takes any proposal.")

    @property
    def _derives(self) -> bool:
        """Whether anything is worked out from the model ahead of the draws."""
        raise NotImplementedError

    def _derive(self, backend: Backend) -> dict[str, Any]:
        """The `_derived` attributes, for a kernel in which they are None."""
        raise NotImplementedError

    def _up_to_date(self) -> Self:
        """This kernel, with nothing in it that comes from an earlier version of the model."""
        if not self._derives or is_traced([getattr(self, name) for name in self._derived]):
            return self  # made in this trace, or handed to a `jit` as data
        bare = self._replace(**dict.fromkeys(self._derived))
        with jax.core.eval_context():
            model = _use_model.fingerprint(bare)
            if model is not None and model != getattr(self, "_model", None):
                vars(self).update(bare._derive(NUMPY))
                self._model = model
        return self if model is not None else bare._replace(**bare._derive(JAX))

    @tracing.entry_point
    def prepared(self, num_draws: int) -> Self:
        return self._up_to_date()

    @tracing.entry_point
    def unturned(self) -> Self:
        if self.axes is None or not isinstance(self.bound, bounds.Interval):
            return self.prepared(1)
        bare = self._replace(**dict.fromkeys(self._derived))
        return bare._replace(**bare._derive(JAX))

    @property
    def base(self) -> Proposal:
        """The proposal, as a law of points."""
        return self.proposal if self.axes is None else self.axes.base

    def position(self, point: PyTree) -> PyTree:
        return point if self.axes is None else self.axes.position(point)

    def positions(self, points: PyTree) -> PyTree:
        return points if self.axes is None else jax.vmap(self.axes.position)(points)

    def _log_proposal(self, point: PyTree) -> Array:
        return (self.proposal if self.axes is None else self.axes).log_prob(point)

    def log_ratio(self, position: PyTree) -> Array:
        """log r = logdensity − proposal.log_prob."""
        return self._replace(axes=None).log_ratio_at(position)

    def log_ratio_at(self, point: PyTree) -> Array:
        if self._is_tilt:
            return evaluate(self.logdensity.log_ratio, self.position(point), "log_ratio")
        return evaluate(self.logdensity, self.position(point)) - self._log_proposal(point)

    def weigh(self, point: PyTree) -> tuple[Array, Array]:
        """The log ratio at a point, and by how much rounding alone could take it over a tight bound."""
        log_ratio = self.log_ratio_at(point)
        cancelled = 0 if self._is_tilt else 2 * jnp.abs(self._log_proposal(point))
        return log_ratio, rounding(point, log_ratio, jnp.abs(log_ratio) + cancelled)

    def blank(self) -> Evaluation:
        """Zeros with the types of an evaluation. All logarithms share the type of its `log_ratio`."""
        position = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), draw_like(self.proposal))
        floats = [leaf.dtype for leaf in jax.tree.leaves(position) if is_float(leaf)]
        try:
            log_ratio = jax.eval_shape(self.log_ratio, position)
        except (LookupError, TypeError, ValueError) as error:
            shapes = jax.tree.map(np.shape, position)
            error.add_note(
                f"The target was given a draw of the proposal, of shape {shapes}. A proposal draws vectors if "
                "its parameters are arrays, and dicts if it is a js.proposals.Joint."
            )
            raise
        zero = jnp.zeros((), jnp.result_type(log_ratio.dtype, *floats))
        return Evaluation(position, zero, zero)

    def blank_work(
        self, count: int, scratch: PyTree, failure: Failure | None = None, evidence: PyTree = None
    ) -> Work:
        blank, zero = self.blank(), jnp.int32(0)
        batch = repeat(Batch(blank.position, jnp.bool_(True), evidence), count)
        return Work(batch, zero, Cost(zero, zero), failure or Failure(zero, blank), scratch)

    @tracing.entry_point
    def init(self, position: PyTree, rng_key: Array | None = None) -> State:
        """The state at `position`, which sets the types of later draws and has no effect on their values."""
        like = draw_like(self.proposal)
        try:
            position = jax.tree.map(_conform, like, position)
        except ValueError:
            raise ValueError(
                f"position must be shaped like a draw of the proposal, {jax.tree.map(np.shape, like)}, "
                f"but got {jax.tree.map(np.shape, position)}."
            ) from None
        return State(position, evaluate(self.logdensity, position))

    def step(self, rng_key: Array, state: State) -> tuple[State, Any]:
        """One exact draw, and an info that says what it cost."""
        check_key(rng_key, "rng_key")
        return self.transition(rng_key, state)

    @tracing.entry_point
    def transition(self, noise: Array, state: State) -> tuple[State, Any]:
        return self.prepared(1)._draw(noise, state)

    def _draw(self, key: Array, state: State) -> tuple[State, Any]:
        raise NotImplementedError

    def _moved(self, state: State, point: PyTree, status: Array) -> State:
        """The state at a new draw. A draw that failed leaves the state as it was."""
        position = self.position(point)
        position = jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), position, state.position)
        return select(status == 0, State(position, evaluate(self.logdensity, position)), state)

    def explain(self, failure: Failure) -> str:
        status, seen = Status(int(failure.status)), failure.details
        if status == Status.BOUND_VIOLATED:
            with np.errstate(over="ignore"):
                ratio, bound = np.exp(np.array([seen.log_ratio, seen.log_bound], float))
            return (
                f"{status.message} {describe(seen)} (ratio {ratio:.5g}), "
                f"against a log bound of {seen.log_bound:.7g} (bound {bound:.5g})."
            )
        if status in (Status.NAN_DENSITY, Status.INFINITE_DENSITY):
            return f"{status.message} {describe(seen)}."
        if status == Status.BUDGET_EXHAUSTED:
            return (
                f"{status.message} One draw used all of max_evaluations={self.max_evaluations}. "
                "Check too that the proposal reaches the target's support."
            )
        return status.message


@tracing.jit
def _use_model(kernel: ExactKernel) -> Any:
    """Calls all the user's code that anything is derived from."""
    x = kernel.blank().position
    return kernel.log_ratio(x), isinstance(kernel.bound, bounds.Box) and kernel.bound.upper(x, x)


def describe(seen: Evaluation) -> str:
    point = jax.tree.map(lambda leaf: np.array2string(leaf, threshold=20, separator=", "), seen.position)
    return f"At x = {point} the log ratio is {seen.log_ratio:.7g}".replace("'", "")


def _conform(like: Any, leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    if leaf.shape != like.shape:
        raise ValueError
    return jnp.asarray(leaf, leaf.dtype if leaf.dtype.kind == like.dtype.kind else like.dtype)


def worst(failure: Failure, statuses: Array, evaluations: Evaluation) -> Failure:
    """`failure`, or the worst of some new evaluations if that is worse."""
    return jax.lax.cond(
        statuses.max() > failure.status,
        lambda: take(Failure(statuses, evaluations), jnp.argmax(statuses)),
        lambda: failure,
    )
