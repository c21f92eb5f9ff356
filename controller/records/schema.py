"""The tables of records.sqlite, and how the file is opened, shared between users, and put aside when it is damaged."""

import os
import shutil
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from controller.errors import JobError, UserError
from controller.files import replacing, share, spare_name

FILE_NAME = "records.sqlite"
_BUSY_SECONDS = 2.0  # How long a connection waits for another writer.

# Entry n takes a file from version n to n + 1. SQLite's `user_version` holds the version.
# A new format adds an entry, and never edits an earlier one. Only a writer migrates, so `History` must go on reading
# every earlier version.
_MIGRATIONS = (
    """
    CREATE TABLE datasets (
        digest TEXT PRIMARY KEY,
        about TEXT NOT NULL,        -- JSON: inputs, outputs, sample_time, source, notices
        numbers BLOB NOT NULL       -- little-endian float64, row by row: the inputs, then the outputs
    );
    CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        kind TEXT NOT NULL,         -- the command: run, collect or hil
        started REAL NOT NULL,      -- Unix time
        ended REAL,                 -- NULL while it runs, and after a kill
        outcome TEXT NOT NULL DEFAULT '',
        lost INTEGER NOT NULL DEFAULT 0,    -- cycles and events that could not be recorded
        config_path TEXT NOT NULL,
        config_text TEXT NOT NULL,
        dataset TEXT REFERENCES datasets,
        about TEXT NOT NULL         -- JSON: channels, sample time, speed, settings, versions, the state at the start
    );
    CREATE TABLE cycles (
        run INTEGER NOT NULL REFERENCES runs,
        cycle INTEGER NOT NULL,
        tick INTEGER NOT NULL,
        asked TEXT NOT NULL,
        mode TEXT NOT NULL,
        reason TEXT NOT NULL,
        solve_ms REAL,
        cycle_ms REAL NOT NULL,
        late_ms REAL NOT NULL,
        numbers BLOB NOT NULL,      -- little-endian float64: readings, levels, references, commands, written
        unusual TEXT,               -- JSON: requests, faults and disturbances, where there were any
        PRIMARY KEY (run, cycle)
    ) WITHOUT ROWID;
    CREATE TABLE events (
        id INTEGER PRIMARY KEY,
        run INTEGER NOT NULL REFERENCES runs,
        time REAL NOT NULL,         -- seconds since the run began
        clock REAL NOT NULL,        -- Unix time
        kind TEXT NOT NULL,
        level TEXT NOT NULL,
        text TEXT NOT NULL
    );
    CREATE INDEX events_by_run ON events (run, id)
    """,
)
VERSION = len(_MIGRATIONS)


def connect(path: Path) -> sqlite3.Connection:
    """Open the file for writing, and create or migrate its tables.

    Raises UserError if a later release wrote it, and sqlite3.Error if it is damaged, locked or on a failing disk.
    """
    database = _open(path, "mode=rwc")
    try:
        share(path)  # SQLite gives its -wal and -shm files the same permissions as this one.
        # With a write-ahead log no reader can hold up the daemon, and a kill leaves the file whole.
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        for number in range(version(database), VERSION):
            database.executescript(f"BEGIN; {_MIGRATIONS[number]}; PRAGMA user_version = {number + 1}; COMMIT;")
        for file in files(path):
            share(file)
    except sqlite3.Error:
        database.close()
        raise
    return database


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open the file for reading, without creating any file and without needing the right to write.

    An ordinary read-only connection would leave -wal and -shm files that belong to the reader, which the daemon's user
    might then be unable to write.
    """
    _, log, index = files(path)
    last_written = path.stat().st_mtime_ns
    try:
        at_rest = not log.stat().st_size
    except FileNotFoundError:
        at_rest = True
    if at_rest:
        options = "mode=ro&immutable=1"
    elif os.access(index, os.R_OK):
        options = "mode=ro"
    else:
        # A log without its index belongs to a copy, which nobody writes. Without locks, SQLite indexes it in memory.
        options = "mode=ro&vfs=unix-none"
    with closing(_open(path, options)) as database:
        yield database
    if at_rest and path.stat().st_mtime_ns != last_written:
        raise JobError(f"{path}: a run began to write it while it was being read. Try again.")


def take_over(path: Path) -> None:
    """Replace each file that another user left unwritable by a copy. The caller holds the rig's lock."""
    for file in files(path):
        if file.exists() and not os.access(file, os.R_OK | os.W_OK):
            if file.name.endswith("-shm") or not file.stat().st_size:  # These hold nothing that could be lost.
                file.unlink()
            else:
                with replacing(file) as copy:
                    shutil.copyfile(file, copy)


def is_damage(error: Exception) -> bool:
    """Whether the file's content is at fault, rather than the disk, a permission or another writer."""
    # Python itself reports a text that is not UTF-8, so that error has no SQLite code.
    garbled = isinstance(error, sqlite3.OperationalError) and not hasattr(error, "sqlite_errorcode")
    # SQLITE_CORRUPT and SQLITE_NOTADB are the errors that get no subclass of DatabaseError.
    return garbled or type(error) is sqlite3.DatabaseError


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report a failure to decode `what` as damage. SQLite checks how its pages are linked, but not what they hold."""
    try:
        yield
    except (ValueError, TypeError, LookupError, struct.error):
        raise sqlite3.DatabaseError(f"{what} is garbled") from None


def put_aside(path: Path) -> Path:
    """Rename the file together with its log, and return its new name. The caller holds the rig's lock."""
    aside = spare_name(path, "damaged")
    for file, renamed in zip(files(path), files(aside), strict=True):
        with suppress(FileNotFoundError):
            file.rename(renamed)
    return aside


def files(path: Path) -> list[Path]:
    """Return the paths of the database, its write-ahead log, and the index of that log."""
    return [path.with_name(path.name + ending) for ending in ("", "-wal", "-shm")]


def version(database: sqlite3.Connection) -> int:
    """Return the version of the file's format, which is 0 while it has no tables."""
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _open(path: Path, options: str) -> sqlite3.Connection:
    database = sqlite3.connect(
        f"{path.absolute().as_uri()}?{options}", uri=True, timeout=_BUSY_SECONDS, check_same_thread=False
    )
    try:
        if "unix-none" in options:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        if (found := version(database)) > VERSION:
            raise UserError(
                f"{path}: its format is version {found}, and this release knows up to {VERSION}. Upgrade weight-dpc."
            )
        with decoding("its list of tables"):
            database.execute("SELECT 1 FROM sqlite_master").fetchall()
    except (UserError, sqlite3.Error):
        database.close()
        raise
    return database
