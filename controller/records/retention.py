"""Removes old runs from the records, when `rig.keep_days` asks for it.

A clock that has jumped ahead looks just like a rig that has stood idle. So a run is removed only when it is old both by
the clock and by the records' own count of time, in which a pause that may be such a jump counts as one day.
"""

import sqlite3
import time
from collections.abc import Callable, Sequence
from datetime import datetime

from controller.faults import Event

_DAY = 86400.0  # Seconds.
_LONGEST_PAUSE = 180 * _DAY  # A longer pause is taken for a jump of the clock, however many runs follow it.
_LOOK_SECONDS = 3600.0  # The time between two searches for runs that have expired.
_BATCH_ROWS = 20_000  # Cycles are deleted in batches of this size, so that new ones never wait long to be written.

RunTimes = tuple[int, float, float | None]  # A run's number, and the Unix times of its start and its end.


def expired(runs: Sequence[RunTimes], days: float, running: float, now: float) -> list[int]:
    """Return the numbers of the runs that ended more than `days` ago, oldest first.

    The last of `runs` is the current one, which has been `running` for that many seconds at the Unix time `now`.
    """
    found = []
    age = running
    next_start = runs[-1][1]
    # No later run has yet confirmed the clock of the current one, so the pause before it is trusted least.
    longest_pause = _DAY
    for number, started, ended in reversed(runs[:-1]):
        if ended:
            age += _trusted_seconds(next_start - ended, longest_pause)
        # A run that was killed has no recorded end, but it had ended when the next one began.
        end = ended or next_start
        if min(age, now - end) > days * _DAY:
            found.append(number)
        age += _trusted_seconds(end - started, _LONGEST_PAUSE if ended else longest_pause)
        longest_pause, next_start = _LONGEST_PAUSE, started
    return found[::-1]


def _trusted_seconds(seconds: float, longest: float) -> float:
    """An interval of more than `longest` seconds may be a jump of the clock, and counts as one day."""
    return max(seconds, 0) if seconds <= longest else _DAY


class Retention:
    """Deletes runs that are older than `days`, a batch at a time. `tell` hears of each run before it is touched."""

    def __init__(self, days: float, tell: Callable[[Event], None]) -> None:
        self._days = days
        self._tell = tell
        self._began = self._next_look = time.monotonic()
        self._announced_run: int | None = None

    def remove_some(self, database: sqlite3.Connection, current: int) -> None:
        """Remove a part of the oldest run that has expired, if there is one. `current` is this run's number."""
        if time.monotonic() < self._next_look:
            return
        runs = database.execute("SELECT id, started, ended FROM runs WHERE id <= ? ORDER BY id", [current]).fetchall()
        old_runs = expired(runs, self._days, time.monotonic() - self._began, time.time())
        if not old_runs:
            self._next_look = time.monotonic() + _LOOK_SECONDS
            return
        run = old_runs[0]
        if run != self._announced_run:
            self._announced_run = run
            started = datetime.fromtimestamp(next(started for number, started, _ in runs if number == run))
            text = f"removing run {run} of {started:%Y-%m-%d %H:%M} from the records: keep_days = {self._days:g}"
            self._tell(Event("records", "info", text))
        with database:
            (last,) = database.execute("SELECT coalesce(max(cycle), 0) FROM cycles WHERE run = ?", [run]).fetchone()
            database.execute("DELETE FROM cycles WHERE run = ? AND cycle > ?", (run, last - _BATCH_ROWS))
            if last < _BATCH_ROWS:
                database.execute("DELETE FROM events WHERE run = ?", [run])
                database.execute("DELETE FROM runs WHERE id = ?", [run])
                database.execute("DELETE FROM datasets WHERE NOT EXISTS (SELECT 1 FROM runs WHERE dataset = digest)")
