"""Any optax optimiser, behind one way of calling it.

Its parameters are the sum of the steps so far, and its objective is the divergence on the current batch.
"""

import inspect
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsamp.core.functions import Function
from jaxsamp.core.tree import Node, as_arrays, select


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


def _update(transformation: Any, progress: Progress, gradient: Array, value: Array, rise: Any) -> Any:
    import optax

    here = getattr(progress.params, "fast", progress.params)
    value_fn = lambda params: value + rise(jnp.clip(params - here, -1, 1))
    grad_fn = lambda params, _: jax.grad(value_fn)(params)
    extras = dict(value=value, grad=gradient, value_fn=value_fn, obj_fn=value_fn, grad_fn=grad_fn)
    update = optax.with_extra_args_support(transformation).update
    wanted = inspect.signature(update).parameters
    if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in wanted.values()):
        extras = {name: extra for name, extra in extras.items() if name in wanted}
    return update(gradient, progress.state, progress.params, **extras)


def _is_lookahead(transformation: Any, origin: Any) -> bool:
    """Whether it keeps slow and fast copies of the parameters."""
    import optax

    try:
        state = jax.eval_shape(lambda origin: _init(transformation, origin, True), origin).state
    except Exception:  # It takes only a vector.
        return False
    return isinstance(state, optax.LookaheadState)


class Optimizer(Node):
    """An optax transformation. It `probes` if it evaluates the objective itself, as a line search does."""

    _static = ("probes", "_is_lookahead")

    def __init__(self, transformation: Any, probes: bool = False, is_lookahead: bool = False) -> None:
        self._transformation, self.probes, self._is_lookahead = transformation, probes, is_lookahead

    def _apply(self, method: Callable[..., Any], *args: Any) -> Any:
        if isinstance(self._transformation, Function):
            return self._transformation.apply(method, *args)
        return method(self._transformation, *args)

    def init(self, origin: Array) -> Progress:
        return self._apply(_init, origin, self._is_lookahead)

    def propose(
        self, progress: Progress, gradient: Array, value: Array, rise: Callable[[Array], Array]
    ) -> tuple[Array, Progress]:
        """A step with entries of at most 1, and the progress after it. `rise(step)` is the change of `value`."""
        import optax

        update, state = self._apply(_update, progress, gradient, value, rise if self.probes else None)
        update = jax.tree.map(lambda leaf: jnp.clip(leaf, -1, 1).astype(gradient.dtype), update)
        step = getattr(update, "fast", update)

        # Gradients from different batches can give L-BFGS a curvature so wrong that it never moves again.
        is_memory = lambda node: isinstance(node, optax.ScaleByLBFGSState)
        if any(map(is_memory, jax.tree.leaves(state, is_memory))):
            is_stuck = ~((step * gradient).sum() < 0)
            forget = lambda node, new: select(is_stuck, new, node) if is_memory(node) else node
            state = jax.tree.map(forget, state, self.init(jnp.zeros_like(step)).state, is_leaf=is_memory)
        return step, Progress(optax.apply_updates(progress.params, update), state)


def as_optimizer(transformation: Any, origin: jax.ShapeDtypeStruct) -> Optimizer:
    """A user's optimiser, after a trial on vectors like `origin` has shown what it needs."""
    if not all(callable(getattr(transformation, method, None)) for method in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.1), but got {transformation!r}."
        )
    is_lookahead, probes = _is_lookahead(transformation, origin), []

    def rise(step: Array) -> Array:
        probes.append(True)
        return jnp.square(step).sum()

    try:
        trial = lambda zero: _update(
            transformation, _init(transformation, zero, is_lookahead), zero, zero[0], rise
        )
        jax.eval_shape(trial, origin)
    except Exception as error:
        places = [frame.f_code.co_qualname for frame, _ in traceback.walk_tb(error.__traceback__)]
        names = dict.fromkeys(place.split(".")[0] for place in places if place.endswith("_fn"))
        raise TypeError(
            f"optimizer ({', '.join(names) or type(transformation).__name__}) cannot be used: it must work on "
            f"one vector of parameters, and need no more than value, grad, value_fn, grad_fn and obj_fn. It "
            f"raised {error!r}."
        ) from error
    return Optimizer(Function(transformation), bool(probes), is_lookahead)


def settle(old: Progress, new: Progress, has_gradient: Array, is_taken: Array) -> Progress:
    """`new` as far as it is sound. The state goes leaf by leaf, so that counters move on past a bad step."""

    def keep(new: Array, old: Array) -> Array:
        return jnp.where(has_gradient & is_sound(new, old), new, old).astype(old.dtype)

    return Progress(
        select(is_taken, new.params, old.params), jax.tree.map(keep, as_arrays(new.state), old.state)
    )
