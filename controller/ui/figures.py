"""The page's two charts."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.loop.setpoints import Setpoints
from controller.records.history import Series
from controller.report.chart import GREY, INK, Figure, Stack, axis, label, layout
from controller.report.formatting import amount, time_unit
from controller.report.thin import peaks, plain
from controller.report.trend import SETPOINT, channel_rows, draw_channels, with_gaps
from controller.report.weights import Leaning, binned, operators_setpoints

_BUCKETS = 400
_MOST_DOTS = 150
_AHEAD = 1 / 8  # of the span, shown right of now
_MOST_BEHIND = 1 / 3  # of the span, that the records may lag the daemon
_PLAN = "#4a6785"


def trend_figure(config: Config, series: Series, span: int, status: dict[str, Any] | None, end: str) -> Figure:
    """Time counts from now. With no live `status` it counts from the series' last cycle, which `end` names."""
    series = with_gaps(series, config.rig.sample_time)
    if status and status["time"] - series.time[-1] > span * config.rig.sample_time * _MOST_BEHIND:
        status = None  # a very fast clock: one straight line would stand in for much of the chart
    if status:
        unrecorded = round((status["time"] - series.time[-1]) / config.rig.sample_time)
        if 0 < unrecorded == status["cycle"] - 1 - series.cycle[-1]:  # none of them was missed
            series = _with_newest(config, series, status)
    size, unit = time_unit(span * config.rig.sample_time)
    step, now = config.rig.sample_time / size, status["time"] if status else series.time[-1]
    stack = Stack(channel_rows(config), f"time from {'now' if status else end} ({unit})", _BUCKETS)
    draw_channels(stack, config, series, (series.time - now) / size, step)
    ahead = max(span * _AHEAD, _draw_plan(stack, config, status, step) if status and status["plan"] else 0)
    stack.layout["xaxis"]["range"] = [-span * step, ahead * step]
    stack.layout["shapes"].append(
        {"type": "line", "x0": 0, "x1": 0, "yref": "paper", "y0": 0, "y1": 1, "line": {"color": GREY, "width": 1}}
    )
    return stack.figure()


def _draw_plan(stack: Stack, config: Config, status: dict[str, Any], step: float) -> int:
    """The plan and the setpoints that it aims at. Returns its length in cycles."""
    plan, tick = status["plan"], status["schedule_tick"]
    horizon = max(map(len, plan["actuators"].values()))
    times = np.linspace(0, horizon * step, horizon + 1, dtype=float)
    chosen = operators_setpoints(config, tick, [status["setpoints"][name] for name in config.controlled])
    references = Setpoints(config).ahead(tick, chosen, list(config.sensors), horizon)
    style = {"color": _PLAN, "width": 3, "dash": "3px,2px"}
    for row, name in enumerate(config.sensors):
        if name in config.controlled:
            stack.line(row, "setpoint", times, references[:, row], **SETPOINT)
        if name in plan["sensors"]:
            levels = np.array([status["sensors"][name], *plan["sensors"][name]], dtype=float)
            stack.line(row, "plan", times, levels, **style)
    for row, name in enumerate(config.actuators, len(config.sensors)):
        stack.line(row, "plan", times, np.array(plan["actuators"][name]), shape="hv", **style)
    return horizon


def _with_newest(config: Config, series: Series, status: dict[str, Any]) -> Series:
    """The records run half a second behind the daemon."""

    def longer(column: Any, key: str, names: Any) -> Any:
        return np.vstack([column, np.array([status[key][name] for name in names], dtype=float)])

    return replace(
        series,
        time=np.append(series.time, status["time"]),
        mode=[*series.mode, status["mode"]],
        reason=[*series.reason, status["reason"]],
        readings=np.vstack([series.readings, [status["rejected"].get(n, np.nan) for n in config.sensors]]),
        levels=longer(series.levels, "sensors", config.sensors),
        references=longer(series.references, "setpoints", config.controlled),
        written=longer(series.written, "actuators", config.actuators),
    )


def weights_figure(config: Config, data: Dataset, leaning: Leaning | None, newest: Series) -> tuple[Figure, str]:
    """The first controlled sensor's recording, with the weights shaded behind it; and the same in words."""
    name = config.controlled[0]
    level, unit = data.y[:, data.outputs.index(name)], config.sensors[name].unit
    size, symbol = time_unit(len(level) * data.sample_time)
    time, kept = np.arange(len(level)) * data.sample_time / size, peaks(level, _BUCKETS)
    traces: list[dict[str, Any]] = [
        {"x": plain(time[kept]), "y": plain(level[kept]), "mode": "lines", "line": {"color": GREY, "width": 1.2}}
    ]
    axes = layout(
        margin={"l": 48, "r": 40, "t": 6, "b": 36},
        xaxis=axis(f"time in the data ({symbol})", showgrid=False, range=[0, time[-1]]),
        yaxis=axis(label(name, unit), overlaying="y2", nticks=5),
        yaxis2={"visible": False, "rangemode": "tozero"},
    )
    if not leaning:
        axes["yaxis"].pop("overlaying")
        return {"data": traces, "layout": axes}, "No plan is being made, so no data is favoured."
    order = np.argsort(-leaning.shares)
    half = leaning.rows[order[: np.searchsorted(np.cumsum(leaning.shares[order]), 0.5) + 1]]
    middles, shares = binned(data, leaning.rows, leaning.shares, _BUCKETS)
    now, marked = newest.levels[0, list(config.sensors).index(name)], half[:: -(-len(half) // _MOST_DOTS)]
    traces += [
        {
            "x": plain(middles / size), "y": plain(shares), "yaxis": "y2", "mode": "none", "fill": "tozeroy",
            "fillcolor": "rgba(74,103,133,0.3)", "line": {"shape": "hvh"},
        },
        {"x": plain(time[marked]), "y": plain(level[marked]), "mode": "markers", "marker": {"color": INK, "size": 6}},
        {
            "x": [0, time[-1]], "y": plain([now, now]), "mode": "lines+text", "text": ["", " now"], "cliponaxis": False,
            "textposition": "middle right", "line": {"color": INK, "width": 1, "dash": "dot"},
        },
    ]  # fmt: skip
    low, high = np.nanpercentile(level[half], [0, 100])
    note = (
        f"Half of the weight (shaded) is on {len(half):,} of {len(order):,} trajectories (dots), "
        f"at {amount(low)}–{amount(high, unit)}."
    )
    return {"data": traces, "layout": axes}, note
