"""What `serve` shows on stderr: a live table on a terminal, and plain lines anywhere else.

A pipe that nobody reads, or a terminal that is paused, blocks whoever writes to it. So only
threads that can be left behind do, and through no buffer whose lock they could take with them.
"""

import io
import logging
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from frim_gpu.rtc.health import Status

_BACKLOG = 1000  # Messages. Past this, the oldest are lost.
_LAST_WAIT = 0.5  # Seconds.

Extras = Callable[[], dict[str, str]]


class Console(logging.Handler):
    """A handler that never waits. `extras` gives more rows for each status."""

    def __init__(self, extras: Extras = dict) -> None:
        super().__init__()
        self._extras = extras
        self._file = _unbuffered(sys.stderr)
        self._records: deque[logging.LogRecord] = deque(maxlen=_BACKLOG)
        self._news = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._show, name="console", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        self._records.append(record)
        self._news.set()

    def close(self) -> None:
        """Give what is queued a moment to get out."""
        if not self._closing:
            self._closing = True
            self._news.set()
            self._thread.join(_LAST_WAIT)
        super().close()

    def _show(self) -> None:
        with suppress(OSError, ValueError), _live_view(self._file) as live:
            while self._records or not self._closing:
                self._news.wait(_LAST_WAIT * (not self._records))
                self._news.clear()
                if self._records:
                    self._write(self._records.popleft(), live)

    def _write(self, record: logging.LogRecord, live: Any) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        text = prefix + record.getMessage()
        if isinstance(status := record.msg, Status):
            if live:
                live.update(_table(status, self._extras()), refresh=True)
                return
            text += "".join(f" | {name}: {value}" for name, value in self._extras().items())
        if live:
            live.console.print(text, markup=False, highlight=False, emoji=False)
        else:
            self._file.write(text + "\n")


def say_last(text: str) -> None:
    """Print on stdout, unless that is blocked as well."""
    file = _unbuffered(sys.stdout)

    def write() -> None:
        with suppress(OSError):
            file.write(text + "\n")

    thread = threading.Thread(target=write, daemon=True)
    thread.start()
    thread.join(4 * _LAST_WAIT)


def _unbuffered(file: TextIO | None) -> TextIO:
    if file is None:
        return io.StringIO()
    try:
        raw: Any = io.FileIO(file.fileno(), "w", closefd=False)
    except OSError:  # It is no file, so it cannot block.
        return file
    return io.TextIOWrapper(raw, file.encoding, "backslashreplace", write_through=True)


@contextmanager
def _live_view(file: TextIO) -> Iterator[Any]:
    """Yield Rich's live display, or None where there can be none."""
    try:
        from rich.console import Console as Terminal
        from rich.live import Live
    except ImportError:
        yield None
        return
    if not file.isatty() or (terminal := Terminal(file=file)).is_dumb_terminal:
        yield None
        return
    options: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
    with Live(console=terminal, auto_refresh=False, **options) as live:
        yield live


def _table(status: Status, extras: dict[str, str]) -> Any:
    from rich.table import Table

    table = Table("frim-gpu serve", "", box=None, padding=(0, 2))
    alarms = {
        "loop": status.state not in ("closed", "open"),
        "missing slopes": status.missing,
        "missing sensors": 1 in status.absent.values(),
        "saturated actuators": status.saturated,
    }
    for name, value in (status.rows() | extras).items():
        table.add_row(name, value, style="bold red" if alarms.get(name) else None)
    return table
