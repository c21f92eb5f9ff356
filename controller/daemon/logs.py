"""The daemon's log on standard error. A thread writes it, so a blocked pipe loses lines but holds up no cycle."""

import contextlib
import logging
import os
import sys
from collections import deque
from collections.abc import Iterator, Mapping

import structlog

from controller.errors import printable
from controller.records.background import BackgroundWriter

_MOST_WAITING = 1000  # Lines kept in memory while standard error takes none.
_PIPE_PATIENCE = 1.0  # Seconds that the end of a run waits for a blocked pipe.
_COLOURS = {"warning": "1;33", "error": "1;31"}  # These ANSI codes give bold yellow and bold red.
_CLEAR_LINE = "\r\x1b[K"


class LogSink:
    """The logger that structlog hands its finished lines to. `lost` counts those that could not be written."""

    def __init__(self) -> None:
        self.lost = 0
        self._lines: deque[str] = deque()
        # On a terminal, each line first clears any progress bar that stands where it will go.
        self._prefix = _CLEAR_LINE if sys.stderr.isatty() else ""
        self._writer = BackgroundWriter("logs", self._write_lines)

    def info(self, line: str) -> None:
        if len(self._lines) >= _MOST_WAITING:
            self.lost += 1
            return
        self._lines.append(line)
        self._writer.wake()

    warning = error = info

    def close(self) -> None:
        self._writer.close(_PIPE_PATIENCE)

    def _write_lines(self) -> None:
        while self._lines:
            content = f"{self._prefix}{self._lines.popleft()}\n".encode(errors="replace")
            try:
                # This bypasses sys.stderr, because Python cannot exit while a blocked thread holds that stream's lock.
                while content:
                    content = content[os.write(2, content) :]
            except OSError:
                self.lost += 1


def log(level: str, text: str, **keys: object) -> None:
    """Log one line. Call this only within `logging_to_stderr`. The `keys` appear in the JSON form alone."""
    getattr(structlog.get_logger(), level)(text, **keys)


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[LogSink]:
    """Within this block, `log` writes readable lines to a terminal, and lines of JSON to anything else."""
    sink, terminal = LogSink(), sys.stderr.isatty()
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
        yield sink
    finally:
        sink.close()


def _render_for_terminal(_: object, level: str, entry: Mapping[str, object]) -> str:
    label = f"\x1b[{_COLOURS[level]}m{level}:\x1b[0m " if level in _COLOURS else ""
    return f"{entry['timestamp']}  {label}{printable(str(entry['event']))}"
