"""Removes old runs, when `rig.keep_days` asks for it."""

import sqlite3
import time

_DAY = 86400  # seconds
_ROWS_AT_ONCE = 20_000  # so that new rows never wait long


def remove_old(database: sqlite3.Connection, days: float, current: int) -> bool:
    """Remove a part of the oldest run that ended over `days` ago. True when there is none left."""
    # A run that was killed has no end of its own, but it had ended when the next one began.
    old = database.execute(
        """SELECT id FROM runs AS run WHERE id < ?
           AND coalesce(ended, (SELECT min(started) FROM runs WHERE id > run.id)) < ? ORDER BY id LIMIT 1""",
        (current, time.time() - days * _DAY),
    ).fetchone()
    if old is None:
        return True
    with database:
        (last,) = database.execute("SELECT coalesce(max(cycle), 0) FROM cycles WHERE run = ?", old).fetchone()
        database.execute("DELETE FROM cycles WHERE run = ? AND cycle > ?", (*old, last - _ROWS_AT_ONCE))
        if last < _ROWS_AT_ONCE:
            database.execute("DELETE FROM events WHERE run = ?", old)
            database.execute("DELETE FROM runs WHERE id = ?", old)
            database.execute("DELETE FROM datasets WHERE NOT EXISTS (SELECT 1 FROM runs WHERE dataset = digest)")
    return False
