"""A user's function as a pytree: its data are the leaves, and its code is the structure."""

import contextvars
import operator
import types
from collections.abc import Callable, Sequence
from typing import Any

import jax

# What `tracing.jit` is tracing now, if anything. It has to hear of all user code that runs.
recording: contextvars.ContextVar[Any] = contextvars.ContextVar("recording", default=None)


def is_ours(value: Any) -> bool:
    """Whether a function, or an object's class, is part of this package."""
    return str(getattr(value, "__module__", "")).partition(".")[0] == "jaxsamp"


def _identity(value: Any) -> Any:
    """Each read of a method makes a new object. Any other object's own `==` is not to be trusted."""
    if isinstance(value, types.MethodType):
        return id(value.__self__), id(value.__func__)
    return (type(value), value) if isinstance(value, int | str) else id(value)


class Code:
    """All of a `Function` but its data, whose places among `parts` hold None."""

    def __init__(self, structure: Any, parts: Sequence[Any]) -> None:
        self.structure, self.parts = structure, tuple(parts)
        self._key = structure, tuple(map(_identity, parts))

    def __eq__(self, other: object) -> bool:
        return type(other) is Code and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> Any:
        return Code, (self.structure, self.parts)

    def build(self, data: Sequence[Any]) -> Any:
        rest = iter(data)
        return jax.tree.unflatten(
            self.structure, [next(rest) if part is None else part for part in self.parts]
        )

    def apply(self, function: "Function", method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        value = function.value
        if (active := recording.get()) is not None and not is_ours(getattr(value, "func", value)):
            active.is_opaque = True
        return method(value, *args, **kwargs)


class Function:
    """A user's callable, or any other object whose code we run, such as another library's distribution.

    The leaves of `value` that pass `is_data` are this pytree's leaves. Without `is_data` it has none.
    To `jax.jit` two are alike if they hold the same code, and to `tracing.jit` if they compute the same.
    """

    __slots__ = ("__weakref__", "_code", "_data", "_is_data", "_value")

    def __init__(self, value: Any, is_data: Callable[[Any], bool] | None = None) -> None:
        self._value, self._is_data, self._code, self._data = value, is_data, None, ()

    @property
    def value(self) -> Any:
        """The user's own object. What is computed from it directly, and not by `apply`, may go stale."""
        return self._value if self._code is None else self._code.build(self._data)

    def apply(self, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """`method(self.value, *args, **kwargs)`, which `tracing.jit` can trace afresh on its own.

        For that, `method` is a module-level function, and takes and gives pytrees of arrays. Its arguments
        may also hold other `Function`s, Python numbers and strings.
        """
        return (self._code or self.flatten()[1]).apply(self, method, args, kwargs)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.apply(operator.call, *args, **kwargs)

    def flatten(self) -> tuple[Sequence[Any], Any]:
        if self._code is not None:
            return self._data, self._code
        if self._is_data is None:
            return (), Code(jax.tree.structure(0), [self._value])
        leaves, structure = jax.tree.flatten(self._value)
        data = [leaf for leaf in leaves if self._is_data(leaf)]
        return data, Code(structure, [None if self._is_data(leaf) else leaf for leaf in leaves])

    @classmethod
    def unflatten(cls, code: Any, data: Sequence[Any]) -> "Function":
        function = cls(None)
        function._code, function._data = code, tuple(data)
        return function

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("aval", "value"):
            raise AttributeError(name)
        return getattr(self.value, name)

    def __repr__(self) -> str:
        return repr(self.value)


jax.tree_util.register_pytree_node(Function, Function.flatten, Function.unflatten)
