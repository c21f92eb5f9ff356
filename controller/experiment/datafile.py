"""The experiment's data file: checked before the pump moves, and written without losing an earlier one."""

import csv
import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from controller.config.model import Config
from controller.data.names import matlab_name, name_key
from controller.data.origin import FOLDER, note_origin
from controller.errors import UserError
from controller.files import replacing, spare_name
from controller.records.export import cell

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}


class DataFile:
    """Raises UserError if the recording could not be stored. Of several data files, the last is the one recorded."""

    def __init__(self, config: Config) -> None:
        if not config.data_paths:
            raise UserError(f'{config.path}: controller.data names no file. Set data = "data.csv".')
        self.path = config.data_paths[-1]
        self._format = self.path.suffix.lower()
        where = f"{config.path}: controller.data"
        if self._format not in (*_SEPARATORS, ".mat"):
            raise UserError(
                f"{where}: `wdpc collect` cannot write the format of {self.path.name}. "
                "Name a file that ends in .csv, .tsv, .txt, .dat or .mat."
            )
        if self.path.exists() and not self.path.is_file():
            raise UserError(f"{where}: {self.path} is a folder, pipe or device. Name a file.")
        self._config, self._names = config, _column_names(config)
        notes = self.path.parent / FOLDER
        for folder in (self.path.parent, notes) if os.path.lexists(notes) else (self.path.parent,):
            try:
                with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
                    trial.write(b"\n")
            except OSError as error:
                raise UserError(
                    f"{where}: cannot write {self.path}: {folder}: {error.strerror}. "
                    "Name a file in an existing, writable folder."
                ) from None

    def step_aside(self) -> None:
        """Write under another name, because a failed or unfinished recording must never be the data file."""
        self.path = spare_name(self.path, "partial")

    def write(self, rows: Sequence[Sequence[float]]) -> Path | None:
        """Each row is time, sensors and actuators. Returns where an earlier file went. Raises OSError."""
        self.path.parent.stat()  # OSError, if the folder has gone meanwhile
        with replacing(self.path) as partial:
            (self._write_mat if self._format == ".mat" else self._write_text)(rows, partial)
            # The note comes first, so that the data file never exists without it.
            note_origin(partial, self._config, self._names[1:])
            return self.path.rename(spare_name(self.path, "earlier")) if os.path.lexists(self.path) else None

    def _write_text(self, rows: Sequence[Sequence[float]], path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, delimiter=_SEPARATORS[self._format], lineterminator="\n")
            writer.writerow(map(cell, self._names))
            writer.writerows(["" if math.isnan(value) else repr(float(value)) for value in row] for row in rows)

    def _write_mat(self, rows: Sequence[Sequence[float]], path: Path) -> None:
        from scipy.io import savemat

        with path.open("wb") as file:
            savemat(file, dict(zip(map(matlab_name, self._names), np.array(rows).T, strict=True)), oned_as="column")


def _column_names(config: Config) -> list[str]:
    names = ["time"]
    for kind, channels in (("sensors", config.sensors), ("actuators", config.actuators)):
        for name, channel in channels.items():
            column, where = name if channel.column is None else channel.column, f"{config.path}: {kind}.{name}.column"
            if isinstance(column, int):
                raise UserError(
                    f"{where} is a number, and `wdpc collect` names its columns. Remove it, or give a name."
                )
            if name_key(column) in map(name_key, names):
                raise UserError(f"{where}: the data file would have two columns called {column!r}. Choose another.")
            names.append(column)
    return names
