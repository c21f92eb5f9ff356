"""The simulated rig as a controller sees it: named sensors and actuators in their own units, with scheduled faults.

Simulations in the same process use `SimulatedRig` directly. `wdpc sim` wraps it in `sim.device` and serves it.
"""

import math
import random
from collections.abc import Collection, Mapping, Sequence

from drivers.channel import Channel
from sim.plant import RATED_VOLTS, SimulatedPlant, Transmitter, tank_names
from sim.settings import ScheduledFault, SimTable

SENSOR_FAULTS = ("nan", "out-of-range", "jump", "frozen", "blocked", "zero")
CREEPING_FAULTS = ("draining-tube", "drift", "gain-loss")
PUMP_FAULTS = ("pump-dead", "pump-dry", "pump-weak")
TANK_FAULTS = ("leak", "inflow", "valve", "jug")
LINK_FAULTS = ("timeout", "link-lost", "restart", "write-refused")
# A fault has this size unless its table gives one. docs/simulator.md says what the size means for each kind.
_DEFAULT_FAULT_SIZES = {
    "draining-tube": 60.0, "drift": -0.05, "gain-loss": 0.5, "pump-weak": 0.2,
    "leak": 0.2, "inflow": 5.0, "valve": 1.5, "jug": 2.5,
}  # fmt: skip
# A pump that draws air loses all of its flow over this many seconds.
_RUN_DRY_SECONDS = 20.0


def assign_tanks(table: SimTable, sensors: Sequence[str], controlled: Collection[str]) -> dict[str, str]:
    """Return the name of the tank that each sensor measures.

    Controlled sensors take the lower tanks in turn, and the others take the upper tanks. `sim.tanks` overrides that.

    Raises:
        ValueError: The table names a sensor or a tank that does not exist.
    """
    lower, upper = tank_names(table)
    for name, tank in table.tanks.items():
        if name not in sensors or tank not in lower + upper:
            raise ValueError(
                f"sim.tanks.{name} = {tank!r} must map a sensor ({', '.join(sensors)}) "
                f"to a tank ({', '.join(lower + upper)})"
            )
    for name in table.sensors.keys() - set(sensors):
        raise ValueError(f"sim.sensors.{name} names no sensor; use {' or '.join(sensors)}")
    on_lower = [name for name in sensors if name in controlled] or list(sensors[: len(lower)])
    on_upper = [name for name in sensors if name not in on_lower]
    return (
        {name: lower[i % len(lower)] for i, name in enumerate(on_lower)}
        | {name: upper[i % len(upper)] for i, name in enumerate(on_upper)}
        | table.tanks
    )


class SimulatedRig:
    """A simulated plant with its sensors, pumps and interlocks. Time passes only in `advance`.

    Args:
        table: The `[sim]` table.
        sensors: The sensors, by name.
        actuators: The actuators' names, in the order of the pumps that they drive.
        controlled: The names of the sensors that have a setpoint.
        interlocks: The interlocks' names.

    Raises:
        ValueError: The table does not fit these channels. The message names the key.
    """

    def __init__(
        self,
        table: SimTable,
        sensors: Mapping[str, Channel],
        actuators: Sequence[str],
        controlled: Collection[str],
        interlocks: Collection[str] = (),
    ) -> None:
        self.table = table
        self.plant = SimulatedPlant(table)
        self.tanks = assign_tanks(table, list(sensors), controlled)
        self._sensors, self._actuators, self._interlocks = sensors, list(actuators), list(interlocks)
        generator = random.Random(table.seed)
        self._transmitters = {
            name: Transmitter(table.sensors.get(name, table), generator, self.plant.levels[self.tanks[name]])
            for name in sensors
        }
        # This holds the value that a sensor or a tank had when a fault began, by the fault and the name.
        self._value_at_onset: dict[tuple[ScheduledFault, str], float] = {}
        self.commands = dict.fromkeys(actuators, table.pump_offset + table.start_input * table.pump_scale)
        for fault in table.faults:
            self._check_channel(fault)

    @property
    def time(self) -> float:
        return self.plant.time

    def active(self, *kinds: str, channel: str | None = None) -> list[ScheduledFault]:
        """Return the faults of these kinds that are in force now. With `channel`, return only those that affect it."""
        return [
            fault
            for fault in self.table.faults
            if fault.kind in kinds and fault.active(self.time) and (channel is None or fault.channel in (None, channel))
        ]

    def open_interlocks(self) -> tuple[str, ...]:
        return tuple(name for name in self._interlocks if self.active("interlock", channel=name))

    def true_level(self, sensor: str) -> float:
        """Return what this sensor would read if it were perfect."""
        return self._transmitters[sensor].true_value(self.plant.levels[self.tanks[sensor]])

    def read(self) -> dict[str, float]:
        """Measure every sensor once. Each call draws new noise."""
        return {name: self._measure(name) for name in self._sensors}

    def write(self, commands: Mapping[str, float]) -> None:
        """Set these actuators, in their own units. The others keep their commands."""
        self.commands.update(commands)
        volts = [(value - self.table.pump_offset) / self.table.pump_scale for value in self.commands.values()]
        # If there are more actuators than pumps, the extra ones drive nothing. If fewer, the extra pumps stay off.
        pumps = len(self.plant.pumps)
        self.plant.drive((volts + [0.0] * pumps)[:pumps])

    def advance(self, seconds: float) -> None:
        """Let this much simulated time pass."""
        if self.table.faults:
            self._apply_pump_faults()
            self._apply_tank_faults()
        self.plant.advance(seconds)
        if seconds > 0:
            for name, transmitter in self._transmitters.items():
                transmitter.follow(self.plant.levels[self.tanks[name]], seconds)

    def _check_channel(self, fault: ScheduledFault) -> None:
        """Raise ValueError unless the fault names a channel that its kind can affect."""
        if fault.kind in PUMP_FAULTS:
            allowed = self._actuators
        elif fault.kind in LINK_FAULTS:
            allowed = [*self._sensors, *self._actuators, *self._interlocks]
        elif fault.kind == "interlock":
            allowed = self._interlocks
            if not allowed:
                raise ValueError("sim.faults: there is no interlock to open; add an [interlocks.NAME] table")
        else:
            allowed = list(self._sensors)
        if fault.channel is not None and fault.channel not in allowed:
            raise ValueError(f"sim.faults: {fault.kind} names channel {fault.channel!r}; use {' or '.join(allowed)}")

    def _apply_pump_faults(self) -> None:
        for pump, name in zip(self.plant.pumps, self._actuators, strict=False):
            pump.health = 1.0
            for fault in self.active(*PUMP_FAULTS, channel=name):
                lost = (self.time - fault.at) / _RUN_DRY_SECONDS if fault.kind == "pump-dry" else self._size(fault)
                pump.health *= 0.0 if fault.kind == "pump-dead" else max(0.0, 1 - lost)

    def _apply_tank_faults(self) -> None:
        plant = self.plant
        plant.leak = dict.fromkeys(plant.levels, 0.0)
        plant.inflow = dict.fromkeys(plant.levels, 0.0)
        for fault in self.active(*TANK_FAULTS):
            lower_tanks, _ = tank_names(self.table)
            for tank in [self.tanks[fault.channel]] if fault.channel else lower_tanks:
                match fault.kind:
                    case "inflow":
                        plant.inflow[tank] += self._size(fault)
                    case "leak":
                        plant.leak[tank] = max(plant.leak[tank] + self._size(fault), -1.0)
                    case "valve":
                        # A valve's size is a factor on the outflow, so a size of 1 changes nothing.
                        extra_outflow = self._size(fault) - fault.ramp_fraction(self.time)
                        plant.leak[tank] = max(plant.leak[tank] + extra_outflow, -1.0)
                    case "jug" if (fault, tank) not in self._value_at_onset:
                        self._value_at_onset[fault, tank] = plant.levels[tank]
                        plant.levels[tank] = max(plant.levels[tank] + self._size(fault), 0.0)

    def _measure(self, name: str) -> float:
        """Return one reading. Some faults change the level that reaches the sensor, and others change its output."""
        transmitter = self._transmitters[name]
        level, faults = transmitter.level, self.active(*SENSOR_FAULTS, *CREEPING_FAULTS, channel=name)
        for fault in faults:
            match fault.kind:
                case "blocked":
                    level = self._value_at_onset.setdefault((fault, name), level)
                case "draining-tube":
                    level *= math.exp((fault.at - self.time) / max(self._size(fault), self.table.step))
                case "drift":
                    level += self._size(fault) * (self.time - fault.at)
                case "gain-loss":
                    level *= 1 - self._size(fault)
        value = transmitter.read(level, sum(pump.flow for pump in self.plant.pumps) / RATED_VOLTS)
        bottom, top = self._sensors[name].range
        for fault in faults:
            match fault.kind:
                case "nan":
                    value = math.nan
                case "out-of-range":
                    value = bottom - (top - bottom) / 2
                case "jump":
                    value += self._size(fault, (top - bottom) / 4)
                case "frozen":
                    value = self._value_at_onset.setdefault((fault, name), value)
                case "zero":
                    value = 0.0
        return value

    def _size(self, fault: ScheduledFault, default: float = 0.0) -> float:
        """Return the fault's present size, allowing for its ramp."""
        return (
            _DEFAULT_FAULT_SIZES.get(fault.kind, default) if fault.size is None else fault.size
        ) * fault.ramp_fraction(self.time)
