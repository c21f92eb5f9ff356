"""The acceptance trial of `wdpc hil` (hardware in the loop), which shows that a newly wired rig works.

It times the link, gives each pump a small step and stops it again, and then holds a low setpoint in closed loop.
docs/commands.md says when each part passes.

`AcceptanceTest` is written as a generator, so that it reads from top to bottom: each `yield` hands the daemon an
operator's requests for one cycle, and gets back what happened in it. `Hil` connects that generator to the daemon.

A sensor's "ceiling" is the highest level that an experiment may use. A "drive" is a pump's command on a scale from 0,
at its safe value, to 1, at full power.
"""

import math
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
import structlog

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.faults import amount
from controller.loop.cycle import CycleRecord, Request
from controller.loop.modes import Mode
from controller.records.codec import Timing
from controller.tank.sweep import Drives, ceiling

T = TypeVar("T")
Script = Generator[Sequence[Request], tuple[CycleRecord, Timing], T]

# The link is timed over this many cycles, and a level must hold for as many to count as at rest or at its setpoint.
_WATCHED = 20
# Without data, these drives are tried in turn until a level rises.
_STEPS = (0.15, 0.25, 0.35)
# With data, these quantiles of its drives are tried instead, since the rig is known to have borne them.
_USUAL_STEPS = (0.25, 0.5)
# A step, the draining of a tank and the closed loop may take this many cycles or seconds, whichever is longer.
_STEP_TIME, _DRAIN_TIME, _LOOP_TIME = 30, 900, 200
# The last step is held this many times as long as the others, in case the rig is slow or its hose is empty.
_LAST_STEP = 3
# A level has answered a step once it has risen by this share of its ceiling.
_ANSWER = 0.03
# A level is at rest once it changes by less than this share of the least rise that counts as an answer.
_AT_REST = 1 / 8
# The closed loop's setpoint is this quantile of the data's levels, and at most this share of the ceiling.
_SETPOINT, _HIGHEST = 0.3, 0.8
# The closed loop must keep the level within this share of the setpoint's height.
_TOLERANCE = 0.05
# A slow rig is given this many of its time constants to reach the setpoint.
_TIME_CONSTANTS = 6
# At least this share of the closed loop's cycles must follow a plan of the controller, and not a fallback.
_PLANNED = 0.75
# A read and a write may take this share of the sample time. Half is the solver's, and a link needs room for bad days.
_LINK_SHARE = 0.25


@dataclass(frozen=True)
class Result:
    """The verdict on one part of the trial, with what was measured or what went wrong."""

    name: str
    verdict: Literal["PASS", "FAIL", "SKIP"]
    detail: str

    def __str__(self) -> str:
        return f"{self.verdict}  {self.name}: {self.detail}"


class Failed(Exception):
    """A part has failed. That ends the trial, since each part relies on those before it."""


class AcceptanceTest:
    """The parts of the trial, and their results so far. Without `data`, the closed loop is skipped."""

    def __init__(self, config: Config, data: Dataset | None) -> None:
        self._config, self._data, self._drives = config, data, Drives(config)
        self._names = list(config.sensors)
        self._steered = [self._names.index(name) for name in config.controlled or self._names]
        # This holds the latest levels that the guards accepted, with one array for each cycle.
        self._recent = deque([np.full(len(self._names), math.nan)], maxlen=_WATCHED)
        self._band = np.zeros(len(self._names))  # For each sensor, this is the least change of level that counts.
        self._floor, self._ceiling = np.array([(s.zero, ceiling(s)) for s in config.sensors.values()]).T
        self._setpoints, self._patience = self._loop_task(data) if data else (np.zeros(0), 0)
        self._parts = ["link timing"]
        for name in config.actuators:
            self._parts += [f"{name} step", f"{name} safe stop"]
        self._parts.append("closed loop")
        self.results: list[Result] = []

    def script(self) -> Script[None]:
        """Run the parts in order until one fails, and record the result of each."""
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
        """Return every part's result. `interruption` says why the run ended early, and is empty if it did not."""
        if interruption and all(result.verdict != "FAIL" for result in self.results):
            self._parts.append("ending")  # If every part is done, it is the last write that failed.
            self._record("FAIL", interruption)
            self._parts.pop()
        return self.results + [Result(name, "SKIP", "not reached") for name in self._parts[len(self.results) :]]

    def _record(self, verdict: Literal["PASS", "FAIL", "SKIP"], detail: str) -> None:
        self.results.append(Result(self._parts[len(self.results)], verdict, detail))

    def _cycle(self, *requests: Request) -> Script[tuple[CycleRecord, Timing]]:
        """Let one cycle pass with these requests, and remember its levels."""
        row, timing = yield requests
        self._recent.append(np.where(np.isnan(row.levels), self._recent[-1], row.levels))
        return row, timing

    def _link(self) -> Script[str]:
        """Time the link with the pumps safe, and learn from the guards how noisy each sensor is."""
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
        bands = [tank.noise_band for tank in row.guards.outlook()]
        self._band = np.maximum(_ANSWER * (self._ceiling - self._floor), bands)
        return detail

    def _rest(self) -> Script[Array]:
        """Wait until the levels are at rest, and return them. A tank that still drains would hide the step."""
        for _ in range(self._cycles(_DRAIN_TIME)):
            yield from self._cycle()
            older, newer = np.array(self._recent).reshape(2, _WATCHED // 2, -1).mean(axis=1)
            if np.all(np.abs(newer - older) < _AT_REST * self._band * min(self._config.rig.sample_time, 1)):
                return np.asarray(newer)
        raise Failed("the levels do not come to rest with the pumps safe. Check that no water flows in.")

    def _step(self, pump: int, rest: Array) -> Script[tuple[int, str]]:
        """Raise one pump's command in steps until a level rises. Return that sensor's index, and the detail."""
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
        """Return the commands to try on this pump, from the lowest up."""
        if self._data:
            drives = np.nanquantile(self._drives.of(self._data.u), _USUAL_STEPS, axis=0)
        else:
            drives = np.outer(_STEPS, np.ones(len(self._config.actuators)))
        return [self._drives.values(np.clip(drive, 0, 1))[pump] for drive in drives]

    def _stop(self, sensor: int, rest: float) -> Script[str]:
        """Write the safe values, and wait until the level has fallen half the way back to `rest`."""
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
        """Return setpoints in the lower part of what the data covers, and the cycles allowed to reach them."""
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
        """Switch to auto, and wait until every controlled level stays near its setpoint."""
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
        """Describe what the closed loop must achieve, as in "level within 0.5 cm of 10 cm"."""
        aims = zip(self._steered, self._setpoints, tolerance, strict=True)
        return " and ".join(f"{self._names[i]} within {self._show(i, by)} of {self._show(i, at)}" for i, at, by in aims)

    def _level(self) -> Array:
        """Return each sensor's level as the median of its last three readings, which ignores a spike."""
        return np.asarray(np.median(list(self._recent)[-3:], axis=0))

    def _cycles(self, time: float) -> int:
        """Return the number of cycles that is at least `time`, and lasts at least `time` seconds."""
        return math.ceil(time / min(self._config.rig.sample_time, 1))

    def _seconds(self, cycles: int) -> str:
        return f"{cycles * self._config.rig.sample_time:g} s"

    def _show(self, sensor: int, value: float) -> str:
        return amount(float(f"{value:.3g}"), self._config.sensors[self._names[sensor]].unit)


class Hil:
    """Takes the daemon through the trial's script, and logs each result as it comes."""

    kind = "hil"

    def __init__(self, trial: AcceptanceTest) -> None:
        self._trial, self._script = trial, trial.script()
        self._told = 0
        self.done = False
        next(self._script)

    def advise(self, row: CycleRecord, timing: Timing) -> Sequence[Request] | None:
        """Return the requests that follow this cycle, or None to end the run."""
        if row.mode is Mode.TRIPPED:
            return None
        try:
            requests = self._script.send((row, timing))
        except StopIteration:
            self.done = True
            return None
        for result in self._trial.results[self._told :]:
            structlog.get_logger().info(f"passed: {result.name}", kind="hil")
            self._told += 1
        return requests

    def finish(self) -> None:
        self._script.close()
