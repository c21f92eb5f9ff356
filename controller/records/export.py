"""Writes a recorded run as a .csv or .mat file, with the columns that docs/records.md lists."""

import csv
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.names import matlab_name
from controller.data.origin import note_origin
from controller.errors import UserError
from controller.files import writing
from controller.records.history import RecordedRun, RunSeries

# Columns are kept by their names. A column of text is a list, and a column of numbers is an array.
Columns = dict[str, Any]


def check_format(path: Path) -> None:
    """Raise UserError unless the name ends in a format that can be exported."""
    if path.suffix.lower() not in (".csv", ".mat"):
        raise UserError(f"{path}: cannot tell the format from this name. End it in .csv or .mat.")


def export(run: RecordedRun, series: RunSeries, path: Path, command: str) -> None:
    """Write the run to `path`, whole or not at all. `command` names the wdpc command that may replace the file."""
    write = _write_mat if path.suffix.lower() == ".mat" else write_csv
    with writing(path, command) as partial:
        write(columns(run, series), partial)
        with suppress(UserError):  # A recorded configuration that this release refuses must not stop an export.
            note_origin(partial, replace(run.config(), rehearsal=run.rehearsal))


def columns(run: RecordedRun, series: RunSeries) -> Columns:
    """Return the export's columns for a recorded run."""
    per_cycle = cycle_columns(series.time, series.mode, series.reason, series.solve_ms)
    channels = channel_columns(run, series.levels, series.written, series.references)
    return per_cycle | channels | disturbance_columns(run, series.disturbance)


def cycle_columns(time: Array, mode: list[str], reason: list[str], solve_ms: Array) -> Columns:
    """Name the columns that every export begins with."""
    return {"time": time.round(9), "mode": mode, "reason": reason, "solve_ms": solve_ms}


def channel_columns(rig: RecordedRun | Config, levels: Array, written: Array, references: Array) -> Columns:
    """Name the columns of the sensors, the actuators and the setpoints. Each array has one row for each cycle."""
    names = [*rig.sensors, *rig.actuators, *(f"{name}_ref" for name in rig.controlled)]
    return dict(zip(names, [*levels.T, *written.T, *references.T], strict=True))


def disturbance_columns(rig: RecordedRun | Config, disturbance: Array) -> Columns:
    """Name a column for each actuator that has a disturbance. `disturbance` has shape (cycles, actuators)."""
    by_actuator = dict(zip(rig.actuators, disturbance.T, strict=True))
    return {f"{name}_disturbance": by_actuator[name] for name in rig.disturbed}


def write_csv(columns: Columns, path: Path) -> None:
    cells = [
        map(cell, values) if isinstance(values, list) else map(_number_cell, values) for values in columns.values()
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(cell, columns))
        writer.writerows(zip(*cells, strict=True))


def cell(text: str) -> str:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _number_cell(value: float) -> str:
    return "" if math.isnan(value) else repr(float(value))


def _write_mat(columns: Columns, path: Path) -> None:
    from scipy.io import savemat

    variables: dict[str, Any] = {}
    for name, values in columns.items():
        variable = matlab_name(name)
        if variable in variables:
            raise UserError(f"channel {name!r} and another both become {variable} in MATLAB. Export to .csv.")
        variables[variable] = column_array(values)
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column", do_compression=True, long_field_names=True)


def column_array(values: list[str] | Array) -> Any:
    """Texts are kept as objects, because a week's reasons, each padded to the longest, would take a gigabyte."""
    return np.array(values, dtype=object if isinstance(values, list) else float)
