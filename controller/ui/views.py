"""The parts of the page that come from the records: the rig's channels, its events, the trend and the weights.

Each view is a dictionary that the server sends as JSON. A view opens the records afresh every time, so the page goes
on working when they appear, vanish or are damaged. Its `note` then tells the operator why there is nothing to show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.daemon.client import Status
from controller.data.dataset import Dataset
from controller.errors import JobError, UserError
from controller.loop.setpoints import Setpoints
from controller.loop.step import Loop, build_loop
from controller.records.history import History, RecordedEvent, RecordedRun, RunSeries, clock, open_history
from controller.records.state_file import load_state
from controller.report.plots import GREY, INK, Figure, PlotRow, StackedPlot, Style, with_unit
from controller.report.render import format_duration, format_number
from controller.report.run_figures import SETPOINT_STYLE, channel_rows, draw_channels, with_gaps
from controller.report.weights import ColumnWeights, bin_over_data, operator_setpoints, recompute_weights

View = dict[str, Any]

# The operator can choose among trends of these lengths, in cycles.
TREND_SPANS = (120, 900, 7200)
# The page lists this many of a run's newest events.
_EVENTS_SHOWN = 50
# The figures are marked "Not live" once the records lag the daemon by more than this many seconds.
_LARGEST_LAG = 5
# The page is drawn again every second, so its lines are thinned to fewer buckets than a report's.
_BUCKETS = 400
# The most heavily weighted trajectories are marked with this many dots at most.
_MOST_DOTS = 150
# The trend shows at least this fraction of its span to the right of now.
_FUTURE_FRACTION = 1 / 8
# The trend ends at the last record if that lags the daemon by more than this fraction of the span. This happens in a
# very fast rehearsal, where much of the trend would otherwise be empty.
_LARGEST_LAG_FRACTION = 1 / 3
_PLAN_STYLE: Style = {"color": "#4a6785", "width": 3, "dash": "3px,2px"}


@dataclass(frozen=True)
class _BeforeTrip:
    """The cycles and the events that led to a trip in an earlier run."""

    tripped_at: float  # This is a Unix time.
    run: RecordedRun
    series: RunSeries
    events: list[RecordedEvent]


class RecordViews:
    """Makes the views of one rig. It keeps the control loop and what led to a trip, since both are slow to make."""

    def __init__(self, config: Config) -> None:
        self._file_config = config
        self._loop: Loop | None = None
        self._loop_source: tuple[str, str | None, str | None] | None = None
        self._before_trip: _BeforeTrip | None = None

    def rig(self) -> View:
        """Describe the channels, and list the newest events with the latest first."""

        def make(history: History, run: RecordedRun) -> View:
            entries = history.events(run, _EVENTS_SHOWN)
            if before_trip := self._before_standing_trip(history, run):
                entries = before_trip.events + entries
            events = [
                {"clock": clock(entry.clock), "level": entry.event.level, "text": entry.event.text}
                for entry in reversed(entries)
            ]
            # The limits shown are those of the run, since the file may have been changed after it began.
            return {"rig": _describe_rig(self._file_config.name, run.config()), "events": events}

        without_records = {"rig": _describe_rig(self._file_config.name, self._file_config), "events": []}
        return without_records | self._from_latest_run(make)

    def trend(self, span: int, status: Status | None) -> View:
        """Draw the last `span` cycles or, while a trip from an earlier run stands, those that led to it."""

        def make(history: History, run: RecordedRun) -> View:
            if before_trip := self._before_standing_trip(history, run):
                series = _rows_of(before_trip.series, slice(-span - 1, None))
                figure = _trend_figure(before_trip.run.config(), series, span, None, "the trip")
                return {"figure": figure, "note": f"What led to the trip, in run {before_trip.run.id}."}
            if not run.cycles:
                return {"note": "No cycle has been recorded in this run yet."}
            live = _records_are_live(run, status)
            series = history.series(run, max(run.cycles - span - 1, 0))
            figure = _trend_figure(run.config(), series, span, status if live else None, "the last record")
            return {"figure": figure, "live": live}

        return self._from_latest_run(make)

    def weights(self, status: Status | None) -> View:
        """Draw which parts of the data the newest recorded plan was made of."""

        def make(history: History, run: RecordedRun) -> View:
            config, data = run.config(), history.data(run)
            if not data:
                cause = "has no data file" if run.kind == "run" else "is an experiment"
                return {"note": f"This run {cause}, so it uses no data."}
            if not config.controller.weighs_data:
                return {"note": f"This run's controller is {config.controller.name}, which gives the data no weights."}
            if config.controller.functions:
                return {"note": "This run's weights come from your own function, so only `read_plans` gives them."}
            newest_cycle = [run.cycles - 1] if run.cycles else []
            plan = next(recompute_weights(history, run, self._loop_of(run, data), newest_cycle), None)
            view = _weights_view(config, data, plan, history.series(run, run.cycles - 1).levels)
            return view | {"live": _records_are_live(run, status)}

        return self._from_latest_run(make)

    def _from_latest_run(self, make: Callable[[History, RecordedRun], View]) -> View:
        state_dir = self._file_config.state_dir
        try:
            with open_history(state_dir) as history:
                # If there is no run at all, `history.run()` raises the error that says so.
                return make(history, next(history.latest_first(), None) or history.run())
        except (JobError, UserError, OSError) as error:
            return {"note": str(error).removeprefix(f"{state_dir}/")}

    def _loop_of(self, run: RecordedRun, data: Dataset) -> Loop:
        source = (run.config_text, run.entrant, run.dataset)
        if self._loop is None or self._loop_source != source:
            self._loop = build_loop(run.config(), data)
            self._loop_source = source
        return self._loop

    def _before_standing_trip(self, history: History, latest: RecordedRun) -> _BeforeTrip | None:
        """Return what led to the trip, if one stands that happened before the latest run began."""
        if not latest.saved.trip:
            return None
        tripped_at = history.tripped_at(load_state(self._file_config).trip)
        if not tripped_at or tripped_at >= latest.started:
            return None
        if not self._before_trip or self._before_trip.tripped_at != tripped_at:
            self._before_trip = _read_before_trip(history, tripped_at)
        return self._before_trip


def _read_before_trip(history: History, tripped_at: float) -> _BeforeTrip | None:
    run = next((run for run in history.latest_first() if run.started <= tripped_at), None)
    if run is None:
        return None
    events = [entry for entry in history.events(run) if entry.clock <= tripped_at][-_EVENTS_SHOWN:]
    last_row = next(history.rows(run, run.cycles - 1), None)
    if not events or not last_row:
        return None
    trip_time = events[-1].time
    # Time goes on during a missed cycle, but the count of cycles does not, so the trip may have a lower number.
    missed_cycles = last_row.inputs.tick - last_row.cycle
    earliest_trip_cycle = round(trip_time / run.sample_time) - missed_cycles
    series = history.series(run, earliest_trip_cycle - max(TREND_SPANS))
    rows_up_to_trip = int(np.searchsorted(series.time, trip_time + run.sample_time / 2))
    if not rows_up_to_trip:
        return None
    return _BeforeTrip(tripped_at, run, _rows_of(series, slice(rows_up_to_trip)), events)


def _rows_of(series: RunSeries, rows: slice) -> RunSeries:
    """Copy some rows of a series. A mere slice would keep all of a long run in memory."""
    return RunSeries(*(getattr(series, field.name)[rows].copy() for field in fields(series)))


def _records_are_live(run: RecordedRun, status: Status | None) -> bool:
    """Say whether the records keep up with the daemon. On a full disk it goes on running, and they grow old."""
    if not status or status["run"] != run.id:
        return False
    if run.speed is None:  # In lockstep the cycles follow no clock, so no lag can be judged.
        return True
    unrecorded_cycles: int = status["cycle"] - run.cycles
    return unrecorded_cycles <= 1 + _LARGEST_LAG * run.speed / run.sample_time


def _describe_rig(name: str, config: Config) -> View:
    """Give the page what it needs to draw a tank for each sensor and a bar for each actuator."""
    keys = {"unit", "range", "trip", "min", "max"}
    return {
        "name": name,
        "spans": [format_duration(span * config.rig.sample_time) for span in TREND_SPANS],
        "sensors": [
            {"name": channel, "controlled": channel in config.controlled} | sensor.model_dump(include=keys)
            for channel, sensor in config.sensors.items()
        ],
        "actuators": [
            {"name": channel} | actuator.model_dump(include=keys) for channel, actuator in config.actuators.items()
        ],
    }


def _trend_figure(config: Config, series: RunSeries, span: int, status: Status | None, end_name: str) -> Figure:
    """Draw `span` cycles up to time 0, and the controller's plan beyond it.

    With the daemon's live `status`, 0 is the present. Without, it is the last cycle, which the axis calls `end_name`.
    """
    sample_time = config.rig.sample_time
    length, now = span * sample_time, series.time[-1]
    if status and status["time"] - now > _LARGEST_LAG_FRACTION * length:
        status = None
    if status:
        now, end_name = status["time"], "now"
    plot = StackedPlot(channel_rows(config), length, f"time from {end_name}", _BUCKETS)
    draw_channels(plot, config, with_gaps(replace(series, time=series.time - now), sample_time))
    ahead = _FUTURE_FRACTION * length
    if status and status["plan"]:
        horizon = max(len(commands) for commands in status["plan"]["actuators"].values())
        _draw_plan(plot, config, status, np.arange(horizon + 1, dtype=float) * sample_time)
        ahead = max(ahead, horizon * sample_time)
    plot.set_time_range(-length, ahead)
    plot.mark_time_zero()
    return plot.figure()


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


def _weights_view(config: Config, data: Dataset, plan: ColumnWeights | None, levels_now: Array) -> View:
    """Draw the recording of the first controlled sensor, with the weight that the plan gives each part behind it."""
    name = config.controlled[0]
    level, unit = data.y[:, data.outputs.index(name)], config.sensors[name].unit
    time = np.arange(len(level), dtype=float) * data.sample_time
    plot = StackedPlot([PlotRow(with_unit(name, unit), height=1.6)], time[-1], "time in the data", _BUCKETS)
    plot.set_time_range(0, time[-1])
    plot.line(0, time, level, color=GREY, width=1.2)
    if not plan:
        return {"figure": plot.figure(), "note": "No plan is being made, so no data is favoured."}

    bins = bin_over_data(data, plan.rows, plan.weights, _BUCKETS)
    bars = {"fill": "tozeroy", "fillcolor": "rgba(74,103,133,0.3)", "line": {"shape": "hvh"}}
    plot.shade(bins.times, bins.largest / bins.largest.max(), "", **bars)
    # These are the fewest trajectories that hold half of the weight between them.
    heaviest_first = np.argsort(-plan.weights)
    count = int(np.searchsorted(np.cumsum(plan.weights[heaviest_first]), 0.5)) + 1
    heaviest_rows = plan.rows[heaviest_first[:count]]
    marked = heaviest_rows[:: math.ceil(count / _MOST_DOTS)]
    plot.trace(0, time[marked], level[marked], mode="markers", marker={"color": INK, "size": 6})
    level_now = float(levels_now[0, list(config.sensors).index(name)])
    if math.isfinite(level_now):
        plot.horizontal_line(0, level_now, "now")
    lowest, highest = np.nanmin(level[heaviest_rows]), np.nanmax(level[heaviest_rows])
    note = (
        f"Half of the weight (shaded) is on {count:,} of {len(plan.rows):,} trajectories (dots), "
        f"at {format_number(lowest)}–{format_number(highest, unit)}."
    )
    if config.controller.learn:
        note += " These are the weights on the data file alone, without what has been learnt."
    return {"figure": plot.figure(), "note": note}
