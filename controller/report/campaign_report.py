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
from datetime import datetime
from functools import cached_property

import numpy as np

from controller.config.model import Config
from controller.records.export import cell
from controller.records.history import RecordedRun, RunSeries
from controller.report import scores
from controller.report.document import TextTable, render_document
from controller.report.formatting import format_count, format_duration, format_number, format_pace, time_unit
from controller.report.plots import Figure, PlotRow, StackedPlot, Style, for_print, json_numbers, with_unit
from controller.report.run_figures import controlled_levels, tracking_errors, with_gaps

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
        lower = np.array([-np.inf if sensor.min is None else sensor.min for sensor in sensors])
        upper = np.array([np.inf if sensor.max is None else sensor.max for sensor in sensors])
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


def summary_table(config: Config, runs: Sequence[CampaignRun]) -> TextTable:
    """Compare the controllers by the means of their runs' scores, with the lowest cost first."""
    command_unit = _shared_unit([actuator.unit for actuator in config.actuators.values()])
    headings = {
        "effort": with_unit("effort", _squared(command_unit)),
        "movement": with_unit("travel", command_unit),
        "violations": "violations",
        "fallback_cycles": "fallback",
        "solve_ms_median": "solve, median (ms)",
    }
    rows = []
    for name, group in sorted(_by_controller(config, runs).items(), key=lambda item: _mean(item[1], "cost")):
        cost = _format_with_deviation(_mean(group, "cost"), _cost_deviation(group))
        means = [format_number(_mean(group, score)) for score in headings]
        longest_solve = max(run.scores["solve_ms_max"] for run in group)
        rows.append([name, str(len(group)), cost, *means, format_number(longest_solve)])
    cost_heading = with_unit("cost", _cost_unit(config))
    return TextTable(["controller", "runs", cost_heading, *headings.values(), "longest (ms)"], rows)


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
    figures = {
        "overlay": _overlay_figure(config, groups),
        "costs": _costs_figure(config, groups),
        "running-cost": _running_cost_figure(config, groups),
    }
    return render_document(
        "campaign.html",
        f"Campaign on {config.name}",
        {name: for_print(figure) for name, figure in figures.items()},
        controllers=format_count(len(groups), "controller"),
        runs=format_count(len(runs), "run"),
        run_length=format_duration((config.schedule_cycles - 1) * config.rig.sample_time),
        pace=format_pace(config.rig.sample_time, runs[0].record.speed),
        runs_left=format_count(runs_left, "run") if runs_left else "",
        summary=summary_table(config, runs),
        cautions=cautions(config, runs),
        each_run=_runs_table(runs),
        settings={name: group[0].record.settings for name, group in groups.items()},
        config=runs[-1].config,
    )


def _runs_table(runs: Sequence[CampaignRun]) -> TextTable:
    headings = {
        "cost": "cost",
        "effort": "effort",
        "movement": "travel",
        "violations": "violations",
        "worst_violation": "worst violation",
        "fallback_cycles": "fallback",
        "solve_ms_median": "solve, median (ms)",
    }
    rows = []
    for run in runs:
        started = f"{datetime.fromtimestamp(run.record.started):%Y-%m-%d %H:%M}"
        first_readings = ", ".join(map(format_number, controlled_levels(run.config, run.series)[0]))
        numbers = [format_number(run.scores[score]) for score in headings]
        rows.append([str(run.record.id), started, run.controller, str(run.repeat), first_readings, *numbers])
    return TextTable(["run", "started", "controller", "repeat", "first reading", *headings.values()], rows)


def _overlay_figure(config: Config, groups: RunsByController) -> Figure:
    """Draw all the runs over each other: each sensor, each actuator, and each controlled level's error."""
    runs = [run for group in groups.values() for run in group]
    recorded = runs[0].config
    titles = [with_unit(name, channel.unit) for name, channel in (recorded.sensors | recorded.actuators).items()]
    titles += [with_unit(f"{name} − setpoint", recorded.sensors[name].unit) for name in recorded.controlled]
    plot, seconds_per_unit = _plot_over_schedule(config, titles)

    first = with_gaps(runs[0].series, config.rig.sample_time)
    for name, setpoint in zip(recorded.controlled, first.references.T, strict=True):
        row = list(recorded.sensors).index(name)
        plot.line(row, first.time / seconds_per_unit, setpoint, "setpoint", color="#c4c8cc", width=5)
    for run, style in _line_styles(groups).items():
        series = with_gaps(run.series, config.rig.sample_time)
        columns = np.hstack([series.levels, series.written, tracking_errors(run.config, series)])
        for row, values in enumerate(columns.T):
            plot.line(row, series.time / seconds_per_unit, values, run.controller, **style)

    # A limit that no run reached is left out, since it would only stretch the axis.
    levels = np.vstack([run.series.levels for run in runs])
    for row, sensor in enumerate(recorded.sensors.values()):
        for key, limit in (("min", sensor.min), ("max", sensor.max)):
            if limit is not None and np.nanmin(levels[:, row]) <= limit <= np.nanmax(levels[:, row]):
                plot.horizontal_line(row, limit, f"{key} {limit:g}")
    return plot.figure()


def _running_cost_figure(config: Config, groups: RunsByController) -> Figure:
    """Draw each run's cost summed up to each moment, which shows where in the schedule a controller loses."""
    plot, seconds_per_unit = _plot_over_schedule(config, [with_unit("cost so far", _cost_unit(config))])
    for run, style in _line_styles(groups).items():
        series = with_gaps(run.series, config.rig.sample_time)
        cost_so_far = scores.stage_costs(tracking_errors(run.config, series)).cumsum()
        plot.line(0, series.time / seconds_per_unit, cost_so_far, run.controller, **style)
    _scale_cost_axis(plot, groups, factor_below_least=100)
    return plot.figure()


def _costs_figure(config: Config, groups: RunsByController) -> Figure:
    """Draw each controller's mean cost and its standard deviation, with a circle for each run beside it."""
    plot = StackedPlot([PlotRow(with_unit("cost", _cost_unit(config)), height=1.7)], "")
    for place, (group, colour) in enumerate(zip(groups.values(), itertools.cycle(_COLOURS))):
        square = {"color": colour, "symbol": "square", "size": 9}
        error_bar = {"array": json_numbers([_cost_deviation(group)]), "color": colour, "thickness": 1.5, "width": 6}
        plot.markers(0, [place], [_mean(group, "cost")], square, error_y=error_bar)
        circle = {"color": colour, "symbol": "circle-open", "size": 7}
        costs, labels = [run.scores["cost"] for run in group], [f"run {run.record.id}" for run in group]
        plot.markers(0, [place + 0.12] * len(group), costs, circle, text=labels)
    plot.label_categories(list(groups))
    _scale_cost_axis(plot, groups, factor_below_least=1.5)
    return plot.figure()


def _plot_over_schedule(config: Config, titles: Sequence[str]) -> tuple[StackedPlot, float]:
    """Return an empty plot with a row for each title, and the seconds in a unit of its time axis."""
    unit = time_unit(config.schedule_cycles * config.rig.sample_time)
    return StackedPlot([PlotRow(title, height=1.5) for title in titles], f"time ({unit.symbol})"), unit.seconds


def _line_styles(groups: RunsByController) -> dict[CampaignRun, Style]:
    styles = {}
    for group, colour, dash in zip(groups.values(), itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        for run in group:
            opacity = 1 if run is group[0] else _REPEAT_OPACITY
            styles[run] = {"color": colour, "dash": dash, "width": 1.4, "opacity": opacity}
    return styles


def _scale_cost_axis(plot: StackedPlot, groups: RunsByController, factor_below_least: float) -> None:
    """Start the cost's axis at 0 or, if it must be logarithmic, at the least cost divided by `factor_below_least`."""
    costs = [run.scores["cost"] for group in groups.values() for run in group]
    if min(costs) <= 0 or max(costs) <= _LOGARITHMIC_RATIO * min(costs):
        plot.set_axis(0, rangemode="tozero")
        return
    bottom, top = math.log10(min(costs) / factor_below_least), math.log10(1.5 * max(costs))
    # A long axis gets a tick at each power of ten. Plotly's "D2" adds ticks at 2 and 5 times each to a short one.
    ticks = 1 if top - bottom > 3 else "D2"
    plot.set_axis(0, type="log", range=[bottom, top], dtick=ticks, tickformat="~g")


def _by_controller(config: Config, runs: Sequence[CampaignRun]) -> RunsByController:
    """Group the runs in the order of the configuration. A controller that has not run yet is left out."""
    groups = {name: [run for run in runs if run.controller == name] for name in config.campaign}
    return {name: group for name, group in groups.items() if group}


def _mean(runs: Sequence[CampaignRun], score: str) -> float:
    return float(np.mean([run.scores[score] for run in runs]))


def _cost_deviation(runs: Sequence[CampaignRun]) -> float:
    """Return the sample standard deviation of the runs' costs, or NaN for a single run."""
    return float(np.std([run.scores["cost"] for run in runs], ddof=1)) if len(runs) > 1 else math.nan


def _format_with_deviation(mean: float, deviation: float) -> str:
    """Write "mean ± deviation", both to the decimal place of the mean's third digit."""
    if not (mean > 0 and math.isfinite(deviation)):
        return format_number(mean)
    decimals = max(2 - math.floor(math.log10(mean)), 0)
    return f"{mean:,.{decimals}f} ± {deviation:,.{decimals}f}"


def _cost_unit(config: Config) -> str:
    return _squared(_shared_unit([config.sensors[name].unit for name in config.controlled]))


def _shared_unit(units: Sequence[str]) -> str:
    """Return the unit of a sum over several channels, which has none if their units differ."""
    return units[0] if len(set(units)) == 1 else ""


def _squared(unit: str) -> str:
    return f"{unit}²" if unit else ""
