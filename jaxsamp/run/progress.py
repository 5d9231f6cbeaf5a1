"""The progress bar that the runners share."""

import sys
from typing import Any, Self


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def check_progress(show: Any) -> None:
    if not isinstance(show, Progress) and show not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, but got {show!r}.")


class Progress:
    """A bar on stderr. With `show=None` it appears on a terminal or in a notebook, after a second's work.

    Given another `Progress` as `show`, it reports to that one's bar.
    """

    def __init__(
        self, show: "bool | Progress | None", total: int | None, stage: str, unit: str, done: int = 0
    ) -> None:
        check_progress(show)
        self._bar: Any = None
        self._is_borrowed = isinstance(show, Progress)
        if isinstance(show, Progress):
            self._bar = show._bar
            self.stage(stage)
        elif show or (show is None and _is_watched()):
            from tqdm import tqdm

            delay = 0 if show else 1
            self._bar = tqdm(total=total, initial=done, desc=stage, unit=unit, delay=delay, miniters=0)

    def advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def stage(self, name: str) -> None:
        if self._bar is not None:
            self._bar.set_description(name, refresh=not self._bar.delay)
            self._bar.update(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None and not self._is_borrowed:
            self._bar.close()
