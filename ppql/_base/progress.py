"""Signs of life for a user who is waiting, in a terminal or a notebook."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# In seconds: the wait before anything is shown, and between its updates.
_DELAY, _BEAT = 1.0, 0.5
_is_covered: ContextVar[bool] = ContextVar("is_covered", default=False)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def covered() -> Iterator[None]:
    """Within this, a wait shows nothing of its own: it is a step of a bar, or in a worker."""
    token = _is_covered.set(True)
    try:
        yield
    finally:
        _is_covered.reset(token)


class Progress:
    """A bar, or without a ``total`` a clock. It ticks even while one step is slow.

    With ``shown=None``, it is for waits that someone watches, and that nothing else covers.
    """

    def __init__(self, label: str, total: int | None = None, shown: bool | None = None) -> None:
        self._label, self._total, self.done = label, total, 0
        self._delay = 0.0 if shown else _DELAY
        is_wanted = not _is_covered.get() and _is_watched() if shown is None else shown
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True) if is_wanted else None

    def __enter__(self) -> "Progress":
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._ended.set()
        if self._thread:
            self._thread.join()

    def _show(self) -> None:
        if self._delay and self._ended.wait(self._delay):
            return
        from tqdm.auto import tqdm

        form = None if self._total else "{desc}… {elapsed}"
        with tqdm(desc=self._label, total=self._total, leave=False, bar_format=form) as bar:
            if not bar.disable:
                bar.start_t -= self._delay
            while not self._ended.is_set():
                bar.n = self.done
                bar.refresh()
                self._ended.wait(_BEAT)


@contextmanager
def waiting(label: str, shown: bool | None = None) -> Iterator[None]:
    """A clock for work that has no steps to count. It also serves as a decorator."""
    with Progress(label, None, shown), covered():
        yield
