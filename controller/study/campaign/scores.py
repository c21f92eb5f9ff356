"""What each finished run scored. It rests on the readings, since no record holds the true level."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.outputs import writing
from controller.records.export import cell
from controller.records.history import Run, Series
from controller.report.run_scores import spread
from controller.report.trend import with_gaps
from controller.study.campaign.ledger import Finished

COLUMNS = (
    "controller", "repeat", "run", "cost", "effort", "movement", "violations", "worst_violation", "fallback_cycles",
    "held_back_cycles", "missing_cycles", "solve_ms_median", "solve_ms_max",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Scored:
    entry: Finished
    run: Run
    series: Series  # of the schedule, without the lead-in
    config: Config

    @cached_property
    def spaced(self) -> Series:
        """The series with empty rows for missed cycles, so that no figure draws a line through them."""
        return with_gaps(self.series, self.run.sample_time)

    @cached_property
    def stage_costs(self) -> Array:
        """A cycle without a reading costs nothing, and counts as missing."""
        levels = self.spaced.levels[:, [self.run.sensors.index(name) for name in self.run.controlled]]
        return np.asarray(np.nansum((levels - self.spaced.references) ** 2, axis=1))

    @cached_property
    def scores(self) -> dict[str, float]:
        series, sensors = self.series, self.config.sensors.values()
        low = [-np.inf if sensor.min is None else sensor.min for sensor in sensors]
        high = [np.inf if sensor.max is None else sensor.max for sensor in sensors]
        beyond = np.nan_to_num(np.maximum(low - series.levels, series.levels - high), neginf=0).max(axis=1).clip(0)
        median, _, longest = spread(series.solve_ms)
        return {
            "cost": float(self.stage_costs.sum()),
            "effort": float(np.nansum(series.written**2)),
            "movement": float(np.nansum(np.abs(np.diff(series.written, axis=0)))),
            "violations": int(np.count_nonzero(beyond)),
            "worst_violation": float(beyond.max()),
            "fallback_cycles": sum(mode != "auto" for mode in series.mode),
            "held_back_cycles": sum("held back" in reason for reason in series.reason),
            "missing_cycles": max(self.config.schedule_cycles - int(np.isfinite(series.levels).all(axis=1).sum()), 0),
            "solve_ms_median": float(median),
            "solve_ms_max": float(longest),
        }


def mean_and_spread(runs: Sequence[Scored], score: str) -> tuple[float, float]:
    """The mean, and the sample standard deviation, which is NaN for one run."""
    values = [run.scores[score] for run in runs]
    return float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def write_scores(runs: Sequence[Scored], path: Path) -> None:
    with writing(path, "campaign") as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for run in runs:
            numbers = ("" if math.isnan(value := run.scores[name]) else f"{value:.10g}" for name in COLUMNS[3:])
            writer.writerow([cell(run.entry.controller), run.entry.repeat, run.entry.run, *numbers])
