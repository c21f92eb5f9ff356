"""The daemon's log on standard error. A thread writes it, so a blocked pipe loses lines but holds up no cycle.

Python's own `sys.stderr` would wait for such a pipe, so the log's sink stands in for that stream too.
"""

import atexit
import contextlib
import io
import logging
import os
import sys
from collections import deque
from collections.abc import Iterator, Mapping

import structlog

from controller.errors import printable
from controller.records.background import BackgroundWriter

_MOST_WAITING = 1000  # This many lines are kept in memory while standard error takes none.
_PIPE_PATIENCE = 1.0  # The end of a run waits this many seconds for a blocked pipe.
_COLOURS = {"warning": "1;33", "error": "1;31"}  # These ANSI codes give bold yellow and bold red.
_CLEAR_LINE = "\r\x1b[K"
_STANDARD_ERROR = 2


class LogSink(io.TextIOBase):
    """A standard error that never waits, and structlog's logger. `lost` counts the lines that it could not write."""

    def __init__(self) -> None:
        self.lost = 0
        self._texts: deque[str] = deque()
        # On a terminal, each line of the log first clears any progress bar that stands where it will go.
        self._prefix = _CLEAR_LINE if self.isatty() else ""
        self._writer = BackgroundWriter("logs", self._write_waiting)

    def isatty(self) -> bool:
        return os.isatty(_STANDARD_ERROR)

    def write(self, text: str) -> int:
        if len(self._texts) < _MOST_WAITING:
            self._texts.append(text)
            self._writer.wake()
        else:
            self.lost += 1
        return len(text)

    def info(self, line: str) -> None:
        self.write(f"{self._prefix}{line}\n")

    warning = error = info

    def finish(self) -> None:
        """Give what is waiting a moment to be written."""
        self._writer.close(_PIPE_PATIENCE)

    def _write_waiting(self) -> None:
        while self._texts:
            content = self._texts.popleft().encode(errors="backslashreplace")
            try:
                # This bypasses Python's stream, because Python cannot exit while a blocked thread holds its lock.
                while content:
                    content = content[os.write(_STANDARD_ERROR, content) :]
            except OSError:
                self.lost += 1


def log(level: str, text: str, **keys: object) -> None:
    """Log one line. Call this only within `logging_to_stderr`. The `keys` appear in the JSON form alone."""
    getattr(structlog.get_logger(), level)(text, **keys)


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[LogSink]:
    """Within this block, `log` writes readable lines to a terminal, and lines of JSON to anything else."""
    sink = LogSink()
    terminal = sink.isatty()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="%H:%M:%S" if terminal else "iso", utc=not terminal),
            _render_for_terminal if terminal else structlog.processors.JSONRenderer(),
        ],
        logger_factory=lambda *_: sink,
    )
    # The protocol libraries would print each failure from the event loop. The drivers report those failures instead.
    logging.disable(logging.CRITICAL)
    try:
        # A library's warning goes to sys.stderr, and must not stop a cycle while the pumps run.
        with contextlib.redirect_stderr(sink):
            yield sink
    finally:
        sink.finish()


def never_wait_for_stderr() -> None:
    """Send `sys.stderr` through a sink for the rest of the process's life.

    The daemon blocks SIGTERM, so nothing but SIGKILL could end it if its last error message waited for a full pipe.
    """
    sys.stderr = sink = LogSink()
    atexit.register(sink.finish)


def _render_for_terminal(_: object, level: str, entry: Mapping[str, object]) -> str:
    label = f"\x1b[{_COLOURS[level]}m{level}:\x1b[0m " if level in _COLOURS else ""
    return f"{entry['timestamp']}  {label}{printable(str(entry['event']))}"
