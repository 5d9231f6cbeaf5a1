"""Saving a run as it goes, carrying on from it, and reading it without the model."""

import contextlib
import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsamp.core import tracing
from jaxsamp.core.bulk import BulkKernel
from jaxsamp.core.kernel import Kernel, State, updates
from jaxsamp.core.tree import PyTree
from jaxsamp.run import engine, files, refresh
from jaxsamp.run.devices import agree, to_host
from jaxsamp.run.driver import Job, Point
from jaxsamp.run.engine import Chains
from jaxsamp.run.files import CheckpointError, Contents
from jaxsamp.run.store import Store, as_result
from jaxsamp.run.tally import Moments, Tally
from jaxsamp.run.trace import Trace

SAVE_SECONDS = 2.0
_PROBED_CHAINS = 8
_PARAMETERS = "kernel parameter or data"


def _flatten(tree: PyTree, arrays: list[Any]) -> Any:
    """A pytree as JSON, with each leaf appended to `arrays` and replaced by its index there."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        arrays.append(tree)
        return len(arrays) - 1
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_flatten(child, arrays) for _, child in children]}
    name = lambda path: (
        key if type(key := getattr(path[0], "key", None)) is int else jax.tree_util.keystr(path, simple=True)
    )
    return {"dict": [[name(path), _flatten(child, arrays)] for path, child in children]}


def _unflatten(node: Any, arrays: list[Any]) -> PyTree:
    if not isinstance(node, dict):
        return None if node is None else arrays[node]
    ((kind, children),) = node.items()
    if kind == "dict":
        return {name: _unflatten(child, arrays) for name, child in children}
    return {"list": list, "tuple": tuple}[kind](_unflatten(child, arrays) for child in children)


def _indices(node: Any, count: int) -> list[int]:
    return sorted(jax.tree.leaves(_unflatten(node, list(range(count)))))


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf, np.float64).tobytes())
    return digest.hexdigest()


@tracing.jit
def _probe(kernel: Kernel, record: Any, state: Any) -> tuple[Array, PyTree]:
    """The log density at each chain's point, and what a few steps from there do.

    Functions cannot be compared, so this stands in for the target, the jumps and `record`.
    """

    def walk(state: Any, chain: Array) -> PyTree:
        def step(state: Any, key: Array) -> Any:
            state, info = kernel.step(key, state)
            return state, (
                engine.kept(record, state)[0],
                [own.acceptance_rate for _, own, _ in updates(info)],
            )

        key = jax.random.wrap_key_data(chain, impl="threefry2x32")
        return jax.lax.scan(step, state, jax.random.split(key, 3))[1]

    few = jax.tree.map(lambda leaf: leaf[:_PROBED_CHAINS], state)
    keys = jnp.arange(2 * len(few.logdensity), dtype=np.uint32).reshape(-1, 2)
    fresh = jax.vmap(lambda position: kernel.init(position, jax.random.key(0)).logdensity)(state.position)
    return fresh, jax.vmap(walk)(few, keys)


def _is_close(stored: np.ndarray, fresh: Any, tolerance: float) -> bool:
    if stored.shape != fresh.shape:
        return False
    return np.allclose(stored.astype(float), np.asarray(fresh, float), tolerance, tolerance, equal_nan=True)


class Checkpoint:
    """A folder held for one job. With several hosts, all read it and the first alone writes."""

    def __init__(self, path: str | os.PathLike[str], job: Job, start: Point) -> None:
        self.path, self.job, self.start = _as_path(path), job, start
        self.is_writer = job.mesh is None or not job.mesh.is_multi_process or jax.process_index() == 0
        self.descriptor: int | None = None
        self.saved_at, self.has_failed = time.monotonic(), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)

    def restore(self, store: Store | None) -> Point:
        """Where to carry on from, with the draws up to there put into `store`."""
        try:
            point = self._open(store)
        except (CheckpointError, OSError):
            agree(self.job.mesh, -1)
            raise
        if agree(self.job.mesh, point.done % 2**31) != (point.done % 2**31,):
            raise CheckpointError(
                f"The first host refused {self.path}, or sees other files there than this one."
            )
        if point is self.start:
            self.save(point, store)
        return point

    def _open(self, store: Store | None) -> Point:
        if self.path.exists() and not self.path.is_dir():
            raise CheckpointError(f"checkpoint must be a folder, but {self.path} is a file.")
        if self.is_writer:
            self.path.mkdir(parents=True, exist_ok=True)
            self.descriptor = files.lock(self.path)
        job, (_, chains, tuning) = self.job, self.start
        is_used = self.path.exists() and files.check_contents(self.path)
        rows: list[Any] = []
        tree = _flatten(store and store.arrays, rows)
        layouts = [[np.dtype(row.dtype).name, [len(row), *row.shape[2:]]] for row in rows]
        self.draws = {"tree": tree, "arrays": layouts, "count": 0, "crc32": 0}
        self.call = {
            "key": np.asarray(job.seed).tolist(),
            **{name: getattr(job, name) for name in ("num_chains", "num_warmup", "num_draws", "thin")},
            "store": store is not None,
            "shape or type of the position": [
                files.layout(x) for x in jax.tree.leaves(chains.state.position)
            ],
            "start position": _digest(chains.state.position),
            "kernel": [files.layout(leaf) for leaf in jax.tree.leaves((chains, tuning))],
            "record": [tree, layouts],
            _PARAMETERS: _digest(job.kernel),
        }
        self.probe = to_host(jax.tree.leaves(_probe(job.kernel, job.record, chains.state)[1]))
        return self._read(store) if is_used else self.start

    def _different(self, what: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint in {self.path} is from a different call: {what}. Repeat the original call, or use a "
            "new folder."
        )

    def _read(self, store: Store | None) -> Point:
        header, arrays = files.read_state(self.path)
        # An envelope of release 0.1.0, which recorded no "revision", differs from today's in its last bits.
        is_exact = lambda node: isinstance(node, BulkKernel)
        if "revision" not in header and any(map(is_exact, jax.tree.leaves(self.job.kernel, is_exact))):
            header["call"][_PARAMETERS] = self.call[_PARAMETERS]
        for name, value in self.call.items():
            if (stored := header["call"][name]) != value:
                detail = f" ({stored} there, {value} here)" if isinstance(value, int) else ""
                raise self._different(f"its {name} differs{detail}")

        take = lambda part: [arrays[i] for i in _indices(header[part], len(arrays))]
        chains = jax.tree.unflatten(jax.tree.structure(self.start.chains), take("chains"))
        tuning = jax.tree.unflatten(jax.tree.structure(self.start.tuning), take("tuning"))
        stored = chains.state.logdensity
        fresh = _probe(self.job.kernel, self.job.record, chains.state)[0]
        if not _is_close(stored, fresh, refresh.tolerance(stored.dtype)):
            raise self._different("the target no longer gives the stored log densities")
        # Release 0.1.0 let an IntegerWalk on one small integer move at every step.
        is_small = lambda leaf: leaf.dtype.kind in "biu" and leaf.dtype.itemsize < 4
        is_excused = "revision" not in header and any(map(is_small, jax.tree.leaves(chains.state.position)))
        if not is_excused and not all(
            _is_close(old, new, 1e-4) for old, new in zip(take("probe"), self.probe, strict=True)
        ):
            raise self._different("the target, the kernel or record no longer does what it did")

        self.draws = header["draws"]
        if store is not None:
            files.read_draws(self.path, self.draws, store.write)
        return Point(header["steps_done"], chains, tuning)

    def is_due(self) -> bool:
        return time.monotonic() - self.saved_at >= SAVE_SECONDS

    def save(self, point: Point, store: Store | None) -> None:
        if self.descriptor is None:
            return
        arrays: list[Any] = []
        parts = {"chains": point.chains, "tuning": point.tuning, "probe": self.probe}
        parts["starts"] = self.job.extras["_starts"]
        header = {name: _flatten(part, arrays) for name, part in parts.items()}
        header |= {
            "revision": 1,
            "periods": getattr(self.job.record, "periods", ()),
            "doubts": tracing.doubts(),
        }
        count, draws = self.job.num_kept(point.done), self.draws
        try:
            if store is not None:
                draws = files.append_draws(
                    self.path, draws, count, lambda *span: jax.tree.leaves(store.read(*span))
                )
            header |= {"call": self.call, "steps_done": point.done, "num_kept": count, "draws": draws}
            files.write_state(
                self.path, Contents(header | {"updates": point.chains.tally.paths}, to_host(arrays))
            )
            os.fsync(self.descriptor)
        except OSError as error:
            self.has_failed = True
            error.add_note(
                f"The checkpoint in {self.path} could not be extended. What it already held is intact: free some "
                "space if the disk is full, and repeat the call."
            )
            raise
        self.draws, self.saved_at = draws, time.monotonic()


def matching(folder: Any, kernel: Kernel, as_released: Callable[[], Kernel]) -> Kernel:
    """`kernel`, unless the folder holds a run of it as release 0.1.0 built it, with other envelopes."""
    with contextlib.suppress(CheckpointError, OSError):  # Opening the folder reports these.
        header = files.read_state(_as_path(folder)).header
        if (stored := header["call"][_PARAMETERS]) != _digest(kernel):
            old = as_released()
            return old if "revision" not in header or stored == _digest(old) else kernel
    return kernel


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or path == "":
        raise TypeError(f"checkpoint must be the path of a folder, but got {path!r}.")
    return Path(path).expanduser()


def load(folder: str | os.PathLike[str]) -> Trace:
    """The draws saved so far in a checkpoint folder, even while its run goes on. No model is needed.

    The trace has no `kernel`, so it cannot be resumed: repeat the `js.sample` call for that. Dicts, lists and
    tuples come back as they were, and other containers as dicts.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as path:
    ...     kernel = js.metropolis_hastings(lambda x: -x**2 / 2)
    ...     _ = js.sample(jax.random.key(0), kernel, 0.0, checkpoint=path)
    ...     js.load(path).position.shape
    (32, 1000)
    """
    path = _as_path(folder)
    if not (path / files.STATE).is_file():
        raise CheckpointError(f"There is no checkpoint in {path}: it has no {files.STATE}.")
    header, arrays = files.read_state(path)
    saved, draws = _unflatten(header["chains"], [as_result(array) for array in arrays]), None
    if header["call"]["store"]:
        layouts = header["draws"]["arrays"]
        store = Store(
            [jax.ShapeDtypeStruct(shape, jnp.dtype(name)) for name, shape in layouts],
            header["num_kept"],
        )
        files.read_draws(path, header["draws"], store.write)
        draws = _unflatten(header["draws"]["tree"], store.result(header["num_kept"]))
    paths = tuple(tuple(tuple(x) if isinstance(x, list) else x for x in path) for path in header["updates"])
    tally = Tally(paths, **saved["tally"])
    state = State(saved["state"]["position"], saved["state"]["logdensity"])
    trace = Trace(
        draws,
        Chains(state, tally, saved["moments"] and Moments(**saved["moments"])),
        None,
        header["num_kept"],
        None,
    )
    # Older files lack these three.
    return trace._replace(
        _starts=_unflatten(header.get("starts"), arrays),
        _periods=tuple((name, tuple(low), tuple(high)) for name, low, high in header.get("periods", ())),
        _concerns=tuple(header.get("doubts", ())),
    )
