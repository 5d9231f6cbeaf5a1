"""The constraints of a whole position, as one map from a free position."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.constraints.transforms import Between, Constraint, Periodic, Positive, Simplex
from jaxsamp.core.checks import check_leaves
from jaxsamp.core.tree import Node, PyTree, is_float, is_traced, named_leaves, namespace
from jaxsamp.diagnostics.circular import Periods

# The last float before an end holds this share of the draws only if far more mass lies beyond it.
_MAX_SHARE_AT_AN_END = 1e-3


def _labels(path: tuple[Any, ...]) -> tuple[str, ...]:
    """A path in which a dict's key and an attribute of that name are alike."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _match(constraints: PyTree, position: PyTree) -> list[Constraint | None]:
    """The constraint of each leaf. One that is given for a branch holds for every leaf of it."""
    paths = [_labels(path) for path, _ in jax.tree.leaves_with_path(position)]
    matched: list[Constraint | None] = [None] * len(paths)
    for path, constraint in jax.tree.leaves_with_path(constraints, lambda x: isinstance(x, Constraint)):
        name = ".".join(labels := _labels(path))
        if not isinstance(constraint, Constraint):
            is_class = isinstance(constraint, type) and issubclass(constraint, Constraint)
            raise TypeError(
                f"constraints must hold values such as js.constraints.Positive(), but has {constraint!r}"
                + (f" for {name!r}." if name else ".")
                + (f" Call it: {constraint.__name__}(...)." if is_class else "")
            )
        below = [i for i, own in enumerate(paths) if own[: len(labels)] == labels]
        if not below:
            known = f"It has {', '.join(repr('.'.join(own)) for own in paths)}."
            single = "It is one array: give one constraint, whose ends may be arrays."
            raise ValueError(
                f"constraints names {name!r}, which the position lacks. {known if paths[0] else single}"
            )
        for i in below:
            matched[i] = constraint
    return matched


def _free_start(constraint: Constraint, leaf: Any, name: str) -> Any:
    constraint.check_shape(np.shape(leaf), name)
    if is_traced(leaf, constraint):
        return constraint.inverse(jnp.asarray(leaf, None if is_float(leaf) else float))
    value = np.asarray(leaf, np.float64)
    if not np.all(constraint.contains(value)):
        raise ValueError(
            f"The start of {name} is {leaf}, outside its constraint: it must {constraint.demand}."
        )
    return np.asarray(constraint.inverse(value), np.asarray(leaf).dtype if is_float(leaf) else np.float64)


class Reparameterization(Node):
    """The map from a free position to the user's. It is a pytree, and calling it gives the user's position.

    A free position has the user's structure, but a simplex is one entry shorter, and a periodic leaf has a new last
    axis of two. It may have leading axes, and be of JAX arrays or of NumPy arrays, which stay on the host.
    """

    _static = ("shapes", "periods")

    def __init__(self, position: PyTree, constraints: PyTree) -> None:
        check_leaves(position)
        self.constraints = _match(constraints, position)
        self.shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(position))
        periods: list[Any] = []
        for (name, leaf), constraint in zip(named_leaves(position), self.constraints, strict=True):
            if isinstance(constraint, Periodic) and not is_traced(constraint):
                constraint.check_shape(np.shape(leaf), name)
                ends = (np.broadcast_to(end, np.shape(leaf)) for end in (constraint.low, constraint.high))
                periods.append((name, *(tuple(end.ravel().tolist()) for end in ends)))
        self.periods: Periods = tuple(periods)

    def free(self, position: PyTree) -> PyTree:
        """The free position of one of the user's. It refuses one that is outside its constraints."""
        leaves = [
            leaf if constraint is None else _free_start(constraint, leaf, name)
            for (name, leaf), constraint in zip(
                named_leaves(position, "position"), self.constraints, strict=True
            )
        ]
        return jax.tree.unflatten(jax.tree.structure(position), leaves)

    def with_log_jacobian(self, free: PyTree) -> tuple[PyTree, Any]:
        """The user's position, and what to add to the user's log density there."""
        xp, (leaves, structure), terms = namespace(self, free), jax.tree.flatten(free), []
        for i, (constraint, shape, _) in enumerate(zip(self.constraints, self.shapes, leaves, strict=True)):
            if constraint is not None:
                with np.errstate(all="ignore"):
                    u = xp.asarray(leaves[i], None if is_float(leaves[i]) else float)
                    leaves[i], log_slopes = constraint.forward(u)
                terms.append(log_slopes.sum(tuple(range(-len(shape), 0))))
        widest = np.result_type(np.float32, *(term.dtype for term in terms))
        return jax.tree.unflatten(structure, leaves), sum((term.astype(widest) for term in terms), 0.0)

    def __call__(self, free: PyTree) -> PyTree:
        return self.with_log_jacobian(free)[0]

    def doubts(self, draws: PyTree) -> list[str]:
        """Warnings about draws on the user's scale: mass that lies nearer to an end than floats can."""
        messages = []
        for (name, leaf), constraint in zip(named_leaves(draws), self.constraints, strict=True):
            if isinstance(constraint, Between | Simplex):
                leaf, ends = np.asarray(leaf), constraint if isinstance(constraint, Between) else Positive()
                gap = np.minimum(leaf - ends.low.astype(leaf.dtype), ends.high.astype(leaf.dtype) - leaf)
                is_last = gap <= np.maximum(abs(np.spacing(leaf)), np.finfo(leaf.dtype).tiny)
                if (share := is_last.mean((0, 1)).max(initial=0)) > _MAX_SHARE_AT_AN_END:
                    messages.append(
                        f"{share:.1%} of the draws of {name} are as near to an end of its constraint as {leaf.dtype} "
                        "can be, and the mass that is nearer still is misjudged. Write the model in the logarithm "
                        "of the distance to that end" + (", or turn on x64." if leaf.itemsize < 8 else ".")
                    )
        return messages
