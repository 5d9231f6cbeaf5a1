"""`jax.jit` for library functions whose arguments hold a user's code."""

import collections
import contextlib
import functools
import hashlib
import inspect
import types
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsamp.core import callbacks
from jaxsamp.core.functions import Code, recording
from jaxsamp.core.tracing import fresh
from jaxsamp.core.tracing.calls import Recording, configuration
from jaxsamp.core.tracing.entry import doubt, entry_point, remembered, setting
from jaxsamp.core.tracing.parts import Parts, split
from jaxsamp.core.tracing.programs import Program, digest
from jaxsamp.core.tracing.traced import on_device, shape_of
from jaxsamp.core.tree import is_traced

# Each function keeps this many compiled programs, and drops the one that has been idle longest.
_MAX_COMPILED = 64


class _Compiled:
    """A library function's program. It is right for any model whose `calls` trace to the same programs.

    Where those calls are not all the user code in it, a new trace of the `whole` has to be the same instead.
    """

    def __init__(self, function: Callable[..., Any], parts: Parts) -> None:
        active = Recording(parts.codes, parts.is_opaque)

        def flat(*leaves: Any) -> list[Any]:
            active.begin()
            self.skeleton, results, codes, _ = split(function(leaves, active.slots))
            self.codes = tuple(code.index if code in active.slots else code for code in codes)
            return results

        with setting(recording, active):
            equations, self.constants = fresh.new_trace(flat, parts.leaves)
        self.equations, self.places = active.lift(equations)
        self.calls = {call: traced.program for call, traced in active.calls.items()}
        self.warnings, self.name = active.warnings, uuid.uuid4()
        structure = self.places, self.skeleton, self.codes, tuple(self.calls)
        self.whole = Program(self.equations, structure) if active.is_opaque else None
        # The last version of a user's classes that gave this whole, and its constants then.
        self.vouched: tuple[Any, list[Any]] = None, []

    def run(self, constants: Any, *leaves: Any) -> list[Any]:
        of_calls, own = constants
        inputs = [*(of_calls[call][index] for call, index in self.places), *leaves]
        if self.whole is None:
            return self.equations.run(self.constants, inputs)
        return self.whole.finish(self.whole.fold(own), inputs)

    def fits(self, codes: Sequence[Code]) -> bool:
        """Whether the model's calls differ from these in nothing but their constants."""
        try:
            return all(call.trace(codes).program == program for call, program in self.calls.items())
        except Exception:  # A trace of the whole raises it again, with a context that may explain it.
            return False


def _record(function: Callable[..., Any], parts: Parts) -> tuple[_Compiled, list[Any]]:
    """A new trace of a library function, and those of its own constants that may be the user's."""
    compiled = _Compiled(function, parts)
    if compiled.whole is None:
        return compiled, []

    def again() -> fresh.Attempt:
        nonlocal compiled
        compiled = _Compiled(function, parts)
        assert compiled.whole is not None
        return fresh.Attempt.of(compiled.whole, compiled.constants)

    constants = fresh.settle(fresh.Attempt.of(compiled.whole, compiled.constants), again).constants
    return compiled, on_device(constants)


def _run(program: Callable[..., Any], *args: Any) -> Any:
    return callbacks.serve(program, *args) if callbacks.calls_back() else program(*args)


class _Jit:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._plain = jax.jit(function, **options)
        self._signature = inspect.signature(function)
        self._cache: collections.deque[tuple[Any, _Compiled, Any]] = collections.deque(maxlen=_MAX_COMPILED)

        def named(kind: str) -> set[str]:
            listed: Any = lambda value: [value] if isinstance(value, int | str) else value
            by_place = ([*self._signature.parameters][i] for i in listed(options.get(f"{kind}_argnums", ())))
            return {*by_place, *listed(options.get(f"{kind}_argnames", ()))}

        self._static, self._donated = named("static"), named("donate")

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._dispatch("__call__", args, kwargs)

    def eval_shape(self, *args: Any, **kwargs: Any) -> Any:
        return self._dispatch("eval_shape", args, kwargs)

    def lower(self, *args: Any, **kwargs: Any) -> Any:
        """As `jax.jit`'s. Compiling the result, on any thread, spares the next call from compiling."""
        return self._dispatch("lower", args, kwargs)

    def fingerprint(self, *args: Any, **kwargs: Any) -> bytes | None:
        """A digest of the program and all the numbers that this call would run.

        Equal digests mean the same model. In another process, or much later, the same model has another. It is
        None if some numbers are traced, or lie in a black box.
        """
        return None if recording.get() is not None else self._dispatch("fingerprint", args, kwargs)

    def version(self, *args: Any, **kwargs: Any) -> Any:
        """A token for what the methods of a user's classes compute in this call, or None.

        A larger function that runs just the same methods may be given it as `version=`. While that stays the
        same, it is not traced again.
        """
        if recording.get() is None and split(args).is_opaque:
            with contextlib.suppress(TypeError, ValueError):  # The larger function has the better message.
                return self._dispatch("version", args, kwargs)
        return None

    @entry_point
    def _dispatch(self, action: str, args: Any, kwargs: Any) -> Any:
        version = kwargs.pop("version", None)
        given = self._signature.bind(*args, **kwargs).arguments
        static = {name: value for name, value in given.items() if name in self._static}
        dynamic = {name: value for name, value in given.items() if name not in static}
        parts = split(dynamic)
        # JAX would know a NumPy array by its identity, and might use an old cast of it.
        leaves = [leaf.view() if type(leaf) is np.ndarray else leaf for leaf in parts.leaves]

        def call(function: Callable[..., Any], leaves: Sequence[Any], codes: Sequence[Any]) -> Any:
            bound = self._signature.bind_partial()
            bound.arguments.update(parts.skeleton.fill(leaves, codes), **static)
            return function(*bound.args, **bound.kwargs)

        has_user_code = parts.codes or parts.is_opaque
        if (outer := recording.get()) is not None:
            outer.is_opaque |= parts.is_opaque
            return getattr(self._within(outer) if has_user_code else self._plain, action)(*args, **kwargs)
        if not has_user_code and action == "__call__":
            return _run(lambda *leaves: call(self._plain, leaves, ()), *leaves)
        if not has_user_code and action != "fingerprint":
            return call(getattr(self._plain, action), leaves, ())

        key = parts.skeleton, tuple(static.items()), tuple(map(jax.typeof, leaves)), configuration()
        find = lambda: self._find(key, functools.partial(call, self._function), parts, dynamic, version)
        compiled, jitted, constants = remembered((self, key, parts.codes), find)
        for message in compiled.warnings:
            doubt(message)
        if action == "fingerprint":
            if is_traced(arrays := jax.tree.leaves((constants, leaves))) or callbacks.calls_back():
                return None
            return hashlib.sha256(repr((compiled.name, [*map(digest, arrays)])).encode()).digest()
        if action == "version":
            own = constants[1]
            return None if is_traced(own) else (compiled.whole, *map(digest, own))
        if action == "lower":
            return jitted.lower(constants, *leaves)
        if action == "eval_shape":
            results = [shape_of(output.aval) for output in compiled.equations.outputs]
        else:
            results = _run(jitted, constants, *leaves)
        codes = [parts.codes[code] if isinstance(code, int) else code for code in compiled.codes]
        return compiled.skeleton.fill(results, codes)

    def _within(self, outer: Recording) -> Any:
        """A `jax.jit` for use in one recording, so that what JAX caches of it ends with that."""
        if self not in outer.inner_jits:
            copy = functools.wraps(self._function)(functools.partial(self._function))
            outer.inner_jits[self] = jax.jit(copy, **self._options)
        return outer.inner_jits[self]

    def _find(self, key: Any, function: Any, parts: Parts, dynamic: Any, version: Any) -> tuple[Any, ...]:
        """The program for these arguments, its `jax.jit`, and the constants that the model has now."""
        known = [entry for entry in list(self._cache) if entry[0] == key]
        for entry in known:
            last_version, own = entry[1].vouched
            if (not entry[1].whole or (version and version == last_version)) and entry[1].fits(parts.codes):
                break
        else:
            new, own = _record(function, parts)
            alike = [entry for entry in known if new.whole and entry[1].whole == new.whole]
            entry = alike[0] if alike else (key, new, self._compile(new, dynamic))
            if version:
                entry[1].vouched = version, own
        with contextlib.suppress(ValueError):
            self._cache.remove(entry)
        self._cache.appendleft(entry)
        _, compiled, jitted = entry
        return compiled, jitted, ([call.trace(parts.codes).constants for call in compiled.calls], own)

    def _compile(self, compiled: _Compiled, dynamic: dict[str, Any]) -> Any:
        owners = [name for name in sorted(dynamic) for _ in jax.tree.leaves(dynamic[name])]
        run: Any = functools.partial(compiled.run)
        run.__name__ = self._function.__name__
        donated = [1 + index for index, name in enumerate(owners) if name in self._donated]
        return jax.jit(run, donate_argnums=donated, compiler_options=self._options.get("compiler_options"))


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a function whose arguments may hold a user's code. Static arguments must hold none."""
    return _Jit(function, **options)
