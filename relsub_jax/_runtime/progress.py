"""In a terminal, say on standard error what is being done, once it has taken two seconds."""

import contextlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE = 2.0
_TICK = 0.25


class _StatusLine:
    """One line, which shows the tasks under way, and is wiped when the last of them ends."""

    def __init__(self) -> None:
        self.origin: float | None = None
        """If set, the time from which the patience counts, in place of the start of the first task."""
        self._tasks: list[str] = []
        self._changed = threading.Condition()
        self._width, self._ticker = 0, threading.Thread()

    def add(self, task: str) -> None:
        with self._changed:
            self._tasks.append(task)
            if len(self._tasks) == 1:
                began = time.monotonic() if self.origin is None else self.origin
                self._ticker = threading.Thread(target=self._tick, args=(began,), name="relsub-status", daemon=True)
                self._ticker.start()

    def remove(self, task: str) -> None:
        with self._changed:
            self._tasks.remove(task)
            if not self._tasks:
                self.show("")
                self._changed.notify_all()

    def show(self, text: str) -> None:
        with self._changed, contextlib.suppress(OSError, ValueError):
            if text or self._width:
                sys.stderr.write(f"{text.ljust(self._width)}\r")
                sys.stderr.flush()
            self._width = len(text)

    def _tick(self, began: float) -> None:
        with self._changed:
            while self._tasks and self._ticker is threading.current_thread():
                if (elapsed := time.monotonic() - began) >= _PATIENCE:
                    tasks = "".join(c if c.isprintable() else "?" for c in ", ".join(self._tasks))
                    self.show(f"[{elapsed:.0f} s] {tasks}"[: shutil.get_terminal_size().columns - 1])
                self._changed.wait(_TICK)


status_line = _StatusLine()


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False


@contextlib.contextmanager
def doing(task: str) -> Iterator[None]:
    """Name what a block does, such as "reading drives.csv". It also serves as a decorator."""
    if not _on_terminal():
        yield
        return
    status_line.add(task)
    try:
        yield
    finally:
        status_line.remove(task)
