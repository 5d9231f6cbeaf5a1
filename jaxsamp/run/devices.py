"""Spreading work over devices and hosts."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsamp.core.checks import check_count
from jaxsamp.core.tree import PyTree

Devices: TypeAlias = int | Sequence[Any] | None
AXIS = "jaxsamp_devices"


def make_mesh(devices: Devices) -> Mesh | None:
    """A mesh with the one axis `AXIS`, from a count of devices or a list of them."""
    if devices is None:
        return None
    if isinstance(devices, jax.Device):
        devices = [devices]
    if isinstance(devices, int | np.integer):
        if check_count(devices, "devices") > jax.device_count():
            raise ValueError(
                f"devices={devices}, but JAX sees {jax.device_count()}. For more CPU devices, call "
                f"jax.config.update('jax_num_cpu_devices', {devices}) before any other use of JAX."
            )
        devices = jax.devices()[:devices]
    if not isinstance(devices, list | tuple) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"devices must be a count or a list such as jax.devices(), but got {devices!r}.")
    if not devices or len(set(devices)) < len(devices):
        raise ValueError(f"devices must name at least one device, and none twice, but got {devices!r}.")
    return Mesh(np.array(devices), (AXIS,))


def to_host(tree: PyTree) -> PyTree:
    """The whole of every array as NumPy. With several hosts, all must call this together."""

    def fetch(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)


def to_mesh(leaf: Any, mesh: Mesh, spec: PartitionSpec) -> jax.Array:
    """Lay an array, which every host holds whole, over the mesh."""
    whole = to_host(leaf)
    return jax.make_array_from_callback(whole.shape, NamedSharding(mesh, spec), lambda index: whole[index])


def agree(mesh: Mesh | None, *values: int) -> tuple[int, ...]:
    """The first host's `values`, on every host. Hosts must act alike, though their clocks differ."""
    if mesh is None or not mesh.is_multi_process:
        return values
    return tuple(map(int, multihost_utils.broadcast_one_to_all(np.array(values, np.int32))))
