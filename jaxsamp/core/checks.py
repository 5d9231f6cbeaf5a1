"""Argument checks. They run in Python or while tracing, so they fail before anything compiles."""

import dataclasses
import operator
import re
import traceback
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core.status import warn
from jaxsamp.core.tree import LogDensity, PyTree, as_arrays, is_numeric, is_traced, size


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as a Python int that is at least `minimum`."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it must be a Python int: mark it static under jit.")
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an int, but got {value!r}.")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {count}.")
    return count


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r}.")


def check_positive(tree: PyTree, name: str) -> None:
    """Refuse any leaf that is not a positive, finite number. Traced leaves cannot be seen, and pass."""
    leaves = jax.tree.leaves(tree)
    if not leaves or not all(is_numeric(leaf) for leaf in leaves):
        raise TypeError(f"{name} must be a number or an array, but got {tree!r}.")
    for leaf in leaves:
        if not is_traced(leaf) and not np.all(np.isfinite(np.asarray(leaf)) & (np.asarray(leaf) > 0)):
            raise ValueError(f"{name} must be positive and finite, but got {leaf}.")


def check_covariance(matrix: Any, name: str = "covariance") -> None:
    """Refuse anything but a symmetric, positive definite matrix. Of a traced one only the shape is seen."""
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {shape}.")
    if is_traced(matrix):
        return
    values = np.asarray(matrix, np.float64)
    spread = np.sqrt(np.abs(np.diag(values)))
    if not np.isfinite(values).all() or np.any(np.abs(values - values.T) > 1e-4 * np.outer(spread, spread)):
        raise ValueError(f"{name} must be finite and symmetric.")
    try:
        np.linalg.cholesky(values)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite.") from None


def check_key(key: Any, name: str = "key") -> None:
    """Refuse anything but one random key, typed or old-style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape != ():
            raise ValueError(f"{name} must be a single random key, but got keys of shape {shape}.")
    elif dtype != np.uint32 or shape not in ((2,), (4,)):
        raise TypeError(f"{name} must be a JAX random key such as jax.random.key(0), but got {key!r}.")


def check_leaves(position: PyTree, name: str = "position") -> None:
    """Refuse anything but a pytree of real numbers."""
    leaves = jax.tree.leaves(position)
    if any(jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key) for leaf in leaves):
        raise TypeError(f"{name} holds a random key. Check the order of the arguments.")
    if not all(is_numeric(leaf) and not jnp.iscomplexobj(leaf) for leaf in leaves):
        hint = " Use jax.tree_util.register_dataclass." if any(map(dataclasses.is_dataclass, leaves)) else ""
        raise TypeError(f"{name} must be a pytree of real numbers and arrays, but got {position!r}.{hint}")
    if not size(position):
        raise ValueError(f"{name} must hold at least one number, but got {position!r}.")


def check_position(position: PyTree) -> PyTree:
    """A user's position as a pytree of arrays."""
    check_leaves(position)
    return as_arrays(position)


_TABLES = ("pandas", "xarray", "polars")
_TO_NUMPY = "JAX cannot compute with a Series, a DataFrame or a DataArray: convert the data with .to_numpy()."
_BLACK_BOX = "To run it as plain Python or NumPy instead, wrap it: js.black_box(function)."


def note_table(error: Exception) -> bool:
    """Whether JAX and a table library fell out in `error`, which then gets a note with the cure."""
    if _TO_NUMPY in getattr(error, "__notes__", ()):
        return True
    modules = {str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_tb(error.__traceback__)}
    is_inside = isinstance(error, jax.errors.JAXTypeError) and any(m.startswith(_TABLES) for m in modules)
    is_named = isinstance(error, TypeError) and re.search(r"['.](Series|DataFrame|DataArray)'", str(error))
    if is_inside or is_named:
        error.add_note(_TO_NUMPY)
    return bool(is_inside or is_named)


def _note_cure(error: Exception, name: str, position: PyTree) -> None:
    cure = None
    if isinstance(error, jax.errors.ConcretizationTypeError | jax.errors.TracerArrayConversionError):
        cure = "use jax.numpy for numpy and math, and jnp.where for `if`"
    elif isinstance(error, jax.errors.TracerIntegerConversionError):
        cure = "only a jnp.array can be indexed by the position"
    elif "item assignment" in str(error):
        cure = "write x = x.at[i].set(value) for x[i] = value"
    elif isinstance(position, list):
        error.add_note("The position is a list, and stays one. For a vector, write jnp.array([...]).")
    if cure:
        error.add_note(f"{name} is compiled by JAX: {cure}. {_BLACK_BOX}")


def evaluate(logdensity: LogDensity, position: PyTree, name: str = "logdensity") -> Array:
    """Call a user's log density, and insist on one real number."""
    try:
        value = logdensity(position)
    except TypeError as error:
        if not note_table(error):
            _note_cure(error, name, position)
        raise
    if not is_numeric(value) or jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return one real number, but returned {type(value).__name__}.")
    if np.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, but returned shape {np.shape(value)}. Sum the terms with jnp.sum."
        )
    dtype = jnp.result_type(value)
    if dtype.kind in "fV" and dtype.itemsize < 4:
        warn(f"{name} returns {dtype}, whose rounding spoils the result. Compute it in float32 at least.")
    return jnp.asarray(value, np.promote_types(dtype, np.float32) if dtype.kind in "fV" else float)
