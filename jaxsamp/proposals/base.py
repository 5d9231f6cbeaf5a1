"""The proposal protocol, and the argument handling that all proposals share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.checks import check_count, check_key, check_positive
from jaxsamp.core.tree import PyTree, is_float, is_numeric, is_traced
from jaxsamp.proposals.tunable import Tunable

Shape: TypeAlias = tuple[int, ...]


class Proposal(Tunable):
    """A distribution that can be sampled and whose density is known. It is a pytree of its parameters.

    To make your own, use `Parametric`, `Custom`, `InverseCdf` or `wrap`.

    >>> q = js.proposals.Normal(jnp.zeros(3), 1.0)
    >>> x = q.sample(jax.random.key(0), (5,))
    >>> x.shape, q.log_prob(x[0]).shape, q.log_prob(x).shape
    ((5, 3), (), (5,))
    """

    @tracing.entry_point
    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> PyTree:
        """Independent draws, with `sample_shape` in front of the shape of one draw."""
        check_key(key)
        sizes = sample_shape if isinstance(sample_shape, Sequence) else (sample_shape,)
        return _draw(self, key, tuple(check_count(size, "sample_shape", 0) for size in sizes))

    def log_prob(self, x: PyTree) -> Array:
        """The normalised log density: a scalar for one draw, and -inf outside the support.

        Given several draws, as `sample` returns them, it gives one value for each.
        """
        raise NotImplementedError

    def _sample(self, key: Array, shape: Shape) -> PyTree:
        raise NotImplementedError

    def _sample_and_log_prob(self, key: Array, shape: Shape) -> tuple[PyTree, Array | None]:
        """The draws, and their log densities if those come more cheaply with them than from `log_prob`."""
        return self._sample(key, shape), None


@functools.partial(tracing.jit, static_argnames="shape")
def _draw(proposal: Proposal, key: Array, shape: Shape) -> PyTree:
    return proposal._sample(key, shape)


def compiled_if_eager(log_prob: Callable[[Any, Any], Array]) -> Any:
    """Make an eager call one compilation, rather than one for each operation. A traced call is left as it is."""
    compiled = tracing.jit(log_prob)

    @tracing.entry_point
    @functools.wraps(log_prob)
    def dispatch(self: Any, x: Any) -> Array:
        is_arrays = not isinstance(x, list | tuple) and all(map(is_numeric, jax.tree.leaves(x)))
        return (compiled if is_arrays and not is_traced(self, x) else log_prob)(self, x)

    return dispatch


def is_proposal(obj: Any) -> bool:
    """Whether `obj` is a distribution, ours or another library's."""
    return all(callable(getattr(obj, method, None)) for method in ("sample", "log_prob"))


def as_proposal(obj: Any, name: str = "proposal") -> Proposal:
    """`obj` as one of our proposals. Any other object with `sample` and `log_prob` is wrapped."""
    from jaxsamp.proposals.custom import Wrapped  # these subclass Proposal
    from jaxsamp.proposals.flows import Flow, is_flow

    if isinstance(obj, Proposal):
        return obj
    if isinstance(obj, type):
        raise TypeError(f"{name} is the class {obj.__name__}: call it with its parameters.")
    if not is_proposal(obj):
        hint = " For a dict of proposals, use js.proposals.Joint." if isinstance(obj, dict) else ""
        raise TypeError(
            f"{name} must have the methods sample and log_prob, as js.proposals.Normal(0.0, 1.0) does, "
            f"but got {type(obj).__name__}.{hint}"
        )
    return Flow(obj) if is_flow(obj) else Wrapped(obj)


def draw_like(proposal: Proposal) -> PyTree:
    """The structure, shapes and types of one draw, found without computing anything."""
    return _draw.eval_shape(proposal, jax.eval_shape(lambda: jax.random.key(0)), ())


def as_real(value: Any, name: str) -> Any:
    """A parameter as floats. Python numbers stay so, and thereby take the precision of their neighbours."""
    if isinstance(value, list | tuple):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} must be a rectangular array, but got {value!r}.") from None
    if not is_numeric(value) or np.iscomplexobj(value):
        raise TypeError(f"{name} must be a real number or an array of them, but got {value!r}.")
    if isinstance(value, int):
        return float(value)
    if is_float(value):
        return value
    return value.astype(float) if is_traced(value) else np.asarray(value, float)


def as_finite(value: Any, name: str) -> Any:
    value = as_real(value, name)
    if not is_traced(value) and not np.isfinite(np.asarray(value)).all():
        raise ValueError(f"{name} must be finite, but got {value}.")
    return value


def as_positive(value: Any, name: str) -> Any:
    value = as_real(value, name)
    check_positive(value, name)
    return value


def batch_shape(x: Any, event: Shape) -> Shape:
    """The axes of `x` that come before those of one draw."""
    shape = np.shape(x)
    lead = len(shape) - len(event)
    if lead < 0 or shape[lead:] != event:
        raise ValueError(f"x has shape {shape}, but one draw of this proposal has shape {event}.")
    return shape[:lead]


def map_draws(function: Callable[[PyTree], Array], x: PyTree, like: PyTree) -> Array:
    """Apply a function of one draw to `x`, which may hold many."""
    structure: Any = jax.tree.structure(like)
    try:
        leaves = [jnp.asarray(leaf) for leaf in structure.flatten_up_to(x)]
    except (TypeError, ValueError):
        raise ValueError(f"x must have the structure of a draw, {structure}, but got {x!r}.") from None
    for _ in batch_shape(leaves[0], jax.tree.leaves(like)[0].shape):
        function = jax.vmap(function)
    return function(jax.tree.unflatten(structure, leaves))
