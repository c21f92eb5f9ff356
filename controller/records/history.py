"""Reads runs, cycles and events from records.sqlite. It is safe to do so while a daemon writes the file.

`last_ending` tells from them how the latest run ended, and whether the pumps are known to have stopped since. The next
run, `wdpc status` and the page all use it when no daemon is there to ask.
"""

import base64
import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.load import parse_config
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import JobError, UserError
from controller.faults import Event
from controller.loop.cycle import HELD_BACK_MARK, CycleRecord
from controller.loop.state import SavedState
from controller.records import schema
from controller.records.codec import (
    CYCLE_COLUMNS,
    NumberLayout,
    unpack_cycle,
    unpack_data,
    unpack_disturbance,
    unpack_state,
)

_BATCH_ROWS = 10_000  # Cycles are fetched in batches, because a week's rows take ten times the memory of its arrays.

# This is the kind of the event that reports a safe write, at the end of a run or after it. Its level is "info" if the
# safe values were read back, "warning" if the device only acknowledged them, and "error" if they could not be written.
SAFE = "safe"
# The outcome of a run that a bug ended begins with this. It is part of the records' format, and must not be reworded.
CRASHED = "failed: an internal error"


@dataclass(frozen=True)
class RecordedRun:
    """What the records say about a run as a whole."""

    id: int
    kind: str  # The command that made it, such as "run" or "collect".
    started: float  # Unix time.
    ended: float | None  # This is None while it runs, and after a kill.
    outcome: str
    lost: int  # How many of its cycles and events could not be recorded.
    config_path: str
    config_text: str
    dataset: str | None  # The digest of its data, if it had any.
    cycles: int
    sensors: list[str]
    actuators: list[str]
    controlled: list[str]  # The sensors that had a setpoint.
    sample_time: float
    speed: float | None  # This is None in lockstep.
    settings: dict[str, Any]  # The `[controller]` keys that were in force, defaults included.
    versions: dict[str, str]  # The versions of Python and of the packages that compute the commands.
    revision: int  # The controller's revision.
    saved: SavedState  # The state that it began with.
    entrant: str | None = None  # In a campaign, the name of the controller that ran.
    learnt: bytes = b""  # What earlier runs had learnt, in the format of `learnt_file`.
    rehearsal: bool = False
    marks_guard_refits: bool = True  # Whether its cycles say when a refit of the guards took over.
    disturbed: Sequence[str] = ()  # The actuators that had a disturbance.

    @property
    def controller(self) -> str:
        """The campaign's name for the run's controller, or else its plug-in or preset. It is empty if none ran."""
        if self.kind not in ("run", "campaign"):
            return ""
        return str(self.entrant or self.settings.get("plugin") or self.settings.get("preset", ""))

    def config(self) -> Config:
        """Return the configuration as it was during the run, whatever has become of the file."""
        config = parse_config(self.config_text, Path(self.config_path), recorded=True)
        return config if self.entrant is None else config.entering(self.entrant)


@dataclass(frozen=True, eq=False)
class RunSeries:
    """A run's cycles as columns. A rejected reading, a failed write and the time of a solve not made are NaN."""

    cycle: Array
    time: Array  # Seconds since the run began.
    asked: list[str]
    mode: list[str]
    reason: list[str]
    solve_ms: Array
    cycle_ms: Array
    late_ms: Array
    readings: Array  # Shape (cycles, sensors): what the device gave, whether it was accepted or not.
    levels: Array  # Shape (cycles, sensors): the accepted readings.
    references: Array  # Shape (cycles, controlled sensors).
    written: Array  # Shape (cycles, actuators): what the device held.
    disturbance: Array  # Shape (cycles, actuators): the part of that which was not the controller's own.
    held_back: NDArray[np.bool_]  # Whether the overflow filter passed less than was wanted.


@dataclass(frozen=True)
class RecordedEvent:
    id: int
    time: float  # Seconds since the run began.
    clock: float  # Unix time.
    event: Event


class History:
    """An open records file. `open_history` makes one."""

    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self._database = database
        self._path = path

    def check(self) -> None:
        """Read the whole file, and raise sqlite3.DatabaseError if it is damaged."""
        if self._database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("one of its pages is malformed")
        self.runs()

    def runs(self) -> list[RecordedRun]:
        return list(self._select_runs("ORDER BY id"))

    def latest_first(self) -> Iterator[RecordedRun]:
        return self._select_runs("ORDER BY id DESC")

    def run(self, run_id: int | None = None) -> RecordedRun:
        """Return that run or, by default, the latest in which a cycle ran."""
        if run_id is None:
            latest = "WHERE EXISTS (SELECT 1 FROM cycles WHERE run = id) ORDER BY id DESC LIMIT 1"
            if run := next(self._select_runs(latest), None):
                return run
            raise _nothing_recorded(self._path)
        if run := next(self._select_runs(f"WHERE id = {run_id:d}"), None):
            return run
        raise UserError(f"{self._path}: there is no run {run_id}. `wdpc runs` lists them.")

    @schema.decoding("the data")
    def data(self, run: RecordedRun) -> Dataset | None:
        """Return the data that the run's controller was built from."""
        query = "SELECT about, numbers FROM datasets WHERE digest = ?"
        found = self._database.execute(query, [run.dataset]).fetchone()
        return unpack_data(*found).on(run.config()) if found else None

    def rows(self, run: RecordedRun, first: int = 0) -> Iterator[CycleRecord]:
        """Yield the run's cycles, from cycle number `first` on."""
        layout = _layout(run)
        with schema.decoding("a cycle"):
            for columns in self._select_cycles(run, first):
                yield unpack_cycle(columns, layout, marks_guard_refits=run.marks_guard_refits)

    def lead_in_cycles(self, run: RecordedRun) -> int:
        """Return the number of cycles before the schedule's 0 s. It is 0 if the run never got that far."""
        query = "SELECT coalesce(min(cycle), 0) FROM cycles WHERE run = ? AND tick >= 0"
        return int(self._database.execute(query, [run.id]).fetchone()[0])

    @schema.decoding("a cycle")
    def series(self, run: RecordedRun, first: int | None = None) -> RunSeries:
        """Return the run's cycles as columns, from cycle number `first` on.

        By default a campaign's lead-in is left out, unless the run never got beyond it.
        """
        if first is None:
            first = self.lead_in_cycles(run)
        scalars, packed = [np.empty((5, 0))], bytearray()
        texts: dict[str, list[str]] = {"asked": [], "mode": [], "reason": []}
        distinct: dict[str, str] = {}  # A week repeats a few texts 600,000 times, so each is kept only once.
        disturbances: list[float] = []
        cursor = self._select_cycles(run, first)
        while batch := cursor.fetchmany(_BATCH_ROWS):
            column = dict(zip(CYCLE_COLUMNS.split(", "), zip(*batch, strict=True), strict=True))
            numeric = [column[name] for name in ("cycle", "tick", "solve_ms", "cycle_ms", "late_ms")]
            scalars.append(np.array(numeric, dtype=float))
            packed += b"".join(column["numbers"])
            for unusual in column["unusual"] if run.disturbed else ():
                disturbances += unpack_disturbance(unusual, len(run.actuators))
            for name, kept in texts.items():
                kept += [distinct.setdefault(text, text) for text in column[name]]
        cycle, tick, solve_ms, cycle_ms, late_ms = np.hstack(scalars)
        layout = _layout(run)
        numbers = np.frombuffer(packed, "<f8").reshape(-1, layout.written.stop)
        written = numbers[:, layout.written]
        return RunSeries(
            cycle=cycle,
            time=tick * run.sample_time,
            asked=texts["asked"],
            mode=texts["mode"],
            reason=texts["reason"],
            solve_ms=solve_ms,
            cycle_ms=cycle_ms,
            late_ms=late_ms,
            readings=numbers[:, layout.readings],
            levels=numbers[:, layout.levels],
            references=numbers[:, layout.references],
            written=written,
            disturbance=np.reshape(disturbances, written.shape) if run.disturbed else np.zeros(written.shape),
            held_back=np.array([HELD_BACK_MARK in reason for reason in texts["reason"]], dtype=bool),
        )

    def events(self, run: RecordedRun, newest: int = -1, kind: str = "%") -> list[RecordedEvent]:
        """Return the run's events, oldest first. They can be limited to the `newest` few, and to one `kind`."""
        found = self._database.execute(
            "SELECT id, time, clock, kind, level, text FROM events WHERE run = ? AND kind LIKE ?"
            " ORDER BY id DESC LIMIT ?",
            (run.id, kind, newest),
        ).fetchall()
        return [
            RecordedEvent(number, time, clock, Event(kind=its_kind, level=level, text=text))
            for number, time, clock, its_kind, level, text in reversed(found)
        ]

    def tripped_at(self, trip: str) -> float | None:
        """Return the Unix time at which this trip happened, or None if the records do not hold it."""
        if not trip:
            return None
        # An event adds the configuration's path to each `wdpc …` in the trip, so only the text before one is compared.
        opening = trip.partition("`")[0].rstrip(".")
        # A run that began tripped repeats the trip at its time 0, which is not when it happened.
        found = self._database.execute(
            "SELECT clock FROM events JOIN runs ON run = runs.id WHERE events.kind = 'trip' AND instr(text, ?)"
            " AND (time > 0 OR json_extract(about, '$.kept.trip') = '') ORDER BY events.id DESC LIMIT 1",
            [opening],
        ).fetchone()
        return found[0] if found else None

    def _select_cycles(self, run: RecordedRun, first: int) -> sqlite3.Cursor:
        return self._database.execute(
            f"SELECT {CYCLE_COLUMNS} FROM cycles WHERE run = ? AND cycle >= ? ORDER BY cycle", (run.id, first)
        )

    def _select_runs(self, clause: str) -> Iterator[RecordedRun]:
        cursor = self._database.execute(
            f"SELECT *, (SELECT coalesce(max(cycle) + 1, 0) FROM cycles WHERE run = id) AS cycles FROM runs {clause}"
        )
        cursor.row_factory = sqlite3.Row
        return map(_unpack_run, cursor)


@contextmanager
def open_history(state_dir: Path) -> Iterator[History]:
    """Open a rig's records for reading. Any failure of SQLite within the block becomes a message for the user."""
    path = state_dir / schema.FILE_NAME
    if not path.exists():
        raise _nothing_recorded(path)
    try:
        with schema.reading(path) as database:
            if not schema.version(database):
                raise _nothing_recorded(path)
            yield History(database, path)
    except sqlite3.Error as error:
        if schema.is_damage(error):
            raise UserError(
                f"{path}: it is damaged ({error}), though other runs in it may still be readable. "
                "Move it aside while no daemon runs, and the next run starts a new one."
            ) from None
        raise JobError(f"{path}: cannot be read: {error}. Check its permissions and its folder's.") from None


@schema.decoding("a run")
def _unpack_run(row: sqlite3.Row) -> RecordedRun:
    about = json.loads(row["about"])
    return RecordedRun(
        id=row["id"],
        kind=row["kind"],
        started=row["started"],
        ended=row["ended"],
        outcome=row["outcome"],
        lost=row["lost"],
        config_path=row["config_path"],
        config_text=row["config_text"],
        dataset=row["dataset"],
        cycles=row["cycles"],
        sensors=about["sensors"],
        actuators=about["actuators"],
        controlled=about["controlled"],
        sample_time=about["sample_time"],
        speed=about["speed"],
        settings=about["settings"],
        versions=about["versions"],
        saved=unpack_state(about["kept"]),
        # Runs that earlier releases recorded lack the keys from here on.
        revision=about.get("revision", 1),
        entrant=about.get("entrant"),
        learnt=base64.b64decode(about.get("learnt", "")),
        rehearsal=about.get("rehearsal", about["speed"] != 1),
        marks_guard_refits=about.get("marks_guard_refits", False),
        disturbed=about.get("disturbed", ()),
    )


def _layout(run: RecordedRun) -> NumberLayout:
    return NumberLayout.of(len(run.sensors), len(run.controlled), len(run.actuators))


def _nothing_recorded(path: Path) -> JobError:
    return JobError(f"{path}: no run has been recorded yet. `wdpc run` records one.")


# ---- How the latest run ended ----


@dataclass(frozen=True)
class Ending:
    """How the latest run ended. It holds only while no daemon runs, since a live run looks like one that was killed."""

    crashes: int = 0  # How many runs in a row have crashed, with no steady run between them.
    how: str = ""  # A message about the crash, if the run did not stop cleanly.
    may_run: bool = False  # Whether the pumps have had no safe values since they were last driven.
    pump: str = ""  # A message about what is known of the pumps.
    read_back: bool = False  # Whether the device has confirmed the safe values.
    tripped_at: float | None = None  # The Unix time of the trip that stands.


def last_ending(state_dir: Path, trip: str = "", steady: int = 0) -> Ending:
    """Return how the latest run ended, or a clean ending if the records cannot be read.

    `trip` is the trip that stands. A run that lasted for `steady` cycles ends a series of crashes.
    """
    try:
        with open_history(state_dir) as history:
            run = next(history.latest_first(), None)
            if not run:
                return Ending()
            crashes = _crashes_in_a_row(history, steady)
            cause = run.outcome or "it was killed, or the computer went down"
            how = f"run {run.id} did not stop cleanly ({cause})" if crashes else ""
            return replace(_state_of_pumps(history, run), crashes=crashes, how=how, tripped_at=history.tripped_at(trip))
    except (JobError, UserError, OSError):
        return Ending()


def safe_event(*, read_back: bool) -> Event:
    """Return the event for a safe write that did not fail."""
    if read_back:
        return Event(SAFE, "info", "the device has confirmed the safe values")
    return Event(SAFE, "warning", "the device has acknowledged the safe values, but cannot be read back")


def clock(seconds: float) -> str:
    """Write a Unix time as the local time of day, with the date unless it is today."""
    then = datetime.fromtimestamp(seconds)
    return f"{then:%H:%M:%S}" if then.date() == datetime.now().date() else f"{then:%d %b %H:%M}"


def _crashes_in_a_row(history: History, steady: int) -> int:
    crashes = 0
    for run in history.latest_first():
        if run.ended is not None and not run.outcome.startswith(CRASHED):
            break
        crashes += 1
        if run.cycles >= steady:
            break
    return crashes


def _state_of_pumps(history: History, run: RecordedRun) -> Ending:
    """Return the part of an Ending that says what is known of the pumps."""
    safe_writes = history.events(run, newest=1, kind=SAFE)
    if not safe_writes and run.ended is not None:
        return Ending()
    if safe_writes:
        level, when = safe_writes[0].event.level, clock(safe_writes[0].clock)
        if level == "info":
            return Ending(pump=f"The device confirmed the safe values at {when}.", read_back=True)
        if level == "warning":
            return Ending(pump=f"The device acknowledged the safe values at {when}, but cannot be read back.")
    sentences = ["The pump may still be running: no safe values have been confirmed."]
    if row := next(history.rows(run, first=run.cycles - 1), None):
        values = ", ".join(f"{name} = {value:.4g}" for name, value in zip(run.actuators, row.commands, strict=True))
        refused = ", and the device did not take it" if row.write_fault else ""
        seconds = row.inputs.tick * run.sample_time
        sentences.append(f"The last recorded command, {seconds:g} s into the run, was {values}{refused}.")
    return Ending(may_run=True, pump=" ".join([*sentences, "`wdpc safe` writes them."]))
