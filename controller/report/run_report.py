"""The report of one recorded run, which `wdpc report` writes.

This module gathers the scores and the figures, and templates/run.html words them and lays them out. The scores rest
on the readings, because the records do not hold the true level.
"""

import math
from collections import Counter
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.controllers.learning.learner import SUMMARY
from controller.errors import JobError, UserError
from controller.loop.step import build_loop
from controller.records.history import History, RecordedEvent, RecordedRun, RunSeries
from controller.report import run_figures, scores
from controller.report.render import render_document
from controller.report.run_figures import controlled_levels, tracking_errors
from controller.report.weights import recompute_weights

# The report lists at most this many events, so that a long run's stays readable.
_MOST_EVENTS = 500
# A value below this fraction of its channel's range is shown as 0. The solver leaves such dust as 6e-12 V.
_NEGLIGIBLE = 1e-7
# In these modes a controller drives the pumps. The other modes are not held against it.
_CONTROLLED_MODES = ("auto", "fallback", "warmup")


def render_run_report(history: History, run: RecordedRun) -> str:
    """Return the HTML of a run's report. Raises JobError if the run has no recorded cycles."""
    config, series, data = run.config(), history.series(run), history.data(run)
    if not len(series.time):
        raise JobError(f"run {run.id} has no recorded cycles, so there is nothing to report. `wdpc runs` lists others.")
    figures = {"run": run_figures.channels_figure(config, series), "timing": run_figures.timing_figure(config, series)}

    plans, weights_error = {}, ""
    if config.controller.functions:
        weights_error = "they come from your own function, which a report never runs. `read_plans` gives them."
    elif data and config.controller.weighs_data:
        columns = run_figures.heat_map_cycles(series)
        try:
            recomputed = recompute_weights(history, run, build_loop(config, data), list(columns))
            plans = {columns[plan.cycle]: plan for plan in recomputed}
        except UserError as error:
            # This release may refuse the data that another one ran with. The rest of the report is still worth having.
            weights_error = str(error)
        if plans:
            figures["heat"] = run_figures.heat_map_figure(config, data, series, plans)

    tank_models = {}
    if data:
        tank_models = {name: model for name, model in zip(data.outputs, data.plant.models, strict=True) if model.tank}
        for number, name in enumerate(tank_models, start=1):
            figures[f"fit-{number}"] = run_figures.model_fit_figure(config, data, name)

    events = history.events(run)
    return render_document(
        "run.html",
        f"Run {run.id} of {config.name}",
        figures,
        run=run,
        config=config,
        data=data,
        time=series.time,
        cycles_by_mode=Counter(series.mode).most_common(),
        plans=plans,
        weights_error=weights_error,
        learning=[entry.event.text for entry in events if entry.event.kind == SUMMARY],
        tank_models=tank_models,
        events=gravest_events(events),
        event_count=len(events),
        # A run without data is an experiment or a manual run. It has no controller, and so it follows no setpoint.
        **_channel_scores(config, series, has_controller=data is not None),
        **_timing_scores(config, series),
    )


def gravest_events(events: list[RecordedEvent]) -> list[RecordedEvent]:
    """Return the events to list, in their order. If there are too many, keep the gravest, and of equals the latest."""
    gravity = {"info": 0, "warning": 1, "error": 2}
    gravest_last = sorted(events, key=lambda entry: gravity.get(entry.event.level, 2))
    return sorted(gravest_last[-_MOST_EVENTS:], key=lambda entry: entry.id)


def _channel_scores(config: Config, series: RunSeries, has_controller: bool) -> dict[str, Any]:
    """Score the levels and the commands. The keys of the result are the names by which the template knows them."""
    in_control = np.array([mode in _CONTROLLED_MODES for mode in series.mode])
    levels, errors = controlled_levels(config, series), tracking_errors(config, series)
    holds, rms_errors = {}, {}
    if has_controller:
        rms_errors = dict(zip(config.controlled, scores.rms_error(errors[in_control]), strict=True))
        for name, level, setpoint in zip(config.controlled, levels.T, series.references.T, strict=True):
            holds[name] = scores.find_holds(level, setpoint, in_control, np.ptp(config.sensors[name].range))

    channels = []
    columns = np.hstack([series.levels, series.written]).T
    for (name, channel), values in zip((config.sensors | config.actuators).items(), columns, strict=True):
        # Unlike nanmin and nanmax, fmin and fmax give no warning for a channel that never had a value.
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        numbers = np.array([lowest, scores.mean_of_known(values), highest, rms_errors.get(name, math.nan)])
        numbers[np.abs(numbers) < _NEGLIGIBLE * np.ptp(channel.range)] = 0
        channels.append({"name": name, "unit": channel.unit, "numbers": numbers, "missing": np.isnan(values).sum()})
    return {
        "cost": scores.cost(errors),
        "travel": scores.travel(series.written),
        "channels": channels,
        "holds_by_sensor": holds,
        "shortest_hold": scores.SHORTEST_HOLD,
        "longest_offset_window": scores.LONGEST_OFFSET_WINDOW,
    }


def _timing_scores(config: Config, series: RunSeries) -> dict[str, Any]:
    return {
        "solve_ms": scores.summarise_durations(series.solve_ms),
        "cycle_ms": scores.summarise_durations(series.cycle_ms),
        "late_ms": scores.summarise_durations(series.late_ms),
        "solves": np.isfinite(series.solve_ms).sum(),
        "late_solves": (series.solve_ms >= config.deadline * 1e3).sum(),
        # The run's time goes on during a missed cycle, but the count of cycles does not.
        "missed_cycles": round(series.time[-1] / config.rig.sample_time - series.cycle[-1]),
    }
