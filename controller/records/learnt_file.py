"""Reads and writes learnt.npz, which carries what the controller has learnt across restarts.

The record of a run holds the same bytes as the file did at its start, so that the run can be replayed.
"""

import hashlib
import io
import json
import zipfile
import zlib
from pathlib import Path

import numpy as np

from controller.config.model import Config
from controller.controllers.learning.learnt import Learnt, LearntRows
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.files import replacing

VERSION = 1
# These keys of a channel say what it measures or drives. A change of any other key leaves learnt samples valid.
_IDENTITY_KEYS = {"unit", "scale", "offset", "calibration", "modbus", "node", "key"}

# A basis describes the rig and the data that samples were learnt on. Its keys are the words for each part in a message.
Basis = dict[str, str]


def learnt_path(config: Config) -> Path:
    """Return the file's path. Each controller in a campaign learns for itself, and so has a file of its own."""
    entrant = "" if config.entrant is None else f"-{_digest(config.entrant.encode())}"
    return config.state_dir / f"learnt{entrant}.npz"


def basis(config: Config, data: Dataset, outputs: tuple[str, ...]) -> Basis:
    """Describe everything that must stay the same for learnt samples to stay valid. `outputs` are the planner's."""
    channels = {name: config.sensors[name] for name in outputs} | config.actuators
    identities = [
        (name, channel.model_dump(mode="json", include=_IDENTITY_KEYS, exclude_defaults=True))
        for name, channel in channels.items()
    ]
    numbers = np.hstack([data.u, data.y[:, [data.outputs.index(name) for name in outputs]]])
    # NaN has many bit patterns, so a gap in the data is hashed as infinity.
    numbers = np.where(np.isnan(numbers), np.inf, numbers)
    return {
        "kind of rig": "simulated" if config.rehearsal else "real",
        "sample time": repr(config.rig.sample_time),
        "channels": _digest(json.dumps(identities, sort_keys=True).encode()),
        "data file": _digest(numbers.astype("<f4").tobytes()),
    }


def load_learnt(path: Path, present_basis: Basis) -> tuple[Learnt | None, str]:
    """Return what the file holds. If that cannot be used, return None and a message that says why."""
    try:
        learnt, stored_basis = unpack_learnt(path.read_bytes(), path)
    except FileNotFoundError:
        return None, ""
    except OSError as error:
        return None, f"{path} cannot be read: {error.strerror}; so learning starts afresh"
    except ValueError:
        return None, f"{path} is damaged, so learning starts afresh"
    for part, present in present_basis.items():
        if stored_basis.get(part, present) != present:
            return None, f"a change of the {part} has made what was learnt useless, so learning starts afresh"
    return learnt, ""


def save_learnt(path: Path, learnt: Learnt, its_basis: Basis) -> None:
    """Write the file, whole or not at all, or remove it if nothing has been learnt. Raises OSError."""
    # A folder that has gone must raise OSError here. `replacing` would take it for a mistake of the user's.
    path.parent.stat()
    if not learnt:
        path.unlink(missing_ok=True)
        return
    with replacing(path) as partial:
        partial.write_bytes(pack_learnt(learnt, its_basis))


def pack_learnt(learnt: Learnt, its_basis: Basis) -> bytes:
    """Return the content of the file."""
    file = io.BytesIO()
    np.savez_compressed(
        file,
        version=VERSION,
        basis=json.dumps(its_basis),
        ticks=learnt.rows.ticks,
        u=learnt.rows.u,
        y=learnt.rows.y,
        gains=learnt.rows.gains,
        gain=learnt.gain,
        squares=learnt.squares,
        batches=learnt.batches,
        doubts=learnt.doubts,
        outdated=learnt.outdated,
    )
    return file.getvalue()


def unpack_learnt(content: bytes, source: object) -> tuple[Learnt, Basis]:
    """Decode the content of the file. `source` names it in a message.

    Raises ValueError if it is damaged, and UserError if a later release wrote it.
    """
    try:
        stored = np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False)
        if (version := int(stored["version"])) > VERSION:
            raise UserError(
                f"{source}: its format is version {version}, and this release knows up to {VERSION}. "
                "Upgrade weight-dpc, or discard what was learnt with `wdpc forget`."
            )
        u, y, gains, gain, squares = (stored[key].astype(float) for key in ("u", "y", "gains", "gain", "squares"))
        rows = LearntRows(stored["ticks"].astype(np.intp), u, y, gains)
        learnt = Learnt(rows, gain, squares, float(stored["batches"]), int(stored["doubts"]), bool(stored["outdated"]))
        stored_basis = dict(json.loads(str(stored["basis"])))
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, RuntimeError) as error:
        raise ValueError(error) from None
    if not (_shapes_agree(learnt) and _values_are_possible(learnt)):
        raise ValueError("its arrays do not fit together")
    return learnt, stored_basis


def _shapes_agree(learnt: Learnt) -> bool:
    rows = learnt.rows
    if rows.u.ndim != 2 or rows.y.ndim != 2:
        return False
    (samples, actuators), sensors = rows.u.shape, rows.y.shape[1]
    return bool(
        rows.ticks.shape == (samples,)
        and rows.y.shape == (samples, sensors)
        and rows.gains.shape == (samples, actuators)
        and learnt.gain.shape == (actuators,)
        and learnt.squares.shape == (2, sensors)
    )


def _values_are_possible(learnt: Learnt) -> bool:
    rows = learnt.rows
    numbers = (rows.u, rows.y, rows.gains, learnt.gain, learnt.squares, learnt.batches)
    finite = all(np.isfinite(each).all() for each in numbers)
    ticks_rise = (np.diff(rows.ticks, prepend=0) > 0).all()
    return bool(finite and ticks_rise and (rows.gains > 0).all() and (learnt.gain > 0).all())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
