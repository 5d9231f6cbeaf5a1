"""A user's function as part of a pytree's structure, which decides whether JAX compiles again.

JAX knows a function by its identity, and bakes in whatever data it saw at first. A user who has written no `jit`,
changes the data, and builds a new kernel would get the old answer. So the data that it can see count too.
"""

import collections
import contextlib
import dis
import functools
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_MAX_OBJECTS = 2000


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that code reads, and the outer variables and attributes that it assigns."""
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, written = read | _names(inner)[0], written | _names(inner)[1]
    return frozenset(read), frozenset(written)


def _parts(value: Any) -> Iterator[tuple[str | None, Any]]:
    """What `value` refers to, with the name of each part that is a variable or an attribute."""
    if isinstance(value, types.FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is not yet filled.
                yield name, cell.cell_contents
        if "site-packages" not in value.__code__.co_filename:
            yield from ((name, value.__globals__.get(name)) for name in sorted(_names(value.__code__)[0]))
    elif isinstance(value, types.MethodType):
        yield from ((None, value.__func__), (None, value.__self__))
    elif isinstance(value, functools.partial):
        yield from ((None, value.func), (None, value.args), (None, value.keywords))
    elif isinstance(value, dict | list | tuple):
        yield from ((None, item) for item in (value.values() if isinstance(value, dict) else value))
    elif not isinstance(value, type | types.ModuleType | jax.core.Tracer):
        if isinstance(call := vars(type(value)).get("__call__"), types.FunctionType):
            yield None, call
        yield from getattr(value, "__dict__", {}).items()


def _visible_data(function: Callable[..., Any]) -> tuple[tuple[Any, ...], list[Any]]:
    """A fingerprint of the nearest numbers and arrays that `function` can reach, and the arrays known by `id`."""
    queue: collections.deque[tuple[str | None, Any]] = collections.deque([(None, function)])
    seen: dict[int, Any] = {}
    marks: list[tuple[str | None, Any]] = []
    written: set[str] = set()
    while queue and len(seen) + len(marks) < _MAX_OBJECTS:
        name, value = queue.popleft()
        if isinstance(value, float | np.number) or (isinstance(value, int) and name):
            marks.append((name, repr(value)))
        elif id(value) not in seen and not isinstance(value, jax.core.Tracer):
            seen[id(value)] = value
            if isinstance(value, jax.Array):
                marks.append((name, id(value)))
            elif isinstance(value, np.ndarray):
                marks.append((name, (value.shape, value.dtype, zlib.crc32(value.tobytes()))))
            else:
                written |= _names(value.__code__)[1] if isinstance(value, types.FunctionType) else set()
                queue.extend(_parts(value))
    # What the function itself assigns, such as a count of its calls, is not its data.
    fingerprint = tuple(mark for name, mark in marks if name not in written)
    return fingerprint, [value for value in seen.values() if isinstance(value, jax.Array)]


class Snapshot:
    """A callable that equals another only if it is the same function, and saw the same data when it was wrapped."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        fingerprint, self._kept_alive = _visible_data(function)
        # Each read of a method makes a new object. Any other callable's own `==` is not to be trusted.
        parts = (
            (function.__self__, function.__func__) if isinstance(function, types.MethodType) else (function,)
        )
        self._identity = *map(id, parts), fingerprint
        self._hash = hash(self._identity)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._identity == other._identity

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self.function)
