"""Shows the progress of a long job on standard error, with an estimate of the time that is left.

A thread of its own does the writing, so a terminal or a pipe that blocks never holds up the control loop.
"""

import contextlib
import os
import threading
import time

_STANDARD_ERROR = 2  # This is the stream's file descriptor.
_ERASE_REST_OF_LINE = "\x1b[K"

# On a terminal, the bar is drawn again after this many seconds.
_REDRAW_SECONDS = 0.2

# In a log, a line is written at least this often, in seconds, so that a slow job does not look dead.
_MAX_SILENCE_SECONDS = 60.0


def duration(seconds: float) -> str:
    """Round a time for a person, to "45 s", "12 min" or "2 h 30 min"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60} min"


def describe(done: int, total: int, noun: str, seconds_each: float | None) -> str:
    """Return a text such as "about 12 min left, 250 of 1000 samples". Without `seconds_each`, it has no estimate."""
    count = f"{done} of {total} {noun}"
    if seconds_each is None or done >= total:
        return count
    return f"about {duration(max(seconds_each * (total - done), 1))} left, {count}"


class Progress:
    """Draws a bar on a terminal. Anywhere else, it writes a plain line at every tenth of the job.

    `title` says what is being done, as in "collecting", and `noun` what is counted, as in "samples".
    """

    def __init__(self, title: str, noun: str) -> None:
        self._title = title
        self._noun = noun
        self._first: tuple[int, float] | None = None  # The pace is measured from this count and time.
        self._seconds_each: float | None = None
        self._tenths_done = 0
        self._text = ""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._show, name="progress", daemon=True)

    def update(self, done: int, total: int, detail: str = "") -> None:
        """Note how far the job has come, and return at once. `detail` is shown after the count."""
        now = time.monotonic()
        self._first = self._first or (done, now)
        first_count, first_time = self._first
        if done > first_count:
            self._seconds_each = (now - first_time) / (done - first_count)
        text = f"{self._title}: {describe(done, total, self._noun, self._seconds_each)}"
        self._text = f"{text}; {detail}" if detail else text
        self._tenths_done = 10 * done // max(total, 1)
        if not self._thread.ident:
            # The thread starts only now so that it inherits the signals that the run has blocked in the meantime.
            self._thread.start()

    def close(self) -> None:
        """Remove the bar. A blocked stream is waited for no longer than a second."""
        self._closing.set()
        if self._thread.ident:
            self._thread.join(1.0)

    def _show(self) -> None:
        with contextlib.suppress(OSError):
            if os.isatty(_STANDARD_ERROR):
                self._draw_bars()
            else:
                self._write_lines()

    def _draw_bars(self) -> None:
        while not self._closing.wait(_REDRAW_SECONDS):
            line = f"[{'#' * self._tenths_done:-<10}] {self._text}"
            columns = os.get_terminal_size(_STANDARD_ERROR).columns or 80
            _write(f"\r{line[: columns - 1]}{_ERASE_REST_OF_LINE}")
        _write(f"\r{_ERASE_REST_OF_LINE}")

    def _write_lines(self) -> None:
        tenths_shown, time_shown = None, time.monotonic()
        while not self._closing.wait(_REDRAW_SECONDS):
            is_due = self._tenths_done != tenths_shown or time.monotonic() - time_shown > _MAX_SILENCE_SECONDS
            if is_due and self._seconds_each is not None:
                tenths_shown, time_shown = self._tenths_done, time.monotonic()
                _write(f"{self._text}\n")


def _write(text: str) -> None:
    # This avoids sys.stderr, because Python cannot exit while a blocked thread holds that stream's lock.
    os.write(_STANDARD_ERROR, text.encode(errors="replace"))
