"""The base class of kernels, jumps and adaptations."""

from typing import Any, ClassVar, Self

from jaxsamp.core.tree import Node


class Part(Node):
    """A pytree whose children are its attributes. Those named in `static` are structure, and must be hashable."""

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        cls._static = tuple(dict.fromkeys((*cls._static, *cls.static)))
        super().__init_subclass__()

    def replace(self, **changes: Any) -> Self:
        """A copy with other values of some attributes. The constructor is not called."""
        return self._replace(**changes)
