"""The plant with its sensors, pumps and scheduled faults, by channel name and in the channels' units."""

import math
import random
from collections.abc import Collection, Mapping, Sequence

from drivers.channel import Channel
from sim.plant import Plant, tank_names
from sim.pump import RATED
from sim.sensor import Transmitter
from sim.settings import Fault, SimTable

SENSOR_FAULTS = ("nan", "out-of-range", "jump", "frozen", "blocked", "zero")
CREEPING_FAULTS = ("draining-tube", "drift", "gain-loss")
PUMP_FAULTS = ("pump-dead", "pump-dry", "pump-weak")
TANK_FAULTS = ("leak", "inflow", "valve", "jug")
LINK_FAULTS = ("timeout", "link-lost", "restart", "write-refused")
_SIZES = {
    "draining-tube": 60.0, "drift": -0.05, "gain-loss": 0.5, "pump-weak": 0.2,
    "leak": 0.2, "inflow": 5.0, "valve": 1.5, "jug": 2.5,
}  # fmt: skip
_DRY_AFTER = 20.0  # seconds in which a pump that draws air loses its flow


def assign_tanks(table: SimTable, sensors: Sequence[str], controlled: Collection[str]) -> dict[str, str]:
    """Which tank each sensor reads: controlled ones the lower tanks in turn, and the others the upper ones."""
    lower, upper = tank_names(table)
    for name, tank in table.tanks.items():
        if name not in sensors or tank not in lower + upper:
            raise ValueError(
                f"sim.tanks.{name} = {tank!r} must map a sensor ({', '.join(sensors)}) "
                f"to a tank ({', '.join(lower + upper)})"
            )
    for name in table.sensors.keys() - set(sensors):
        raise ValueError(f"sim.sensors.{name} names no sensor; use {' or '.join(sensors)}")
    low = [name for name in sensors if name in controlled] or list(sensors[: len(lower)])
    high = [name for name in sensors if name not in low]
    return (
        {name: lower[i % len(lower)] for i, name in enumerate(low)}
        | {name: upper[i % len(upper)] for i, name in enumerate(high)}
        | table.tanks
    )


class SimulatedRig:
    """Raises ValueError, naming the key, when the table does not fit the channels."""

    def __init__(
        self,
        table: SimTable,
        sensors: Mapping[str, Channel],
        actuators: Sequence[str],
        controlled: Collection[str],
        interlocks: Collection[str] = (),
    ) -> None:
        self.table = table
        self.plant = Plant(table)
        self.tanks = assign_tanks(table, list(sensors), controlled)
        self._sensors, self._actuators, self._interlocks = sensors, list(actuators), list(interlocks)
        draw = random.Random(table.seed)
        self._transmitters = {
            name: Transmitter(table.sensors.get(name, table), draw, self.plant.levels[self.tanks[name]])
            for name in sensors
        }
        self._struck: dict[tuple[Fault, str], float] = {}  # where a channel or a tank stood when a fault began
        self.commands = dict.fromkeys(actuators, table.pump_offset + table.start_input * table.pump_scale)
        for fault in table.faults:
            known = self._actuators if fault.kind in PUMP_FAULTS else list(sensors)
            if fault.kind in LINK_FAULTS:
                known = [*sensors, *actuators, *interlocks]
            elif fault.kind == "interlock" and not (known := self._interlocks):
                raise ValueError("sim.faults: there is no interlock to open; add an [interlocks.NAME] table")
            if fault.channel is not None and fault.channel not in known:
                raise ValueError(f"sim.faults: {fault.kind} names channel {fault.channel!r}; use {' or '.join(known)}")

    @property
    def time(self) -> float:
        return self.plant.time

    def active(self, *kinds: str, channel: str | None = None) -> list[Fault]:
        return [
            fault
            for fault in self.table.faults
            if fault.kind in kinds and fault.active(self.time) and (channel is None or fault.channel in (None, channel))
        ]

    def open_interlocks(self) -> tuple[str, ...]:
        return tuple(name for name in self._interlocks if self.active("interlock", channel=name))

    def true_level(self, sensor: str) -> float:
        return self._transmitters[sensor].true_value(self.plant.levels[self.tanks[sensor]])

    def read(self) -> dict[str, float]:
        return {name: self._measure(name) for name in self._sensors}

    def write(self, commands: Mapping[str, float]) -> None:
        self.commands.update(commands)
        volts = [(value - self.table.pump_offset) / self.table.pump_scale for value in self.commands.values()]
        # An actuator beyond the plant's pumps drives nothing; a pump with no actuator stands still.
        pumps = len(self.plant.pumps)
        self.plant.drive((volts + [0.0] * pumps)[:pumps])

    def advance(self, seconds: float) -> None:
        if self.table.faults:
            self._apply_plant_faults()
        self.plant.advance(seconds)
        for name, transmitter in self._transmitters.items() if seconds > 0 else ():
            transmitter.follow(self.plant.levels[self.tanks[name]], seconds)

    def _apply_plant_faults(self) -> None:
        plant = self.plant
        for pump, name in zip(plant.pumps, self._actuators, strict=False):
            pump.health = 1.0
            for fault in self.active(*PUMP_FAULTS, channel=name):
                lost = (self.time - fault.at) / _DRY_AFTER if fault.kind == "pump-dry" else self._size(fault)
                pump.health *= 0.0 if fault.kind == "pump-dead" else max(0.0, 1 - lost)
        plant.leak, plant.inflow = dict.fromkeys(plant.levels, 0.0), dict.fromkeys(plant.levels, 0.0)
        for fault in self.active(*TANK_FAULTS):
            for tank in [self.tanks[fault.channel]] if fault.channel else tank_names(self.table)[0]:
                if fault.kind == "inflow":
                    plant.inflow[tank] += self._size(fault)
                elif fault.kind != "jug":
                    opened = self._size(fault) - fault.grown(self.time) * (fault.kind == "valve")
                    plant.leak[tank] = max(plant.leak[tank] + opened, -1.0)
                elif (fault, tank) not in self._struck:
                    self._struck[fault, tank] = plant.levels[tank]
                    plant.levels[tank] += self._size(fault)

    def _measure(self, name: str) -> float:
        transmitter = self._transmitters[name]
        level, faults = transmitter.level, self.active(*SENSOR_FAULTS, *CREEPING_FAULTS, channel=name)
        for fault in faults:
            match fault.kind:
                case "blocked":
                    level = self._struck.setdefault((fault, name), level)
                case "draining-tube":
                    level *= math.exp((fault.at - self.time) / max(self._size(fault), self.table.step))
                case "drift":
                    level += self._size(fault) * (self.time - fault.at)
                case "gain-loss":
                    level *= 1 - self._size(fault)
        value = transmitter.read(level, sum(pump.flow for pump in self.plant.pumps) / RATED)
        low, high = self._sensors[name].range
        for fault in faults:
            match fault.kind:
                case "nan":
                    value = math.nan
                case "out-of-range":
                    value = low - (high - low) / 2
                case "jump":
                    value += self._size(fault, (high - low) / 4)
                case "frozen":
                    value = self._struck.setdefault((fault, name), value)
                case "zero":
                    value = 0.0
        return value

    def _size(self, fault: Fault, default: float = 0.0) -> float:
        return (_SIZES.get(fault.kind, default) if fault.size is None else fault.size) * fault.grown(self.time)
