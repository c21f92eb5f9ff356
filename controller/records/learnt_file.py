"""The file that carries what was learnt across restarts and power loss. A run's record holds the same bytes."""

import hashlib
import io
import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from controller.config.model import Config
from controller.controllers.learning.learnt import Learnt, Rows
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.files import replacing

VERSION = 1
_MEANING = {"unit", "scale", "offset", "calibration", "modbus", "node", "key"}  # the keys that say what a channel is

Basis = dict[str, str]


def learnt_path(config: Config) -> Path:
    """A campaign's controllers each learn for themselves."""
    entrant = "" if config.entrant is None else f"-{_digest(config.entrant.encode())}"
    return config.state_dir / f"learnt{entrant}.npz"


def basis(config: Config, data: Dataset, outputs: tuple[str, ...]) -> Basis:
    """All that learnt rows belong to, each under the words for it."""
    channels = [
        (name, each.model_dump(mode="json", include=_MEANING, exclude_defaults=True))
        for name, each in [*((name, config.sensors[name]) for name in outputs), *config.actuators.items()]
    ]
    numbers = np.hstack([data.u, data.y[:, [data.outputs.index(name) for name in outputs]]])
    return {
        "kind of rig": "simulated" if config.rehearsal else "real",
        "sample time": repr(config.rig.sample_time),
        "channels": _digest(json.dumps(channels, sort_keys=True).encode()),
        "data file": _digest(np.where(np.isnan(numbers), np.inf, numbers).astype("<f4").tobytes()),
    }


def pack_learnt(learnt: Learnt, belongs_to: Basis) -> bytes:
    rows, file = learnt.rows, io.BytesIO()
    np.savez_compressed(
        file, version=VERSION, basis=json.dumps(belongs_to), ticks=rows.ticks, u=rows.u, y=rows.y, gains=rows.gains,
        gain=learnt.gain, squares=learnt.squares, batches=learnt.batches, doubts=learnt.doubts,
        outdated=learnt.outdated,
    )  # fmt: skip
    return file.getvalue()


def unpack_learnt(content: bytes, source: object) -> tuple[Learnt, Basis]:
    """Raises ValueError if it is damaged, and UserError if a later release wrote it."""
    try:
        stored = np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False)
        if (version := int(stored["version"])) > VERSION:
            raise UserError(
                f"{source}: its format is version {version}, and this release knows up to {VERSION}. "
                "Upgrade weight-dpc, or discard what was learnt with `wdpc forget`."
            )
        u, y, gains, gain, squares = (stored[key].astype(float) for key in ("u", "y", "gains", "gain", "squares"))
        ticks, batches, doubts = stored["ticks"].astype(np.intp), float(stored["batches"]), int(stored["doubts"])
        outdated, belongs_to = bool(stored["outdated"]), dict(json.loads(str(stored["basis"])))
        whole = (ticks.shape, gains.shape, gain.shape, squares.shape, u.ndim, y.shape) == (
            (len(u),), u.shape, u.shape[1:], (2, y.shape[1]), 2, (len(u), y.shape[1]),
        )  # fmt: skip
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, RuntimeError) as error:
        raise ValueError(error) from None
    positive = (gains > 0).all() and (gain > 0).all() and (np.diff(ticks, prepend=0) > 0).all()
    if not (whole and positive and all(np.isfinite(each).all() for each in (u, y, gains, gain, squares, batches))):
        raise ValueError("its arrays do not fit together")
    return Learnt(Rows(ticks, u, y, gains), gain, squares, batches, doubts, outdated), belongs_to


def load_learnt(path: Path, belongs_to: Basis) -> tuple[Learnt | None, str]:
    """What the file holds; or nothing, and why learning starts afresh."""
    try:
        learnt, then = unpack_learnt(path.read_bytes(), path)
    except FileNotFoundError:
        return None, ""
    except OSError as error:
        return None, f"{path} cannot be read: {error.strerror}; so learning starts afresh"
    except ValueError:
        return None, f"{path} is damaged, so learning starts afresh"
    if changed := next((what for what, now in belongs_to.items() if then.get(what, now) != now), ""):
        return None, f"a change of the {changed} has made what was learnt useless, so learning starts afresh"
    return learnt, ""


def save_learnt(path: Path, learnt: Learnt, belongs_to: Basis) -> None:
    """Whole or not at all. Raises OSError."""
    path.parent.stat()  # a folder that has gone is a failure of the disk, and no mistake of the user's
    if not learnt:
        path.unlink(missing_ok=True)
        return
    with replacing(path) as partial:
        partial.write_bytes(pack_learnt(learnt, belongs_to))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
