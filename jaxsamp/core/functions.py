"""A user's function as part of a pytree's structure, which decides whether JAX compiles again.

JAX knows a function by its identity, and bakes in whatever data it saw at first. A user who has written no `jit`,
changes the data, and builds a new kernel would get the old answer. So the data that it can see count too.
"""

import collections
import contextlib
import dis
import functools
import sys
import types
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_MAX_OBJECTS = 2000
_MUTATORS = ("add", "append", "extend", "insert", "update")


class _Names(NamedTuple):
    """The globals and attributes that code reads, the names that it assigns, and the containers that it fills."""

    globals: set[str]
    attributes: set[str]
    assigned: set[str]
    filled: set[str]

    def include(self, other: "_Names") -> None:
        for own, more in zip(self, other, strict=True):
            own |= more


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> _Names:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    named = lambda *opnames: {step.argval for step in steps if step.opname in opnames}
    filled = {
        load.argval
        for load, second, third, fourth in zip(steps, steps[1:], steps[2:], steps[3:], strict=False)
        if load.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
        # x.append(...), x[i] = ... and x[i] += ...
        and (
            str(second.argval) in _MUTATORS
            or third.opname == "STORE_SUBSCR"
            or third.opname == fourth.opname == "COPY"
        )
    }
    assigned = named("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
    names = _Names(named("LOAD_GLOBAL"), named("LOAD_ATTR", "LOAD_METHOD"), assigned, filled)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names.include(_names(inner))
    return names


def _is_library(module: Any) -> bool:
    """Whether the module of that name is installed code, which holds none of the user's data."""
    root, path = str(module).partition(".")[0], getattr(sys.modules.get(module), "__file__", None)
    return (
        root in sys.stdlib_module_names
        or root == "jaxsamp"
        or (root != "__main__" and "-packages" in str(path))
    )


def _parts(value: Any) -> Iterator[tuple[str | None, Any]]:
    """What `value` refers to, with the name of each part that is a variable or an attribute."""
    if isinstance(value, types.FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is not yet filled.
                yield name, cell.cell_contents
        yield from ((None, value.__defaults__), (None, value.__kwdefaults__))
        if "-packages" not in value.__code__.co_filename:
            yield from (
                (name, value.__globals__.get(name)) for name in sorted(_names(value.__code__).globals)
            )
    elif isinstance(value, types.MethodType):
        yield from ((None, value.__func__), (None, value.__self__))
    elif isinstance(value, staticmethod | classmethod | property):
        yield None, value.fget if isinstance(value, property) else value.__func__
    elif isinstance(value, functools.partial):
        yield from ((None, value.func), (None, value.args), (None, value.keywords))
    elif isinstance(value, dict | list | tuple):
        yield from ((None, item) for item in (value.values() if isinstance(value, dict) else value))
    else:
        if isinstance(call := vars(type(value)).get("__call__"), types.FunctionType):
            yield None, call
        yield None, type(value)
        yield from getattr(value, "__dict__", {}).items()
        if not _is_library(type(value).__module__):
            yield from ((name, getattr(value, name, None)) for name in getattr(value, "__slots__", ()))


def _contents(array_like: Any) -> Any:
    """A checksum of a NumPy array, a data frame or the like, or None if it does not convert."""
    try:
        array = np.asarray(array_like)
    except Exception:
        return None
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, array.dtype, zlib.crc32(data)


class _Survey:
    """The nearest numbers, strings and arrays that a function can reach. JAX `arrays` are marked by their `id`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.arrays: list[Any] = []
        self._queue: collections.deque[tuple[str | None, Any]] = collections.deque([(None, function)])
        self._names = _Names(set(), set(), set(), set())
        self._marks: list[tuple[str | None, bool, Any]] = []
        self._seen: dict[int, Any] = {}
        self._scopes: list[dict[str, Any]] = []
        self._budget = _MAX_OBJECTS
        while self._queue and self._budget:
            self._visit(*self._queue.popleft())
            if not self._queue:
                # Of the user's classes and modules, only what the code met so far asks for counts.
                for scope in self._scopes:
                    self._queue.extend(
                        (n, scope.pop(n)) for n in sorted(scope.keys() & self._names.attributes)
                    )

    def _visit(self, name: str | None, value: Any) -> None:
        if isinstance(value, int | float | complex | str | np.number):
            self._marks.append((name, isinstance(value, int | str), repr(value)))
            return
        if id(value) in self._seen or isinstance(value, jax.core.Tracer):
            return
        self._seen[id(value)] = value
        if isinstance(value, jax.Array):
            self.arrays.append(value)
            self._marks.append((name, False, id(value)))
        elif isinstance(value, types.ModuleType):
            self._scopes += [] if _is_library(value.__name__) else [dict(vars(value))]
        elif isinstance(value, type):
            self._scopes += [dict(vars(base)) for base in value.__mro__ if not _is_library(base.__module__)]
        elif hasattr(type(value), "__array__"):
            self._marks.append((name, False, _contents(value)))
        else:
            if isinstance(value, types.FunctionType):
                self._names.include(_names(value.__code__))
            is_container = isinstance(value, dict | list | tuple)
            self._budget -= not is_container
            self._queue.extend((name if is_container else own, part) for own, part in _parts(value))

    @property
    def fingerprint(self) -> tuple[Any, ...]:
        """What the function itself writes, such as a count of its calls, is not its data."""
        assigned, filled = self._names.assigned, self._names.filled
        return tuple(
            mark
            for name, is_count, mark in self._marks
            if name not in assigned and not (is_count and name in filled)
        )


class Snapshot:
    """A callable that equals another only if it is the same function, and saw the same data when it was wrapped."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        survey = _Survey(function)
        self._kept_alive = survey.arrays
        # Each read of a method makes a new object. Any other callable's own `==` is not to be trusted.
        parts = (
            (function.__self__, function.__func__) if isinstance(function, types.MethodType) else (function,)
        )
        self._identity = *map(id, parts), survey.fingerprint
        self._hash = hash(self._identity)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._identity == other._identity

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(self.function)
