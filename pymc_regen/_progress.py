"""One progress bar for terminals and notebooks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock
from time import monotonic

#: Seconds between redraws. Work that ends sooner shows no bar and pays nothing for one.
_INTERVAL = 0.2


@contextmanager
def progress(
    description: str, total: int | None, show: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield ``advance(n)``, which moves a bar on by n and may be called from any thread."""
    if not show:
        yield lambda n: None
        return
    bar = _Bar(description, total)
    try:
        yield bar.advance
    finally:
        bar.close()


class _Bar:
    """Redraws from the caller's thread, as a refreshing thread would not survive a fork."""

    def __init__(self, description: str, total: int | None) -> None:
        self._description, self._total = description, total
        self._completed = 0
        self._started = self._drawn = monotonic()
        self._lock = Lock()
        self._open = False
        self._closed = False

    def advance(self, n: int) -> None:
        with self._lock:
            self._completed += n
            if not self._closed and monotonic() - self._drawn >= _INTERVAL:
                self._draw()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._open:
                self._draw()
                self._display.stop()

    def _draw(self) -> None:
        if not self._open:
            self._start()
        done = self._completed if self._total is None else min(self._completed, self._total)
        self._display.update(self._task, completed=done, refresh=True)
        self._drawn = monotonic()

    def _start(self) -> None:
        from rich import progress as rich

        self._display = rich.Progress(
            rich.TextColumn("{task.description}", markup=False),
            rich.BarColumn(complete_style="#1764f4", finished_style="#1764f4"),
            rich.MofNCompleteColumn(),
            rich.TimeElapsedColumn(),
            rich.TimeRemainingColumn(),
            auto_refresh=False,
            get_time=monotonic,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._display.add_task(self._description, total=self._total)
        self._display.tasks[0].start_time = self._started
        self._display.start()
        self._open = True
