"""What Metropolis-Hastings needs from a jump."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core.noise import Noise
from jaxsamp.core.tree import Node, PyTree, is_float, named_leaves


class Jump(Node):
    """A conditional distribution J(y | x) that knows its own Hastings term.

    `x` and `y` are states: they have `.position`, and `.gradient` if the jump sets `_uses_gradient`.
    """

    _uses_gradient: ClassVar[bool] = False

    def _check(self, position: PyTree) -> None:
        """Refuse a position that this jump cannot move."""

    def _noise(self, position: PyTree) -> PyTree:
        return Noise("key")

    def _move(self, noise: PyTree, x: Any) -> PyTree:
        """A position drawn from J(. | x)."""
        raise NotImplementedError

    def _log_hastings(self, noise: PyTree, x: Any, y: Any) -> Any:
        """log J(x | y) - log J(y | x)."""
        raise NotImplementedError

    def _is_valid(self) -> Any:
        """Whether the parameters are in range. The constructor cannot see traced ones."""
        return True

    def _advice(self, acceptance_rate: float) -> str | None:
        if acceptance_rate < 0.02:
            return "nearly every proposal is rejected. Use a jump that stays closer to the target."
        return None


def as_jump(jump: Any, name: str = "jump") -> Jump:
    if isinstance(jump, Jump):
        return jump
    if isinstance(jump, type):
        raise TypeError(f"{name} is the class {jump.__name__}; call it, as in jumps.RandomWalk().")
    hint = "Gibbs updates such as jumps.Exact belong in the blocks of js.gibbs."
    if hasattr(jump, "sample") and hasattr(jump, "log_prob") and not hasattr(jump, "_is_conditional"):
        hint = "To propose from a fixed distribution, write jumps.Independent(proposal)."
    elif not isinstance(jump, Node):
        hint = "For a step size write jumps.RandomWalk(scale), and for a function jumps.Custom or jumps.Symmetric."
    raise TypeError(f"{name} must be a jump from js.jumps, but got {type(jump).__name__}. {hint}")


def conform(value: PyTree, like: PyTree, source: str) -> PyTree:
    """A drawn `value` in the types of `like`. Another structure or shape, or a float for an int, is refused."""
    given: object = jax.tree.structure(value)
    if given != (needed := jax.tree.structure(like)):
        raise ValueError(f"{source} returned {given}, but the position is {needed}.")
    for (name, old), new in zip(named_leaves(like), jax.tree.leaves(value), strict=True):
        where = "" if name == "x" else f" for {name}"
        if np.shape(new) != np.shape(old):
            raise ValueError(
                f"{source} returned shape {np.shape(new)}{where}, but {np.shape(old)} is needed."
            )
        if is_float(new) and not is_float(old):
            raise TypeError(
                f"{source} returned floats{where}, but the position holds {jnp.result_type(old)}. "
                "If the value is continuous, write its start as 0.0 rather than 0."
            )
    return jax.tree.map(lambda new, old: jnp.asarray(new).astype(jnp.result_type(old)), value, like)
