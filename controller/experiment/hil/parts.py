"""The parts of the acceptance trial, in their order, and their verdicts. docs/hil.md says when each passes.

The trial times the link, gives each pump a small step and stops it again, tries the protections of `protections.py`,
and then holds a setpoint in closed loop. A "drive" is a pump's command on a scale from 0, at its safe value, to 1, at
full power.
"""

import math

import numpy as np
import structlog

from controller.arrays import Array
from controller.config.model import Config
from controller.daemon.cycles import Advice
from controller.data.dataset import Dataset
from controller.experiment.hil import DRAIN_TIME, WATCHED, Defective, Failed, Script, TrialRig, Untried
from controller.experiment.hil.protections import Person, Protections
from controller.faults import amount
from controller.loop.cycle import OFF, CycleRecord, Request
from controller.loop.modes import Mode
from controller.records.codec import Timing
from controller.verdicts import Result, Verdict

# Without data, these drives are tried in turn until a level rises.
_STEPS = (0.15, 0.25, 0.35)
# With data, these quantiles of its drives are tried in turn, since the rig is known to have borne them.
_USUAL_STEPS = (0.25, 0.5)
# A step and the closed loop may take this many cycles or seconds, whichever is longer.
_STEP_TIME, _LOOP_TIME = 30, 200
# The last step is held this many times as long as the others, in case the rig is slow or its hose is empty.
_LAST_STEP_FACTOR = 3
# A level has answered a step once it has risen by this share of its ceiling.
_LEAST_RISE = 0.03
# A level is at rest once it changes by less than this share of the least rise that counts as an answer.
_AT_REST = 1 / 8
# The closed loop's setpoint is at most this share of the highest level that an experiment may use.
_HIGHEST_SETPOINT = 0.8
# The closed loop must keep the level within this share of the setpoint's height.
_TOLERANCE = 0.05
# A slow rig is given this many of its time constants to reach the setpoint.
_TIME_CONSTANTS = 6
# At least this share of the closed loop's cycles must follow a plan of the controller, and not a fallback.
_LEAST_PLANNED_SHARE = 0.75
# A read and a write may take this share of the sample time. Half is the solver's, and a link needs room for bad days.
_LINK_SHARE = 0.25


class AcceptanceTest:
    """The trial as a sequencer of the daemon, with its results so far.

    Args:
        config: The rig's configuration.
        data: The data to close the loop with. Without it, that part is skipped.
        person: Whoever opens the switches.
        lockstep: Whether the rig is a simulator in lockstep.
    """

    kind = "hil"

    def __init__(self, config: Config, data: Dataset | None, person: Person, *, lockstep: bool) -> None:
        self._config, self._data, self._person, self._lockstep = config, data, person, lockstep
        self._rig = TrialRig(config)
        self._steered = [self._rig.names.index(name) for name in config.controlled or config.sensors]
        self._band = np.zeros(len(config.sensors))  # For each sensor, this is the least change of level that counts.
        self._parts = ["link timing"]
        for index, name in enumerate(config.actuators):
            whose = f"{name} " if len(config.actuators) > 1 else ""
            self._parts += [f"{name} step", f"{name} safe stop", f"{whose}watchdog"]
            if index == 0:
                self._parts += [f"interlock {interlock}" for interlock in config.interlocks]
            self._parts.append(f"{whose}float switch")
        self._parts.append("closed loop")
        self._results: list[Result] = []
        self._part_began = 0  # This is the tick at which the present part began.
        self.done = False
        self._script = self._run_parts()
        next(self._script)

    def advise(self, row: CycleRecord, timing: Timing) -> Advice | None:
        """Take a finished cycle to the script. Return what it wants of the next, or None to end the run."""
        try:
            return self._script.send((row, timing))
        except StopIteration:
            self.done = True
            return None

    def finish(self) -> None:
        self._script.close()

    def conclude(self, interruption: str) -> list[Result]:
        """Return every part's result. `interruption` says why the run ended early or badly, or is empty."""
        # If every part has its verdict, it is the last write that failed.
        waiting = self._parts[len(self._results) :]
        results = list(self._results)
        if interruption:
            results.append(Result(waiting.pop(0) if waiting and not self.done else "ending", "FAIL", interruption))
        return results + [Result(name, "SKIP", "not tried, because the trial ended before it") for name in waiting]

    def _run_parts(self) -> Script[None]:
        try:
            yield from self._try(self._link())
            for pump in range(len(self._config.actuators)):
                yield from self._try_pump(pump)
            yield from self._try(self._closed_loop())
        except Failed as failure:
            self._record("FAIL", str(failure))

    def _try_pump(self, pump: int) -> Script[None]:
        rest = yield from self._rest()
        sensor, value = yield from self._step(pump, rest)
        yield from self._try(self._stop(sensor, rest[sensor]))
        protections = Protections(self._rig, self._person, pump, value, sensor, rest[sensor], has_data=bool(self._data))
        if self._lockstep and not self._config.sim.watchdog:
            why = "not tried, because in lockstep no time passes in a silence. Set sim.watchdog, or use --speed."
            self._record("SKIP", why)
        else:
            yield from self._try(protections.watchdog())
        # An interlock acts through the safe values, which each pump's safe stop tries. So one pump will do for it.
        for name in self._config.interlocks if pump == 0 else ():
            yield from self._try(protections.interlock(name))
        yield from self._try(protections.float_switch())
        yield from self._rig.cycle(OFF)
        if pump + 1 < len(self._config.actuators):
            # A slow tank can seem at rest while it still drains, which would hide the next pump's step.
            for _ in range(self._rig.cycles(DRAIN_TIME)):
                yield from self._rig.cycle()
                if np.all(self._rig.level() < rest + self._band / 2):
                    break

    def _try(self, part: Script[str]) -> Script[None]:
        try:
            self._record("PASS", (yield from part))
        except Defective as defect:
            self._record("FAIL", str(defect))
        except Untried as why:
            self._record("SKIP", f"not tried, because {why}.")

    def _record(self, verdict: Verdict, detail: str) -> None:
        """Give the next of the parts its verdict."""
        rig, name = self._rig, self._parts[len(self._results)]
        self._results.append(Result(name, verdict, detail, rig.seconds_since(self._part_began), rig.figures))
        self._part_began, rig.figures = rig.tick, {}
        structlog.get_logger().info(f"{verdict}  {name}", kind="hil")

    def _link(self) -> Script[str]:
        """Time the link with the pumps safe, and learn from the guards how noisy each sensor is."""
        rig, times, faults = self._rig, [], []
        for _ in range(WATCHED):
            row = yield from rig.cycle()
            times.append(rig.timing.cycle_ms - np.nan_to_num(rig.timing.solve_ms))
            unread = [name for name, level in zip(rig.names, row.levels, strict=True) if math.isnan(level)]
            if fault := row.inputs.link_fault or row.write_fault or (unread and f"{unread[0]} gave no usable reading"):
                faults.append(fault)
        limit, usual = 1000 * _LINK_SHARE * self._config.rig.sample_time, float(np.median(times))
        detail = (
            f"a read and a write take {usual:.3g} ms (limit {limit:g} ms), {max(times):.3g} ms at most; "
            f"{len(faults)} of {WATCHED} cycles failed"
        )
        if len(faults) > 1:
            raise Failed(f"{detail}: {faults[0]}. `wdpc probe` looks for the cause.")
        if usual > limit:
            raise Failed(f"{detail}. Raise rig.sample_time, or make the link faster.")
        bands = [tank.noise_band for tank in rig.outlook()]
        self._band = np.maximum(_LEAST_RISE * (rig.ceiling - rig.floor), bands)
        rig.figures |= {"usual_ms": usual, "longest_ms": max(times)}
        return detail

    def _rest(self) -> Script[Array]:
        """Wait until the levels are at rest, and return them. A tank that still drains would hide the step."""
        rig = self._rig
        for _ in range(rig.cycles(DRAIN_TIME)):
            yield from rig.cycle()
            older, newer = np.array(rig.recent).reshape(2, WATCHED // 2, -1).mean(axis=1)
            if np.all(np.abs(newer - older) < _AT_REST * self._band * min(self._config.rig.sample_time, 1)):
                return np.asarray(newer)
        raise Failed("the levels do not come to rest with the pumps safe. Check that no water flows in.")

    def _step(self, pump: int, rest: Array) -> Script[tuple[int, float]]:
        """Raise a pump's command until a level rises. Return that sensor's index and the command."""
        name, actuator = list(self._config.actuators.items())[pump]
        rig, values, waited = self._rig, self._step_values(pump), 0
        for value in values:
            requests = [Request("mode", Mode.MANUAL), Request("set", name, value)]
            for _ in range(rig.cycles(_STEP_TIME) * (_LAST_STEP_FACTOR if value == values[-1] else 1)):
                yield from rig.cycle(*requests)
                requests, waited = [], waited + 1
                rises = (rig.level() - rest) / self._band
                if rises[sensor := max(self._steered, key=lambda index: rises[index])] > 1:
                    rise = f"{rig.show(sensor, rises[sensor] * self._band[sensor])} within {rig.duration(waited)}"
                    self._record("PASS", f"at {amount(value, actuator.unit)}, {rig.names[sensor]} rose by {rise}")
                    return sensor, value
        first = self._steered[0]
        raise Failed(
            f"at up to {amount(values[-1], actuator.unit)} for {rig.duration(waited)}, {rig.names[first]} did not "
            f"rise by {rig.show(first, self._band[first])}. Check that the pump runs and has water, its address "
            "and scale, and that the sensor is alive."
        )

    def _step_values(self, pump: int) -> list[float]:
        """Return the commands to try on this pump, from the lowest up."""
        if self._data:
            drives = np.nanquantile(self._rig.drives.of(self._data.u), _USUAL_STEPS, axis=0)
        else:
            drives = np.outer(_STEPS, np.ones(len(self._config.actuators)))
        return [self._rig.drives.values(np.clip(drive, 0, 1))[pump] for drive in drives]

    def _stop(self, sensor: int, rest: float) -> Script[str]:
        """Write the safe values, and wait until the level has fallen half the way back to `rest`."""
        rig = self._rig
        name, peak = rig.names[sensor], rig.level()[sensor]
        for waited in range(1, rig.cycles(DRAIN_TIME)):
            yield from rig.cycle(OFF)
            peak = max(peak, level := rig.level()[sensor])
            if level < (rest + peak) / 2:
                fall = f"peaked at {rig.show(sensor, peak)} and fell half the way back within {rig.duration(waited)}"
                return f"with the safe values written, {name} {fall}"
        raise Failed(
            f"{name} is still at {rig.show(sensor, level)}, {rig.duration(waited)} after the safe values were "
            "written. Check that they stop the pump, and that the tank's outlet is open."
        )

    def _working_setpoints(self) -> Array:
        """Return the schedule's setpoints at their highest, lowered to what an experiment may use if need be."""
        rig = self._rig
        schedules = [np.array(self._config.sensors[name].setpoint).T for name in self._config.controlled]
        moments = np.concatenate([times for times, _ in schedules])
        # Several levels are taken from one moment of the schedule, since not every combination can be held.
        levels = np.array([np.interp(moments, times, values) for times, values in schedules]).T
        ceiling = np.minimum(rig.ceiling, [tank.level_allowed_by_upper_tank for tank in rig.outlook()])
        highest = rig.floor + _HIGHEST_SETPOINT * (ceiling - rig.floor)
        lowest = [self._config.sensors[name].min for name in self._config.controlled]
        setpoints = np.minimum(levels[levels.sum(axis=1).argmax()], highest[self._steered])
        return np.asarray(np.fmax(setpoints, np.array(lowest, dtype=float)))

    def _closed_loop(self) -> Script[str]:
        """Switch to auto, and wait until every controlled level stays near its setpoint."""
        if not self._data:
            raise Untried(f"there is no data file. Run `wdpc collect {self._config.path}`, then this trial")
        rig, steered, setpoints = self._rig, self._steered, self._working_setpoints()
        response = self._data.plant.response.of([self._data.outputs.index(name) for name in self._config.controlled])
        slowest = float(np.max(response.time_constant + response.delay))
        tolerance = np.maximum(_TOLERANCE * (setpoints - rig.floor[steered]), self._band[steered] / 2)
        aims = " and ".join(
            f"{rig.names[sensor]} within {rig.show(sensor, by)} of {rig.show(sensor, setpoint)}"
            for sensor, setpoint, by in zip(steered, setpoints, tolerance, strict=True)
        )
        targets = {rig.names[sensor]: float(setpoint) for sensor, setpoint in zip(steered, setpoints, strict=True)}
        requests = [*(Request("set", name, value) for name, value in targets.items()), Request("mode", Mode.AUTO)]
        held, planned, reason = 0, 0, ""
        for waited in range(1, max(rig.cycles(_LOOP_TIME), round(_TIME_CONSTANTS * slowest)) + 1):
            row = yield from rig.cycle(*requests)
            requests, errors = [], np.abs(rig.level()[steered] - setpoints)
            held = held + 1 if np.all(errors < tolerance) else 0
            if row.mode is Mode.AUTO:
                planned += 1
            else:
                reason = row.reason
            if held >= WATCHED and planned >= _LEAST_PLANNED_SHARE * waited:
                rig.figures |= {f"{name}_setpoint": value for name, value in targets.items()}
                return f"{aims} for {WATCHED} cycles, reached in {rig.duration(waited - held)}"
        if held >= WATCHED:
            raise Failed(f"only {planned} of {waited} cycles followed a plan; the last other was {reason}")
        cause = f", and the pumps were held back: {row.held_back}" if row.held_back else ""
        raise Failed(
            f"it did not keep {aims} for {WATCHED} cycles in {rig.duration(waited)}{cause}. "
            "`wdpc report` shows the run, and `wdpc check` says whether the data will do."
        )
