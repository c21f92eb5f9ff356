"""A campaign's figures, in a style that survives print: each controller has a colour and a dash of its own."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.report.chart import Figure, axis, label, layout
from controller.report.formatting import time_unit
from controller.report.thin import peaks, plain
from controller.study.campaign.scores import Scored, mean_and_spread

Groups = Mapping[str, Sequence[Scored]]

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's
_DASHES = ("solid", "7px,3px", "2px,2px", "8px,2px,2px,2px", "12px,4px")
_BUCKETS = 1500
_FLATTENS = 10  # times the least cost: a larger one calls for a logarithmic axis
_FAINT = 0.25  # the opacity of repeats after the first
_GAP = 0.04  # between plots, of the figure's height


def styles(groups: Groups) -> dict[str, dict[str, str]]:
    pairs = zip(groups, cycle(_COLOURS), cycle(_DASHES), strict=False)
    return {name: {"color": colour, "dash": dash} for name, colour, dash in pairs}


def overlay(config: Config, groups: Groups) -> Figure:
    """Each level, each controlled level's error, and each actuator."""
    first = next(iter(groups.values()))[0]
    titles, columns = list[str](), {run: list[Array]() for runs in groups.values() for run in runs}
    references, limits = {}, []
    for i, (name, sensor) in enumerate(first.config.sensors.items()):
        limits += [(len(titles), limit) for limit in (sensor.min, sensor.max) if limit is not None]
        titles.append(label(name, sensor.unit))
        for run, values in columns.items():
            values.append(run.spaced.levels[:, i])
        if name in config.controlled:
            j = first.run.controlled.index(name)
            references[len(titles) - 1] = first.spaced.references[:, j]
            titles.append(label("error" if len(config.controlled) == 1 else f"error of {name}", sensor.unit))
            for run, values in columns.items():
                values.append(values[-1] - run.spaced.references[:, j])
    for i, (name, actuator) in enumerate(first.config.actuators.items()):
        titles.append(label(name, actuator.unit))
        for run, values in columns.items():
            values.append(run.spaced.written[:, i])
    figure = _over_time(config, groups, titles, columns)
    wide = {"color": "#c4c8cc", "width": 5}
    for row, reference in references.items():
        figure["data"].insert(0, _line(config, first, row, reference, "setpoint", wide) | {"showlegend": not row})
    for row, limit in limits:
        if any(np.nanmin(values[row]) <= limit <= np.nanmax(values[row]) for values in columns.values()):
            where = {"xref": "paper", "x0": 0, "x1": 1, "yref": _y(row), "y0": limit, "y1": limit}
            figure["layout"]["shapes"].append({"type": "line", "line": {"width": 1, "color": "black"}} | where)
    return figure


def running_cost(config: Config, groups: Groups, unit: str) -> Figure:
    """It shows where in the schedule each controller loses."""
    sums = {run: [run.stage_costs.cumsum()] for runs in groups.values() for run in runs}
    figure = _over_time(config, groups, [label("cost so far", unit)], sums)
    figure["layout"]["yaxis"] |= _cost_scale(groups, below=100)
    return figure


def costs(groups: Groups, unit: str) -> Figure:
    """Every run as a point, beside each controller's mean and standard deviation."""
    traces: list[dict[str, Any]] = []
    for place, ((name, runs), style) in enumerate(zip(groups.items(), styles(groups).values(), strict=True)):
        (mean, spread), common = mean_and_spread(runs, "cost"), {"mode": "markers", "name": label(name)}
        traces += [
            common | {
                "x": [place + 0.12] * len(runs), "y": [run.scores["cost"] for run in runs],
                "text": [f"run {run.entry.run}" for run in runs],
                "marker": {"color": style["color"], "symbol": "circle-open", "size": 7},
            },
            common | {
                "x": [place], "y": [mean], "marker": {"color": style["color"], "symbol": "square", "size": 9},
                "error_y": {"array": plain([spread]), "color": style["color"], "thickness": 1.5, "width": 6},
            },
        ]  # fmt: skip
    ticks = {"tickvals": list(range(len(groups))), "ticktext": list(map(label, groups)), "showgrid": False}
    axes = {"xaxis": _axis("", range=[-0.5, len(groups) - 0.5], **ticks), "yaxis": _axis(label("cost", unit))}
    axes["yaxis"] |= _cost_scale(groups, below=1.5)
    return {"data": traces, "layout": _layout(height=320, **axes)}


def _cost_scale(groups: Groups, below: float) -> dict[str, Any]:
    """Logarithmic where one controller would flatten the others."""
    found = [run.scores["cost"] for runs in groups.values() for run in runs]
    if not max(found) > _FLATTENS * min(found) > 0:
        return {"rangemode": "tozero"}
    ends = np.log10([min(found) / below, 1.5 * max(found)])
    return {"type": "log", "range": plain(ends), "dtick": 1 if np.ptp(ends) > 3 else "D2", "tickformat": "~g"}


def _over_time(config: Config, groups: Groups, titles: list[str], columns: Mapping[Scored, list[Array]]) -> Figure:
    traces = [
        _line(config, run, row, values, label(name), style | {"width": 1.4})
        | {"opacity": 1 if run is runs[0] else _FAINT, "showlegend": run is runs[0] and not row}
        for (name, runs), style in zip(groups.items(), styles(groups).values(), strict=True)
        for run in runs
        for row, values in enumerate(columns[run])
    ]
    share, axes = (1 + _GAP) / len(titles), {}
    for row, title in enumerate(titles):
        domain = [max(1 - (row + 1) * share + _GAP, 0), 1 - row * share]
        axes[_y(row).replace("y", "yaxis")] = _axis(title, domain=domain)
    unit = time_unit(config.schedule_cycles * config.rig.sample_time)[1]
    legend = {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom", "tracegroupgap": 0}
    keys = {"xaxis": _axis(f"time ({unit})", anchor=_y(len(titles) - 1)), "legend": legend, "shapes": []}
    return {"data": traces, "layout": _layout(height=130 + 190 * len(titles), showlegend=True, **keys, **axes)}


def _line(config: Config, run: Scored, row: int, values: Array, name: str, line: dict[str, Any]) -> dict[str, Any]:
    size, kept = time_unit(config.schedule_cycles * config.rig.sample_time)[0], peaks(values, _BUCKETS)
    points = {"x": plain(run.spaced.time[kept] / size), "y": plain(values[kept]), "yaxis": _y(row)}
    return points | {"mode": "lines", "name": name, "legendgroup": name, "line": line}


def _y(row: int) -> str:
    return f"y{row + 1}" if row else "y"


def _axis(title: str, **keys: Any) -> dict[str, Any]:
    return axis(title, **{"showline": True, "mirror": True, "linecolor": "black", "ticks": "outside"} | keys)


def _layout(**keys: Any) -> dict[str, Any]:
    font = {"family": "Helvetica, Arial, sans-serif", "size": 13, "color": "black"}
    margin = {"l": 64, "r": 40, "t": 30, "b": 44}
    return layout(font=font, paper_bgcolor="white", plot_bgcolor="white", margin=margin, **keys)
