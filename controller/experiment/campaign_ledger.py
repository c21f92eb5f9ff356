"""Reads and writes campaign.json, the list of a campaign's finished runs.

The list lets an interrupted campaign go on where it stopped. It only points at the runs, which are in the records.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.files import replacing

FILE_NAME = "campaign.json"
FORMAT_VERSION = 1
START_ANOTHER = "Choose another --out for a new campaign."

# Runs can be compared only while these keys of each sensor and actuator stay the same.
_CHANNEL_KEYS = {"setpoint", "min", "max", "rim", "range", "max_rate", "sustained"}


@dataclass(frozen=True)
class LedgerEntry:
    """One finished run. The names of the fields are the keys in the file."""

    controller: str
    repeat: int
    run: int  # This is the run's number in the records.
    started: float  # This Unix time tells the run from one with the same number in other records.
    setup: str  # This is the `setup_digest` that the run was made with.


def setup_digest(config: Config, data: Dataset) -> str:
    """Return a digest of all that must stay the same for the runs of one controller to be compared.

    That is the sample time, the limits and setpoints, the controller's settings, its data and a plug-in's source.
    The digest is stored, so a change to how it is computed would keep every unfinished campaign from going on.
    """
    channels = {
        name: channel.model_dump(include=_CHANNEL_KEYS) for name, channel in (config.sensors | config.actuators).items()
    }
    settings = config.controller.model_dump(exclude_defaults=True, exclude={"data"})
    description = json.dumps([config.rig.sample_time, channels, settings], sort_keys=True, default=str)
    digest = hashlib.sha256(description.encode())
    digest.update(data.u.tobytes() + data.y.tobytes())
    plugin_source = (config.controller.plugin or "").rpartition(":")[0]
    if plugin_source.endswith(".py"):
        digest.update((config.folder / plugin_source).read_bytes())
    return digest.hexdigest()[:16]


def read_ledger(folder: Path) -> list[LedgerEntry]:
    """Return the finished runs of the campaign in `folder`. There are none if it has no ledger yet."""
    path = folder / FILE_NAME
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] != FORMAT_VERSION:
            raise UserError(f"{path}: its format is version {stored['version']}. Upgrade weight-dpc. {START_ANOTHER}")
        return [
            LedgerEntry(
                str(run["controller"]), int(run["repeat"]), int(run["run"]), float(run["started"]), run["setup"]
            )
            for run in stored["runs"]
        ]
    except FileNotFoundError:
        return []
    except (ValueError, LookupError, TypeError, RecursionError):
        raise UserError(f"{path}: it is damaged, or was not written by `wdpc campaign`. {START_ANOTHER}") from None


def write_ledger(folder: Path, entries: Sequence[LedgerEntry]) -> None:
    """Replace the ledger in one step, so that a crash leaves either the old one or the new one."""
    stored = {"version": FORMAT_VERSION, "runs": [asdict(entry) for entry in entries]}
    with replacing(folder / FILE_NAME) as partial:
        partial.write_text(json.dumps(stored, indent=1))
