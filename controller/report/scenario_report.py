"""The report that `wdpc test` leaves of a scenario that failed. templates/scenario.html words it and lays it out.

Unlike a recorded run, a simulated one knows the true levels, and a sensor's fault shows only beside them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.faults import Event
from controller.lab.rollout import Trace
from controller.records.history import RecordedEvent, RunSeries
from controller.report import run_figures
from controller.report.plots import Figure, PlotRow, StackedPlot
from controller.report.render import render_document
from controller.report.run_report import gravest_events

_WATER_COLOUR = "#346eaa"


@dataclass(frozen=True, eq=False)
class ScenarioReport:
    """What a report shows of a run. It is small enough to be sent from the process that made the run."""

    config: Config
    figure: Figure
    events: list[RecordedEvent]

    def render(self, name: str, failures: Sequence[str]) -> str:
        """Return the HTML of the report."""
        title = f"Scenario {name} of {self.config.name}"
        return render_document(
            "scenario.html", title, {"run": self.figure}, config=self.config, events=self.events, failures=failures
        )


def scenario_report(
    config: Config, trace: Trace, fullness: Mapping[str, Array], plugin_events: Sequence[tuple[int, Event]]
) -> ScenarioReport:
    """Draw a simulated run.

    Args:
        config: The rig, with the scenario's setpoints, faults and seed.
        trace: The run.
        fullness: Each tank's true level in per cent of its height, with shape (cycles,), by the tank's name.
        plugin_events: What a plug-in printed and raised, each with its cycle.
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
    return ScenarioReport(config, plot.figure(), gravest_events(events))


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
