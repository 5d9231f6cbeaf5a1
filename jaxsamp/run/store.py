"""Draws in host memory, off the device that made them."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsamp.core.tree import PyTree

_ALIGNMENT = 64  # JAX shares the memory of a NumPy array that is aligned so, and copies any other.


def num_bytes(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def memory_limit() -> float:
    """The bytes that this process could hope to fill."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def check_fits(row: PyTree, num_draws: int) -> None:
    """Refuse `num_draws` rows, each a draw of every chain, if they cannot fit in memory."""
    needed = num_bytes(row) * num_draws
    if needed > 2**26 and needed > (limit := memory_limit()):
        raise ValueError(
            f"The draws would take {needed / 1e9:,.1f} GB, but {limit / 1e9:,.1f} GB of memory is free. Keep fewer "
            "with a lower num_draws and a higher thin, keep less of each with record, or keep only the moments "
            "with store=False."
        )


def as_result(array: np.ndarray) -> Any:
    """A JAX array in host memory. It stays NumPy if JAX would narrow its type or has no CPU backend."""
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        return array
    if jax.default_backend() == "cpu":
        return jax.device_put(array)
    try:
        return jax.device_put(array, jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return array


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    length = math.prod(shape) * dtype.itemsize
    raw = np.empty(length + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + length].view(dtype).reshape(shape)


class Store:
    """Room for `num_draws` rows like `row`, held as (chain, draw, ...) arrays."""

    def __init__(self, row: PyTree, num_draws: int) -> None:
        check_fits(row, num_draws)
        empty = lambda leaf: aligned_empty((leaf.shape[0], num_draws, *leaf.shape[1:]), np.dtype(leaf.dtype))
        self.arrays = jax.tree.map(empty, row)

    def write(self, first: int, rows: PyTree) -> None:
        """Put (draw, chain, ...) arrays in place from draw `first`."""
        for array, new in zip(jax.tree.leaves(self.arrays), jax.tree.leaves(rows), strict=True):
            array[:, first : first + len(new)] = new[:, : len(array)].swapaxes(0, 1)

    def read(self, first: int, stop: int) -> PyTree:
        """The inverse of `write`."""
        return jax.tree.map(lambda array: array[:, first:stop].swapaxes(0, 1), self.arrays)

    def result(self, num_draws: int) -> PyTree:
        return jax.tree.map(lambda array: as_result(array[:, :num_draws]), self.arrays)
