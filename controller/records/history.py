"""Reads the historian. Safe while a daemon writes it."""

import base64
import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
from controller.loop.cycle import Row
from controller.loop.state import SavedState
from controller.records import schema
from controller.records.codec import CYCLE_COLUMNS, spans, unpack_cycle, unpack_data, unpack_event, unpack_state

_ROWS_AT_ONCE = 10_000  # a week read whole would take ten times the memory of its arrays


@dataclass(frozen=True)
class Run:
    id: int
    kind: str
    started: float
    ended: float | None
    outcome: str
    lost: int
    config_path: str
    config_text: str
    dataset: str | None
    cycles: int
    sensors: list[str]
    actuators: list[str]
    controlled: list[str]
    sample_time: float
    speed: float | None  # None in lockstep
    settings: dict[str, Any]
    versions: dict[str, str]
    revision: int  # of the controller
    saved: SavedState  # at the start
    entrant: str | None = None  # the [campaign.NAME] that ran
    learnt: bytes = b""  # at the start, in the format of `learnt_file`
    rehearsal: bool = False

    def config(self) -> Config:
        """As it was, whatever has become of the file."""
        config = parse_config(self.config_text, Path(self.config_path), recorded=True)
        return config if self.entrant is None else config.entering(self.entrant)


@dataclass(frozen=True, eq=False)
class Series:
    """Cycles as columns. A bad reading, a failed write and the solve time of a cycle with no solve are NaN."""

    cycle: Array
    time: Array
    asked: list[str]
    mode: list[str]
    reason: list[str]
    solve_ms: Array
    cycle_ms: Array
    late_ms: Array
    readings: Array  # as the device gave them, believed or not
    levels: Array
    references: Array
    written: Array
    held_back: NDArray[np.bool_]  # whether the overflow filter passed less than was wanted


@dataclass(frozen=True)
class Logged:
    id: int
    time: float  # seconds since the run began
    clock: float  # Unix time
    event: Event


class History:
    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self._database, self._path = database, path

    def check(self) -> None:
        """Read the whole file, and raise sqlite3.DatabaseError if it is damaged."""
        if self._database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("one of its pages is malformed")
        self.runs()

    def runs(self) -> list[Run]:
        return list(self._select_runs("ORDER BY id"))

    def latest_first(self) -> Iterator[Run]:
        return self._select_runs("ORDER BY id DESC")

    def run(self, run_id: int | None = None) -> Run:
        """That run, or the latest in which a cycle ran."""
        if run_id is None:
            found = self._select_runs("WHERE EXISTS (SELECT 1 FROM cycles WHERE run = id) ORDER BY id DESC LIMIT 1")
        else:
            found = self._select_runs(f"WHERE id = {run_id:d}")
        run = next(found, None)
        if not run and run_id is None:
            raise _nothing_yet(self._path)
        if not run:
            raise UserError(f"{self._path}: there is no run {run_id}. `wdpc runs` lists them.")
        return run

    @schema.decoding("the data")
    def data(self, run: Run) -> Dataset | None:
        found = self._database.execute(
            "SELECT about, numbers FROM datasets WHERE digest = ?", (run.dataset,)
        ).fetchone()
        return unpack_data(*found).on(run.config()) if found else None

    def rows(self, run: Run, first: int = 0) -> Iterator[Row]:
        parts = _spans(run)
        with schema.decoding("a cycle"):
            for columns in self._select_cycles(run, first):
                yield unpack_cycle(columns, parts)

    @schema.decoding("a cycle")
    def series(self, run: Run, first: int | None = None) -> Series:
        """From cycle number `first` on. By default, without the lead-in of a campaign's run that got beyond it."""
        if first is None:
            start = "SELECT coalesce(min(cycle), 0) FROM cycles WHERE run = ? AND tick >= 0"
            first = int(self._database.execute(start, (run.id,)).fetchone()[0])
        parts = _spans(run)
        plain, numbers = [np.empty((0, 5))], bytearray()
        texts: list[list[str]] = [[], [], []]
        shared: dict[str, str] = {}  # a week repeats a few texts 600,000 times
        cursor = self._select_cycles(run, first)
        while batch := cursor.fetchmany(_ROWS_AT_ONCE):
            columns = list(zip(*batch, strict=True))
            plain.append(np.array([*columns[:2], *columns[5:8]], dtype=float).T)
            numbers += b"".join(columns[8])
            for kept, column in zip(texts, columns[2:5], strict=True):
                kept += [shared.setdefault(text, text) for text in column]
        cycle, tick, solve_ms, cycle_ms, late_ms = np.vstack(plain).T
        values = np.frombuffer(numbers, "<f8").reshape(-1, parts[-1].stop)
        readings, levels, references, _, written = (values[:, part] for part in parts)
        asked, mode, reason = texts
        time = tick * run.sample_time
        timing = solve_ms, cycle_ms, late_ms
        held_back = np.array(["; held back: " in text for text in reason], dtype=bool)
        return Series(cycle, time, asked, mode, reason, *timing, readings, levels, references, written, held_back)

    def events(self, run: Run, newest: int = -1, kind: str = "%") -> list[Logged]:
        """All of them, or the newest few, of any kind or of one; oldest first."""
        found = self._database.execute(
            "SELECT id, time, clock, kind, level, text FROM events WHERE run = ? AND kind LIKE ?"
            " ORDER BY id DESC LIMIT ?",
            (run.id, kind, newest),
        ).fetchall()
        return [Logged(number, time, clock, unpack_event(*event)) for number, time, clock, *event in reversed(found)]

    def tripped_at(self, trip: str) -> float | None:
        """When the trip of these words happened, as Unix time. A run that began tripped only repeats it."""
        found = trip and self._database.execute(
            "SELECT clock FROM events JOIN runs ON run = runs.id WHERE events.kind = 'trip' AND instr(text, ?)"
            " AND (time > 0 OR json_extract(about, '$.kept.trip') = '') ORDER BY events.id DESC LIMIT 1",
            (trip.partition("`")[0].rstrip("."),),  # an event spells out the commands in it
        ).fetchone()  # fmt: skip
        return found[0] if found else None

    def _select_cycles(self, run: Run, first: int) -> sqlite3.Cursor:
        return self._database.execute(
            f"SELECT {CYCLE_COLUMNS} FROM cycles WHERE run = ? AND cycle >= ? ORDER BY cycle", (run.id, first)
        )

    def _select_runs(self, clause: str) -> Iterator[Run]:
        cursor = self._database.execute(
            f"SELECT *, (SELECT coalesce(max(cycle) + 1, 0) FROM cycles WHERE run = id) AS cycles FROM runs {clause}"
        )
        cursor.row_factory = sqlite3.Row
        return map(_unpack_run, cursor)


@schema.decoding("a run")
def _unpack_run(row: sqlite3.Row) -> Run:
    about = json.loads(row["about"])
    return Run(
        id=row["id"], kind=row["kind"], started=row["started"], ended=row["ended"], outcome=row["outcome"],
        lost=row["lost"], config_path=row["config_path"], config_text=row["config_text"], dataset=row["dataset"],
        cycles=row["cycles"], sensors=about["sensors"], actuators=about["actuators"], controlled=about["controlled"],
        sample_time=about["sample_time"], speed=about["speed"], settings=about["settings"], versions=about["versions"],
        revision=about.get("revision", 1), saved=unpack_state(about["kept"]), entrant=about.get("entrant"),
        learnt=base64.b64decode(about.get("learnt", "")), rehearsal=about.get("rehearsal", about["speed"] != 1),
    )  # fmt: skip


def _spans(run: Run) -> list[slice]:
    return spans(len(run.sensors), len(run.controlled), len(run.actuators))


def _nothing_yet(path: Path) -> JobError:
    return JobError(f"{path}: no run has been recorded yet. `wdpc run` records one.")


@contextmanager
def open_history(state_dir: Path) -> Iterator[History]:
    path = state_dir / schema.FILE_NAME
    if not path.exists():
        raise _nothing_yet(path)
    try:
        with schema.reading(path) as database:
            if not schema.version(database):
                raise _nothing_yet(path)
            yield History(database, path)
    except sqlite3.Error as error:
        if schema.is_damage(error):
            raise UserError(
                f"{path}: it is damaged ({error}), though other runs in it may still be readable. "
                "Move it aside while no daemon runs, and the next run starts a new one."
            ) from None
        raise JobError(f"{path}: cannot be read: {error}. Check its permissions and its folder's.") from None
