"""Trace a function as it is now, past the caches that would show it as it once was.

JAX knows three things by identity, and so misses a change in them: a function that it has traced, the body
of a loop or a branch, and a NumPy array that it has cast to 32 bits.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsamp.core.tracing.entry import doubt
from jaxsamp.core.tracing.programs import Equations, Program, digest

_RANDOM = (
    "A function of the model gives other numbers each time it is called, as it does if it uses np.random. JAX "
    "calls it once, so the result is for that one draw. Draw such numbers beforehand, or make them part of the "
    "position, or use jax.random with the key that the function is given. Only js.black_box calls it every time."
)
# Its value is part of the key of each of JAX's caches of traces.
_epoch = jax.make_user_context()


def new_trace(function: Callable[..., Any], inputs: Sequence[Any]) -> tuple[Equations, list[Any]]:
    """The equations of a function from arrays to a list of arrays, and the values of their constants."""
    closed = jax.make_jaxpr(lambda *leaves: function(*leaves))(*inputs)
    return Equations.of(closed.jaxpr), list(closed.consts)


def _forget(cast: Any) -> bool:
    """Take a cast out of JAX's cache, if it is there. JAX keeps it until a weak reference says that it died."""
    for reference in weakref.getweakrefs(cast):
        if type(reference.__callback__).__module__ == "nanobind":
            reference.__callback__(reference)
            return True
    return False


class Attempt(NamedTuple):
    """One trace. If it `is_pinned`, a cast that it used is held elsewhere too, and so may be an old one."""

    program: Program
    constants: list[Any]
    is_pinned: bool

    @classmethod
    def of(cls, program: Program, constants: list[Any]) -> "Attempt":
        """Replace the NumPy arrays in `constants` by copies, and leave no cast of them in JAX's cache."""
        is_numpy = lambda array: isinstance(array, np.ndarray)
        casts = [weakref.ref(array) for array in [*constants, *program.fingerprint.arrays] if is_numpy(array)]
        constants[:] = [np.array(array) if is_numpy(array) else array for array in constants]
        were_cached = [_forget(cast()) for cast in casts]
        return cls(program, constants, any(were_cached))

    @property
    def numbers(self) -> tuple[Any, ...]:
        arrays = (constant for constant in self.constants if isinstance(constant, np.ndarray))
        return *self.program.fingerprint.numbers, *map(digest, arrays)


@functools.lru_cache(maxsize=4096)
def _steadiness(numbers: int) -> list[bool]:
    """Whether these numbers have come from two traces in a row, and so are not random."""
    return [False]


def settle(first: Attempt, again: Callable[[], Attempt]) -> Attempt:
    """`first` if it can be trusted, as is usual, and otherwise the last of a few more attempts."""
    bodies, numbers = first.program.fingerprint.bodies, first.numbers
    if _steadiness(hash((first.program, numbers)))[0] and not first.is_pinned and not bodies:
        return first

    def uncached() -> Attempt:
        with _epoch(object()):
            return again()

    last, retrace = again(), again
    if bodies & last.program.fingerprint.bodies:
        last, retrace = uncached(), uncached
    if last.numbers != numbers:
        numbers, last = last.numbers, retrace()
        if last.numbers != numbers:
            doubt(_RANDOM)
            return last
    _steadiness(hash((last.program, numbers)))[0] = True
    return last
