"""The files of a checkpoint, format version 1. docs/checkpoints.md describes them."""

import contextlib
import json
import math
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

VERSION = 1
STATE, DRAWS, PARTIAL = "state.bin", "draws.bin", "state.partial"
_MAGIC = b"jaxsamp checkpoint"
_PIECE = 2**24


class CheckpointError(ValueError):
    """A folder that cannot be used. Nothing in it was changed."""


class Contents(NamedTuple):
    header: dict[str, Any]
    arrays: list[np.ndarray]


def layout(array: Any) -> list[Any]:
    return [np.dtype(array.dtype).name, list(array.shape)]


def _damaged(folder: Path, what: str) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint in {folder} is damaged: {what}. Restore a copy, or use a new folder."
    )


def _decode(data: bytes, layouts: list[Any], count: int) -> list[np.ndarray]:
    """`count` rows, each of which holds one array of every layout."""
    rows, arrays, start = np.frombuffer(data, np.uint8).reshape(count, -1), [], 0
    for name, shape in layouts:
        dtype = jnp.dtype(name)
        stop = start + dtype.itemsize * math.prod(shape)
        arrays.append(rows[:, start:stop].copy().view(dtype).reshape(count, *shape))
        start = stop
    return arrays


def _encode(arrays: list[np.ndarray]) -> bytes:
    """The inverse of `_decode`."""
    rows = [np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8) for array in arrays]
    return np.concatenate(rows, axis=1).tobytes()


def row_bytes(layouts: list[Any]) -> int:
    return sum(jnp.dtype(name).itemsize * math.prod(shape) for name, shape in layouts)


def _pieces(first: int, stop: int, layouts: list[Any]) -> list[tuple[int, int]]:
    width = max(1, _PIECE // max(1, row_bytes(layouts)))
    return [(start, min(stop, start + width)) for start in range(first, stop, width)]


def read_state(folder: Path) -> Contents:
    data = (folder / STATE).read_bytes()
    first, _, rest = data.partition(b"\n")
    version = first.removeprefix(_MAGIC).strip()
    if not first.startswith(_MAGIC) or not version.isdigit():
        raise _damaged(folder, f"{STATE} does not begin as a checkpoint does")
    if int(version) > VERSION:
        raise CheckpointError(
            f"The checkpoint in {folder} has format version {int(version)}, which is newer than the version "
            f"{VERSION} that this jaxsamp reads. Upgrade jaxsamp."
        )
    if zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise _damaged(folder, f"{STATE} fails its checksum")
    text, _, payload = rest[:-4].partition(b"\n")
    header = json.loads(text)
    return Contents(header, [array[0, ...] for array in _decode(payload, header["arrays"], 1)])


def read_draws(folder: Path, draws: dict[str, Any], write: Any) -> None:
    """Pass the saved rows to `write(first, arrays)`, a piece at a time. Bytes after them are ignored."""
    if not draws["count"]:
        return
    checksum, width = 0, row_bytes(draws["arrays"])
    if not (folder / DRAWS).is_file() or (folder / DRAWS).stat().st_size < draws["count"] * width:
        raise _damaged(folder, f"{DRAWS} is missing or cut short")
    with open(folder / DRAWS, "rb") as file:
        for first, stop in _pieces(0, draws["count"], draws["arrays"]):
            data = file.read((stop - first) * width)
            checksum = zlib.crc32(data, checksum)
            write(first, _decode(data, draws["arrays"], stop - first))
    if checksum != draws["crc32"]:
        raise _damaged(folder, f"{DRAWS} fails its checksum")


def append_draws(folder: Path, draws: dict[str, Any], count: int, read: Any) -> dict[str, Any]:
    """Extend the saved rows to `count` with `read(first, stop)`. They count once `write_state` names them."""
    checksum = draws["crc32"]
    if count > draws["count"]:
        with open(os.open(folder / DRAWS, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            file.seek(draws["count"] * row_bytes(draws["arrays"]))
            for first, stop in _pieces(draws["count"], count, draws["arrays"]):
                data = _encode(read(first, stop))
                checksum = zlib.crc32(data, checksum)
                file.write(data)
            file.flush()
            os.fsync(file.fileno())
    return draws | {"count": count, "crc32": checksum}


def write_state(folder: Path, contents: Contents) -> None:
    """Replace the state in one rename, so that a crash leaves either the old or the new."""
    header = json.dumps(contents.header | {"arrays": [layout(array) for array in contents.arrays]})
    data = b"%s %d\n%s\n" % (_MAGIC, VERSION, header.encode()) + _encode([a[None] for a in contents.arrays])
    try:
        with open(folder / PARTIAL, "wb") as file:
            file.write(data + zlib.crc32(data).to_bytes(4, "little"))
            file.flush()
            os.fsync(file.fileno())
        os.replace(folder / PARTIAL, folder / STATE)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(folder / PARTIAL)


def lock(folder: Path) -> int:
    """A descriptor that holds the folder for this run, until it is closed or the process dies."""
    if os.name != "posix":
        raise CheckpointError("checkpoint needs POSIX file locks. On Windows, use WSL.")
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise CheckpointError(
            f"The folder {folder} is in use by another run. Wait, or use another folder."
        ) from None
    return descriptor


def check_contents(folder: Path) -> bool:
    """Whether the folder holds a checkpoint. One that holds anything else is refused."""
    names = set(os.listdir(folder)) - {".DS_Store"}
    if others := sorted(names - {STATE, DRAWS, PARTIAL}):
        raise CheckpointError(
            f"The folder {folder} holds other files, such as {others[0]!r}. A checkpoint needs a folder of its own."
        )
    if DRAWS in names and STATE not in names:
        raise _damaged(folder, f"{STATE} is missing")
    return STATE in names
