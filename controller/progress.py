"""Progress on standard error. A thread of its own writes it, so a blocked stream never holds up a cycle."""

import contextlib
import os
import threading
import time

_REDRAW = 0.2  # seconds
_LONGEST_SILENCE = 60.0  # seconds between plain lines
_BAR = 10  # characters


def duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{minutes} min" if minutes < 100 else f"{minutes // 60} h {minutes % 60} min"


def describe(done: int, total: int, noun: str, pace: float | None) -> str:
    """`pace` is the seconds that each takes, once that is known."""
    left = f"about {duration(max(pace * (total - done), 1))} left, " if pace is not None and done < total else ""
    return f"{left}{done} of {total} {noun}"


class Progress:
    """A bar on a terminal, and otherwise a plain line at every tenth. `title` says what is being waited for."""

    def __init__(self, title: str, noun: str) -> None:
        self._title, self._noun = title, noun
        self._first = (0, 0.0)  # the count and the time from which the pace is measured
        self._state: tuple[int, int, float | None, str] = (0, 1, None, "")
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="progress", daemon=True)

    def update(self, done: int, total: int, detail: str = "") -> None:
        now, started = time.monotonic(), self._thread.ident is not None
        first, began = self._first = self._first if started else (done, now)
        self._state = (done, total, (now - began) / (done - first) if done > first else None, detail)
        # Started here, the thread inherits the run's signal mask.
        if not started:
            self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.ident:
            self._thread.join(1.0)

    def _work(self) -> None:
        terminal, shown, said = os.isatty(2), None, time.monotonic()
        with contextlib.suppress(OSError):
            while not self._closing.wait(_REDRAW):
                done, total, pace, detail = self._state
                text, now = describe(done, total, self._noun, pace) + f"; {detail}" * bool(detail), time.monotonic()
                tenth = 10 * done // total
                if terminal:
                    line = f"[{'#' * (_BAR * done // total):-<{_BAR}}] {self._title}: {text}"
                    _write(f"\r{line[: (os.get_terminal_size(2).columns or 80) - 1]}\x1b[K")
                elif pace is not None and (tenth != shown or now - said > _LONGEST_SILENCE):
                    shown, said = tenth, now
                    _write(f"{self._title}: {text}\n")
            if terminal:
                _write("\r\x1b[K")


def _write(text: str) -> None:
    # Not sys.stderr: Python cannot exit while a blocked thread holds that stream's lock.
    os.write(2, text.encode(errors="replace"))
