"""Reads and writes state.json, which carries a trip, the operator's choices and the last levels across restarts.

A part of the state that an edit of the configuration has made meaningless is dropped when the file is read.
"""

import contextlib
import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from controller.config.model import Config
from controller.errors import UserError
from controller.faults import Code, Fault
from controller.files import replacing, share
from controller.loop.state import Bookmark, SavedState
from controller.records.codec import pack_state, unpack_state

FILE_NAME = "state.json"
VERSION = 1
_RESERVED_BYTES = 4096  # The file is padded to this size, so that the next save needs no new room on the disk.


def load_state(config: Config) -> SavedState:
    """Return the saved state. A file that cannot be read may have held a trip, so it counts as one.

    Raises UserError if a later release wrote the file.
    """
    path = config.state_dir / FILE_NAME
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > VERSION:
            raise UserError(
                f"{path}: its format is version {stored['version']}, and this release knows up to {VERSION}. "
                "Upgrade weight-dpc."
            )
        return _still_valid(config, stored)
    except (FileNotFoundError, NotADirectoryError):
        return SavedState()
    except OSError as error:
        problem = f"cannot be read ({error.strerror}), and may hold a trip"
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        problem = "is damaged, and may have held a trip"
    return SavedState(trip=Fault(Code.STATE_UNREADABLE, f"{path} {problem}; check the rig"))


def _still_valid(config: Config, stored: dict[str, Any]) -> SavedState:
    """Return those parts of the stored state that still apply under this configuration."""
    # Whoever edits a configured setpoint means it to hold, so the operator's value for that sensor is dropped.
    setpoints = {
        name: entry["value"]
        for name, entry in stored["setpoints"].items()
        if name in config.controlled
        and entry["instead_of"] == _configured_schedule(config, name)
        and not config.sensors[name].refuse_setpoint(entry["value"])
    }
    # After a new calibration, a remembered level would make the first reading look like a jump.
    handover = stored.get("handover") if stored.get("scaling") == _scaling_digest(config) else None
    saved = unpack_state(stored | {"setpoints": setpoints, "handover": handover})
    # A schedule that has been edited is a new one, and begins at its start.
    bookmark, mark = None, stored.get("bookmark")
    if mark and mark["schedules"] == _schedules_digest(config):
        bookmark = Bookmark(float(mark["seconds"]), None if mark["clock"] is None else float(mark["clock"]))
    stuck = {name: value for name, value in saved.stuck.items() if name in config.sensors}
    return replace(saved, bookmark=bookmark, stuck=stuck)


def save_state(config: Config, saved: SavedState) -> None:
    """Write the file, whole or not at all. Raises OSError."""
    setpoints = {
        name: {"value": value, "instead_of": _configured_schedule(config, name)}
        for name, value in saved.setpoints.items()
    }
    stored = {"version": VERSION, **pack_state(saved), "setpoints": setpoints, "scaling": _scaling_digest(config)}
    if mark := saved.bookmark:
        stored["bookmark"] = {"seconds": mark.seconds, "clock": mark.clock, "schedules": _schedules_digest(config)}
    path = config.state_dir / FILE_NAME
    spare = path.with_suffix(".spare")
    # A folder that has gone must raise OSError here. `replacing` would take it for a mistake of the user's.
    config.state_dir.stat()
    if not os.access(spare, os.R_OK | os.W_OK):  # Another user may have left the spare file.
        spare.unlink(missing_ok=True)
    with replacing(path, spare):
        _overwrite(spare, json.dumps(stored).encode())
    # The room for the next save is reserved at once, so that a trip is saved even if the disk fills up meanwhile.
    with contextlib.suppress(OSError):
        _overwrite(spare, b"")
        share(spare)


def _overwrite(path: Path, content: bytes) -> None:
    """Write over the file without emptying it first, which would give its room on the disk away."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666), "wb") as file:
        file.write(content.ljust(_RESERVED_BYTES - 1) + b"\n")
        file.truncate()


def _scaling_digest(config: Config) -> str:
    """Return a digest of the settings that say what each channel's numbers mean."""
    channels = sorted((config.sensors | config.actuators).items())
    return _digest([(name, each.unit, each.scale, each.offset, each.calibration) for name, each in channels])


def _schedules_digest(config: Config) -> str:
    return _digest({name: _configured_schedule(config, name) for name in config.controlled})


def _configured_schedule(config: Config, name: str) -> list[list[float]]:
    return [list(point) for point in config.sensors[name].setpoint or ()]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
