"""The figures of one run: its channels over time, its timing, the data behind its plans, and the tank model's fit.

The run's report shows all of them. The operator's page draws its trend with `draw_channels`, so that the two look
alike. Nothing here reads the records: each function is given the series that it draws.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.records.history import RunSeries
from controller.report import plots
from controller.report.plots import GREY, INK, PALE_GREY, Figure, Panel, PlotRow, StackedPlot, Style, with_unit
from controller.report.render import time_unit
from controller.report.weights import ColumnWeights, bin_over_data
from controller.tank import modelled_readings

SETPOINT_STYLE: Style = {"color": GREY, "dash": "6px,4px"}
# The shape "hv" draws steps, since a command stands until the next cycle.
_HELD_BACK_STYLE: Style = {"color": "#f5b722", "width": 7, "shape": "hv"}

# `with_gaps` gives this mode to the cycles that did not run.
_MISSED = "missed"
# Every mode but auto is shaded.
_MODE_COLOURS = {
    "off": "rgba(89,98,107,0.16)",
    "manual": "rgba(52,110,170,0.14)",
    "warmup": "rgba(89,98,107,0.07)",
    "fallback": "rgba(240,170,0,0.35)",
    "tripped": "rgba(200,30,30,0.2)",
    _MISSED: "rgba(93,46,140,0.2)",
}

# Each column of the heat map costs a solve, so a run of more than _LONG_RUN cycles gets fewer columns.
_HEAT_MAP_COLUMNS, _LONG_RUN_HEAT_MAP_COLUMNS, _LONG_RUN = 300, 70, 3600
_HEAT_MAP_ROWS = 250
# The darkest shade is this percentile of the plans' largest |g|. With the maximum, a few plans far outside the data
# would wash out all the others.
_DARKEST_PERCENTILE = 75


def controlled_levels(config: Config, series: RunSeries) -> Array:
    """Return the levels of the sensors that have a setpoint, with shape (cycles, controlled sensors)."""
    return series.levels[:, [list(config.sensors).index(name) for name in config.controlled]]


def tracking_errors(config: Config, series: RunSeries) -> Array:
    """Return each level minus its setpoint, with shape (cycles, controlled sensors)."""
    return controlled_levels(config, series) - series.references


def with_gaps(series: RunSeries, sample_time: float) -> RunSeries:
    """Insert empty rows for the cycles that did not run or were not recorded, so that no line is drawn across them."""
    missed = np.rint(np.diff(series.time) / sample_time).astype(int) - 1
    if not missed.any():
        return series
    # A computer that slept for a week must not add a week of rows. A hundredth of the series still survives thinning.
    inserted = np.append(np.clip(missed, 0, len(series.time) // 100 + 1), 0)
    # Each row of the result is a real row or follows one. `source` is the index of that real row.
    source = np.repeat(np.arange(len(inserted)), inserted + 1)
    cycles_after_source = np.arange(len(source)) - np.searchsorted(source, source)
    is_inserted = cycles_after_source > 0

    def with_empty_rows(column: Any) -> Any:
        if isinstance(column, list):
            return np.where(is_inserted, _MISSED, np.array(column, dtype=object)[source]).tolist()
        longer = column[source]
        longer[is_inserted] = False if column.dtype == bool else np.nan
        return longer

    spaced = RunSeries(*(with_empty_rows(getattr(series, field.name)) for field in fields(series)))
    return replace(spaced, time=series.time[source] + cycles_after_source * sample_time)


def channel_rows(config: Config) -> list[PlotRow]:
    """Return a row for each sensor and then one for each actuator, as `draw_channels` expects them."""
    sensors = [
        PlotRow(with_unit(name, sensor.unit), height=2.0 if name in config.controlled else 1.2)
        for name, sensor in config.sensors.items()
    ]
    return sensors + [PlotRow(with_unit(name, actuator.unit)) for name, actuator in config.actuators.items()]


def draw_channels(plot: StackedPlot, config: Config, series: RunSeries) -> None:
    """Draw the modes, the readings with their setpoints and limits, and the commands, into the `channel_rows`."""
    time = series.time
    edges = np.append(time, time[-1] + config.rig.sample_time)
    modes, modes_present = np.array(series.mode, dtype=object), set(series.mode)
    for mode, colour in _MODE_COLOURS.items():
        if mode in modes_present:
            plot.shade_stretches(edges, modes == mode, mode, colour)
    for row, name in enumerate(config.sensors):
        _draw_sensor(plot, row, name, config, series)

    # A command stands until the next cycle, so its highlight must reach that cycle too.
    held_back = series.held_back.copy()
    held_back[1:] |= series.held_back[:-1]
    for column, actuator in enumerate(config.actuators.values()):
        row, commands = len(config.sensors) + column, series.written[:, column]
        if held_back.any():
            plot.line(row, time, np.where(held_back, commands, np.nan), "held back", **_HELD_BACK_STYLE)
        plot.line(row, time, commands, shape="hv")
        plot.fit_axis(row, actuator.range)


def _draw_sensor(plot: StackedPlot, row: int, name: str, config: Config, series: RunSeries) -> None:
    sensor, time, level = config.sensors[name], series.time, series.levels[:, row]
    plot.line(row, time, level, "reading", width=2)
    setpoint = np.empty(0)
    if name in config.controlled:
        setpoint = series.references[:, config.controlled.index(name)]
        plot.line(row, time, setpoint, "setpoint", **SETPOINT_STYLE)

    # A rejected reading is drawn at most one range's width outside the range. A wild one would flatten all the others.
    low, high = sensor.range
    rejected = np.where(np.isnan(level), series.readings[:, row], np.nan)
    crosses = plot.crosses(row, time, rejected, "rejected", within=(low - (high - low), high + (high - low)))

    limits = []
    for key, limit in (("trip", sensor.trip), ("max", sensor.max), ("min", sensor.min)):
        if limit is not None:
            plot.horizontal_line(row, limit, f"{key} {limit:g}", solid=key == "trip")
            limits.append(limit)
    plot.fit_axis(row, level, setpoint, crosses, limits, [low])


def error_rows(config: Config) -> list[PlotRow]:
    """Return a row for each column of the `tracking_errors`."""
    return [PlotRow(with_unit(f"{name} − setpoint", config.sensors[name].unit)) for name in config.controlled]


def channels_figure(config: Config, series: RunSeries) -> Figure:
    """Draw every channel of a whole run, and below them each controlled level's error."""
    series, rows = with_gaps(series, config.rig.sample_time), channel_rows(config)
    plot = StackedPlot(rows + error_rows(config), series.time[-1])
    draw_channels(plot, config, series)
    for row, error in enumerate(tracking_errors(config, series).T, start=len(rows)):
        plot.line(row, series.time, error)
        plot.set_axis(row, zeroline=True, zerolinecolor=GREY)
    return plot.figure()


def timing_figure(config: Config, series: RunSeries) -> Figure:
    """Draw how long each cycle and each solve took, against the solver's deadline."""
    series = with_gaps(series, config.rig.sample_time)
    plot = StackedPlot([PlotRow("time taken (ms)", height=1.4)], series.time[-1])
    plot.line(0, series.time, series.cycle_ms, "whole cycle", color=PALE_GREY, width=1)
    if np.isfinite(series.solve_ms).any():
        plot.line(0, series.time, series.solve_ms, "solve", width=1)
        plot.line(0, series.time[[0, -1]], np.full(2, config.deadline * 1e3), "deadline", dash="dot")
    plot.set_axis(0, type="log", dtick=1)
    return plot.figure()


def heat_map_cycles(series: RunSeries) -> dict[int, int]:
    """Choose the cycles whose plans the heat map shows, and return the heat map's column for each.

    Each column stands for an equal part of the run, and shows the middle one of that part's cycles with a solve.
    """
    solved = np.flatnonzero(np.isfinite(series.solve_ms))
    bounds = np.searchsorted(solved, _heat_map_edges(series))
    columns = {}
    for column in np.flatnonzero(np.diff(bounds)).tolist():
        middle = solved[(bounds[column] + bounds[column + 1]) // 2]
        columns[int(series.cycle[middle])] = column
    return columns


def _heat_map_edges(series: RunSeries) -> NDArray[np.intp]:
    """Return the row of the series at which each column of the heat map begins, and then the number of rows."""
    cycles = len(series.cycle)
    columns = min(cycles, _HEAT_MAP_COLUMNS) if cycles <= _LONG_RUN else _LONG_RUN_HEAT_MAP_COLUMNS
    return np.linspace(0, cycles, columns + 1).astype(np.intp)


def heat_map_figure(config: Config, data: Dataset, series: RunSeries, plans: Mapping[int, ColumnWeights]) -> Figure:
    """Draw which parts of the data the plans were made of, as a heat map of |g|.

    The run's time goes to the right and the data's time goes up. The data's first controlled level stands beside the
    map, so that one can see at which levels the dark parts were recorded. `plans` holds at least one plan's weights,
    by the column that `heat_map_cycles` gave its cycle.
    """
    edges = _heat_map_edges(series)
    binned = {column: bin_over_data(data, plan.rows, np.abs(plan.g), _HEAT_MAP_ROWS) for column, plan in plans.items()}
    data_times = next(iter(binned.values())).times
    cells = np.full((len(data_times), len(edges) - 1), np.nan)
    for column, bins in binned.items():
        cells[:, column] = bins.largest
    darkest = float(np.percentile([bins.largest.max() for bins in binned.values()], _DARKEST_PERCENTILE)) or 1

    run_unit, data_unit = time_unit(series.time[-1]), time_unit(data_times[-1])
    edge_times = np.append(series.time, series.time[-1] + config.rig.sample_time)[edges]
    heat_map = plots.heat_map(edge_times / run_unit.seconds, data_times / data_unit.seconds, cells)

    name = config.controlled[0]
    level = data.y[:, data.outputs.index(name)]
    kept = plots.thin(level, 2 * _HEAT_MAP_ROWS)
    upright_level = {
        "x": plots.json_numbers(level[kept]),
        "y": plots.json_numbers(kept * data.sample_time / data_unit.seconds),
        "name": "data",
        "mode": "lines",
        "line": {"color": INK, "width": 1.5},
    }
    panels = [
        Panel(upright_level, with_unit(name, config.sensors[name].unit)),
        Panel(heat_map | {"name": "|g|"}, f"time in the run ({run_unit.symbol})", width=5),
    ]
    colours = plots.colour_scale("|g|", "#0b3a75", darkest)
    return plots.side_by_side(panels, f"time in the data ({data_unit.symbol})", height=420, coloraxis=colours)


def model_fit_figure(config: Config, data: Dataset, name: str) -> Figure:
    """Draw the response of a sensor's tank model to the recorded commands, the recorded level, and their difference."""
    column, unit = data.outputs.index(name), config.sensors[name].unit
    recorded, time = data.y[:, column], np.arange(len(data.y), dtype=float) * data.sample_time
    sensor_range = data.ends[column] if data.ends else ()
    modelled = modelled_readings(data.plant.models[column], data.u, recorded, *sensor_range)
    rows = [PlotRow(with_unit(name, unit), height=2.0), PlotRow(with_unit(f"{name} − model", unit))]
    plot = StackedPlot(rows, time[-1], "time in the data")
    plot.line(0, time, recorded, "recorded", color=PALE_GREY, width=3)
    plot.line(0, time, modelled, "model", color="#0b4f9c", width=1.2)
    plot.line(1, time, recorded - modelled, width=1)
    return plot.figure()
