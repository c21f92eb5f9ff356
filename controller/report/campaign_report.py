"""The files that a campaign leaves: its report, its figures as SVG, and the tables of `campaign_scores.py`."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.config.tables import value_text
from controller.report import scores
from controller.report.campaign_scores import (
    CampaignRun,
    RunsByController,
    by_controller,
    cautions,
    cost_title,
    latex_table,
    mean_score,
    ranked,
    scores_csv,
    summary_table,
    swept_keys,
)
from controller.report.plots import INK, Figure, PlotlyTrace, PlotRow, StackedPlot, escape, for_print, single_plot
from controller.report.render import render_document
from controller.report.run_figures import channel_rows, error_rows, tracking_errors, with_gaps
from controller.report.svg import COLUMN_WIDTH, PAGE_WIDTH, figure_svg

# Each controller gets a colour and a dash of its own, so that it can be told apart in grey print too. The colours are
# Okabe and Ito's, which suit colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("solid", "7px,3px", "2px,2px", "8px,2px,2px,2px", "12px,4px")
# A controller's first run is drawn in full, and its repeats with this opacity.
_REPEAT_OPACITY = 0.25
# Values get a logarithmic axis once the largest is this many times the least, since it would flatten all the others.
_LOGARITHMIC_RATIO = 10


def campaign_files(config: Config, runs: Sequence[CampaignRun], runs_left: int) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each table, figure and report. There must be at least one finished run."""
    yield "scores.csv", scores_csv(config, runs)
    yield "table.tex", latex_table(config, runs)

    # A figure goes by the stem of its file, which is also its id in the report. A run that tripped has no cost to draw.
    groups, whole_runs = by_controller(config, runs), [run for run in runs if not run.trip]
    figures, key_of_figure = {"overlay": _overlay_figure(config, groups)}, {}
    if whole_runs:
        figures["costs"] = _costs_figure(config, runs)
    for key in swept_keys(config):
        if figure := _sweep_figure(config, by_controller(config, whole_runs), key):
            stem = f"sweep-{file_stem(key)}"
            figures[stem], key_of_figure[stem] = figure, key
    figures = {stem: for_print(figure) for stem, figure in figures.items()}

    report = render_document(
        "campaign.html",
        f"Campaign on {config.name}",
        figures,
        sweeps=key_of_figure,
        config=runs[-1].config,
        runs=runs,
        groups=groups,
        runs_left=runs_left,
        run_length=(config.schedule_cycles - 1) * config.rig.sample_time,
        summary=summary_table(config, runs),
        cautions=cautions(config, runs),
    )
    yield "report.html", report
    for stem, figure in figures.items():
        height = round(0.7 * figure["layout"]["height"])  # Print has smaller type than the report.
        yield f"{stem}.svg", figure_svg(figure, PAGE_WIDTH if stem == "overlay" else COLUMN_WIDTH, height)


def file_stem(name: str) -> str:
    """Reduce a user's name to what is safe in the name of a file, on any system and in LaTeX."""
    return "-".join(re.findall(r"\w+", name))[:50]


def _overlay_figure(config: Config, groups: RunsByController) -> Figure:
    """Draw all the runs over each other: each channel, each controlled level's error, and the cost so far."""
    runs = [run for group in groups.values() for run in group]
    recorded, sample_time = runs[0].config, config.rig.sample_time
    rows = [*channel_rows(recorded), *error_rows(recorded), PlotRow(cost_title(recorded, "cost so far"))]
    plot = StackedPlot([PlotRow(row.title, height=1.5) for row in rows], config.schedule_cycles * sample_time)
    plot.set_time_range(0, (config.schedule_cycles - 1) * sample_time)

    first = with_gaps(runs[0].series, sample_time)
    for name, setpoint in zip(recorded.controlled, first.references.T, strict=True):
        plot.line(list(recorded.sensors).index(name), first.time, setpoint, "setpoint", color="#c4c8cc", width=5)
    for group, colour, dash in zip(groups.values(), itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        for run in group:
            series = with_gaps(run.series, sample_time)
            errors = tracking_errors(run.config, series)
            columns = np.column_stack([series.levels, series.written, errors, scores.stage_costs(errors).cumsum()])
            opacity = 1 if run is group[0] else _REPEAT_OPACITY
            for row, values in enumerate(columns.T):
                plot.line(row, series.time, values, run.controller, color=colour, dash=dash, opacity=opacity)

    # A limit that no run reached is left out, since it would only stretch the axis.
    levels = np.vstack([run.series.levels for run in runs])
    for row, sensor in enumerate(recorded.sensors.values()):
        for key, limit in (("min", sensor.min), ("max", sensor.max)):
            if limit is not None and np.nanmin(levels[:, row]) <= limit <= np.nanmax(levels[:, row]):
                plot.horizontal_line(row, limit, f"{key} {limit:g}")
    return plot.figure()


def _costs_figure(config: Config, runs: Sequence[CampaignRun]) -> Figure:
    """Draw a circle for each run's cost, beside its controller's name. The controller that ranks first is on top."""
    whole_runs = [run for group in ranked(config, runs).values() for run in group if not run.trip]
    costs, names = [run.scores["cost"] for run in whole_runs], [escape(run.controller) for run in whole_runs]
    upwards = list(reversed(dict.fromkeys(names)))
    circles = _circles(costs, names, whole_runs, INK)
    figure = single_plot([circles], cost_title(config), "", height=90 + 30 * len(upwards))
    figure["layout"]["xaxis"] |= _cost_axis(costs)
    figure["layout"]["yaxis"] |= _category_axis(upwards)
    return figure


def _sweep_figure(config: Config, groups: RunsByController, key: str) -> Figure | None:
    """Draw the mean cost against one swept key, with a line for each table and each combination of its other keys."""
    lines: dict[str, list[tuple[Any, list[CampaignRun]]]] = {}
    for name, point in config.swept.items():
        if key in point.values and name in groups:
            others = [f"{other}={value_text(value)}" for other, value in point.values.items() if other != key]
            lines.setdefault(" ".join([point.table, *others]), []).append((point.values[key], groups[name]))
    if not lines:
        return None

    x_axis = _setting_axis([value for points in lines.values() for value, _ in points])
    traces, all_costs = [], []
    for (name, points), colour, dash in zip(lines.items(), itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        if x_axis["type"] == "category":
            placed = [(escape(value_text(value)), group) for value, group in points]
            placed.sort(key=lambda point: x_axis["categoryarray"].index(point[0]))
        else:
            placed = sorted(points, key=lambda point: point[0])
        means = {"x": [x for x, _ in placed], "y": [mean_score(group, "cost") for _, group in placed]}
        line = {"mode": "lines", "line": {"color": colour, "dash": dash, "width": 1.5}, "showlegend": True}
        runs = [run for _, group in placed for run in group]
        costs = [run.scores["cost"] for run in runs]
        circles = _circles([x for x, group in placed for _ in group], costs, runs, colour)
        traces += [trace | {"name": escape(name), "legendgroup": name} for trace in (means | line, circles)]
        all_costs += costs
    figure = single_plot(traces, key, cost_title(config), height=320, showlegend=len(lines) > 1)
    figure["layout"]["xaxis"] |= x_axis
    figure["layout"]["yaxis"] |= _cost_axis(all_costs)
    return figure


def _circles(x: Sequence[Any], y: Sequence[Any], runs: Sequence[CampaignRun], colour: str) -> PlotlyTrace:
    marker = {"color": colour, "symbol": "circle-open", "size": 9}
    labels = [f"run {run.record.id}" for run in runs]
    return {"x": x, "y": y, "text": labels, "mode": "markers", "marker": marker, "showlegend": False}


def _cost_axis(costs: Sequence[float]) -> dict[str, Any]:
    return _logarithmic_axis(costs) or {"rangemode": "tozero"}


def _setting_axis(values: Sequence[Any]) -> dict[str, Any]:
    """Choose the scale for the values of a swept key."""
    if all(type(value) in (int, float) for value in values):
        values = sorted(values)
        if not _logarithmic_axis([value for value in values if value > 0]):
            return {"type": "linear"}
        if axis := _logarithmic_axis(values):
            return axis
    # Names have no scale, and nor have decades together with 0. Such values are spaced evenly.
    return _category_axis(list(dict.fromkeys(escape(value_text(value)) for value in values)))


def _logarithmic_axis(values: Sequence[float]) -> dict[str, Any] | None:
    """Return the attributes of a logarithmic axis, if these values need one and can have one."""
    if not (values and 0 < _LOGARITHMIC_RATIO * min(values) < max(values)):
        return None
    # Plotly's "D2" puts ticks at 1, 2 and 5 times each power of ten.
    return {"type": "log", "dtick": "D2", "tickformat": "~g"}


def _category_axis(names: Sequence[str]) -> dict[str, Any]:
    """The type is stated, because plotly would otherwise take a name such as "2" for a number."""
    return {"type": "category", "categoryorder": "array", "categoryarray": names}
