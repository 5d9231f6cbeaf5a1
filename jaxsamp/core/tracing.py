"""Compile code that calls a user's functions, and never run an old version of them.

`jit` traces a library function once, and notes each call that it makes to a user's `Function`. Next time
it traces only those calls again. If they compute the same, the compiled code runs on their new constants.
Where user code cannot be traced on its own, as a subclass's methods cannot, the whole is traced each time.
"""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import inspect
import itertools
import types
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, set_current_trace, take_current_trace

from jaxsamp.core import fresh
from jaxsamp.core.functions import Code, Function, is_ours, recording
from jaxsamp.core.programs import Program, digest, run
from jaxsamp.core.status import warn
from jaxsamp.core.tree import Node, PyTree, is_numeric, is_traced

F = TypeVar("F", bound=Callable[..., Any])

# Each function keeps this many compiled programs, and drops the one that has been idle longest.
_MAX_COMPILED = 64
# The samplers compute with NaN on purpose, mix types and ranks, and take too many steps to go uncompiled.
_SETTINGS: dict[Any, Any] = {
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.numpy_dtype_promotion: "standard",
    jax.numpy_rank_promotion: "allow",
}
_memo: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("memo", default=None)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def entry_point(function: F) -> F:
    """Mark a public function. One call of it sees one version of the model, whatever JAX's debugging flags."""

    @functools.wraps(function)
    def enter(*args: Any, **kwargs: Any) -> Any:
        if _memo.get() is not None:
            return function(*args, **kwargs)
        with _setting(_memo, {}), contextlib.ExitStack() as stack:
            for flag, value in _SETTINGS.items():
                if flag.value != value:
                    stack.enter_context(flag(value))
            if jax.config.jax_disable_jit:
                stack.enter_context(jax.disable_jit(False))
            return function(*args, **kwargs)

    return cast(F, enter)


def _remembered(key: Any, compute: Callable[[], Any]) -> Any:
    """`compute()`, once in a call of an entry point."""
    memo = cast(dict[Any, Any], _memo.get())
    if key not in memo:
        memo[key] = compute()
    return memo[key]


@jax.tree_util.register_static
class _Token:
    """Equal to itself alone."""


# JAX traces this again when any of its settings changes, so the token stands for all of them.
_configuration = jax.jit(_Token).eval_shape


class _Skeleton(NamedTuple):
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


class _Parts(NamedTuple):
    """A pytree taken apart. It `is_opaque` if a node is of a user's class, whose methods we may call."""

    skeleton: _Skeleton
    leaves: list[Any]
    codes: tuple[Any, ...]
    is_opaque: bool


def _split(tree: PyTree) -> _Parts:
    foreign = []

    def is_function(node: Any) -> bool:
        if (isinstance(node, Node) or callable(node)) and not is_ours(type(node)):
            foreign.append(node)
        return isinstance(node, Function)

    parts, structure = jax.tree.flatten(tree, is_function)
    leaves, codes, sizes = [], [], []
    for part in parts:
        data, code = part.flatten() if isinstance(part, Function) else ([part], None)
        leaves += data
        codes += [] if code is None else [code]
        sizes.append(None if code is None else len(data))
    return _Parts(_Skeleton(structure, tuple(sizes)), leaves, tuple(codes), bool(foreign))


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _on_device(constants: Sequence[Any]) -> list[Any]:
    with jax.core.eval_context():
        return [jax.device_put(value) if isinstance(value, np.ndarray) else value for value in constants]


@jax.tree_util.register_pytree_node_class
class Traced:
    """A function as it was when traced, for one shape of arguments. Its constants are the leaves."""

    def __init__(self, program: Program, constants: Sequence[Any], is_folded: bool = False) -> None:
        self.program, self.constants, self.is_folded = program, constants, is_folded

    def tree_flatten(self) -> tuple[Sequence[Any], Any]:
        return self.constants, (self.program, self.is_folded)

    @classmethod
    def tree_unflatten(cls, structure: Any, constants: Sequence[Any]) -> "Traced":
        return cls(structure[0], constants, structure[1])

    def folded(self) -> "Traced":
        """The same function, with the work on its constants done. Call it under `jit`, before the loops."""
        return self if self.is_folded else Traced(self.program, self.program.fold(self.constants), True)

    def __call__(self, *args: Any) -> Any:
        leaves = [
            jnp.asarray(leaf) if isinstance(leaf, int | float) else leaf for leaf in jax.tree.leaves(args)
        ]
        given = [(aval.shape, aval.dtype) for aval in map(jax.typeof, leaves)]
        if given != (
            wanted := [(variable.aval.shape, variable.aval.dtype) for variable in self.program.inputs]
        ):
            raise TypeError(f"The function was traced for arguments {wanted}, but got {given}.")
        return jax.tree.unflatten(
            self.program.structure, self.program.finish(self.folded().constants, leaves)
        )


class _NotArrays(TypeError):
    """A function gave something that a compiled program cannot."""


def _trace(function: Callable[..., Any], shapes: Sequence[Any]) -> Traced:
    """`function` of some arrays, as it is now."""

    def once() -> fresh.Attempt:
        results: list[_Parts] = []

        def flat(*leaves: Any) -> list[Any]:
            results.append(result := _split(function(*leaves)))
            if result.codes or result.is_opaque or not all(map(is_numeric, result.leaves)):
                raise _NotArrays("The function must return numbers or arrays.")
            return result.leaves

        *jaxpr, constants = fresh.open_jaxpr(flat, shapes)
        return fresh.attempt(Program(*jaxpr, results.pop().skeleton.structure), constants)  # type: ignore[call-arg]

    with _setting(recording, None):
        program, constants, *_ = fresh.settle(once(), once)
    return Traced(program, _on_device(constants))


@entry_point
def trace(function: Callable[..., Any], *args: PyTree) -> Traced:
    """`function` as it is now, for arguments shaped like `args`, as a pytree that plain `jax.jit` can take."""
    leaves, structure = jax.tree.flatten(args)
    return _trace(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), [*map(_shape, leaves)])


class _Call(NamedTuple):
    """A call of `Function.apply`. `slots` says which of the user's functions are among its arguments."""

    method: Callable[..., Any]
    skeleton: _Skeleton
    slots: tuple[int, ...]
    # For each leaf its shape, or else its type and its value.
    leaves: tuple[Any, ...]

    def trace(self, codes: Sequence[Code]) -> Traced:
        own = tuple(codes[slot] for slot in self.slots)

        def call(*arrays: Any) -> Any:
            rest = iter(arrays)
            leaves = [leaf[1] if isinstance(leaf, tuple) else next(rest) for leaf in self.leaves]
            function, args, kwargs = self.skeleton.fill(leaves, own)
            return self.method(function.value, *args, **kwargs)

        shapes = [leaf for leaf in self.leaves if not isinstance(leaf, tuple)]
        key = self._replace(slots=()), own, _configuration()
        return _remembered(key, lambda: _trace(call, shapes))


# Stands for a constant of a call, until it is made an input of the whole program.
_constant = Primitive("constant_of_call")
_constant.def_abstract_eval(lambda *, place, aval: aval)


class _Slot:
    """Takes the place of a user's `Code` while a library function is traced."""

    def __init__(self, owner: "_Recording", index: int) -> None:
        self.owner, self.index = owner, index

    def build(self, data: Sequence[Any]) -> Any:
        return self.owner.codes[self.index].build(data)

    def apply(self, function: Function, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if recording.get() is self.owner:
            with contextlib.suppress(_NotArrays):
                return self.owner.call(method, _split((function, args, kwargs)))
        self.owner.is_opaque = True
        return method(function.value, *args, **kwargs)


class _Recording:
    """One trace of a library function, and the calls that it makes to the user's."""

    def __init__(self, codes: Sequence[Code], is_opaque: bool) -> None:
        self.codes, self.is_opaque = codes, is_opaque
        self.slots = [_Slot(self, index) for index in range(len(codes))]
        self.calls: dict[_Call, Traced] = {}
        self.warnings: list[str] = []
        self.inner: dict[Any, Any] = {}
        self._folded: dict[_Call, Traced] = {}

    def begin(self) -> None:
        with take_current_trace() as self._outermost:
            self._mesh = jax.sharding.get_abstract_mesh()

    def call(self, method: Callable[..., Any], parts: _Parts) -> Any:
        is_plain = lambda leaf: type(leaf) in (bool, int, float, str)
        if not all(code in self.slots for code in parts.codes) or not all(
            is_plain(leaf) or is_numeric(leaf) for leaf in parts.leaves
        ):
            raise _NotArrays
        leaves = tuple((type(leaf), leaf) if is_plain(leaf) else _shape(leaf) for leaf in parts.leaves)
        call = _Call(method, parts.skeleton, tuple(code.index for code in parts.codes), leaves)
        if call not in self.calls:
            with jax.sharding.use_abstract_mesh(self._mesh):
                traced = call.trace(self.codes)
                with set_current_trace(self._outermost):  # That is, outside all loops.
                    constants = [
                        _constant.bind(place=(len(self.calls), index), aval=variable.aval)
                        for index, variable in enumerate(traced.program.constants)
                    ]
                    self._folded[call] = Traced(traced.program, constants).folded()
            self.calls[call] = traced
        return self._folded[call](*(leaf for leaf in parts.leaves if not is_plain(leaf)))


@dataclasses.dataclass(eq=False)
class _Compiled:
    """A library function's program. It is right for any model whose `calls` trace to the same programs.

    Where the calls are not all the user code in it, `whole` is what a new trace has to equal.
    """

    key: Any
    calls: dict[_Call, Program]
    whole: Program | None
    run: Any
    result: tuple[_Skeleton, tuple[Any, ...], list[Any]]
    warnings: list[str]
    name: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)

    def constants(self, codes: Sequence[Code]) -> list[Any] | None:
        """The constants of the calls, or None if the model has changed in more than those."""
        found = []
        for call, program in self.calls.items():
            try:
                traced = call.trace(codes)
            except Exception:  # It will be raised again in its context, which may explain it.
                return None
            if traced.program != program:
                return None
            found.append(list(traced.constants))
        return found


class _Jit:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._plain = jax.jit(function, **options)
        self._signature = inspect.signature(function)
        self._compiled: collections.deque[_Compiled] = collections.deque(maxlen=_MAX_COMPILED)

        def named(kind: str) -> set[str]:
            listed = lambda value: [value] if isinstance(value, int | str) else value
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
        """A digest of the program and all the numbers that this call would run, or None if some are traced.

        Equal digests mean the same model. In another process, or much later, the same model has another.
        """
        return None if recording.get() is not None else self._dispatch("fingerprint", args, kwargs)

    @entry_point
    def _dispatch(self, action: str, args: Any, kwargs: Any) -> Any:
        given = self._signature.bind(*args, **kwargs).arguments
        static = tuple((name, value) for name, value in given.items() if name in self._static)
        dynamic = {name: value for name, value in given.items() if name not in self._static}
        parts = _split(dynamic)
        # JAX would know a NumPy array by its identity, and might use an old cast of it.
        leaves = [leaf.view() if type(leaf) is np.ndarray else leaf for leaf in parts.leaves]

        def call(function: Callable[..., Any], leaves: Sequence[Any], codes: Sequence[Any]) -> Any:
            bound = self._signature.bind_partial()
            bound.arguments.update(parts.skeleton.fill(leaves, codes), **dict(static))
            return function(*bound.args, **bound.kwargs)

        if not parts.codes and not parts.is_opaque and action != "fingerprint":
            return call(getattr(self._plain, action), leaves, ())
        if (outer := recording.get()) is not None:
            outer.is_opaque |= parts.is_opaque
            if self not in outer.inner:  # A function of its own, so that JAX's caches end with the recording.
                outer.inner[self] = jax.jit(
                    functools.wraps(self)(functools.partial(self._function)), **self._options
                )
            return getattr(outer.inner[self], action)(*args, **kwargs)

        key = parts.skeleton, static, tuple(map(jax.typeof, leaves)), _configuration()
        find = lambda: (
            self._find(key, parts.codes)
            or self._record(
                key, parts, leaves, functools.partial(call, self._function), self._donations(dynamic)
            )
        )
        compiled, constants = _remembered((self, key, parts.codes), find)
        for message in compiled.warnings:
            _remembered(message, functools.partial(warn, message))
        if action == "fingerprint":
            arrays = jax.tree.leaves((constants, leaves))
            described = None if is_traced(arrays) else repr((compiled.name, [*map(digest, arrays)]))
            return described and hashlib.sha256(described.encode()).digest()
        if action == "lower":
            return compiled.run.lower(constants, *leaves)
        skeleton, codes, shapes = compiled.result
        results = shapes if action == "eval_shape" else compiled.run(constants, *leaves)
        return skeleton.fill(
            results, [parts.codes[code] if isinstance(code, int) else code for code in codes]
        )

    def _donations(self, dynamic: dict[str, Any]) -> list[int]:
        names = [name for name in sorted(dynamic) for _ in jax.tree.leaves(dynamic[name])]
        return [1 + index for index, name in enumerate(names) if name in self._donated]

    def _use(self, compiled: _Compiled) -> _Compiled:
        with contextlib.suppress(ValueError):
            self._compiled.remove(compiled)
        self._compiled.appendleft(compiled)
        return compiled

    def _find(self, key: Any, codes: Sequence[Code]) -> tuple[_Compiled, Any] | None:
        for compiled in list(self._compiled):
            if compiled.whole is None and compiled.key == key:
                if (constants := compiled.constants(codes)) is not None:
                    return self._use(compiled), (constants, [])
        return None

    def _record(
        self, key: Any, parts: _Parts, leaves: Sequence[Any], function: Callable[..., Any], donated: list[int]
    ) -> tuple[_Compiled, Any]:
        def once() -> fresh.Attempt:
            active, results = _Recording(parts.codes, parts.is_opaque), []

            def flat(*leaves: Any) -> list[Any]:
                active.begin()
                results.append(result := _split(function(leaves, active.slots)))
                return result.leaves

            with _setting(recording, active):
                variables, inputs, equations, outputs, constants = fresh.open_jaxpr(flat, leaves)
            stand_ins = [equation for equation in equations if equation.primitive is _constant]
            inputs = [*(equation.outvars[0] for equation in stand_ins), *inputs]
            equations = [equation for equation in equations if equation.primitive is not _constant]
            places = tuple(equation.params["place"] for equation in stand_ins)
            skeleton, _, codes, _ = results.pop()
            codes = tuple(code.index if code in active.slots else code for code in codes)
            shapes = [
                jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)
                for a in (v.aval for v in outputs)
            ]
            whole = None
            if active.is_opaque:
                whole = Program(variables, inputs, equations, outputs, (places, skeleton, codes))

            def program(hoisted: Any, *leaves: Any) -> list[Any]:
                given = [*(hoisted[0][call][index] for call, index in places), *leaves]
                if whole is not None:
                    return whole.finish(whole.fold(hoisted[1]), given)
                return run(
                    equations, dict(zip([*variables, *inputs], [*constants, *given], strict=True)), outputs
                )

            program.__name__ = self._function.__name__
            calls = {call: traced.program for call, traced in active.calls.items()}
            jitted = jax.jit(program, donate_argnums=donated)
            compiled = _Compiled(key, calls, whole, jitted, (skeleton, codes, shapes), active.warnings)
            extra = compiled, [list(traced.constants) for traced in active.calls.values()]
            return (
                fresh.Attempt(whole, [], False, extra)
                if whole is None
                else fresh.attempt(whole, constants, extra)
            )

        attempt = once()
        if attempt.program is not None:
            attempt = fresh.settle(attempt, once)
        compiled, of_calls = attempt.extra
        if compiled.whole is not None:
            alike = (old for old in list(self._compiled) if old.whole == compiled.whole and old.key == key)
            compiled = next(alike, compiled)
        return self._use(compiled), (of_calls, _on_device(attempt.constants))


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a function whose arguments may hold a user's code. Static arguments must hold none."""
    return _Jit(function, **options)
