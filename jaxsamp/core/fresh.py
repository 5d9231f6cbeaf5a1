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

from jaxsamp.core.programs import Program, digest
from jaxsamp.core.status import warn

# Its value is part of the key of every cache of traces.
_epoch = jax.make_user_context()


class Attempt(NamedTuple):
    """One trace. If `is_pinned`, something else holds an array that JAX cast, so it may be an old cast."""

    program: Program
    constants: list[Any]
    is_pinned: bool
    extra: Any = None

    @property
    def numbers(self) -> tuple[Any, ...]:
        arrays = (constant for constant in self.constants if isinstance(constant, np.ndarray))
        return *self.program.fingerprint.numbers, *map(digest, arrays)


def _forget(cast: Any) -> bool:
    """Take a cast out of JAX's cache, if it is there. JAX keeps it until a weak reference says that it died."""
    for reference in weakref.getweakrefs(cast):
        if type(reference.__callback__).__module__ == "nanobind":
            reference.__callback__(reference)
            return True
    return False


def attempt(program: Program, constants: list[Any], extra: Any = None) -> Attempt:
    """Copy the NumPy arrays among `constants`, in place, and let go of JAX's casts of them."""
    arrays = [*constants, *program.fingerprint.arrays]
    casts = [weakref.ref(array) for array in arrays if isinstance(array, np.ndarray)]
    constants[:] = [np.array(array) if isinstance(array, np.ndarray) else array for array in constants]
    del arrays
    were_cached = [_forget(cast()) for cast in casts]
    return Attempt(program, constants, any(were_cached), extra)


def open_jaxpr(function: Callable[..., Any], inputs: Sequence[Any]) -> tuple[Any, Any, Any, Any, list[Any]]:
    """The constants' variables, inputs, equations and outputs of a new trace, and the constants' values."""
    closed = jax.make_jaxpr(lambda *leaves: function(*leaves))(*inputs)
    jaxpr = closed.jaxpr
    return jaxpr.constvars, jaxpr.invars, jaxpr.eqns, jaxpr.outvars, list(closed.consts)


@functools.lru_cache(maxsize=4096)
def _verdict(numbers: int) -> list[bool]:
    """Whether these numbers have come from two traces in a row, and so are not random."""
    return [False]


def settle(first: Attempt, again: Callable[[], Attempt], may_be_random: bool = True) -> Attempt:
    """`first` if it can be trusted, as is usual, and otherwise a later trace that can."""
    bodies = first.program.fingerprint.bodies
    is_steady = not may_be_random or _verdict(hash((first.program, first.numbers)))[0]
    if is_steady and not first.is_pinned and not bodies:
        return first

    def uncached() -> Attempt:
        with _epoch(object()):
            return again()

    second, retrace = again(), again
    if bodies & second.program.fingerprint.bodies:
        second, retrace = uncached(), uncached
    if second.numbers == first.numbers or second.numbers == retrace().numbers:
        _verdict(hash((second.program, second.numbers)))[0] = True
    else:
        warn(
            "A function of the model gives other numbers each time it is called, as it does if it uses "
            "np.random. JAX calls it once, so the result is for that one draw. Draw such numbers beforehand, "
            "make them part of the position, or use jax.random with the key that the function is given."
        )
    return second
