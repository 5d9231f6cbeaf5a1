"""What `js.tune` asks of a proposal. Each family answers in its own file, and this one walks over the parts.

A step is taken from the current proposal, in that proposal's own units: a location moves by so many scales,
and a positive number by a factor. So a step of 1 is a fair-sized change whatever the units of the problem,
and no step can break a constraint.
"""

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.tree import Node, float_dtype

Values: TypeAlias = dict[str, Any]  # parameters, or steps for them, by dotted name such as "mu.scale"

_LARGEST_DF = 1000.0  # as good as normal


class Tunable(Node):
    """The rules by which a proposal is tuned. A new family writes the first three; the rest are for rare needs.

    In each, `free` and `steps` leave out the parameters that the user holds.
    """

    def _parameters(self) -> Values:
        """The parameters that can be tuned, without those of any parts."""
        return {}

    def _moved(self, steps: Values) -> Values:
        """The parameters after a step, each entry of which is at most 1 in size."""
        raise NotImplementedError

    def _widened(self, factor: Any) -> Values:
        """The parameters that spread the proposal out `factor` times."""
        return {}

    def _with(self, values: Values) -> Self:
        """A copy with these parameters."""
        return self._replace(**values)

    def _map_parts(self, change: Callable[[Any, str], Any]) -> Self:
        """A copy with `change(part, prefix of its names)` for each proposal inside that is to be tuned."""
        return self

    def _explorer(self, factor: Any) -> Any:
        """A proposal that reaches `factor` times as far, whose draws show what this one misses."""
        return self._with(_typed(self._widened(factor), self._parameters()))

    def _prepared(self, free: Values) -> Any:
        """The form that tuning works on."""
        dtype = float_dtype(self._parameters())
        return self._with({name: jnp.asarray(value, dtype) for name, value in self._parameters().items()})

    def _finished(self, free: Values, margin: Any) -> Any:
        """The inverse of `_prepared`. Blurred edges are made sharp, at `margin` times the width."""
        return self

    def _calibrated(self, key: Array, free: Values) -> Self:
        """A copy that knows its units, if they have to be measured."""
        return self

    def _unguarded(self, condition: Array) -> Self:
        """A copy with no weight on a wide part, where `condition` holds."""
        return self

    def _revived(self, free: Values, least_weight: float) -> Self | None:
        """A copy with a dying part restarted, or None if it has no parts that can be."""
        return None

    def _moves_its_support(self, key: Array, free: Values) -> Any:
        """Whether a step moves an edge of the support that is not blurred, and so has no gradient."""
        return False

    @property
    def _margins(self) -> tuple[float, ...]:
        """The margins to try, narrowest first, if the edges are blurred while they are tuned."""
        return ()

    @property
    def _can_widen(self) -> bool:
        """Whether `_explorer` is wider without `_calibrated` having been called."""
        return bool(self._parameters())

    @property
    def _is_reparameterised(self) -> bool:
        """Whether a draw is a differentiable function of the parameters, given the key."""
        return False

    @property
    def _is_opaque(self) -> bool:
        """Whether the meaning of the parameters is unknown, so that `_widened` cannot set them."""
        return False

    @property
    def _is_network(self) -> bool:
        """Whether the parameters are too many to find units for, so that steps are simply added to them."""
        return False

    @property
    def _has_ties(self) -> bool:
        """Whether parts that start alike get the same gradient for ever."""
        return False

    def _every_step(self, steps: Values) -> Values:
        """`steps`, with zeros for the parameters that are held."""
        return {name: steps.get(name, jnp.zeros_like(value)) for name, value in self._parameters().items()}


def fit_unit(unit: Any, like: Any) -> Array:
    """`unit` in the shape of the parameter `like`. Coordinates that share an entry use their least unit."""
    unit = jnp.broadcast_arrays(unit, like)[0]
    unit = unit.min(tuple(range(unit.ndim - np.ndim(like))))
    return unit.min(tuple(axis for axis, size in enumerate(np.shape(like)) if size == 1), keepdims=True)


def moved_df(df: Array, step: Array) -> Array:
    """Degrees of freedom matter little, so they take long steps."""
    return jnp.minimum(df * jnp.exp(2 * step), _LARGEST_DF)


def _typed(values: Values, like: Values) -> Values:
    return {name: jnp.asarray(values[name], jnp.result_type(like[name])) for name in values if name in like}


def _walk(q: Any, change: Callable[[Any, str], Any], prefix: str = "") -> Any:
    return change(q._map_parts(lambda part, name: _walk(part, change, prefix + name)), prefix)


def named_parts(proposal: Tunable) -> list[tuple[str, Any]]:
    """The proposal and all that are inside it, each with the prefix of its parameters' names."""
    found = []

    def note(q: Any, prefix: str) -> Any:
        found.append((prefix, q))
        return q

    _walk(proposal, note)
    return found


def parameters(proposal: Tunable) -> Values:
    """Every parameter that can be tuned."""
    return {prefix + k: v for prefix, q in named_parts(proposal) for k, v in q._parameters().items()}


def _inside(free: Values, prefix: str) -> Values:
    return {name.removeprefix(prefix): value for name, value in free.items() if name.startswith(prefix)}


def free_parts(proposal: Tunable, free: Values) -> list[tuple[Any, Values]]:
    """The parts that have a parameter in `free`, each with the entries of `free` that are inside it."""
    pairs = [(q, _inside(free, prefix)) for prefix, q in named_parts(proposal)]
    return [(q, inside) for q, inside in pairs if inside.keys() & q._parameters().keys()]


def parts(proposal: Tunable, free: Values | None = None) -> list[Any]:
    """The proposal and all that are inside it, or only those that have a parameter in `free`."""
    return (
        [q for _, q in named_parts(proposal)] if free is None else [q for q, _ in free_parts(proposal, free)]
    )


def rebuild(proposal: Tunable, change: Callable[[Any], Any]) -> Any:
    """The proposal with `change(part)` in place of every part, innermost first."""
    return _walk(proposal, lambda q, _: change(q))


def rebuild_free(proposal: Tunable, free: Values, change: Callable[[Any, Values], Any]) -> Any:
    """The same with `change(part, the entries of free inside it)`, for the parts with a free parameter."""

    def visit(q: Any, prefix: str) -> Any:
        inside = _inside(free, prefix)
        return change(q, inside) if inside.keys() & q._parameters().keys() else q

    return _walk(proposal, visit)


def _update(proposal: Tunable, free: Values, rule: Callable[[Any, Values], Values]) -> Any:
    """Set the parameters in `free` to what `rule(part, its own entries)` gives for them."""

    def change(q: Any, inside: Values) -> Any:
        old = {name: value for name, value in q._parameters().items() if name in inside}
        return q._with(_typed(rule(q, {name: inside[name] for name in old}), old))

    return rebuild_free(proposal, free, change)


def assign(proposal: Tunable, values: Values) -> Any:
    """The proposal with these parameters."""
    return _update(proposal, values, lambda _, own: own)


def move(proposal: Tunable, steps: Values) -> Any:
    """The proposal after one step."""
    return _update(proposal, steps, lambda q, own: q._moved(own))


def widen(proposal: Tunable, free: Values, factor: Any) -> Any:
    """The proposal spread out `factor` times, as far as the parameters in `free` allow."""
    return _update(proposal, free, lambda q, _: q._widened(factor))


def explorer(proposal: Tunable, factor: Any) -> Any:
    """A proposal that reaches `factor` times as far in all its parts, whichever parameters are held."""
    return rebuild(proposal, lambda q: q._explorer(factor))
