"""The sequencer of `wdpc collect`: it passes the excitation to the daemon, and keeps and stores what comes back."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import structlog

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.experiment.datafile import DataFile
from controller.experiment.excitation import Excitation
from controller.faults import amount
from controller.loop.cycle import Request, Row, Values
from controller.progress import Progress
from controller.records.codec import Timing

_DIGITS = 2.8  # of a sensor's range that the progress line shows, so that it does not jump about with the noise


class Collector:
    """Raises UserError if the experiment could not be run or stored."""

    kind = "collect"

    def __init__(self, config: Config) -> None:
        self.excitation, self.file = Excitation(config), DataFile(config)
        self._rows: list[Values] = []  # tick, sensors, actuators
        self.stored: list[Values] = []  # those in the file, with the time in place of the tick
        self.earlier: Path | None = None  # where the data file's earlier content went
        self.doubt = ""  # why the data will not do
        self.unsaved = ""  # why the file could not be written
        self.rescue = f"`wdpc export {config.path} rescued.csv` gets the rows from the rig's records"
        self._config, self._progress = config, Progress("collecting", "samples")
        self._told, self._ended = 0, False  # by itself, and not by a trip, a signal or a failure

    @property
    def complete(self) -> bool:
        return len(self._rows) == self.excitation.samples

    def advise(self, row: Row, timing: Timing) -> Sequence[Request] | None:
        # The first cycle only reads the rig and writes the safe values.
        if row.cycle:
            self._rows.append((row.inputs.tick, *row.levels, *row.written))
        else:
            text = f"recording to {self.file.path}; should this process be killed, {self.rescue}"
            structlog.get_logger().info(text, kind="collect")
        values = self.excitation.next(row)
        for remark in self.excitation.remarks[self._told :]:
            structlog.get_logger().warning(remark, kind="collect")
            self._told += 1
        self._progress.update(len(self._rows), self.excitation.samples, self._levels(row))
        if values is None:
            self._ended = True
            return None
        return [Request("set", name, value) for name, value in zip(self._config.actuators, values, strict=True)]

    def finish(self) -> None:
        rows, period = self._rows, self._config.rig.sample_time
        self.stored = [(round((tick - rows[0][0]) * period, 9), *values) for tick, *values in rows]
        if self._ended:
            table = np.full((round(rows[-1][0] - rows[0][0]) + 1, len(rows[0]) - 1), np.nan)
            table[[round(row[0] - rows[0][0]) for row in rows]] = [row[1:] for row in rows]
            self.doubt = self.excitation.doubt(Dataset.recorded(self._config, table))
        if not (self._ended and self.complete) or self.doubt:
            self.file.step_aside()
        try:
            if self.stored:
                self.earlier = self.file.write(self.stored)
        except OSError as error:
            self.unsaved = error.strerror or str(error)
        self._progress.close()

    def summary(self) -> list[str]:
        config, excitation, rows = self._config, self.excitation, self.stored
        lines = [*excitation.remarks, *excitation.findings(), f"wrote {len(rows)} samples to {self.file.path}"]
        for column, (name, sensor) in enumerate(config.sensors.items(), 1):
            if seen := [row[column] for row in rows if not math.isnan(row[column])]:
                lines.append(f"{name} went from {min(seen):.3g} to {amount(float(f'{max(seen):.3g}'), sensor.unit)}")
        missed = round(rows[-1][0] / config.rig.sample_time) + 1 - len(rows)
        if (holed := sum(any(map(math.isnan, row)) for row in rows)) or missed:
            lines.append(f"the data has gaps: {missed} cycles were missed, and {holed} rows lack a value")
        if self.earlier:
            lines.append(f"the earlier data file is kept as {self.earlier}")
        return lines

    def _levels(self, row: Row) -> str:
        parts = []
        for (name, sensor), level in zip(self._config.sensors.items(), row.levels, strict=True):
            places = max(round(_DIGITS - math.log10(sensor.range[1] - sensor.range[0])), 0)
            parts.append(f"{name} {'unknown' if math.isnan(level) else f'{level:z.{places}f} {sensor.unit}'}".strip())
        return ", ".join(parts)
