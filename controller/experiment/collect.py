"""Runs the experiment of `wdpc collect` through the daemon, and writes what it records to the data file.

The data file is checked before the pumps move. An earlier data file is kept, and a recording that failed or was
interrupted is written under another name, so that it can never be taken for good data.
"""

import csv
import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import structlog

from controller.arrays import Values
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.data.names import matlab_name, name_key
from controller.data.origin import FOLDER, note_origin
from controller.errors import UserError
from controller.experiment.excitation import Excitation
from controller.faults import amount
from controller.files import replacing, spare_name
from controller.loop.cycle import CycleRecord, Request
from controller.progress import Progress
from controller.records.codec import Timing
from controller.records.export import cell

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t", ".dat": "\t"}
# The progress line resolves a sensor's range to about this many digits, so that it does not jump about with the noise.
_PROGRESS_DIGITS = 2.8


class Collector:
    """Steers the daemon through the experiment: after each cycle it keeps the row, and asks for the next commands.

    Creating it raises UserError if the configured levels cannot be used, or the data file cannot be written.
    """

    kind = "collect"

    def __init__(self, config: Config) -> None:
        self.excitation, self.file = Excitation(config), DataFile(config)
        self._rows: list[Values] = []  # Each row holds the tick, then the sensors, then the actuators.
        self.stored: list[Values] = []  # These are the rows of the file, with the time in place of the tick.
        self.earlier: Path | None = None  # The earlier data file was renamed to this.
        self.objection = ""  # If the data will not do, this says why.
        self.write_error = ""  # If the file could not be written, this says why.
        self.rescue_advice = f"`wdpc export {config.path} rescued.csv` gets the rows from the rig's records"
        self._config, self._progress = config, Progress("collecting", "samples")
        self._remarks_logged = 0
        self._ended_by_itself = False  # This stays false if a trip, a signal or a failure ends the experiment.

    @property
    def complete(self) -> bool:
        """Whether every sample that the experiment wants has been recorded."""
        return len(self._rows) == self.excitation.samples

    def advise(self, row: CycleRecord, timing: Timing) -> Sequence[Request] | None:
        """Keep a finished cycle. Return the requests for the next one, or None to end the run."""
        # The first cycle only reads the rig and writes the safe values.
        if row.cycle:
            self._rows.append((row.inputs.tick, *row.levels, *row.written))
        else:
            text = f"recording to {self.file.path}; should this process be killed, {self.rescue_advice}"
            structlog.get_logger().info(text, kind="collect")
        values = self.excitation.next(row)
        for remark in self.excitation.remarks[self._remarks_logged :]:
            structlog.get_logger().warning(remark, kind="collect")
            self._remarks_logged += 1
        self._progress.update(len(self._rows), self.excitation.samples, self._levels_text(row))
        if values is None:
            self._ended_by_itself = True
            return None
        return [Request("set", name, value) for name, value in zip(self._config.actuators, values, strict=True)]

    def finish(self) -> None:
        """Judge and write the recording. The daemon calls this once the pumps are safe, however the run ended."""
        rows, period = self._rows, self._config.rig.sample_time
        self.stored = [(round((tick - rows[0][0]) * period, 9), *values) for tick, *values in rows]
        if self._ended_by_itself:
            # A missed cycle leaves a row of NaN, which marks a gap.
            table = np.full((round(rows[-1][0] - rows[0][0]) + 1, len(rows[0]) - 1), np.nan)
            table[[round(row[0] - rows[0][0]) for row in rows]] = [row[1:] for row in rows]
            self.objection = self.excitation.doubt(Dataset.recorded(self._config, table))
        if not (self._ended_by_itself and self.complete) or self.objection:
            self.file.step_aside()
        try:
            if self.stored:
                self.earlier = self.file.write(self.stored)
        except OSError as error:
            self.write_error = error.strerror or str(error)
        self._progress.close()

    def summary(self) -> list[str]:
        """Return the lines that tell the user what was recorded."""
        config, excitation, rows = self._config, self.excitation, self.stored
        lines = [*excitation.remarks, *excitation.findings(), f"wrote {len(rows)} samples to {self.file.path}"]
        for column, (name, sensor) in enumerate(config.sensors.items(), 1):
            if seen := [row[column] for row in rows if not math.isnan(row[column])]:
                lines.append(f"{name} went from {min(seen):.3g} to {amount(float(f'{max(seen):.3g}'), sensor.unit)}")
        missed = round(rows[-1][0] / config.rig.sample_time) + 1 - len(rows)
        incomplete = sum(any(map(math.isnan, row)) for row in rows)
        if incomplete or missed:
            lines.append(f"the data has gaps: {missed} cycles were missed, and {incomplete} rows lack a value")
        if self.earlier:
            lines.append(f"the earlier data file is kept as {self.earlier}")
        return lines

    def _levels_text(self, row: CycleRecord) -> str:
        """Return the present readings, for the progress line."""
        parts = []
        for (name, sensor), level in zip(self._config.sensors.items(), row.levels, strict=True):
            places = max(round(_PROGRESS_DIGITS - math.log10(sensor.range[1] - sensor.range[0])), 0)
            parts.append(f"{name} {'unknown' if math.isnan(level) else f'{level:z.{places}f} {sensor.unit}'}".strip())
        return ", ".join(parts)


class DataFile:
    """The file to record into, which is the last of `controller.data`. Raises UserError if it cannot be written."""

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
        # A trial write now is better than a failure after the experiment. The note of origin has a folder of its own.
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
        """Write rows of time, sensors and actuators. Return the new name of any earlier file. Raises OSError."""
        # A folder that has gone in the meantime may be an unplugged disk, so it is an error and is not made again.
        self.path.parent.stat()
        with replacing(self.path) as partial:
            (self._write_mat if self._format == ".mat" else self._write_text)(rows, partial)
            # The note of the data's origin comes first, so that the data file never exists without it.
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
    """Return the header under which the data reader will find each channel again."""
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
