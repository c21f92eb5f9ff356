"""The report of one recorded run, which `wdpc report` writes.

This module gathers the headline scores, the tables and the figures, and templates/run.html lays them out. The scores
rest on the readings, because the records do not hold the true level.
"""

import math
from collections import Counter
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.learning.learner import SUMMARY
from controller.data.dataset import Dataset
from controller.errors import JobError, UserError
from controller.loop.step import build_loop
from controller.records.history import History, RecordedEvent, RecordedRun, RunSeries
from controller.report import run_figures, scores
from controller.report.document import TextTable, render_document
from controller.report.formatting import format_count, format_duration, format_number, format_pace, format_time_in_run
from controller.report.run_figures import controlled_levels, tracking_errors
from controller.report.scores import Hold
from controller.report.weights import ColumnWeights, recompute_weights

# The tables list at most this many holds of each sensor, and this many events, so that a long run's stay readable.
_MOST_HOLDS, _MOST_EVENTS = 40, 500
# A value below this fraction of its channel's range is shown as 0. The solver leaves such dust as 6e-12 V.
_NEGLIGIBLE = 1e-7
# In these modes a controller drives the pumps. The other modes are not held against it.
_CONTROLLED_MODES = ("auto", "fallback", "warmup")
# When a run has too many events to list, those whose level has the lowest rank are kept.
_EVENT_RANKS = {"error": 0, "warning": 1, "info": 2}

HoldsBySensor = dict[str, list[Hold]]


class Headline(NamedTuple):
    """One of the large figures at the top of the report."""

    title: str
    value: str
    remark: str


def render_run_report(history: History, run: RecordedRun) -> str:
    """Return the HTML of a run's report. Raises JobError if the run has no recorded cycles."""
    config, series, data = run.config(), history.series(run), history.data(run)
    if not len(series.time):
        raise JobError(f"run {run.id} has no recorded cycles, so there is nothing to report. `wdpc runs` lists others.")
    length = series.time[-1] + run.sample_time
    # A run without data is an experiment or a manual run. It has no controller, and so it follows no setpoint.
    holds = holds_by_sensor(config, series) if data else {}

    figures = {"run": run_figures.channels_figure(config, series), "timing": run_figures.timing_figure(config, series)}
    plans, why_no_heat_map = _plans_for_heat_map(history, run, config, data, series)
    if data and plans:
        figures["heat"] = run_figures.heat_map_figure(config, data, series, plans)
    fit_figure = run_figures.model_fit_figure(config, data) if data else None
    if fit_figure:
        figures["fit"] = fit_figure

    return render_document(
        "run.html",
        f"Run {run.id} of {config.name}",
        figures,
        run=run,
        config_name=config.path.name,
        started=f"{datetime.fromtimestamp(run.started).astimezone():%Y-%m-%d %H:%M:%S %Z}",
        length=f"{format_duration(length)} in {format_count(len(series.time), 'cycle')}",
        pace=format_pace(run.sample_time, run.speed),
        cycles_by_mode=", ".join(f"{mode} {count:,}" for mode, count in Counter(series.mode).most_common()),
        headlines=_headlines(config, series, holds),
        channels=_channels_table(config, series, has_controller=data is not None),
        holds=_holds_table(config, series, holds),
        shortest_hold=scores.SHORTEST_HOLD,
        longest_offset_window=scores.LONGEST_OFFSET_WINDOW,
        heat_map_plans=len(plans),
        why_no_heat_map=why_no_heat_map,
        learning=[entry.event.text for entry in history.events(run, kind=SUMMARY)],
        model_errors=_model_errors(config, data) if data else [],
        timing=_timing_table(config, series),
        events=events_table(history.events(run), length),
        settings=_controller_settings(config, run) if data else {},
        data=data,
        data_table=_data_table(config, data) if data else None,
    )


def holds_by_sensor(config: Config, series: RunSeries) -> HoldsBySensor:
    """Find the holds of each sensor that has a setpoint."""
    levels, in_control = controlled_levels(config, series), _in_control(series)
    holds = {}
    for name, level, setpoint in zip(config.controlled, levels.T, series.references.T, strict=True):
        low, high = config.sensors[name].range
        holds[name] = scores.find_holds(level, setpoint, in_control, high - low)
    return holds


def events_table(events: list[RecordedEvent], run_length: float) -> TextTable:
    """List a run's events. If there are too many, keep the gravest, and among equals those nearest to either end."""

    def priority(index: int) -> tuple[int, int]:
        distance_from_an_end = min(index, len(events) - 1 - index)
        return _EVENT_RANKS.get(events[index].event.level, 0), distance_from_an_end

    kept = sorted(range(len(events)), key=priority)[:_MOST_EVENTS]
    rows = []
    for index in sorted(kept):
        entry = events[index]
        clock = f"{datetime.fromtimestamp(entry.clock):%Y-%m-%d %H:%M:%S}"
        rows.append([format_time_in_run(entry.time, run_length), clock, entry.event.level, entry.event.text])
    note = f"These are the {len(rows)} gravest of {len(events):,} events." if len(rows) < len(events) else ""
    return TextTable(["In the run", "Clock", "Level", "Event"], rows, note)


def _in_control(series: RunSeries) -> NDArray[np.bool_]:
    return np.array([mode in _CONTROLLED_MODES for mode in series.mode], dtype=bool)


def _plans_for_heat_map(
    history: History, run: RecordedRun, config: Config, data: Dataset | None, series: RunSeries
) -> tuple[dict[int, ColumnWeights], str]:
    """Return the plans' weights by their column of the heat map, and the sentence to show if there are none."""
    no_plan = "No plan was made in this run, so there are no weights to show."
    if not data:
        return {}, no_plan
    if not config.controller.weighs_data:
        return {}, f"The controller was {config.controller.name}, which gives the data no weights."
    columns = run_figures.heat_map_cycles(series)
    try:
        plans = recompute_weights(history, run, build_loop(config, data), list(columns))
        return {columns[plan.cycle]: plan for plan in plans}, no_plan
    except UserError as error:
        # This release may refuse the data that another one ran with. The rest of the report is still worth having.
        return {}, f"The weights cannot be computed again: {error}"


def _headlines(config: Config, series: RunSeries, holds: HoldsBySensor) -> list[Headline]:
    headlines = []
    if holds:
        remark = "Σ (reading − setpoint)² over all cycles"
        units = sorted({config.sensors[name].unit for name in holds} - {""})
        if units:
            remark += ", in " + " and ".join(f"{unit}²" for unit in units)
        headlines.append(Headline("Cost", format_number(scores.cost(tracking_errors(config, series))), remark))
    for name, sensor_holds in holds.items():
        unit = config.sensors[name].unit
        headlines += [_offset_headline(name, unit, sensor_holds), _overshoot_headline(name, unit, sensor_holds)]
    for (name, actuator), travel in zip(config.actuators.items(), scores.travel(series.written), strict=True):
        headlines.append(Headline(f"Travel, {name}", format_number(travel, actuator.unit), "Σ |Δu| over all cycles"))
    solves = scores.summarise_durations(series.solve_ms)
    if math.isfinite(solves.median):
        remark = f"the median; the longest took {format_number(solves.longest, 'ms')}"
        headlines.append(Headline("Solve time", format_number(solves.median, "ms"), remark))
    return headlines


def _offset_headline(name: str, unit: str, holds: list[Hold]) -> Headline:
    title = f"Offset, {name}"
    if not holds:
        return Headline(title, "–", "no setpoint was held")
    return Headline(title, format_number(holds[-1].offset, unit, signed=True), "at the end of the last hold")


def _overshoot_headline(name: str, unit: str, holds: list[Hold]) -> Headline:
    title = f"Overshoot, {name}"
    judged = [hold for hold in holds if math.isfinite(hold.overshoot_percent)]
    if not judged:
        return Headline(title, "–", "no move to judge")
    worst = max(judged, key=lambda hold: hold.overshoot_percent)
    remark = f"{format_number(worst.overshoot, unit)} past {format_number(worst.setpoint, unit)}"
    return Headline(title, format_number(worst.overshoot_percent, "%"), remark)


def _channels_table(config: Config, series: RunSeries, has_controller: bool) -> TextTable:
    rms_errors = {}
    if has_controller:
        errors = tracking_errors(config, series)[_in_control(series)]
        rms_errors = dict(zip(config.controlled, scores.rms_error(errors), strict=True))
    rows = []
    columns = np.hstack([series.levels, series.written]).T
    for (name, channel), values in zip((config.sensors | config.actuators).items(), columns, strict=True):
        numbers = np.array([*_lowest_mean_highest(values), rms_errors.get(name, math.nan)])
        numbers[np.abs(numbers) < _NEGLIGIBLE * np.ptp(channel.range)] = 0
        rows.append([name, *(format_number(number, channel.unit) for number in numbers), f"{np.isnan(values).sum():,}"])
    headings = ["Channel", "Lowest", "Mean", "Highest", "RMS error under control", "Cycles without a value"]
    return TextTable(headings, rows)


def _holds_table(config: Config, series: RunSeries, holds: HoldsBySensor) -> TextTable:
    rows = []
    for name, sensor_holds in holds.items():
        unit = config.sensors[name].unit
        worst_first = sorted(sensor_holds, key=lambda hold: -np.nan_to_num(hold.overshoot_percent))
        for hold in sorted(worst_first[:_MOST_HOLDS], key=lambda hold: hold.first):
            start, end = series.time[hold.first], series.time[hold.last] + config.rig.sample_time
            overshoot = "–"
            if math.isfinite(hold.overshoot_percent):
                overshoot = f"{format_number(hold.overshoot, unit)} ({hold.overshoot_percent:.1f} %)"
            rows.append(
                [
                    name,
                    format_time_in_run(start, series.time[-1]),
                    format_duration(end - start),
                    format_number(hold.setpoint, unit),
                    format_number(hold.move, unit, signed=True),
                    overshoot,
                    format_number(hold.offset, unit, signed=True),
                ]
            )
    left_out = sum(map(len, holds.values())) - len(rows)
    note = f"The table leaves out {format_count(left_out, 'hold')} with less overshoot." if left_out else ""
    return TextTable(["Sensor", "From", "For", "Setpoint", "Move", "Overshoot", "Offset"], rows, note)


def _timing_table(config: Config, series: RunSeries) -> TextTable:
    durations = {"Solve": series.solve_ms, "Whole cycle": series.cycle_ms, "Lateness of the start": series.late_ms}
    rows = [
        [name, *(format_number(value, "ms") for value in scores.summarise_durations(values))]
        for name, values in durations.items()
    ]
    deadline_ms = config.deadline * 1e3
    solves = int(np.isfinite(series.solve_ms).sum())
    late_solves = int((series.solve_ms >= deadline_ms).sum())
    # The run's time goes on during a missed cycle, but the count of cycles does not.
    missed_cycles = round(series.time[-1] / config.rig.sample_time - series.cycle[-1])
    note = (
        f"{late_solves:,} of {format_count(solves, 'solve')} passed the deadline of {format_number(deadline_ms, 'ms')}."
        f" The daemon missed {format_count(missed_cycles, 'cycle')}."
    )
    return TextTable(["", "Median", "99th percentile", "Longest"], rows, note)


def _data_table(config: Config, data: Dataset) -> TextTable:
    channels = config.sensors | config.actuators
    rows = [
        [name, *(format_number(number, channels[name].unit) for number in _lowest_mean_highest(values))]
        for name, values in zip((*data.outputs, *data.inputs), np.hstack([data.y, data.u]).T, strict=True)
    ]
    return TextTable(["Channel", "Lowest", "Mean", "Highest"], rows, " ".join(f"{notice}." for notice in data.notices))


def _model_errors(config: Config, data: Dataset) -> list[str]:
    """Say of each tank model how closely it follows the recording."""
    sentences = []
    for name, model in zip(data.outputs, data.plant.models, strict=True):
        if model.tank:
            error, noise = (f"{value:.2g} {config.sensors[name].unit}".strip() for value in (model.error, model.noise))
            sentences.append(f"The model of {name} is off by {error} (rms), and the sensor's noise is {noise}.")
    return sentences


def _controller_settings(config: Config, run: RecordedRun) -> dict[str, object]:
    if config.controller.plugin:
        return run.settings
    return {"preset": config.controller.preset} | run.settings


def _lowest_mean_highest(values: Array) -> tuple[float, float, float]:
    # Unlike nanmin and nanmax, fmin and fmax give no warning for a channel that never had a value.
    return float(np.fmin.reduce(values)), scores.mean_of_known(values), float(np.fmax.reduce(values))
