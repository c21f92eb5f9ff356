"""The page's two figures: the trend with the plan ahead of it, and the data with the weights that it is given now."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.loop.setpoints import Setpoints
from controller.records.history import RunSeries
from controller.report.formatting import format_number, time_unit
from controller.report.plots import GREY, INK, Figure, PlotRow, StackedPlot, Style, with_unit
from controller.report.run_figures import SETPOINT_STYLE, channel_rows, draw_channels, with_gaps
from controller.report.weights import ColumnWeights, bin_over_data, operator_setpoints
from controller.ui.live import Status

# The page is drawn again every second, so its lines are thinned to fewer buckets than a report's.
_BUCKETS = 400
# The most heavily weighted trajectories are marked with this many dots at most.
_MOST_DOTS = 150
# The trend shows at least this fraction of its span to the right of now.
_FUTURE_FRACTION = 1 / 8
# The trend ends at the last record if that lags the daemon by more than this fraction of the span. This happens in a
# very fast rehearsal, where one straight line would otherwise stand in for much of the trend.
_LARGEST_LAG_FRACTION = 1 / 3
_PLAN_STYLE: Style = {"color": "#4a6785", "width": 3, "dash": "3px,2px"}


def trend_figure(config: Config, series: RunSeries, span: int, status: Status | None, end_name: str) -> Figure:
    """Draw the recent cycles up to time 0, and the controller's plan beyond it.

    Args:
        config: The configuration of the run.
        series: The newest recorded cycles.
        span: How many cycles the time axis shows before 0.
        status: The daemon's live status, which makes 0 the present. Without it, 0 is the series' last cycle.
        end_name: What the axis calls that last cycle, such as "the trip".
    """
    sample_time = config.rig.sample_time
    series = with_gaps(series, sample_time)
    if status and status["time"] - series.time[-1] > _LARGEST_LAG_FRACTION * span * sample_time:
        status = None
    now = series.time[-1]
    if status:
        series = _with_live_cycle(config, series, status)
        now, end_name = status["time"], "now"

    unit = time_unit(span * sample_time)
    cycle_length = sample_time / unit.seconds
    plot = StackedPlot(channel_rows(config), f"time from {end_name} ({unit.symbol})", _BUCKETS)
    draw_channels(plot, config, series, (series.time - now) / unit.seconds, cycle_length)
    cycles_ahead = _FUTURE_FRACTION * span
    if status and status["plan"]:
        horizon = max(len(commands) for commands in status["plan"]["actuators"].values())
        _draw_plan(plot, config, status, np.arange(horizon + 1, dtype=float) * cycle_length)
        cycles_ahead = max(cycles_ahead, horizon)
    plot.layout["xaxis"]["range"] = [-span * cycle_length, cycles_ahead * cycle_length]
    plot.vertical_line(0)
    return plot.figure()


def _with_live_cycle(config: Config, series: RunSeries, status: Status) -> RunSeries:
    """Append the cycle of the status, since the records are written about half a second behind the daemon.

    It is left out if a cycle was missed since the last record, because no line may be drawn across a missed cycle.
    """
    periods_passed = round((status["time"] - series.time[-1]) / config.rig.sample_time)
    cycles_run = status["cycle"] - 1 - series.cycle[-1]
    if periods_passed <= 0 or periods_passed != cycles_run:
        return series

    def with_row(columns: Array, key: str, names: Iterable[str]) -> Array:
        return np.vstack([columns, np.array([status[key].get(name) for name in names], dtype=float)])

    return replace(
        series,
        time=np.append(series.time, status["time"]),
        mode=[*series.mode, status["mode"]],
        held_back=np.append(series.held_back, bool(status["held_back"])),
        readings=with_row(series.readings, "rejected", config.sensors),
        levels=with_row(series.levels, "sensors", config.sensors),
        references=with_row(series.references, "setpoints", config.controlled),
        written=with_row(series.written, "actuators", config.actuators),
    )


def _draw_plan(plot: StackedPlot, config: Config, status: Status, times: Array) -> None:
    """Draw the plan and the setpoints that it aims at. `times` are those of now and of each step of the plan."""
    plan, tick = status["plan"], status["schedule_tick"]
    overrides = operator_setpoints(config, tick, [status["setpoints"][name] for name in config.controlled])
    setpoints = Setpoints(config).ahead(tick, overrides, list(config.sensors), len(times) - 1)
    for row, name in enumerate(config.sensors):
        if name in config.controlled:
            plot.line(row, times, setpoints[:, row], "setpoint", **SETPOINT_STYLE)
        if name in plan["sensors"]:
            levels = np.array([status["sensors"][name], *plan["sensors"][name]], dtype=float)
            plot.line(row, times, levels, "plan", **_PLAN_STYLE)
    for row, name in enumerate(config.actuators, start=len(config.sensors)):
        plot.line(row, times, np.array(plan["actuators"][name]), "plan", shape="hv", **_PLAN_STYLE)


def weights_figure(config: Config, data: Dataset, plan: ColumnWeights | None, levels_now: Array) -> tuple[Figure, str]:
    """Draw the recording of the first controlled sensor, with the weight of each part shaded behind it.

    Args:
        config: The configuration of the run.
        data: The data that the controller plans with.
        plan: The weights of the newest cycle, or None if it made no plan.
        levels_now: Each sensor's level in that cycle, with shape (1, sensors).

    Returns:
        The figure, and a sentence that sums it up.
    """
    name = config.controlled[0]
    level, level_unit = data.y[:, data.outputs.index(name)], config.sensors[name].unit
    unit = time_unit(len(level) * data.sample_time)
    time = np.arange(len(level)) * data.sample_time / unit.seconds
    plot = StackedPlot([PlotRow(with_unit(name, level_unit), 1.6)], f"time in the data ({unit.symbol})", _BUCKETS)
    plot.layout["xaxis"]["range"] = [0, time[-1]]
    plot.line(0, time, level, color=GREY, width=1.2)
    if not plan:
        return plot.figure(), "No plan is being made, so no data is favoured."

    bins = bin_over_data(data, plan.rows, plan.weights, _BUCKETS)
    plot.shade_histogram(bins.times / unit.seconds, bins.largest, "rgba(74,103,133,0.3)")
    # These are the fewest trajectories that hold half of the weight between them.
    heaviest_first = np.argsort(-plan.weights)
    count = int(np.searchsorted(np.cumsum(plan.weights[heaviest_first]), 0.5)) + 1
    heaviest_rows = plan.rows[heaviest_first[:count]]
    marked = heaviest_rows[:: math.ceil(count / _MOST_DOTS)]
    plot.markers(0, time[marked], level[marked], {"color": INK, "size": 6})
    level_now = float(levels_now[0, list(config.sensors).index(name)])
    if math.isfinite(level_now):
        plot.horizontal_line(0, level_now, "now")
    lowest, highest = np.nanmin(level[heaviest_rows]), np.nanmax(level[heaviest_rows])
    summary = (
        f"Half of the weight (shaded) is on {count:,} of {len(plan.rows):,} trajectories (dots), "
        f"at {format_number(lowest)}–{format_number(highest, level_unit)}."
    )
    return plot.figure(), summary
