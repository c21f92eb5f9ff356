"""The acceptance trial of `wdpc hil`: a script that yields each cycle's requests and is sent that cycle's row."""

import math
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.experiment.scales import Drives, ceiling
from controller.faults import amount
from controller.loop.cycle import Request, Row
from controller.loop.modes import Mode
from controller.records.codec import Timing

T = TypeVar("T")
Script = Generator[Sequence[Request], tuple[Row, Timing], T]

_WATCHED = 20  # cycles over which the link is timed, and a level must rest
_STEPS = (0.15, 0.25, 0.35)  # as drives, each tried in turn when no data shows the pump's usual values
_STEP_TIME, _DRAIN_TIME, _LOOP_TIME = 30, 900, 200  # each in cycles or in seconds, whichever is longer
_ANSWER = 0.03  # the least rise that counts, as a share of the ceiling
_TOLERANCE = 0.05  # of the setpoint's height
_SETPOINT, _HIGHEST = 0.3, 0.8  # the loop's task is this quantile of the data, and at most this share of the ceiling
_TIME_CONSTANTS = 6  # in which a slow rig must get there
_PLANNED = 0.75  # of its cycles must follow a plan
_LINK_SHARE = 0.25  # of the sample time: half is the solver's, and a link needs room for its bad days
_AT_REST = 1 / 8  # of the least change that counts
_LAST_STEP = 3  # times as long as the others, for a slow rig or an empty hose
_USUAL_STEPS = (0.25, 0.5)  # with data, the quantiles of its drives that are tried: values that the rig has borne


@dataclass(frozen=True)
class Result:
    name: str
    verdict: Literal["PASS", "FAIL", "SKIP"]
    detail: str

    def __str__(self) -> str:
        return f"{self.verdict}  {self.name}: {self.detail}"


class Failed(Exception):
    """Ends the trial, since each part relies on those before it."""


class AcceptanceTest:
    def __init__(self, config: Config, data: Dataset | None) -> None:
        self._config, self._data, self._drives = config, data, Drives(config)
        self._names = list(config.sensors)
        self._steered = [self._names.index(name) for name in config.controlled or self._names]
        self._recent = deque([np.full(len(self._names), math.nan)], maxlen=_WATCHED)  # the last believed readings
        self._band = np.zeros(len(self._names))  # the least change of each level that counts
        self._floor, self._ceiling = np.array([(s.zero, ceiling(s)) for s in config.sensors.values()]).T
        self._setpoints, self._patience = self._loop_task(data) if data else (np.zeros(0), 0)
        self._parts = ["link timing"]
        for name in config.actuators:
            self._parts += [f"{name} step", f"{name} safe stop"]
        self._parts.append("closed loop")
        self.results: list[Result] = []

    def script(self) -> Script[None]:
        try:
            self._record("PASS", (yield from self._link()))
            for pump in range(len(self._config.actuators)):
                rest = yield from self._rest()
                sensor, detail = yield from self._step(pump, rest)
                self._record("PASS", detail)
                self._record("PASS", (yield from self._stop(sensor, rest[sensor])))
            if self._data:
                self._record("PASS", (yield from self._closed_loop()))
            else:
                self._record("SKIP", f"there is no data file. Run `wdpc collect {self._config.path}`, then this trial.")
        except Failed as failure:
            self._record("FAIL", str(failure))

    def conclude(self, interruption: str) -> list[Result]:
        """Every part's result. `interruption` is why the run ended, if not because the script did."""
        if interruption and all(result.verdict != "FAIL" for result in self.results):
            self._parts.append("ending")  # if every part is done, it is the last write that failed
            self._record("FAIL", interruption)
            self._parts.pop()
        return self.results + [Result(name, "SKIP", "not reached") for name in self._parts[len(self.results) :]]

    def _record(self, verdict: Literal["PASS", "FAIL", "SKIP"], detail: str) -> None:
        self.results.append(Result(self._parts[len(self.results)], verdict, detail))

    def _cycle(self, *requests: Request) -> Script[tuple[Row, Timing]]:
        row, timing = yield requests
        self._recent.append(np.where(np.isnan(row.levels), self._recent[-1], row.levels))
        return row, timing

    def _link(self) -> Script[str]:
        times, faults = [], []
        for _ in range(_WATCHED):
            row, timing = yield from self._cycle()
            times.append(timing.cycle_ms - np.nan_to_num(timing.solve_ms))
            unread = [name for name, level in zip(self._names, row.levels, strict=True) if math.isnan(level)]
            if fault := row.inputs.link_fault or row.write_fault or (unread and f"{unread[0]} gave no usable reading"):
                faults.append(fault)
        limit, usual = 1000 * _LINK_SHARE * self._config.rig.sample_time, float(np.median(times))
        detail = (
            f"a read and a write take {usual:.3g} ms (limit {limit:g} ms), {max(times):.3g} ms at most; "
            f"{len(faults)} of {_WATCHED} cycles failed"
        )
        if len(faults) > 1:
            raise Failed(f"{detail}: {faults[0]}. `wdpc probe` looks for the cause.")
        if usual > limit:
            raise Failed(f"{detail}. Raise rig.sample_time, or make the link faster.")
        assert row.guards
        bands = [track.profile.band for track in row.guards.tracks]
        self._band = np.maximum(_ANSWER * (self._ceiling - self._floor), bands)
        return detail

    def _rest(self) -> Script[Array]:
        """A tank that is still draining would hide the step."""
        for _ in range(self._cycles(_DRAIN_TIME)):
            yield from self._cycle()
            older, newer = np.array(self._recent).reshape(2, _WATCHED // 2, -1).mean(axis=1)
            if np.all(np.abs(newer - older) < _AT_REST * self._band * min(self._config.rig.sample_time, 1)):
                return np.asarray(newer)
        raise Failed("the levels do not come to rest with the pumps safe. Check that no water flows in.")

    def _step(self, pump: int, rest: Array) -> Script[tuple[int, str]]:
        name, actuator = list(self._config.actuators.items())[pump]
        values, waited = self._step_values(pump), 0
        for value in values:
            requests = [Request("mode", Mode.MANUAL), Request("set", name, value)]
            for _ in range(self._cycles(_STEP_TIME) * (_LAST_STEP if value == values[-1] else 1)):
                yield from self._cycle(*requests)
                requests, waited = [], waited + 1
                rises = (self._level() - rest) / self._band
                if rises[sensor := max(self._steered, key=lambda index: rises[index])] > 1:
                    return sensor, (
                        f"at {amount(value, actuator.unit)}, {self._names[sensor]} rose by "
                        f"{self._show(sensor, rises[sensor] * self._band[sensor])} within {self._seconds(waited)}"
                    )
        first = self._steered[0]
        raise Failed(
            f"at up to {amount(values[-1], actuator.unit)} for {self._seconds(waited)}, {self._names[first]} did not "
            f"rise by {self._show(first, self._band[first])}. Check that the pump runs and has water, its address "
            "and scale, and that the sensor is alive."
        )

    def _step_values(self, pump: int) -> list[float]:
        if self._data:
            drives = np.nanquantile(self._drives.of(self._data.u), _USUAL_STEPS, axis=0)
        else:
            drives = np.outer(_STEPS, np.ones(len(self._config.actuators)))
        return [self._drives.values(np.clip(drive, 0, 1))[pump] for drive in drives]

    def _stop(self, sensor: int, rest: float) -> Script[str]:
        name, peak = self._names[sensor], self._level()[sensor]
        for waited in range(1, self._cycles(_DRAIN_TIME)):
            yield from self._cycle(*[Request("mode", Mode.OFF)] * (waited == 1))
            peak = max(peak, level := self._level()[sensor])
            if level < (rest + peak) / 2:
                return (
                    f"with the safe values written, {name} peaked at {self._show(sensor, peak)} "
                    f"and fell half the way back within {self._seconds(waited)}"
                )
        raise Failed(
            f"{name} is still at {self._show(sensor, level)}, {self._seconds(waited)} after the safe values were "
            "written. Check that they stop the pump, and that the tank's outlet is open."
        )

    def _loop_task(self, data: Dataset) -> tuple[Array, int]:
        """Setpoints in the lower part of what the data covers, and the cycles allowed for reaching them."""
        sensors = [self._config.sensors[name] for name in self._config.controlled]
        y = data.y[:, [data.outputs.index(name) for name in self._config.controlled]]
        limits = [(s.range[0] if s.min is None else s.min, s.range[1] if s.max is None else s.max) for s in sensors]
        setpoints = np.clip(np.nanquantile(y, _SETPOINT, axis=0), *np.array(limits).T)
        # Data from before the limits were lowered may lie above them.
        setpoints = np.minimum(setpoints, (self._floor + _HIGHEST * (self._ceiling - self._floor))[self._steered])
        response = data.plant.response.of([data.outputs.index(name) for name in self._config.controlled])
        return setpoints, max(
            self._cycles(_LOOP_TIME), round(_TIME_CONSTANTS * float(np.max(response.time_constant + response.delay)))
        )

    def _closed_loop(self) -> Script[str]:
        steered, setpoints = self._steered, self._setpoints
        tolerance = np.maximum(_TOLERANCE * (setpoints - self._floor[steered]), self._band[steered] / 2)
        requests = [Request("set", self._names[i], float(value)) for i, value in zip(steered, setpoints, strict=True)]
        requests.append(Request("mode", Mode.AUTO))
        held, planned, reason = 0, 0, ""
        for waited in range(1, self._patience + 1):
            row, _ = yield from self._cycle(*requests)
            requests, errors = [], np.abs(self._level()[steered] - setpoints)
            held = held + 1 if np.all(errors < tolerance) else 0
            planned, reason = planned + (row.mode is Mode.AUTO), reason if row.mode is Mode.AUTO else row.reason
            if held >= _WATCHED and planned >= _PLANNED * waited:
                return f"{self._aims(tolerance)} for {_WATCHED} cycles, reached in {self._seconds(waited - held)}"
        if held >= _WATCHED:
            raise Failed(f"only {planned} of {waited} cycles followed a plan; the last other was {reason}")
        raise Failed(
            f"it did not keep {self._aims(tolerance)} for {_WATCHED} cycles in {self._seconds(waited)}. "
            "`wdpc report` shows the run, and `wdpc check` says whether the data will do."
        )

    def _aims(self, tolerance: Array) -> str:
        aims = zip(self._steered, self._setpoints, tolerance, strict=True)
        return " and ".join(f"{self._names[i]} within {self._show(i, by)} of {self._show(i, at)}" for i, at, by in aims)

    def _level(self) -> Array:
        return np.asarray(np.median(list(self._recent)[-3:], axis=0))

    def _cycles(self, time: float) -> int:
        return math.ceil(time / min(self._config.rig.sample_time, 1))

    def _seconds(self, cycles: int) -> str:
        return f"{cycles * self._config.rig.sample_time:g} s"

    def _show(self, sensor: int, value: float) -> str:
        return amount(float(f"{value:.3g}"), self._config.sensors[self._names[sensor]].unit)
