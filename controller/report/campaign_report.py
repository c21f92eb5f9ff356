"""The results of a campaign: each run's scores, the summary that compares the controllers, and the HTML report.

`experiment/campaign.py` makes the runs, and this module presents them. The scores rest on the readings, because the
records do not hold the true level.
"""

import csv
import io
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import stdev

import numpy as np

from controller.config.model import Config
from controller.records.export import cell
from controller.records.history import RecordedRun, RunSeries
from controller.report import scores
from controller.report.plots import INK, Figure, Panel, PlotRow, StackedPlot, escape, for_print, side_by_side, with_unit
from controller.report.render import format_number, render_document
from controller.report.run_figures import channel_rows, error_rows, tracking_errors, with_gaps

# Each controller gets a colour and a dash of its own, so that it can be told apart in grey print too. The colours are
# Okabe and Ito's, which suit colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("solid", "7px,3px", "2px,2px", "8px,2px,2px,2px", "12px,4px")
# A controller's first run is drawn in full, and its repeats with this opacity.
_REPEAT_OPACITY = 0.25
# Costs get a logarithmic axis once the largest is this many times the least, since it would flatten all the others.
_LOGARITHMIC_RATIO = 10


@dataclass(frozen=True, eq=False)
class CampaignRun:
    """One finished run of one controller."""

    controller: str
    repeat: int  # Repeats count from 1.
    record: RecordedRun
    series: RunSeries  # These are the cycles of the schedule, without the lead-in.
    config: Config

    @cached_property
    def scores(self) -> dict[str, float]:
        """The run's scores, by their columns in scores.csv and in the order of those."""
        series, sensors = self.series, self.config.sensors.values()
        lower, upper = np.array([(sensor.min, sensor.max) for sensor in sensors], dtype=float).T
        violations = scores.limit_violations(series.levels, lower, upper)
        cycles_with_readings = int(np.isfinite(series.levels).all(axis=1).sum())
        solves = scores.summarise_durations(series.solve_ms)
        return {
            "cost": scores.cost(tracking_errors(self.config, series)),
            "effort": scores.effort(series.written),
            "movement": float(scores.travel(series.written).sum()),
            "violations": int(np.count_nonzero(violations)),
            "worst_violation": float(violations.max()),
            "fallback_cycles": sum(mode != "auto" for mode in series.mode),
            "held_back_cycles": int(series.held_back.sum()),
            "missing_cycles": max(self.config.schedule_cycles - cycles_with_readings, 0),
            "solve_ms_median": solves.median,
            "solve_ms_max": solves.longest,
        }


RunsByController = dict[str, list[CampaignRun]]


def scores_csv(runs: Sequence[CampaignRun]) -> str:
    """Return the text of scores.csv, which has a row for each run. There must be at least one."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["controller", "repeat", "run", *runs[0].scores])
    for run in runs:
        numbers = ["" if math.isnan(value) else f"{value:.10g}" for value in run.scores.values()]
        writer.writerow([cell(run.controller), run.repeat, run.record.id, *numbers])
    return text.getvalue()


def summary_table(config: Config, runs: Sequence[CampaignRun]) -> list[list[str]]:
    """Compare the controllers by the means of their runs' scores, with the lowest cost first. Row 0 holds headings."""
    command_units = [actuator.unit for actuator in config.actuators.values()]
    headings = {
        "effort": _with_shared_unit("effort", command_units, "²"),
        "movement": _with_shared_unit("travel", command_units),
        "violations": "violations",
        "fallback_cycles": "fallback",
        "solve_ms_median": "solve, median (ms)",
    }
    rows = [["controller", "runs", _cost_title(config, "cost"), *headings.values(), "longest (ms)"]]
    for name, group in sorted(_by_controller(config, runs).items(), key=lambda item: _mean(item[1], "cost")):
        cost = format_number(_mean(group, "cost"))
        if len(group) > 1:
            cost += f" ± {format_number(stdev(run.scores['cost'] for run in group))}"
        means = [format_number(_mean(group, score)) for score in headings]
        longest_solve = max(run.scores["solve_ms_max"] for run in group)
        rows.append([name, str(len(group)), cost, *means, format_number(longest_solve)])
    return rows


def cautions(config: Config, runs: Sequence[CampaignRun]) -> list[str]:
    """Warn of whatever makes a controller's cost other than its own doing."""
    sentences = {
        "fallback_cycles": "{name} was not in control in {cycles}, so its cost is in part the fallback's.",
        "held_back_cycles": "{name} was held back by the guards in {cycles}.",
        "missing_cycles": "{name} has no reading for {cycles}, which add nothing to its cost.",
    }
    found = []
    for name, group in _by_controller(config, runs).items():
        for score, sentence in sentences.items():
            count = sum(run.scores[score] for run in group)
            if count:
                cycles = f"{count:,} of {len(group) * config.schedule_cycles:,} cycles"
                found.append(sentence.format(name=name, cycles=cycles))
    return found


def render_campaign_report(config: Config, runs: Sequence[CampaignRun], runs_left: int) -> str:
    """Return the HTML of a campaign's report. `runs` are the finished runs, of which there must be at least one."""
    groups = _by_controller(config, runs)
    return render_document(
        "campaign.html",
        f"Campaign on {config.name}",
        {"overlay": for_print(_overlay_figure(config, groups)), "costs": for_print(_costs_figure(config, runs))},
        config=runs[-1].config,
        runs=runs,
        groups=groups,
        runs_left=runs_left,
        run_length=(config.schedule_cycles - 1) * config.rig.sample_time,
        summary=summary_table(config, runs),
        cautions=cautions(config, runs),
    )


def _overlay_figure(config: Config, groups: RunsByController) -> Figure:
    """Draw all the runs over each other: each channel, each controlled level's error, and the cost so far."""
    runs = [run for group in groups.values() for run in group]
    recorded, sample_time = runs[0].config, config.rig.sample_time
    rows = [*channel_rows(recorded), *error_rows(recorded), PlotRow(_cost_title(recorded, "cost so far"))]
    plot = StackedPlot([PlotRow(row.title, height=1.5) for row in rows], config.schedule_cycles * sample_time)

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
    """Draw a circle for each run's cost, above its controller's name."""
    costs = [run.scores["cost"] for run in runs]
    circles = {
        "x": [escape(run.controller) for run in runs],
        "y": costs,
        "text": [f"run {run.record.id}" for run in runs],
        "mode": "markers",
        "marker": {"color": INK, "symbol": "circle-open", "size": 9},
    }
    figure = side_by_side([Panel(circles, "")], _cost_title(config, "cost"), height=300)
    figure["layout"]["xaxis"]["type"] = "category"  # Plotly would otherwise take a name such as "2" for a number.
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    if 0 < _LOGARITHMIC_RATIO * min(costs) < max(costs):
        # Plotly's "D2" puts ticks at 1, 2 and 5 times each power of ten.
        figure["layout"]["yaxis"] |= {"type": "log", "dtick": "D2", "tickformat": "~g"}
    return figure


def _by_controller(config: Config, runs: Sequence[CampaignRun]) -> RunsByController:
    """Group the runs in the order of the configuration. A controller that has not run yet is left out."""
    groups = {name: [run for run in runs if run.controller == name] for name in config.campaign}
    return {name: group for name, group in groups.items() if group}


def _mean(runs: Sequence[CampaignRun], score: str) -> float:
    return float(np.mean([run.scores[score] for run in runs]))


def _cost_title(config: Config, title: str) -> str:
    return _with_shared_unit(title, [config.sensors[name].unit for name in config.controlled], "²")


def _with_shared_unit(title: str, units: Sequence[str], power: str = "") -> str:
    """Add the unit to the title of a sum over several channels. It has none if their units differ."""
    return with_unit(title, units[0] + power) if units[0] and len(set(units)) == 1 else title
