"""Writes a run to the historian from a thread of its own, so that no disk can delay a cycle."""

import base64
import json
import os
import sqlite3
import threading
import time
from collections import deque
from contextlib import closing, suppress
from importlib.metadata import version
from platform import python_version
from typing import Any

from controller.config.model import Config
from controller.config.source import without_secrets
from controller.data.dataset import Dataset
from controller.faults import Event
from controller.files import how_to_share
from controller.loop.cycle import Row
from controller.loop.revision import REVISION
from controller.loop.state import SavedState
from controller.records import schema
from controller.records.codec import Timing, pack_cycle, pack_data, pack_event, pack_state
from controller.records.history import History
from controller.records.retention import Retention

_COMMIT_EVERY = 0.5  # seconds: the most that a kill can lose
_MOST_WAITING = 20_000  # rows kept in memory while the disk fails, which is five hours at 1 s
_CHECKED_UP_TO = 100_000_000  # bytes. Reading all of a larger file would hold up the start.
_CLOSING = 8.0  # seconds to wait for a slow disk at the end
INSERT_EVENT = "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?)"


class Recorder:
    """`trouble` says why rows cannot be written just now, and `lost` counts those that never will be.

    `damage` says where damaged records have gone, if this run had to put them aside.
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
        self.run_id: int | None = None
        self.trouble = self.damage = ""
        self.lost = self._written = 0
        self._config, self._kind, self._data = config, kind, data
        self._path = config.state_dir / schema.FILE_NAME
        self._started = time.time()
        self._about = {
            "sensors": list(config.sensors),
            "actuators": list(config.actuators),
            "controlled": config.controlled,
            "sample_time": config.rig.sample_time,
            "speed": speed if speed < float("inf") else None,
            "rehearsal": config.rehearsal,
            "settings": settings,
            "versions": {"python": python_version()}
            | {p: version(p) for p in ("weight-dpc", "numpy", "scipy", "osqp")},
            "revision": REVISION,
            "kept": pack_state(saved),
            "entrant": config.entrant,
            "learnt": base64.b64encode(learnt).decode(),
        }
        self._cycles: deque[tuple[Any, ...]] = deque()
        self._events: deque[tuple[Any, ...]] = deque()
        self._news: deque[Event] = deque()
        self._retention = Retention(config.rig.keep_days, self._news.append) if config.rig.keep_days else None
        self._outcome: str | None = None
        self._closing = threading.Event()
        self._database: sqlite3.Connection | None = None
        # A file that must not be touched is refused here, before anything is written to the rig.
        self._try_writing()
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add_cycle(self, row: Row, timing: Timing) -> None:
        self._offer(self._cycles, pack_cycle(row, timing))

    def add_event(self, seconds: float, event: Event) -> None:
        self._offer(self._events, (seconds, time.time(), *pack_event(event)))

    def take_news(self) -> list[Event]:
        """What has become of earlier records since the last call."""
        return [self._news.popleft() for _ in range(len(self._news))]

    def close(self, outcome: str) -> None:
        self._outcome = outcome
        self._closing.set()
        self._thread.join(_CLOSING)
        self.lost += len(self._cycles) + len(self._events)

    def _offer(self, queue: deque[tuple[Any, ...]], columns: tuple[Any, ...]) -> None:
        if len(queue) < _MOST_WAITING:
            queue.append(columns)
        else:
            self.lost += 1
            self.trouble = self.trouble or f"{self._path}: the disk cannot keep up, so records are being lost"

    def _work(self) -> None:
        while not self._closing.wait(_COMMIT_EVERY):
            self._try_writing(tidy=True)
        self._try_writing()
        if self._database:
            self._database.close()

    def _try_writing(self, *, tidy: bool = False) -> None:
        try:
            try:
                database = self._connected()
                if tidy and self._retention and self.run_id:
                    self._retention.remove_some(database, self.run_id)
                self._write(database)
            except sqlite3.Error as error:
                # A disk that spoils the new file too must not be filled with damaged ones.
                if self.damage or not schema.is_damage(error):
                    raise
                self._put_aside(error)
                self._write(self._connected())
            self.trouble = ""
        except (sqlite3.Error, OSError) as error:
            self.trouble = f"{self._path}: cannot record: {getattr(error, 'strerror', error)}. {self._remedy(error)}"

    def _connected(self) -> sqlite3.Connection:
        if not self._database:
            schema.take_over(self._path)
            self._database = schema.connect(self._path)
            # Damage that no write happens to meet could still make this run unreadable.
            if self.run_id is None and self._path.stat().st_size <= _CHECKED_UP_TO:
                History(self._database, self._path).check()
        return self._database

    def _put_aside(self, error: sqlite3.Error) -> None:
        if self._database:
            self._database.close()
            self._database = None
        aside = schema.put_aside(self._path)
        self.damage = (
            f"{self._path} was damaged ({error}), so it has been put aside as {aside.name}, with all that was "
            "recorded until now. Recording goes on in a new file. Check the disk."
        )
        self._news.append(Event("records", "warning", self.damage))
        self.run_id, self.lost = None, self.lost + self._written

    def _remedy(self, error: Exception) -> str:
        if isinstance(error, PermissionError) or not os.access(self._path.parent, os.W_OK | os.X_OK):
            return f"Check the folder and its permissions. {how_to_share(self._path.parent)}"
        return "Free some disk space, or check the disk"

    def _write(self, database: sqlite3.Connection) -> None:
        outcome = self._outcome
        cycles, events = self._cycles.copy(), self._events.copy()
        if not (cycles or events or outcome or self.run_id is None):
            return
        with database:
            run = self.run_id or self._begin(database)
            database.executemany(f"INSERT INTO cycles VALUES ({run}{', ?' * 10})", cycles)
            database.executemany(INSERT_EVENT, [(run, *event) for event in events])
            ended = time.time() if outcome else None
            database.execute(
                "UPDATE runs SET ended = ?, outcome = ?, lost = ? WHERE id = ?", (ended, outcome or "", self.lost, run)
            )
        # Rows leave memory only once they are on the disk.
        self.run_id = run
        self._written += len(cycles) + len(events)
        for queue, written in ((self._cycles, cycles), (self._events, events)):
            for _ in written:
                queue.popleft()

    def _begin(self, database: sqlite3.Connection) -> int | None:
        packed = pack_data(self._data) if self._data else None
        if packed:
            database.execute("INSERT OR REPLACE INTO datasets VALUES (?, ?, ?)", packed)
        return database.execute(
            "INSERT INTO runs (kind, started, config_path, config_text, dataset, about) VALUES (?, ?, ?, ?, ?, ?)",
            (
                self._kind, self._started, str(self._config.path.absolute()), without_secrets(self._config.text),
                packed and packed[0], json.dumps(self._about),
            ),
        ).lastrowid  # fmt: skip


def add_late_event(config: Config, event: Event) -> None:
    """Note something that happened with no daemon running, at the end of the latest run, if this user may."""
    path = config.state_dir / schema.FILE_NAME
    if not path.exists() or not all(os.access(file, os.W_OK) for file in schema.files(path) if file.exists()):
        return
    with suppress(sqlite3.Error), closing(schema.connect(path)) as database, database:
        for run, started in database.execute("SELECT id, started FROM runs ORDER BY id DESC LIMIT 1").fetchall():
            # A simulated rig's clock may have run ahead of the real one.
            now, (latest,) = (
                time.time(),
                database.execute("SELECT max(time) FROM events WHERE run = ?", [run]).fetchone(),
            )
            database.execute(INSERT_EVENT, (run, max(now - started, latest or 0), now, *pack_event(event)))
