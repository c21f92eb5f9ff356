"""The file that lists a campaign's finished runs, so that it can go on from there. The runs are in the records."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.files import replacing

FILE_NAME, VERSION = "campaign.json", 1
ANOTHER = "Choose another --out for a new campaign."


@dataclass(frozen=True)
class Finished:
    controller: str
    repeat: int
    run: int
    started: float  # with `run`, this tells the run from one in other records
    setup: str


def setup(config: Config, data: Dataset) -> str:
    """A digest of what must stay the same for runs of this controller to be compared."""
    source = (config.controller.plugin or "").rpartition(":")[0]
    channels = {
        name: channel.model_dump(include={"setpoint", "min", "max", "rim", "range", "max_rate", "sustained"})
        for name, channel in (config.sensors | config.actuators).items()
    }
    keys = config.controller.model_dump(exclude_defaults=True, exclude={"data"})
    digest = hashlib.sha256(json.dumps([config.rig.sample_time, channels, keys], sort_keys=True, default=str).encode())
    digest.update(data.u.tobytes() + data.y.tobytes())
    if source.endswith(".py"):
        digest.update((config.folder / source).read_bytes())
    return digest.hexdigest()[:16]


def read(folder: Path) -> list[Finished]:
    path = folder / FILE_NAME
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] != VERSION:
            raise UserError(f"{path}: its format is version {stored['version']}. Upgrade weight-dpc. {ANOTHER}")
        return [
            Finished(str(one["controller"]), int(one["repeat"]), int(one["run"]), float(one["started"]), one["setup"])
            for one in stored["runs"]
        ]
    except FileNotFoundError:
        return []
    except (ValueError, LookupError, TypeError, RecursionError):
        raise UserError(f"{path}: it is damaged, or is no campaign's. {ANOTHER}") from None


def write(folder: Path, finished: list[Finished]) -> None:
    with replacing(folder / FILE_NAME) as partial:
        partial.write_text(json.dumps({"version": VERSION, "runs": list(map(asdict, finished))}, indent=1))
