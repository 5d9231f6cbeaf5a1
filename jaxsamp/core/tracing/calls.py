"""Noting the calls that a library function makes to the user's, while it is traced."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive, set_current_trace, take_current_trace

from jaxsamp.core.functions import Code, Function, recording
from jaxsamp.core.tracing.entry import remembered
from jaxsamp.core.tracing.parts import Parts, Skeleton, split
from jaxsamp.core.tracing.programs import Equations
from jaxsamp.core.tracing.traced import NotArrays, Traced, shape_of, trace_arrays
from jaxsamp.core.tree import is_numeric


@jax.tree_util.register_static
class _Token:
    """Equal to itself alone."""


_token = jax.jit(_Token)


def configuration() -> Any:
    """A token for all of JAX's settings, since JAX traces again when one of them changes."""
    with jax.no_tracing(False):
        return _token.eval_shape()


class Call(NamedTuple):
    """A call of `Function.apply`. `slots` says which of the user's functions are among its arguments."""

    method: Callable[..., Any]
    skeleton: Skeleton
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
        key = self._replace(slots=()), own, configuration()
        return remembered(key, lambda: trace_arrays(call, shapes))


# Stands for a constant of a call, until it is made an input of the whole program.
_constant = Primitive("constant_of_call")
_constant.def_abstract_eval(lambda *, place, aval: aval)


class _Slot:
    """Takes the place of a user's `Code` while a library function is traced."""

    def __init__(self, owner: "Recording", index: int) -> None:
        self.owner, self.index = owner, index

    def build(self, data: Sequence[Any]) -> Any:
        return self.owner.codes[self.index].build(data)

    def apply(self, function: Function, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if recording.get() is self.owner:
            with contextlib.suppress(NotArrays):
                return self.owner.call(method, split((function, args, kwargs)))
        self.owner.is_opaque = True
        return method(function.value, *args, **kwargs)


class Recording:
    """One trace of a library function, and the calls that it makes to the user's."""

    def __init__(self, codes: Sequence[Code], is_opaque: bool) -> None:
        self.codes, self.is_opaque = codes, is_opaque
        self.slots = [_Slot(self, index) for index in range(len(codes))]
        self.calls: dict[Call, Traced] = {}
        self.warnings: list[str] = []
        self.inner_jits: dict[Any, Any] = {}
        self._folded: dict[Call, Traced] = {}

    def begin(self) -> None:
        """Call this first thing in the traced function."""
        with take_current_trace() as self._outermost:
            self._mesh = jax.sharding.get_abstract_mesh()

    def call(self, method: Callable[..., Any], parts: Parts) -> Any:
        is_plain = lambda leaf: type(leaf) in (bool, int, float, str)
        if not all(code in self.slots for code in parts.codes) or not all(
            is_plain(leaf) or is_numeric(leaf) for leaf in parts.leaves
        ):
            raise NotArrays
        leaves = tuple(
            (type(leaf), leaf) if is_plain(leaf) else shape_of(jax.typeof(leaf)) for leaf in parts.leaves
        )
        call = Call(method, parts.skeleton, tuple(code.index for code in parts.codes), leaves)
        if call not in self.calls:
            is_sharded = jax.sharding.get_abstract_mesh() != self._mesh
            with jax.sharding.use_abstract_mesh(self._mesh) if is_sharded else contextlib.nullcontext():
                traced = call.trace(self.codes)
                with set_current_trace(self._outermost):  # That is, outside all loops.
                    constants = [
                        _constant.bind(place=(len(self.calls), index), aval=variable.aval)
                        for index, variable in enumerate(traced.program.equations.constants)
                    ]
                    self._folded[call] = Traced(traced.program, constants).folded()
            self.calls[call] = traced
        return self._folded[call](*(leaf for leaf in parts.leaves if not is_plain(leaf)))

    @staticmethod
    def lift(traced: Equations) -> tuple[Equations, tuple[tuple[int, int], ...]]:
        """The equations with the calls' constants as their first inputs, and the call and index of each."""
        stand_ins = [step for step in traced.steps if step.primitive is _constant]
        lifted = traced._replace(
            inputs=[*(step.outvars[0] for step in stand_ins), *traced.inputs],
            steps=[step for step in traced.steps if step.primitive is not _constant],
        )
        return lifted, tuple(step.params["place"] for step in stand_ins)
