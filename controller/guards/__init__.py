"""The guards decide whether the readings can be believed, and how much the pumps may be given.

They do no I/O and keep no state: each method takes a `GuardState` and returns a new one. Every sensor has a
`SensorMonitor`, which runs the checks of this package and those of `controller.tank`. In each cycle, the loop calls
`observe` with the readings, and then `limit` with the commands that it wants to write.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from controller.arrays import Values
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.faults import Code, Fault
from controller.guards.monitor import NewModel, SensorMonitor
from controller.tank.guard_parameters import GuardParameters, guard_parameters
from controller.tank.observer import upper_tank_share
from controller.tank.online_identification import RunLog
from controller.tank.outlook import TankOutlook
from controller.tank.review import models_by_sensor
from controller.tank.surplus import tightened_warning

# At most this many missed cycles are simulated, because a tank has come to rest by then.
LONGEST_GAP = 600

# This holds a new model for each sensor whose log was fitted, and None for the others.
Fits = tuple[NewModel | None, ...]


@dataclass(frozen=True, slots=True)
class Handover:
    """What one run's guards leave to the next run's. Each mapping is by the name of a sensor or an actuator."""

    levels: Mapping[str, tuple[float, float]]  # These are the lower and the upper bound of each level.
    commands: Mapping[str, tuple[float, float]]  # These are each pump's command and its exponential average.
    clock: float | None = None  # This is the Unix time of the handover, if the rig ran in real time.
    filled: Mapping[str, float] = field(default_factory=dict)  # The tank above holds this share of its limit.
    surplus: Mapping[str, float] = field(default_factory=dict)  # The pumps have proved stronger by this share.
    data: str = ""  # This is a digest of the data against which that surplus was measured.


class GuardState(NamedTuple):
    """All that the guards carry from one cycle to the next."""

    monitors: tuple[SensorMonitor, ...]
    averages: Values  # These are the exponential averages of the commands, for the pumps' `sustained` ratings.
    inherited: Handover  # A run without data passes on the surplus that an earlier run measured.

    def outlook(self) -> tuple[TankOutlook, ...]:
        """Say how each sensor's tank stands. This is all that other packages may know of the monitors."""
        return tuple(monitor.outlook() for monitor in self.monitors)


class Verdict(NamedTuple):
    """What the guards make of one cycle's readings."""

    state: GuardState
    rejected: dict[str, str]  # This says, by sensor, why a reading is impossible.
    trip: str  # If the rig must trip, this says why.
    warnings: dict[str, str]  # Each key names the kind of warning and the sensor.
    estimates: dict[str, float]  # This gives the modelled level of each sensor whose reading is in a dead zone.


class Guards:
    """The guards of a whole rig. Without `data`, they identify each tank as the run goes."""

    def __init__(self, config: Config, data: Dataset | None) -> None:
        self._config = config
        models = models_by_sensor(data)
        self._sensors: list[tuple[GuardParameters, RunLog | None]] = []
        for name in config.sensors:
            parameters = guard_parameters(config, name, models.get(name), online=False)
            if parameters.has_model or (data and not parameters.must_respond):
                self._sensors.append((parameters, None))
            else:
                self._sensors.append((guard_parameters(config, name, models.get(name), online=True), RunLog()))
        self._data_digest = hashlib.sha256(data.u.tobytes() + data.y.tobytes()).hexdigest() if data else ""
        self._averaging = [min(config.rig.sample_time / pump.sustained_time, 1) for pump in config.actuators.values()]

    def start(self, handover: Handover | None = None, cycles: float = math.nan) -> GuardState:
        """Return the state before the first reading.

        `cycles` have passed since `handover`. If that is NaN, each tank may be as full as it was then, or empty.
        """
        before = handover or Handover({}, {})
        surplus = before.surplus if before.data == self._data_digest else {}
        monitors = []
        for parameters, log in self._sensors:
            name, bottom = parameters.name, parameters.tank.bottom
            lowest, highest = before.levels.get(name, (bottom, bottom))
            if math.isnan(cycles):
                lowest = bottom
            tightened = parameters.with_surplus(surplus.get(name, 0.0))
            monitors.append(SensorMonitor.start(tightened, log, lowest, highest, before.filled.get(name, 0.0)))
        pumps = [before.commands.get(name, (pump.safe, pump.safe)) for name, pump in self._config.actuators.items()]
        commands, averages = zip(*pumps, strict=True)
        state = GuardState(tuple(monitors), averages, before)
        return self.skip(state, commands, cycles) if handover and cycles > 0 else state

    def handover(self, state: GuardState, applied: Values, clock: float | None) -> Handover:
        """Return what the next run's guards must know, given that the pumps stand at `applied`."""
        levels, filled, surplus = {}, {}, {}
        for monitor in state.monitors:
            parameters, bounds = monitor.parameters, monitor.bounds
            highest = bounds.highest_level if parameters.has_model else monitor.last.level
            levels[parameters.name] = (bounds.lower.level, highest)
            filled[parameters.name] = upper_tank_share(parameters, bounds)
            if parameters.surplus:
                surplus[parameters.name] = parameters.surplus
        commands = dict(zip(self._config.actuators, zip(applied, state.averages, strict=True), strict=True))
        if not self._data_digest:
            return Handover(levels, commands, clock, filled, state.inherited.surplus, state.inherited.data)
        return Handover(levels, commands, clock, filled, surplus, self._data_digest)

    def skip(self, state: GuardState, applied: Values, cycles: float) -> GuardState:
        """Pass cycles that were missed. The pumps stood at `applied`, unless the device's watchdog stopped them."""
        for _ in range(round(min(cycles, LONGEST_GAP))):
            state = self.observe(state, (math.nan,) * len(state.monitors), applied, doubtful=True).state
        return state

    def observe(
        self, state: GuardState, readings: Values, applied: Values, *, doubtful: bool = False, resting: bool = False
    ) -> Verdict:
        """Check one cycle's readings. Call it exactly once for every cycle.

        Args:
            state: The state after the cycle before.
            readings: A reading for each sensor, or NaN where there is none that can be used.
            applied: The commands that have stood since the cycle before.
            doubtful: Whether the device may have stopped the pumps by itself.
            resting: Whether nobody wants the pumps to run.
        """
        monitors, rejected, trip, warnings, estimates = [], {}, "", {}, {}
        for monitor, reading in zip(state.monitors, readings, strict=True):
            monitor = monitor.predict(applied, self._config.rig.sample_time, maybe_stopped=doubtful)
            monitor, findings = monitor.observe(reading, applied, resting=resting)
            monitors.append(monitor)
            parameters, name = monitor.parameters, monitor.parameters.name
            trip = trip or findings.trip
            if findings.refusal:
                rejected[name] = findings.refusal
            if findings.warning:
                warnings[f"residual {name}"] = findings.warning
            if parameters.surplus:
                warnings[f"tightened {name}"] = tightened_warning(parameters)
            has_dead_zone = parameters.empty_level > parameters.tank.bottom + parameters.noise_band
            if parameters.has_model and has_dead_zone and reading <= parameters.empty_level:
                estimates[name] = min(monitor.bounds.estimate.sensed_level, parameters.empty_level)
        pumps = zip(state.averages, applied, self._averaging, strict=True)
        averages = tuple([average + weight * (command - average) for average, command, weight in pumps])
        return Verdict(GuardState(tuple(monitors), averages, state.inherited), rejected, trip, warnings, estimates)

    def limit(self, state: GuardState, wanted: Values) -> tuple[Values, str]:
        """Return the commands that may be written, and why they are less than `wanted`, if they are."""
        passed, reason = self._within_ratings(state.averages, wanted)
        for monitor in state.monitors:
            passed, held_back = monitor.limit(passed)
            reason = held_back or reason
        return passed, reason

    def _within_ratings(self, averages: Values, wanted: Values) -> tuple[Values, str]:
        """Lower each command that would take its exponential average above the pump's `sustained` rating."""
        commands, reason = list(wanted), ""
        for index, (name, pump) in enumerate(self._config.actuators.items()):
            if pump.sustained is None:
                continue
            largest = max(averages[index] + (pump.sustained - averages[index]) / self._averaging[index], pump.safe)
            if commands[index] > largest:
                commands[index] = largest
                reason = Fault(Code.SUSTAINED, f"{name} has reached its sustained rating of {pump.sustained:g}")
        return tuple(commands), reason

    def fit_due(self, state: GuardState) -> Callable[[], Fits] | None:
        """Return the job of fitting the tanks that are due for it, or None. The job may run on any thread."""
        due = [monitor if monitor.is_fit_due() else None for monitor in state.monitors]
        return partial(_fit, self._config, due) if any(due) else None

    def adopt(self, state: GuardState, fits: Fits) -> GuardState:
        """Put the result of a job from `fit_due` in force. Cycles may have passed since the job began."""
        pairs = zip(state.monitors, fits, strict=True)
        return state._replace(monitors=tuple(monitor.adopt(new) if new else monitor for monitor, new in pairs))

    def standing(self, state: GuardState) -> dict[str, str]:
        """Return, by sensor, the faults that still stand. A reset is refused while there is one."""
        return {monitor.parameters.name: why for monitor in state.monitors if (why := monitor.reset_refusal())}

    def reset(self, state: GuardState) -> GuardState:
        """Begin the checks afresh after a trip. The overflow filter forgets nothing."""
        return state._replace(monitors=tuple(monitor.after_reset() for monitor in state.monitors))


def _fit(config: Config, monitors: list[SensorMonitor | None]) -> Fits:
    return tuple(monitor.fit(config) if monitor else None for monitor in monitors)
