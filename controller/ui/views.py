"""What the page shows from the historian. Each view opens the records afresh, so they may come and go."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.errors import JobError, UserError
from controller.loop.build import build_loop
from controller.loop.step import Loop
from controller.records.ending import clock
from controller.records.history import History, Logged, Run, Series, open_history
from controller.records.state_file import load_state
from controller.report.formatting import duration
from controller.report.weights import leanings
from controller.ui.figures import trend_figure, weights_figure

View = dict[str, Any]
SPANS = (120, 900, 7200)  # cycles that the trend may show
_EVENTS = 50
_LAG = 5  # seconds that the records may be behind the daemon


@dataclass(frozen=True)
class _LeadUp:
    """What led to a trip that has outlived its run: the cycles and the events up to the trip."""

    tripped_at: float
    run: Run
    series: Series
    events: list[Logged]


def _read_lead_up(history: History, run: Run, tripped_at: float) -> _LeadUp | None:
    events = [each for each in history.events(run) if each.clock <= tripped_at][-_EVENTS:]
    last = next(history.rows(run, run.cycles - 1), None)
    if not events or not last:
        return None
    missed = last.inputs.tick - last.cycle
    series = history.series(run, round(events[-1].time / run.sample_time) - missed - max(SPANS))
    if not (count := int(np.searchsorted(series.time, events[-1].time + run.sample_time / 2))):
        return None
    return _LeadUp(tripped_at, run, _part(series, slice(count)), events)


def _part(series: Series, rows: slice) -> Series:
    return Series(*(getattr(series, each.name)[rows].copy() for each in fields(series)))


class Views:
    def __init__(self, config: Config) -> None:
        self._file = config
        self._parsed = config  # the latest run's
        self._built: tuple[tuple[str, str | None], Loop] | None = None
        self._led: _LeadUp | None = None

    def rig(self) -> View:
        """The channels and the newest events. The limits are the run's, since the file may have changed under it."""

        def view(history: History, run: Run) -> View:
            led = self._lead_up(history, run)
            events = [
                {"clock": clock(each.clock), "level": each.event.level, "text": each.event.text}
                for each in reversed((led.events if led else []) + history.events(run, _EVENTS))
            ]
            return {"rig": _describe(self._config(run)) | {"name": self._file.name}, "events": events}

        return {"rig": _describe(self._file), "events": []} | self._newest(view)

    def trend(self, span: int, status: dict[str, Any] | None) -> View:
        def view(history: History, run: Run) -> View:
            if led := self._lead_up(history, run):
                figure = trend_figure(
                    led.run.config(), _part(led.series, slice(-span - 1, None)), span, None, "the trip"
                )
                return {"figure": figure, "note": f"What led to the trip, in run {led.run.id}."}
            if not run.cycles:
                return {"note": "No cycle has been recorded in this run yet."}
            live = status if _keeps_up(run, status) else None
            series = history.series(run, max(run.cycles - span - 1, 0))
            return {
                "figure": trend_figure(self._config(run), series, span, live, "the last record"),
                "live": bool(live),
            }

        return self._newest(view)

    def weights(self, status: dict[str, Any] | None) -> View:
        def view(history: History, run: Run) -> View:
            if not (data := history.data(run)):
                why = "has no data file" if run.kind == "run" else "is an experiment"
                return {"note": f"This run {why}, so it uses no data."}
            config, key = self._config(run), (run.config_text + (run.entrant or ""), run.dataset)
            if not config.controller.weighs_data:
                return {"note": f"This run's controller is {config.controller.name}, which gives the data no weights."}
            if not self._built or self._built[0] != key:
                self._built = key, build_loop(config, data)
            newest = [run.cycles - 1] if run.cycles else []
            leaning = next(leanings(history, run, self._built[1], newest), None)
            figure, note = weights_figure(config, data, leaning, history.series(run, run.cycles - 1))
            note += " These are the weights on the data file alone." * bool(leaning and config.controller.learn)
            return {"figure": figure, "note": note, "live": _keeps_up(run, status)}

        return self._newest(view)

    def _lead_up(self, history: History, latest: Run) -> _LeadUp | None:
        """Only while a trip stands that happened in an earlier run. That run is over, so it is read once."""
        at = history.tripped_at(load_state(self._file).trip) if latest.saved.trip else None
        if not at or at >= latest.started:
            return None
        if not self._led or self._led.tripped_at != at:
            run = next((run for run in history.latest_first() if run.started <= at), None)
            self._led = _read_lead_up(history, run, at) if run else None
        return self._led

    def _newest(self, view: Callable[[History, Run], View]) -> View:
        try:
            with open_history(self._file.state_dir) as history:
                return view(history, next(history.latest_first(), None) or history.run())
        except (JobError, UserError, OSError) as error:
            return {"note": str(error).removeprefix(f"{self._file.state_dir}/")}

    def _config(self, run: Run) -> Config:
        config = self._parsed
        if (config.text, config.entrant) != (run.config_text, run.entrant):
            config = self._parsed = run.config()
        return config


def _keeps_up(run: Run, status: dict[str, Any] | None) -> bool:
    """On a full disk the daemon runs on, and the records grow old."""
    if not status or status["run"] != run.id:
        return False
    return run.speed is None or bool(status["cycle"] - run.cycles <= 1 + _LAG * run.speed / run.sample_time)


def _describe(config: Config) -> View:
    keys = {"unit", "range", "trip", "min", "max"}
    return {
        "name": config.name,
        "spans": [duration(span * config.rig.sample_time) for span in SPANS],
        "sensors": [
            {"name": name, "controlled": name in config.controlled} | sensor.model_dump(include=keys)
            for name, sensor in config.sensors.items()
        ],
        "actuators": [{"name": name} | each.model_dump(include=keys) for name, each in config.actuators.items()],
    }
