"""Keeps the fitted plant in the state folder, with the configurations for which its data was accepted.

A restart then need not fit and judge the data again. Both repeat to the bit, so the file is only ever a short cut: one
that is missing, stale or damaged is passed over, and a refusal is always worked out afresh.
"""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import osqp
import scipy

import controller
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.files import replacing
from controller.tank import RigModel, SensorProperties, Tank, TankModel

_NAME, _VERSION = "plant.json", 1
_MOST_ACCEPTED = 200  # a campaign has a configuration for each controller


class PlantCache:
    """Opening it fills in `data.plant`, if the file has the fit of this very data."""

    def __init__(self, data: Dataset, state_dir: Path) -> None:
        self._data, self._path, self._key = data, state_dir / _NAME, _fit_key(data)
        self._accepted: list[str] = []
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            stored = json.loads(self._path.read_bytes()) if self._path.is_file() else {}
            if stored["version"] == _VERSION and stored["digest"] == self._digest(stored["models"], stored["accepted"]):
                vars(data)["plant"] = RigModel(
                    tuple(_model(TankModel(*_tuples(fields))) for fields in stored["models"])
                )
                self._accepted = stored["accepted"]

    def accepts(self, config: Config) -> bool:
        return self._verdict_key(config) in self._accepted

    def accept(self, config: Config) -> None:
        """Writes the file, if its folder exists and allows that."""
        if self.accepts(config):
            return
        models, accepted = self._data.plant.models, [self._verdict_key(config), *self._accepted][:_MOST_ACCEPTED]
        stored = {"version": _VERSION, "digest": self._digest(models, accepted), "models": models, "accepted": accepted}
        with contextlib.suppress(OSError, UserError), replacing(self._path) as partial:
            partial.write_text(json.dumps(stored))

    def _verdict_key(self, config: Config) -> str:
        """All that the verdict depends on, beside the fit."""
        data, tables = self._data, (config.sensors, config.actuators, config.interlocks, config.guards)
        foreign = data.rehearsed and not config.rehearsal
        return self._digest(repr((config.rig.sample_time, config.controller, tables, data.outputs, foreign)))

    def _digest(self, *content: Any) -> str:
        return hashlib.sha256(self._key + json.dumps(content).encode()).hexdigest()


def _fit_key(data: Dataset) -> bytes:
    """The data, and all the code that fits and judges it."""
    code = [path.read_bytes() for path in sorted(Path(controller.__file__).parent.rglob("*.py"))]
    about = repr((data.u.shape, data.y.shape, data.ends, np.__version__, scipy.__version__, osqp.__version__))
    return hashlib.sha256(b"".join([about.encode(), data.u.tobytes(), data.y.tobytes(), *code])).digest()


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _model(plain: TankModel) -> TankModel:
    tank, neighbours = plain.tank and Tank(*plain.tank), tuple(Tank(*tank) for tank in plain.neighbours)
    unfaded = tuple((Tank(*other), score) for other, score in plain.unfaded)
    other_order = plain.other_order and _model(TankModel(*plain.other_order))
    return plain._replace(
        sensor=SensorProperties(*plain.sensor),
        tank=tank,
        neighbours=neighbours,
        unfaded=unfaded,
        other_order=other_order,
    )
