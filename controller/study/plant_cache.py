"""Keeps the fitted model in the state folder, with the configurations for which its data was accepted.

A restart then need not fit and judge the data again. Both would give exactly the same result, so the file is only ever
a short cut. If it is missing, stale or damaged it is ignored, and a refusal is always worked out afresh.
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
from controller.tank import RigModel, TankModel

_FILE_NAME = "plant.json"
_VERSION = 1
# The file remembers this many accepted configurations. A campaign has one for each of its controllers.
_MAX_ACCEPTED = 200


class PlantCache:
    """The cache for one recording. Opening it fills in `data.plant`, if the file holds the fit of this very data."""

    def __init__(self, data: Dataset, state_dir: Path) -> None:
        self._data = data
        self._path = state_dir / _FILE_NAME
        self._fit_key = _fit_key(data)
        self._accepted: list[str] = []
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            stored = json.loads(self._path.read_bytes()) if self._path.is_file() else {}
            if stored["version"] == _VERSION and stored["digest"] == self._digest(stored["models"], stored["accepted"]):
                # `plant` is a cached property, and this is where it keeps its value.
                vars(data)["plant"] = RigModel(tuple(map(TankModel.from_json, stored["models"])))
                self._accepted = stored["accepted"]

    def accepts(self, config: Config) -> bool:
        """Say whether the data has already been accepted for this configuration."""
        return self._verdict_key(config) in self._accepted

    def accept(self, config: Config) -> None:
        """Note that the data was accepted. Nothing is written if the folder is missing or cannot be written to."""
        if self.accepts(config):
            return
        models = self._data.plant.models
        accepted = [self._verdict_key(config), *self._accepted][:_MAX_ACCEPTED]
        stored = {"version": _VERSION, "digest": self._digest(models, accepted), "models": models, "accepted": accepted}
        with contextlib.suppress(OSError, UserError), replacing(self._path) as partial:
            partial.write_text(json.dumps(stored))

    def _verdict_key(self, config: Config) -> str:
        """Hash everything that the verdict depends on."""
        tables = (config.controller, config.sensors, config.actuators, config.interlocks, config.guards)
        simulated_data_for_real_rig = self._data.rehearsed and not config.rehearsal
        return self._digest(repr((config.rig.sample_time, tables, self._data.outputs, simulated_data_for_real_rig)))

    def _digest(self, *content: Any) -> str:
        """Hash the content together with the fit's key, so that it matches only for the same data and code."""
        return hashlib.sha256(self._fit_key + json.dumps(content).encode()).hexdigest()


def _fit_key(data: Dataset) -> bytes:
    """Hash the data, the source code that fits and judges it, and the versions of the numerical libraries."""
    code = [path.read_bytes() for path in sorted(Path(controller.__file__).parent.rglob("*.py"))]
    about = repr((data.u.shape, data.y.shape, data.ends, np.__version__, scipy.__version__, osqp.__version__))
    return hashlib.sha256(b"".join([about.encode(), data.u.tobytes(), data.y.tobytes(), *code])).digest()
