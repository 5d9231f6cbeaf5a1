"""Bounds on a JAX function over a box, derived from its code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.bounds.enclosures.extremes import tighten
from jaxsamp.bounds.enclosures.forms import MAX_DIMENSION, Value, as_value, basis_for
from jaxsamp.bounds.enclosures.intervals import Span, point
from jaxsamp.bounds.evaluator.interpreter import build, evaluate
from jaxsamp.bounds.graph.expressions import AFFINE
from jaxsamp.core import tracing
from jaxsamp.core.tree import PyTree, as_function, is_float, is_numeric, is_traced, ravel, size, unravel


@tracing.entry_point
def enclose(f: Callable[[PyTree], PyTree], low: PyTree, high: PyTree) -> tuple[PyTree, PyTree]:
    """Bounds (lower, upper) with lower <= f(x) <= upper for every x with low <= x <= high.

    `low` and `high` are pytrees of one structure, whose entries may be infinite, and are read as real
    numbers. `f` may return any pytree. The bounds cover rounding, are never NaN, and say nothing of points at
    which `f` is NaN. They come from interval arithmetic on the operations of `f`, intersected with the
    mean-value form f(c) + f'(box) (x - c), whose excess shrinks with the square of the box's width.

    >>> lower, upper = js.bounds.enclose(lambda x: x * (1 - x), 0.0, 1.0)
    >>> round(float(upper), 3)
    0.25
    >>> lower, upper = js.bounds.enclose(lambda x: 2 * jnp.log(x) - x, 0.0, jnp.inf)
    >>> float(lower), bool(upper < 1)
    (-inf, True)

    An operation without a rule raises `NotImplementedError`, which names it.

    Reference: Moore, Kearfott and Cloud, "Introduction to Interval Analysis" (2009).
    """
    return _enclose(as_function(f, "f"), *_checked_box(low, high), upper_only=False)


def upper_bound(f: Callable[[PyTree], Any], low: PyTree, high: PyTree, peaks_at_zero: bool = False) -> Array:
    """The upper end of `enclose` for a scalar `f`, without the work that only the lower end needs.

    Where `f` takes the logarithm of an exponential, this bounds the real value, even if that exponential
    underflows or overflows. Otherwise a box with such a point in it would never get a finite bound.
    `peaks_at_zero` is a hint, which tightens the bound on wide boxes if it is true.
    """
    return _enclose(
        as_function(f, "f"), *_checked_box(low, high), upper_only=True, peaks_at_zero=peaks_at_zero
    )


def _checked_box(low: PyTree, high: PyTree) -> tuple[PyTree, PyTree]:
    """Both ends with the same float type and shape in each leaf."""
    structure: Any
    (lows, structure), (highs, other) = jax.tree.flatten(low), jax.tree.flatten(high)
    if structure != other:
        raise ValueError(f"low and high must have the same structure, but got {structure} and {other}.")
    if not lows or not all(is_numeric(leaf) and not jnp.iscomplexobj(leaf) for leaf in lows + highs):
        raise TypeError(f"low and high must hold real numbers or arrays, but got {low!r} and {high!r}.")
    for index, (a, b) in enumerate(zip(lows, highs, strict=True)):
        if np.shape(a) != np.shape(b) and np.ndim(a) and np.ndim(b):
            raise ValueError(
                f"low and high must have the same shapes, but got {np.shape(a)} and {np.shape(b)}."
            )
        shape, dtype = np.shape(a) or np.shape(b), jnp.result_type(a, b, float)
        xp: Any = jnp if is_traced(a, b) else np
        lows[index], highs[index] = (xp.broadcast_to(xp.asarray(end, dtype), shape) for end in (a, b))
        if xp is np and not np.all(lows[index] <= highs[index]):
            raise ValueError(f"low must be at most high, and neither may be NaN, but got {a} and {b}.")
    return structure.unflatten(lows), structure.unflatten(highs)


@functools.partial(tracing.jit, static_argnames=("upper_only", "peaks_at_zero"))
def _enclose(
    f: Callable[[PyTree], PyTree], low: PyTree, high: PyTree, upper_only: bool, peaks_at_zero: bool = False
) -> Any:
    jaxpr, result = jax.make_jaxpr(lambda x: f(x), return_shape=True)(low)
    inputs, outputs = build(jaxpr, [AFFINE] * len(jaxpr.in_avals))
    basis = basis_for(ravel(low), ravel(high), not upper_only, peaks_at_zero)
    ends = list(zip(jax.tree.leaves(low), jax.tree.leaves(high), strict=True))
    args = [Value(Span(a, b), np.zeros(a.shape, bool)) for a, b in ends]
    if 0 < size(low) <= MAX_DIMENSION and all(a.dtype.itemsize >= 4 for a, _ in ends):
        rows = jax.tree.leaves(unravel(basis.coordinates(), low))
        args = [
            x._replace(form=point(r) if r.dtype == basis.anchor.dtype else point(r).pad())
            for x, r in zip(args, rows, strict=True)
        ]
    lower, upper = [], []
    for x in map(as_value, evaluate(inputs, outputs, basis, args)):
        span = x.span.map(jnp.asarray)
        if is_float(span.upper):
            span = tighten(basis, x._replace(span=span.settle())).span
        lower.append(jnp.minimum(*span))  # the ends cross only where f is NaN all over the box
        upper.append(span.upper)
    structure: Any = jax.tree.structure(result)
    return (
        structure.unflatten(upper) if upper_only else (structure.unflatten(lower), structure.unflatten(upper))
    )
