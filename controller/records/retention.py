"""Removes old runs, when `rig.keep_days` asks for it.

A clock that has jumped ahead looks just like a rig that has stood idle. So a run goes only when it is old both by the
clock and by the records' own count of time, in which a pause that may be such a jump counts for a day at most.
"""

import sqlite3
import time
from collections.abc import Callable, Sequence
from datetime import datetime

from controller.faults import Event

_DAY = 86400.0  # seconds
_LONGEST_PAUSE = 180 * _DAY  # A longer one is never believed, however many runs follow it.
_LOOK_EVERY = 3600.0  # seconds
_ROWS_AT_ONCE = 20_000  # so that new rows never wait long

RunTimes = tuple[int, float, float | None]  # A run's number, and the Unix times of its start and its end.


def expired(runs: Sequence[RunTimes], days: float, running: float, now: float) -> list[int]:
    """The runs that may go, oldest first. The last of `runs` is the current one, `running` seconds after its start."""
    found, age = [], running
    # No run has yet borne out the pause before the current one, so that pause is believed least.
    believable, next_start = _DAY, runs[-1][1]
    for number, started, ended in reversed(runs[:-1]):
        age += _believed(next_start - ended, believable) if ended else 0
        # A run that was killed has no end of its own, but it had ended when the next one began.
        if min(age, now - (ended or next_start)) > days * _DAY:
            found.append(number)
        age += _believed((ended or next_start) - started, _LONGEST_PAUSE if ended else believable)
        believable, next_start = _LONGEST_PAUSE, started
    return found[::-1]


def _believed(seconds: float, believable: float) -> float:
    return max(seconds, 0) if seconds <= believable else _DAY


class Retention:
    """`tell` hears of each run before its first row goes."""

    def __init__(self, days: float, tell: Callable[[Event], None]) -> None:
        self._days, self._tell = days, tell
        self._began = self._look_at = time.monotonic()
        self._told: int | None = None

    def remove_some(self, database: sqlite3.Connection, current: int) -> None:
        """Remove a part of the oldest run that has expired, if there is one."""
        if time.monotonic() < self._look_at:
            return
        runs = database.execute("SELECT id, started, ended FROM runs WHERE id <= ? ORDER BY id", [current]).fetchall()
        if not (old := expired(runs, self._days, time.monotonic() - self._began, time.time())):
            self._look_at = time.monotonic() + _LOOK_EVERY
            return
        run = old[0]
        if run != self._told:
            self._told = run
            started = datetime.fromtimestamp(next(started for number, started, _ in runs if number == run))
            text = f"removing run {run} of {started:%Y-%m-%d %H:%M} from the records: keep_days = {self._days:g}"
            self._tell(Event("records", "info", text))
        with database:
            (last,) = database.execute("SELECT coalesce(max(cycle), 0) FROM cycles WHERE run = ?", [run]).fetchone()
            database.execute("DELETE FROM cycles WHERE run = ? AND cycle > ?", (run, last - _ROWS_AT_ONCE))
            if last < _ROWS_AT_ONCE:
                database.execute("DELETE FROM events WHERE run = ?", [run])
                database.execute("DELETE FROM runs WHERE id = ?", [run])
                database.execute("DELETE FROM datasets WHERE NOT EXISTS (SELECT 1 FROM runs WHERE dataset = digest)")
