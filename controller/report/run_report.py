"""The report of one run: a recorded one for `wdpc report`, or a simulated one that has failed in `wdpc test`.

This module gathers the scores and the figures. templates/run.html and scenario.html word them and lay them out. A
recorded run's scores rest on the readings, because the records do not hold the true level.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.learning.learner import SUMMARY
from controller.errors import JobError, UserError
from controller.faults import Event
from controller.lab.rollout import Trace
from controller.loop.step import build_loop
from controller.records.history import History, RecordedEvent, RecordedRun, RunSeries
from controller.report import run_figures, scores
from controller.report.plots import PlotRow, StackedPlot
from controller.report.render import render_document
from controller.report.run_figures import controlled_levels, tracking_errors
from controller.report.weights import recompute_weights

# The report lists at most this many events, so that a long run's stays readable.
_MOST_EVENTS = 500
# A value below this fraction of its channel's range is shown as 0. The solver leaves such dust as 6e-12 V.
_NEGLIGIBLE = 1e-7
# In these modes a controller drives the pumps. The other modes are not held against it.
_CONTROLLED_MODES = ("auto", "fallback", "warmup")
_WATER_COLOUR = "#346eaa"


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


def scenario_report(
    name: str,
    config: Config,
    trace: Trace,
    fullness: Mapping[str, Array],
    plugin_events: Sequence[tuple[int, Event]],
    failures: Sequence[str],
) -> Callable[[], str]:
    """Draw a simulated run with its true levels, and return a function that gives the HTML of its report.

    Unlike the HTML, that function is small enough to be sent from the process that made the run.

    Args:
        name: The scenario's name.
        config: The rig, with the scenario's setpoints, faults and seed.
        trace: The run.
        fullness: Each tank's true level in per cent of its height, with shape (cycles,), by the tank's name.
        plugin_events: What a plug-in printed and raised, each with its cycle.
        failures: What went wrong.
    """
    series, rows = _as_series(config, trace), run_figures.channel_rows(config)
    tank_rows = [PlotRow(f"{tank} tank (% of its height)") for tank in fullness]
    plot = StackedPlot(rows + tank_rows, series.time[-1])
    run_figures.draw_channels(plot, config, series)
    for row, (sensor, levels) in enumerate(zip(config.sensors.values(), trace.levels.T, strict=True)):
        plot.line(row, series.time, levels, "true level", color=_WATER_COLOUR)
        limits = [limit for limit in (sensor.range[0], sensor.max, sensor.trip) if limit is not None]
        plot.fit_axis(row, levels, series.levels[:, row], limits, [level for _, level in sensor.setpoint or ()])
    for row, levels in enumerate(fullness.values(), start=len(rows)):
        plot.line(row, series.time, levels, "true level", color=_WATER_COLOUR)
        plot.horizontal_line(row, 100, "rim", solid=True)
        plot.fit_axis(row, [0, 100])

    in_order = sorted([*plugin_events, *trace.events], key=lambda entry: entry[0])
    events = [RecordedEvent(i, cycle * config.rig.sample_time, 0.0, event) for i, (cycle, event) in enumerate(in_order)]
    values = {"config": config, "events": gravest_events(events), "failures": failures}
    title = f"Scenario {name} of {config.name}"
    return partial(render_document, "scenario.html", title, {"run": plot.figure()}, **values)


def _as_series(config: Config, trace: Trace) -> RunSeries:
    """Give a simulated run the form of a recorded one."""
    rows = trace.rows
    cycles, solve_ms = np.arange(len(rows), dtype=float), 1e3 * trace.solve_seconds
    return RunSeries(
        cycle=cycles,
        time=cycles * config.rig.sample_time,
        asked=[row.asked.value for row in rows],
        mode=[row.mode.value for row in rows],
        reason=[row.reason for row in rows],
        solve_ms=solve_ms,
        cycle_ms=solve_ms,
        late_ms=np.zeros(len(rows)),
        readings=np.array([row.inputs.readings for row in rows]),
        levels=np.array([row.levels for row in rows]),
        references=trace.references,
        written=np.array([row.written for row in rows]),
        disturbance=trace.disturbance,
        held_back=np.array([bool(row.held_back) for row in rows]),
    )
