"""A user's function as it is at one moment: a program, and the constants that it reads."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsamp.core import precision
from jaxsamp.core.functions import recording
from jaxsamp.core.tracing import fresh
from jaxsamp.core.tracing.entry import doubt, entry_point, setting
from jaxsamp.core.tracing.parts import split
from jaxsamp.core.tracing.programs import Program
from jaxsamp.core.tree import PyTree, is_numeric

_FLOAT32 = np.dtype(np.float32)


class NotArrays(TypeError):
    """A function took or gave something that a compiled program cannot."""


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def on_device(constants: Sequence[Any]) -> list[Any]:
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
        leaves = [jnp.asarray(x) if isinstance(x, int | float) else x for x in jax.tree.leaves(args)]
        given = [(aval.shape, aval.dtype) for aval in map(jax.typeof, leaves)]
        wanted = [(variable.aval.shape, variable.aval.dtype) for variable in self.program.equations.inputs]
        if given != wanted:
            raise TypeError(f"The function was traced for arguments {wanted}, but got {given}.")
        results = self.program.finish(self.folded().constants, leaves)
        return jax.tree.unflatten(self.program.structure, results)


def _constants_in_float64(function: Callable[..., Any], shapes: Sequence[Any]) -> list[Any]:
    """The function's constants before JAX rounds them, or none if it cannot run in 64 bits."""
    wide = [shape.update(dtype=np.float64) if shape.dtype == np.float32 else shape for shape in shapes]
    with contextlib.suppress(Exception), jax.enable_x64(True):
        equations, constants = fresh.new_trace(function, wide)
        return fresh.Attempt.of(Program(equations, None), constants).constants
    return []


def _integers_made_float32(program: Program, constants: Sequence[Any]) -> list[np.ndarray]:
    """The integer constants that the program converts to float32, as float64. Times in seconds are often so."""
    values = zip(program.equations.constants, constants, strict=True)
    integers = {
        id(variable): x for variable, x in values if isinstance(x, np.ndarray) and x.dtype.kind == "i"
    }
    inputs = (step.invars[0] for step in program.equations.steps if step.params.get("new_dtype") is _FLOAT32)
    return [integers[id(variable)].astype(np.float64) for variable in inputs if id(variable) in integers]


def trace_arrays(function: Callable[..., Any], shapes: Sequence[Any]) -> Traced:
    """`function` of some arrays, as it is now."""
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        result = split(function(*leaves))
        if result.codes or result.is_opaque or not all(map(is_numeric, result.leaves)):
            raise NotArrays("The function must return numbers or arrays.")
        structures.append(result.skeleton.structure)
        return result.leaves

    def attempt() -> fresh.Attempt:
        equations, constants = fresh.new_trace(flat, shapes)
        return fresh.Attempt.of(Program(equations, structures[-1]), constants)

    with setting(recording, None), jax.no_tracing(False):
        program, constants, _ = fresh.settle(attempt(), attempt)
        message = precision.rounded_data(constants, lambda: _constants_in_float64(flat, shapes))
        if message := message or precision.rounds_away(_integers_made_float32(program, constants)):
            doubt(message)
    return Traced(program, on_device(constants))


@entry_point
def trace(function: Callable[..., Any], *args: PyTree) -> Traced:
    """`function` as it is now, for arguments shaped like `args`, as a pytree that plain `jax.jit` can take."""
    leaves, structure = jax.tree.flatten(args)
    shapes = [shape_of(jax.typeof(leaf)) for leaf in leaves]
    return trace_arrays(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), shapes)
