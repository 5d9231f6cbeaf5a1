"""Taking a pytree apart into its arrays, its users' code, and the rest."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxsamp.core.functions import Function, is_ours
from jaxsamp.core.tree import Node, PyTree


class Skeleton(NamedTuple):
    """A pytree without its arrays and its users' code. `sizes` counts the arrays in each `Function`."""

    structure: Any
    sizes: tuple[int | None, ...]

    def fill(self, leaves: Sequence[Any], codes: Sequence[Any]) -> PyTree:
        leaf, code = iter(leaves), iter(codes)
        parts = [
            next(leaf) if size is None else Function.unflatten(next(code), [*itertools.islice(leaf, size)])
            for size in self.sizes
        ]
        return jax.tree.unflatten(self.structure, parts)


class Parts(NamedTuple):
    """A pytree taken apart. It `is_opaque` if a node is of a user's class, whose methods we may call."""

    skeleton: Skeleton
    leaves: list[Any]
    codes: tuple[Any, ...]
    is_opaque: bool


def split(tree: PyTree) -> Parts:
    foreign = []

    def is_function(node: Any) -> bool:
        if (isinstance(node, Node) or callable(node)) and not is_ours(type(node)):
            foreign.append(node)
        return isinstance(node, Function)

    parts, structure = jax.tree.flatten(tree, is_function)
    leaves, codes, sizes = list[Any](), list[Any](), list[int | None]()
    for part in parts:
        data, code = part.flatten() if isinstance(part, Function) else ([part], None)
        leaves += data
        codes += [] if code is None else [code]
        sizes.append(None if code is None else len(data))
    return Parts(Skeleton(structure, tuple(sizes)), leaves, tuple(codes), bool(foreign))
