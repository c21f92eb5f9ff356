"""Readings, setpoints, limits and commands over time."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.records.history import Series
from controller.report.chart import GREY, Figure, Stack, label
from controller.report.formatting import time_unit

SETPOINT = {"color": GREY, "dash": "6px,4px"}
_HELD_BACK = {"color": "#f5b722", "width": 7, "shape": "hv"}
_BUCKETS = 1500  # more than a screen has pixels across


def channel_rows(config: Config) -> list[tuple[str, float]]:
    """The sensors, and then the actuators."""
    rows = [(label(name, s.unit), 2.0 if name in config.controlled else 1.2) for name, s in config.sensors.items()]
    return rows + [(label(name, actuator.unit), 1.0) for name, actuator in config.actuators.items()]


def with_gaps(series: Series, sample_time: float) -> Series:
    """The series with an empty row, in the mode "missed", for each cycle that did not run or was not recorded."""
    missed = np.rint(np.diff(series.time) / sample_time).astype(int) - 1
    if not missed.any():
        return series
    # A hundredth of the rows is enough to survive thinning, and a week's suspend must not take a week of rows.
    repeats = np.append(np.clip(missed, 0, len(series.time) // 100 + 1), 0) + 1
    source = np.repeat(np.arange(len(repeats)), repeats)
    after = np.arange(len(source)) - np.searchsorted(source, source)  # cycles since the row's source; 0 for a real row

    def spread(column: Array | list[str]) -> Any:
        if isinstance(column, list):
            return np.where(after, "missed", np.array(column, dtype=object)[source]).tolist()
        return np.where(after, np.nan, column[source].T).T

    spaced = Series(*(spread(getattr(series, each.name)) for each in fields(series)))
    return replace(spaced, time=series.time[source] + after * sample_time)


def draw_channels(stack: Stack, config: Config, series: Series, time: Array, step: float) -> None:
    """`time` and `step`, a cycle's length, are in the axis's unit."""
    stack.modes(time, series.mode, step)
    for row, (name, sensor) in enumerate(config.sensors.items()):
        shown = [series.levels[:, row]]
        stack.line(row, "reading", time, shown[0], width=2)
        if name in config.controlled:
            shown.append(series.references[:, config.controlled.index(name)])
            stack.line(row, "setpoint", time, shown[1], **SETPOINT)
        # A reading far outside the range would squeeze all the others flat.
        (low, high), rejected = sensor.range, np.where(np.isnan(shown[0]), series.readings[:, row], np.nan)
        shown.append(stack.marks(row, "rejected", time, rejected, 2 * low - high, 2 * high - low))
        limits = {key: value for key in ("trip", "max", "min") if (value := getattr(sensor, key)) is not None}
        for key, value in limits.items():
            stack.limit(row, key, value, strong=key == "trip")
        stack.cover(row, *shown, [*limits.values(), sensor.range[0]])
    held = np.array(["; held back: " in reason for reason in series.reason])
    held[1:] |= held[:-1].copy()  # a command stands until the next cycle
    for column, actuator in enumerate(config.actuators.values()):
        row = len(config.sensors) + column
        if held.any():
            stack.line(row, "held back", time, np.where(held, series.written[:, column], np.nan), **_HELD_BACK)
        stack.line(row, "", time, series.written[:, column], shape="hv")
        stack.cover(row, actuator.range)


def run_figure(config: Config, series: Series) -> Figure:
    series = with_gaps(series, config.rig.sample_time)
    size, unit = time_unit(series.time[-1])
    time, rows = series.time / size, channel_rows(config)
    errors = [(label(f"{name} − setpoint", config.sensors[name].unit), 1.0) for name in config.controlled]
    stack = Stack(rows + errors, f"time ({unit})", _BUCKETS)
    draw_channels(stack, config, series, time, config.rig.sample_time / size)
    for column, name in enumerate(config.controlled):
        error = series.levels[:, list(config.sensors).index(name)] - series.references[:, column]
        stack.line(len(rows) + column, "", time, error)
        stack.layout[f"yaxis{len(rows) + column + 2}"] |= {"zeroline": True, "zerolinecolor": GREY}
    stack.layout["height"] = 100 + sum(round(115 * height) + 30 for _, height in rows + errors)
    return stack.figure()


def timing_figure(config: Config, series: Series) -> Figure:
    series = with_gaps(series, config.rig.sample_time)
    size, unit = time_unit(series.time[-1])
    stack = Stack([("time taken (ms)", 1)], f"time ({unit})", _BUCKETS)
    stack.line(0, "whole cycle", series.time / size, series.cycle_ms, color="#9aa2aa", width=1)
    if np.isfinite(series.solve_ms).any():
        stack.line(0, "solve", series.time / size, series.solve_ms, width=1)
        stack.line(0, "deadline", series.time[[0, -1]] / size, np.full(2, config.deadline * 1e3), dash="dot")
    stack.layout["yaxis2"] |= {"type": "log", "dtick": 1}
    stack.layout["height"] = 290
    return stack.figure()
