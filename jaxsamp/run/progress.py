"""Keeping in touch with the user during a long run: a progress bar, and an ear for Ctrl-C."""

import signal
import sys
import threading
from typing import Any, Self

from jaxsamp.core import callbacks


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def check_progress(show: Any) -> None:
    if not isinstance(show, Progress) and show not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but got {show!r}.")


class Progress:
    """A bar on stderr. With `show=None` it appears on a terminal or in a notebook, after a second's work.

    Given another `Progress` as `show`, it reports to that one's bar.

    Python drops a KeyboardInterrupt that is raised in a garbage collector's callback, and JAX installs one. So
    each Ctrl-C is also noted, and `advance` raises it again if the run has gone on regardless.
    """

    def __init__(
        self, show: "bool | Progress | None", total: int | None, stage: str, unit: str, done: int = 0
    ) -> None:
        check_progress(show)
        self._bar: Any = None
        self._interrupts: list[int] = []
        self._is_borrowed = isinstance(show, Progress)
        if isinstance(show, Progress):
            self._bar, self._interrupts = show._bar, show._interrupts
            self.stage(stage)
        elif show or (show is None and _is_watched()):
            from tqdm import tqdm

            delay = 0 if show else 1
            self._bar = tqdm(total=total, initial=done, desc=stage, unit=unit, delay=delay, miniters=0)

    def _on_interrupt(self, number: int, _: Any) -> None:
        self._interrupts.append(number)
        raise KeyboardInterrupt

    def advance(self, count: int) -> None:
        if self._interrupts:
            raise KeyboardInterrupt
        if self._bar is not None:
            self._bar.update(count)

    def stage(self, name: str) -> None:
        if self._bar is not None:
            self._bar.set_description(name, refresh=not self._bar.delay)
            self._bar.update(0)

    def _show_calls(self, count: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{count:,} calls", refresh=False)
        self.advance(0)

    def __enter__(self) -> Self:
        if not self._is_borrowed:
            callbacks.listen(self._show_calls)
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._on_interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if not self._is_borrowed:
            callbacks.listen(None)
        if signal.getsignal(signal.SIGINT) == self._on_interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._bar is not None and not self._is_borrowed:
            self._bar.close()
