"""Writes a run's cycles and events to records.sqlite, and removes old runs if `rig.keep_days` asks for it.

A cycle only appends to a queue in memory. A thread commits the queue twice a second, and keeps it for as long as the
disk fails. If the file turns out to be damaged, it is put aside and the run goes on in a new one.
"""

import base64
import json
import math
import os
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from datetime import datetime
from importlib.metadata import version
from platform import python_version
from typing import Any

from controller.config.model import Config
from controller.config.source import without_secrets
from controller.data.dataset import Dataset
from controller.faults import Code, Event, Fault
from controller.files import how_to_share
from controller.loop import REVISION
from controller.loop.cycle import CycleRecord
from controller.loop.state import SavedState
from controller.records import schema
from controller.records.background import BackgroundWriter
from controller.records.codec import Timing, pack_cycle, pack_data, pack_state
from controller.records.history import History

_COMMIT_SECONDS = 0.5  # The time between commits, which is the most that a kill can lose.
_MOST_WAITING = 20_000  # Rows kept in memory while the disk fails. At a sample time of 1 s, that is five hours.
_LARGEST_CHECKED = 100_000_000  # Bytes. Checking all of a larger file would hold up the start of a run.
_INSERT_CYCLE = "INSERT INTO cycles VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
_INSERT_EVENT = "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)"

_DAY = 86400.0  # Seconds.
_LONGEST_PAUSE = 180 * _DAY  # A longer pause is taken for a jump of the clock, however many runs follow it.
_LOOK_SECONDS = 3600.0  # The time between two searches for runs that have expired.
_BATCH_ROWS = 20_000  # Cycles are deleted in batches of this size, so that new ones never wait long to be written.

RunTimes = tuple[int, float, float | None]  # A run's number, and the Unix times of its start and its end.


class Recorder:
    """Records one run. Raises UserError if a later release wrote the file.

    Args:
        config: The rig's configuration, which is stored without its secrets.
        kind: The name of the command that makes the run.
        data: The data that the controller was built from.
        saved: The state that the run begins with.
        speed: How many times faster than real time the run goes. In lockstep it is infinite.
        settings: The `[controller]` keys in force.
        learnt: What earlier runs have learnt, in the format of `learnt_file`.
    """

    def __init__(
        self,
        config: Config,
        kind: str,
        data: Dataset | None,
        saved: SavedState,
        speed: float,
        settings: dict[str, Any],
        learnt: bytes = b"",
    ) -> None:
        self.run_id: int | None = None  # The run gets its number with the first commit.
        self.trouble = ""  # Why rows cannot be written just now.
        self.damage = ""  # Where the damaged records have gone, if this run had to put them aside.
        self.lost = 0  # How many rows will never be written.
        self._config, self._kind, self._data = config, kind, data
        self._path = config.state_dir / schema.FILE_NAME
        self._started = time.time()
        self._about = _about_run(config, saved, speed, settings, learnt)
        self._waiting_cycles: deque[tuple[Any, ...]] = deque()
        self._waiting_events: deque[tuple[Any, ...]] = deque()
        self._rows_written = 0
        self._news: deque[Event] = deque()
        self._retention = Retention(config.rig.keep_days, self._news.append) if config.rig.keep_days else None
        self._outcome: str | None = None  # This is set when the run ends.
        self._database: sqlite3.Connection | None = None
        # The first write is made here, so that a file which must not be touched stops the run before any pump starts.
        self._try_writing()
        self._writer = BackgroundWriter("recorder", self._try_writing)

    def add_cycle(self, row: CycleRecord, timing: Timing) -> None:
        self._enqueue(self._waiting_cycles, pack_cycle(row, timing))

    def add_event(self, seconds: float, event: Event) -> None:
        """Record an event that happened this many seconds into the run."""
        self._enqueue(self._waiting_events, (seconds, time.time(), event.kind, event.level, event.text))

    def take_news(self) -> list[Event]:
        """Return an event for each old run that was removed, and for a file that was put aside, since the last call."""
        return [self._news.popleft() for _ in range(len(self._news))]

    def close(self, outcome: str) -> None:
        """Write what is left, and mark the run as ended."""
        self._outcome = outcome
        if self._writer.close():
            self._disconnect()
        self.lost += len(self._waiting_cycles) + len(self._waiting_events)

    def _enqueue(self, queue: deque[tuple[Any, ...]], columns: tuple[Any, ...]) -> None:
        if len(queue) < _MOST_WAITING:
            queue.append(columns)
            return
        self.lost += 1
        if not self.trouble:
            self.trouble = Fault(Code.CANNOT_SAVE, f"{self._path}: the disk cannot keep up, so records are being lost")

    def _try_writing(self) -> float:
        """Commit what is waiting, or note why that failed. Returns the seconds until the next attempt."""
        try:
            self._write_despite_damage()
            self.trouble = ""
        except (sqlite3.Error, OSError) as error:
            cause = getattr(error, "strerror", error)
            self.trouble = Fault(Code.CANNOT_SAVE, f"{self._path}: cannot record: {cause}. {self._remedy(error)}")
        return _COMMIT_SECONDS

    def _write_despite_damage(self) -> None:
        try:
            database = self._connected()
            if self._retention and self.run_id and self._outcome is None:
                self._retention.remove_some(database, self.run_id)
            self._commit(database)
        except sqlite3.Error as error:
            # A file is put aside only once, or a disk that spoils every file would fill up with damaged ones.
            if self.damage or not schema.is_damage(error):
                raise
            self._put_aside(error)
            self._commit(self._connected())

    def _connected(self) -> sqlite3.Connection:
        if not self._database:
            schema.take_over(self._path)
            self._database = schema.connect(self._path)
            # Damage that no write happens to meet could still make this run unreadable, so the whole file is checked.
            if self.run_id is None and self._path.stat().st_size <= _LARGEST_CHECKED:
                History(self._database, self._path).check()
        return self._database

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
            self._database = None

    def _put_aside(self, error: sqlite3.Error) -> None:
        self._disconnect()
        aside = schema.put_aside(self._path)
        self.damage = Fault(
            Code.RECORDS_DAMAGED,
            f"{self._path} was damaged ({error}), so it has been put aside as {aside.name}, with all that was "
            "recorded until now. Recording goes on in a new file. Check the disk.",
        )
        self._news.append(Event("records", "warning", self.damage))
        self.run_id = None
        self.lost += self._rows_written

    def _remedy(self, error: Exception) -> str:
        if isinstance(error, PermissionError) or not os.access(self._path.parent, os.W_OK | os.X_OK):
            return f"Check the folder and its permissions. {how_to_share(self._path.parent)}"
        return "Free some disk space, or check the disk"

    def _commit(self, database: sqlite3.Connection) -> None:
        outcome = self._outcome
        cycles, events = self._waiting_cycles.copy(), self._waiting_events.copy()
        if self.run_id and not (cycles or events or outcome):
            return
        with database:
            run = self.run_id or self._insert_run(database)
            database.executemany(_INSERT_CYCLE, [(run, *cycle) for cycle in cycles])
            database.executemany(_INSERT_EVENT, [(run, *event) for event in events])
            ended = time.time() if outcome else None
            database.execute(
                "UPDATE runs SET ended = ?, outcome = ?, lost = ? WHERE id = ?", (ended, outcome or "", self.lost, run)
            )
        # Rows leave memory only now that they are on the disk.
        self.run_id = run
        self._rows_written += len(cycles) + len(events)
        for _ in cycles:
            self._waiting_cycles.popleft()
        for _ in events:
            self._waiting_events.popleft()

    def _insert_run(self, database: sqlite3.Connection) -> int | None:
        """Add the run and its data to the file, and return the run's number."""
        digest = None
        if self._data:
            digest, about, numbers = pack_data(self._data)
            database.execute("INSERT OR REPLACE INTO datasets VALUES (?, ?, ?)", (digest, about, numbers))
        path, text = str(self._config.path.absolute()), without_secrets(self._config.text)
        return database.execute(
            "INSERT INTO runs (kind, started, config_path, config_text, dataset, about) VALUES (?, ?, ?, ?, ?, ?)",
            (self._kind, self._started, path, text, digest, json.dumps(self._about)),
        ).lastrowid


def _about_run(
    config: Config, saved: SavedState, speed: float, settings: dict[str, Any], learnt: bytes
) -> dict[str, Any]:
    """Return the `about` column of the runs table, which `history.py` reads back."""
    packages = {package: version(package) for package in ("weight-dpc", "numpy", "scipy", "osqp")}
    return {
        "sensors": list(config.sensors),
        "actuators": list(config.actuators),
        "controlled": config.controlled,
        "disturbed": config.disturbed,
        "sample_time": config.rig.sample_time,
        "speed": speed if speed < math.inf else None,
        "rehearsal": config.rehearsal,
        "settings": settings,
        "versions": {"python": python_version(), **packages},
        "revision": REVISION,
        "kept": pack_state(saved),
        "entrant": config.entrant,
        "learnt": base64.b64encode(learnt).decode(),
        "marks_guard_refits": True,
    }


def add_late_event(config: Config, event: Event) -> None:
    """Add something that happened with no daemon running to the end of the latest run, if this user may write it."""
    path = config.state_dir / schema.FILE_NAME
    if not path.exists() or not all(os.access(file, os.W_OK) for file in schema.files(path) if file.exists()):
        return
    with suppress(sqlite3.Error), closing(schema.connect(path)) as database, database:
        latest_run = database.execute("SELECT id, started FROM runs ORDER BY id DESC LIMIT 1").fetchone()
        if not latest_run:
            return
        run, started = latest_run
        (last_event,) = database.execute("SELECT coalesce(max(time), 0) FROM events WHERE run = ?", [run]).fetchone()
        now = time.time()
        # A simulated rig's clock may have run ahead of the real one, and this event must still come last.
        database.execute(_INSERT_EVENT, (run, max(now - started, last_event), now, event.kind, event.level, event.text))


# ---- Removing old runs ----


def expired(runs: Sequence[RunTimes], days: float, running: float, now: float) -> list[int]:
    """Return the numbers of the runs that ended more than `days` ago, oldest first.

    The last of `runs` is the current one, which has been `running` for that many seconds at the Unix time `now`.

    A clock that has jumped ahead looks just like a rig that has stood idle. So a run must be old both by the clock and
    by the records' own count of time, in which a pause that may be such a jump counts as one day.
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
