"""What Metropolis-Hastings needs from a jump."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core.adaptation import Adaptation
from jaxsamp.core.noise import Noise
from jaxsamp.core.part import Part
from jaxsamp.core.report import Report, Totals
from jaxsamp.core.tree import Node, PyTree, is_float, named_leaves, size

Evaluate: TypeAlias = Callable[[PyTree], Any]


class Move(NamedTuple):
    """What `Jump.propose` returns. A plain pair of the first two will do.

    Attributes:
        state: The proposed state y, from `evaluate`.
        log_hastings: log J(x | y) - log J(y | x).
        status: A `js.Status` code of the jump's own, such as `DIVERGENCE`.
        details: Any pytree. It becomes `info.details`, where the jump's adaptation can read it.
        statistics: A pytree of numbers, which `js.sample` sums for the jump's `report`.

    >>> js.extend.Move(js.extend.State(2.0, -2.0), 0.0).status
    0
    """

    state: Any
    log_hastings: Any
    status: Any = 0
    details: PyTree = None
    statistics: PyTree = None


class Jump(Part):
    """A conditional distribution J(y | x) that knows its own Hastings term. A subclass writes `propose`.

    It is a pytree of its attributes, as a `Kernel` is. States have `.position` and `.logdensity`, and also
    `.gradient` if the class sets `uses_gradient = True`.
    """

    uses_gradient: ClassVar[bool] = False

    def check(self, position: PyTree) -> None:
        """Raise if this jump cannot move such a position. Only its shapes and types can be read."""

    def noise(self, position: PyTree) -> PyTree:
        """The random inputs of `propose`, as a pytree of `Noise`. The default is one key."""
        return Noise("key")

    def propose(self, noise: PyTree, state: Any, evaluate: Evaluate) -> tuple[Any, ...]:
        """A state drawn from J(. | state) and the log Hastings term, or a `Move`.

        `evaluate(position)` gives the state at any position, and may be called any number of times.
        """
        raise NotImplementedError

    def adaptation(self, rule: str) -> Adaptation | None:
        """What tunes this jump under the "metropolis" or "barker" rule, if anything. Its `final` returns a jump."""
        return None

    def report(self, states: Any, totals: Totals) -> Report:
        """As `Kernel.report`. Under Barker's rule the acceptance rate is doubled, to compare with Metropolis's."""
        if totals.acceptance_rate < 0.02:
            return Report(
                advice="nearly every proposal is rejected. Use a jump that stays closer to the target."
            )
        return Report()

    def packed(self, position: PyTree) -> "Jump | None":
        """The same jump for the position's leaves joined into one vector, if there is one. It runs faster."""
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


def check_floats(jump: Jump, position: PyTree, dimension: int | None) -> None:
    """Refuse a position with integers, or one that a covariance of that `dimension` does not fit."""
    for name, leaf in named_leaves(position, "position"):
        if not is_float(leaf):
            raise TypeError(
                f"jump {type(jump).__name__} moves floats, but {name} is {jnp.result_type(leaf)}. Write 0.0 "
                "rather than 0, or jnp.zeros(n) for a vector. True integers need jumps.IntegerWalk, in a "
                "js.gibbs block of their own if other leaves are floats."
            )
    if dimension not in (None, size(position)):
        raise ValueError(f"covariance is for {dimension} numbers, but the position holds {size(position)}.")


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
