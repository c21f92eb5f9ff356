"""Remembers under which scaling wdpc made a recording, and whether it did so in a rehearsal.

The data file stays a plain table, so this is kept beside it, in a note that is named after the file's content. The note
therefore follows a renamed or copied file, and says nothing about another file that takes the same name.
"""

import hashlib
import os
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from controller.config.model import Actuator, Config, Sensor
from controller.data.names import name_key
from controller.errors import UserError
from controller.files import replacing, share

FOLDER = "wdpc-origins"
# If one of these settings of a channel changes, its recorded numbers no longer mean the same.
_SCALING = {"unit", "scale", "offset", "calibration"}


class Origin(BaseModel):
    """The content of a note, which is stored as JSON."""

    version: Literal[1]
    rehearsed: bool
    scalings: dict[str, dict[str, Any]]  # Each channel's scaling, under the name of its column in the file.


def _channels(config: Config) -> dict[str, Sensor | Actuator]:
    return {**config.sensors, **config.actuators}


def _note_name(path: Path) -> str:
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}.json"


def note_origin(path: Path, config: Config, columns: list[str] | None = None) -> None:
    """Write the note for the data file at `path`. Raises OSError.

    If the file does not use the channels' own names, `columns` lists its names for the sensors and then the actuators.
    """
    channels = _channels(config)
    scalings = [channel.model_dump(mode="json", include=_SCALING) for channel in channels.values()]
    origin = Origin(
        version=1, rehearsed=config.rehearsal, scalings=dict(zip(columns or channels, scalings, strict=True))
    )
    folder = path.parent / FOLDER
    folder.mkdir(exist_ok=True)
    share(folder)
    with replacing(folder / _note_name(path)) as partial:
        partial.write_text(origin.model_dump_json(indent=2), encoding="utf-8")


def read_origin(path: Path, config: Config) -> Origin | None:
    """Return a data file's note, or None if wdpc did not write the file or it has been edited since."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return None  # Reading the file will fail, with a message that says why.
    name = _note_name(path)
    for note in (place.parent / FOLDER / name for place in (path.resolve(), config.path, *config.data_paths)):
        try:
            return Origin.model_validate_json(note.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            continue
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is damaged, or a later release wrote it"
            raise UserError(
                f"{note}: this note of how {path} was recorded cannot be read: {cause}. Restore it, or record again "
                f"with `wdpc collect {config.path}`."
            ) from None
    return None


def check_scaling(path: Path, origin: Origin, config: Config) -> None:
    """Raise UserError if a channel's scaling has changed since the file was recorded."""
    recorded = {name_key(column): scaling for column, scaling in origin.scalings.items()}
    changes = []
    for name, channel in _channels(config).items():
        scaling = recorded.get(name_key(str(channel.column or name))) or recorded.get(name_key(name), {})
        for setting, now in channel.model_dump(mode="json", include=_SCALING).items():
            if (old := scaling.get(setting, now)) != now:
                changes.append(f"the {setting} of {name} was {_shown(old)} and is now {_shown(now)}")
    if changes:
        raise UserError(
            f"{path}: it was recorded under another scaling: {'; '.join(changes)}. Record it again with "
            f"`wdpc collect {config.path}`, or undo the change if that was a mistake."
        )


def _shown(value: object) -> str:
    return "not set" if value in (None, "") else repr(value)
