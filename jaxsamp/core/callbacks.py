"""Calling Python from compiled code, on the caller's own thread.

XLA runs a callback on any of its threads, where Ctrl-C is never heard and an exception turns into text. So while a
program that calls back is running, it waits on a spare thread, and the caller's thread answers its requests.
"""

import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsamp.core.status import warn
from jaxsamp.core.tree import PyTree, is_traced

T = TypeVar("T")

# JAX's context managers hold for one thread, so the spare thread enters them too.
_SETTINGS = (
    "enable_x64",
    "debug_nans",
    "default_device",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)
# A log density that is rounded in steps of this size has weights that are off by several per cent.
_COARSE_STEP = 1 / 16
# With no end of the run to wait for, this many calls without a gain show that the climb is over.
_SETTLED_CALLS = 200


class Watch:
    """The span of an eager call: the channels that it has met, and its count of calls to the user's functions."""

    def __init__(self) -> None:
        self.channels: list[Channel] = []
        self.num_calls = 0
        self.listener: Callable[[int], None] | None = None

    def __enter__(self) -> None:
        self._token = _watch.set(self)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        _watch.reset(self._token)
        for channel in self.channels:
            if error is None:
                channel.check_rounding()
            elif isinstance(error, jax.errors.JaxRuntimeError) and channel.error is not None:
                raise channel.error from None  # Its program ran outside `serve`.


_watch: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def listen(listener: Callable[[int], None] | None) -> None:
    """Hear the count after each call, until this eager call ends."""
    if (watch := _watch.get()) is not None:
        watch.listener = listener


def calls_back() -> bool:
    """Whether the functions that this eager call has traced hold a black box."""
    return bool((watch := _watch.get()) and watch.channels)


def count_calls(count: int) -> None:
    if (watch := _watch.get()) is not None:
        watch.num_calls += count
        if watch.listener is not None:
            watch.listener(watch.num_calls)


def serve(program: Callable[..., T], *args: Any) -> T:
    """Run compiled code, and answer its callbacks here. After an exception it runs out on NaN, and is dropped."""
    watch = _watch.get()
    if watch is None or not watch.channels or is_traced(args, jax.device_put(0)):
        return program(*args)
    desk = _Desk()
    result: Future[T] = Future()
    settings = [getattr(jax, name)(getattr(jax.config, f"jax_{name}")) for name in _SETTINGS]

    def run() -> None:
        try:
            with contextlib.ExitStack() as stack:
                for setting in settings:
                    stack.enter_context(setting)
                result.set_result(jax.block_until_ready(program(*args)))
        except BaseException as error:
            result.set_exception(error)
        desk.requests.put(None)

    spare = threading.Thread(target=contextvars.copy_context().run, args=(run,))
    with contextlib.ExitStack() as stack:
        for channel in sorted(watch.channels, key=id):
            stack.enter_context(channel.served_at(desk))
        spare.start()
        try:
            for function, points in iter(desk.requests.get, None):
                desk.answers.put(function(points))
        finally:
            desk.close()
            while not result.done():  # Left alone, it would go on calling the function in the background.
                with contextlib.suppress(KeyboardInterrupt):
                    result.exception()
    return result.result()


class _Desk:
    """Where callbacks wait for the caller's thread. Once it has closed, every answer is NaN."""

    def __init__(self) -> None:
        self.requests, self.answers = queue.SimpleQueue[Any](), queue.SimpleQueue[Any]()
        self.is_open, self.turn = True, threading.Lock()

    def ask(self, function: Callable[[PyTree], np.ndarray], points: PyTree) -> Any:
        with self.turn:
            if not self.is_open:
                return np.nan
            self.requests.put((function, points))
            return self.answers.get()

    def close(self) -> None:
        self.is_open = False
        self.answers.put(np.nan)


def _to_words(leaf: Array) -> Array:
    """XLA's threads do not see `jax.enable_x64`, and would round a 64-bit number, so it travels as two words."""
    return lax.bitcast_convert_type(leaf, np.uint32) if leaf.dtype.itemsize == 8 else leaf


def _from_words(words: Any, dtype: np.dtype) -> np.ndarray:
    return np.array(words).view(dtype)[..., 0] if dtype.itemsize == 8 else np.asarray(words)


class _Callback:
    """What XLA calls. Two that are alike are equal, so that compiled code is used again."""

    def __init__(self, channel: "Channel", position: PyTree, dtype: np.dtype) -> None:
        leaves, structure = jax.tree.flatten(position)
        self.parts = channel, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), dtype

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __call__(self, *words: Any) -> np.ndarray:
        channel, structure, kinds, dtype = self.parts
        leaves = [_from_words(leaf, kind) for leaf, (_, kind) in zip(words, kinds, strict=True)]
        batch = leaves[0].shape[: leaves[0].ndim - len(kinds[0][0])]
        count = int(np.prod(batch))
        rows = [leaf.reshape(count, *shape) for leaf, (shape, _) in zip(leaves, kinds, strict=True)]
        values = np.empty(count, dtype)
        with np.errstate(over="ignore"):
            values[:] = channel.answer(jax.tree.unflatten(structure, rows), dtype)
        return values.view(np.uint32).reshape(*batch, 2) if dtype.itemsize == 8 else values.reshape(batch)


class Channel:
    """A NumPy function from a batch of positions to log densities, for traced code to call at one position."""

    def __init__(self, function: Callable[[PyTree], np.ndarray]) -> None:
        self.function, self._lock = function, threading.RLock()
        self._desk: _Desk | None = None
        self._forget()

    def _forget(self) -> None:
        self.error: BaseException | None = None
        self._peak: Any = np.float32(-np.inf)
        self._calls_since_gain = 0

    def __call__(self, position: PyTree) -> Array:
        if (watch := _watch.get()) is not None and self not in watch.channels:
            watch.channels.append(self)
            self._forget()
        position, dtype = jax.tree.map(jnp.asarray, position), jnp.result_type(float)
        value = jax.pure_callback(
            _Callback(self, position, dtype),
            jax.eval_shape(_to_words, jax.ShapeDtypeStruct((), dtype)),
            *map(_to_words, jax.tree.leaves(position)),
            vmap_method="broadcast_all",
        )
        return lax.bitcast_convert_type(value, dtype) if dtype.itemsize == 8 else value

    @contextlib.contextmanager
    def served_at(self, desk: _Desk) -> Iterator[None]:
        with self._lock:
            before, self._desk = self._desk, desk
            try:
                yield
            finally:
                self._desk = before

    def answer(self, points: PyTree, dtype: np.dtype) -> Any:
        desk = self._desk
        try:
            values = self.function(points) if desk is None else desk.ask(self.function, points)
        except BaseException as error:
            self.error = error
            raise
        best = dtype.type(np.max(values, initial=-np.inf, where=np.isfinite(values)))
        before = 0 if best > self._peak + 1 else self._calls_since_gain
        self._peak, self._calls_since_gain = max(best, self._peak), before + np.size(values)
        if desk is None and before < _SETTLED_CALLS <= self._calls_since_gain:
            self.check_rounding()
        return values

    def check_rounding(self) -> None:
        """Warn if the highest value so far, which is where the mass is, has lost its differences."""
        step = np.spacing(abs(self._peak)) if np.isfinite(self._peak) else 0
        if self._peak.dtype == np.float32 and step >= _COARSE_STEP:
            warn(
                f"The black box's log density is about {self._peak:.3g}, which this sampler rounds to float32, in "
                f"steps of {step:.2g}. Enable float64 with jax.config.update('jax_enable_x64', True), or subtract "
                "a constant inside the function, or use js.infer, which keeps float64."
            )
