"""Any optax optimiser, behind one way of calling it.

Its parameters are the sum of the steps so far, and its objective is the divergence on the current batch.
"""

import functools
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.functions import Function
from jaxsamp.core.tree import Node, as_arrays, select

# What an optimiser may ask for besides the gradient. Some refuse what they do not use, so these are tried in turn.
_EXTRAS = (("value",), (), ("value", "grad", "value_fn"), ("value", "obj_fn"), ("grad_fn",))


class Progress(NamedTuple):
    """The optimiser's `params` and its `state`."""

    params: Any
    state: Any


def is_sound(new: Any, old: Any) -> Array:
    """Whether no finite entry has become infinite or NaN."""
    pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    is_number = lambda leaf: jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.array(
        [(jnp.isfinite(a) | ~jnp.isfinite(b)).all() for a, b in pairs if is_number(a)], bool
    ).all()


def _init(transformation: Any, origin: Array, is_lookahead: bool) -> Progress:
    import optax

    params = optax.LookaheadParams(origin, origin) if is_lookahead else origin
    return Progress(params, as_arrays(transformation.init(params)))


def _update(
    transformation: Any, progress: Progress, gradient: Array, value: Array, rise: Any, extras: tuple[str, ...]
) -> Any:
    here = getattr(progress.params, "fast", progress.params)
    value_fn = lambda params: value + rise(jnp.clip(params - here, -1, 1))
    grad_fn = lambda params, _: jax.grad(value_fn)(params)
    offered = dict(value=value, grad=gradient, value_fn=value_fn, obj_fn=value_fn, grad_fn=grad_fn)
    return transformation.update(gradient, progress.state, progress.params, **{k: offered[k] for k in extras})


def _is_lookahead(transformation: Any, origin: Any) -> bool:
    """Whether it keeps slow and fast copies of the parameters."""
    import optax

    try:
        state = jax.eval_shape(lambda origin: _init(transformation, origin, True), origin).state
    except Exception:  # It takes only a vector.
        return False
    return isinstance(state, optax.LookaheadState)


class Optimizer(Node):
    """An optax transformation, with the names of the `extras` that its update takes."""

    _static = ("_extras", "_is_lookahead")

    def __init__(self, transformation: Any, extras: tuple[str, ...] = (), is_lookahead: bool = False) -> None:
        self._transformation, self._extras, self._is_lookahead = transformation, extras, is_lookahead

    @property
    def probes(self) -> bool:
        """Whether it evaluates the objective itself, as a line search does."""
        return any(name.endswith("_fn") for name in self._extras)

    def _apply(self, method: Callable[..., Any], *args: Any) -> Any:
        if isinstance(self._transformation, Function):
            return self._transformation.apply(method, *args)
        return method(self._transformation, *args)

    def init(self, origin: Array) -> Progress:
        return self._apply(_init, origin, self._is_lookahead)

    def propose(
        self,
        progress: Progress,
        gradient: Array,
        value: Array,
        rise: Callable[[Array], Array],
        is_searching: Array,
    ) -> tuple[Array, Progress]:
        """A step with entries of at most 1, and the progress after it. `rise(step)` is the change of `value`."""
        import optax

        update, state = self._apply(
            _update, progress, gradient, value, rise if self.probes else None, self._extras
        )
        update = jax.tree.map(lambda leaf: jnp.clip(leaf, -1, 1).astype(gradient.dtype), update)
        step = getattr(update, "fast", update)

        restarts = {
            # Gradients from different batches can give a curvature so wrong that it never moves again.
            optax.ScaleByLBFGSState: ~((step * gradient).sum() < 0),
            # Far from the target the estimate of the objective is too rough to tell a plateau by.
            optax.contrib.ReduceLROnPlateauState: is_searching,
        }
        restart = lambda now, first: select(restarts[type(now)], first, now) if type(now) in restarts else now
        first = self.init(jnp.zeros_like(step)).state
        state = jax.tree.map(restart, as_arrays(state), first, is_leaf=lambda node: type(node) in restarts)
        return step, Progress(optax.apply_updates(progress.params, update), state)


def as_optimizer(transformation: Any, origin: jax.ShapeDtypeStruct) -> Optimizer:
    """A user's optimiser, after a trial on vectors like `origin` has shown what it needs."""
    if not all(callable(getattr(transformation, method, None)) for method in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), but got {transformation!r}."
        )
    is_lookahead, errors = _is_lookahead(transformation, origin), []

    def trial(extras: tuple[str, ...], zero: Array) -> Any:
        return _update(
            transformation, _init(transformation, zero, is_lookahead), zero, zero[0], jnp.sum, extras
        )

    for extras in _EXTRAS:
        try:
            jax.eval_shape(functools.partial(trial, extras), origin)
            return Optimizer(Function(transformation), extras, is_lookahead)
        except Exception as error:
            errors.append(error)
    places = [frame.f_code.co_qualname for frame, _ in traceback.walk_tb(errors[0].__traceback__)]
    names = dict.fromkeys(place.split(".")[0] for place in places if ".<locals>." in place and "_fn" in place)
    raise TypeError(
        f"optimizer ({', '.join(names) or type(transformation).__name__}) cannot be used: it must work on one "
        "vector of parameters, and need no more than the objective, with any lookahead outermost. It raised "
        f"{errors[0]!r}."
    ) from errors[0]


def settle(old: Progress, new: Progress, has_gradient: Array, is_taken: Array) -> Progress:
    """`new` as far as it is sound. The state goes leaf by leaf, so that counters move on past a bad step."""

    def keep(new: Array, old: Array) -> Array:
        return jnp.where(has_gradient & is_sound(new, old), new, old).astype(old.dtype)

    return Progress(select(is_taken, new.params, old.params), jax.tree.map(keep, new.state, old.state))
