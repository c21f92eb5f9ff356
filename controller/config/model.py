"""`Config`, which holds a rig's configuration once it has been checked, and the keys of its sensors and actuators.

The keys that a link needs of a channel, such as its address, range and scaling, are inherited from `drivers.channel`.
`tables` has the keys of the other tables, and docs/configuration.md explains them all to the user.
"""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from controller.config.links import wire
from controller.config.tables import (
    AlertsTable,
    CollectTable,
    ControlTable,
    GuardsTable,
    RigTable,
    ScenarioTable,
    SweepPoint,
)
from drivers.base import LinkSettings, Wiring
from drivers.channel import ActuatorChannel, Channel, Interlock, Reading, is_pair
from sim.settings import SimTable

# Where a sensor has both keys of one of these pairs, the first must be below the second.
_ORDERED_LIMITS = (
    ("min", "max"),
    ("min", "trip"),
    ("max", "trip"),
    ("dead_zone", "max"),
    ("dead_zone", "trip"),
    ("dead_zone", "rim"),
)

# A column of a data file is given by its number, counted from 1, or by its name.
Column = Annotated[int, Field(ge=1)] | str


class Sensor(Channel):
    """One `[sensors.NAME]` table.

    Attributes:
        column: The name or number of the sensor's column in the data file, if that is not the sensor's own name.
        trip: The level at which the pumps go to their safe values.
        trip_readings: How many readings in a row at `trip` latch the trip. The pumps stop at the first in any case.
        rim: The level at which the tank runs over.
        upper_rim: The rim of a tank of the same width above this one that has no sensor. It defaults to `rim`.
        ruler: Pairs of a raw value and the level that a ruler showed, against which the scaling is checked.
        dead_zone: The true level below which the reading means nothing.
        min, max: The levels between which the controller plans to stay.
        setpoint: Pairs of a time in seconds and a level, which are joined by straight lines.
    """

    column: Column | None = None
    trip: float | None = None
    trip_readings: int = Field(1, ge=1, le=100)
    rim: float | None = None
    upper_rim: float | None = None
    ruler: tuple[tuple[float, float], ...] | None = None
    dead_zone: float | None = None
    min: float | None = None
    max: float | None = None
    setpoint: tuple[tuple[float, float], ...] | None = None

    @field_validator("setpoint", mode="before")
    @classmethod
    def _read_setpoint(cls, value: Any) -> Any:
        return _read_schedule(value, example="[[0, 6], [30, 25]]")

    @field_validator("ruler", mode="before")
    @classmethod
    def _read_ruler(cls, value: Any) -> Any:
        return _read_pairs(value, "must be [raw, level] points such as [[0.31, 0], [2.93, 16]]")

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        low, high = self.range
        for key in ("trip", "min", "max", "dead_zone"):
            limit = getattr(self, key)
            if limit is not None and not low <= limit <= high:
                raise ValueError(f"{key} = {limit:g} is outside range [{low:g}, {high:g}], so it could never be read")

        for lower_key, upper_key in _ORDERED_LIMITS:
            lower, upper = getattr(self, lower_key), getattr(self, upper_key)
            if lower is not None and upper is not None and lower >= upper:
                raise ValueError(f"{lower_key} = {lower:g} must be below {upper_key} = {upper:g}")

        empty_level = max(low, 0) if high > 0 else low
        for key in ("rim", "upper_rim"):
            rim = getattr(self, key)
            if rim is not None and rim <= empty_level:
                raise ValueError(f"{key} = {rim:g} is at or below an empty tank; give the level at which it runs over")

        for _, level in self.setpoint or ():
            if refusal := self.refuse_setpoint(level):
                raise ValueError(refusal)
        return self

    @property
    def zero(self) -> float:
        """The likely reading of an empty tank.

        That is the bottom of the range, unless the range dips only a little below 0 to leave room for noise.
        """
        low, high = self.range
        return 0.0 if -high / 2 < low < 0 else low

    def reading(self, raw: float) -> Reading:
        """Scale a raw value.

        A value beyond the `calibration` table is normally a fault. One that reaches `trip` is accepted all the same,
        because the pump runs on through a few faulty readings, whereas a trip stops it at once.
        """
        level = self.from_raw(raw)
        if self.trip is not None and level >= self.trip:
            return Reading(level, raw)
        return super().reading(raw)

    def refuse_setpoint(self, value: float) -> str:
        """Return why `value` cannot be this sensor's setpoint, or an empty string if it can."""
        low, high = self.range
        if not low <= value <= high:
            return f"setpoint {value:g} is outside range [{low:g}, {high:g}]; choose a value within it"
        for key, limit in (("trip", self.trip), ("rim", self.rim)):
            if limit is not None and value >= limit:
                return f"setpoint {value:g} is at or above {key} = {limit:g}; choose a lower one"
        return ""


class Actuator(ActuatorChannel):
    """One `[actuators.NAME]` table.

    Attributes:
        column: The name or number of the actuator's column in the data file, if that is not the actuator's own name.
        safe: The command that stops the pump. It has no default, because only the user can know it.
        max_rate: The most that the command may change in a second. It never delays a move to the safe value.
        sustained: The pump's continuous rating, which the exponential average of the command never exceeds.
        sustained_time: The time constant of that average, in seconds.
        disturbance: Pairs of a time in seconds and a value that is added to the command, unknown to the controller.
    """

    column: Column | None = None
    safe: float
    max_rate: float | None = Field(None, gt=0)
    sustained: float | None = None
    sustained_time: float = Field(10.0, gt=0)
    disturbance: tuple[tuple[float, float], ...] | None = None

    @property
    def full_power(self) -> float:
        """The command that gives the most water, which is the end of the range that lies further from `safe`."""
        low, high = self.range
        return low if self.safe > (low + high) / 2 else high

    @field_validator("disturbance", mode="before")
    @classmethod
    def _read_disturbance(cls, value: Any) -> Any:
        return _read_schedule(value, example="[[0, 0], [100, 0], [101, -2]]")

    @model_validator(mode="after")
    def _check_disturbance(self) -> Self:
        low, high = self.range
        for _, value in self.disturbance or ():
            if abs(value) > high - low:
                raise ValueError(f"disturbance {value:g} is wider than range [{low:g}, {high:g}]; choose a smaller one")
        return self

    @model_validator(mode="after")
    def _check_safe_and_sustained(self) -> Self:
        low, high = self.range
        if not low <= self.safe <= high:
            raise ValueError(f"safe = {self.safe:g} is outside range [{low:g}, {high:g}]; widen the range to hold it")
        if self.sustained is None and "sustained_time" in self.model_fields_set:
            raise ValueError("sustained_time does nothing without sustained; give the pump's continuous rating too")
        if self.sustained is not None and self.sustained <= self.safe:
            raise ValueError(f"sustained = {self.sustained:g} must be above safe = {self.safe:g}, or nothing could run")
        return self


def _read_schedule(value: Any, example: str) -> tuple[tuple[float, float], ...] | None:
    """Turn a plain number into a schedule of one point, and check that a schedule runs forwards."""
    if value is None:
        return None
    written = value if isinstance(value, list | tuple) else [(0, value)]
    points = _read_pairs(written, f"must be a number, or [seconds, value] points such as {example}")
    times = [time for time, _ in points]
    if times[0] < 0 or times != sorted(times):
        raise ValueError("its times must start at 0 or later and never go back")
    return points


def _read_pairs(value: Any, complaint: str) -> tuple[tuple[float, float], ...]:
    """Turn a list of one or more pairs of numbers into tuples. Raises ValueError with `complaint` for anything else."""
    if not (isinstance(value, list | tuple) and value and all(map(is_pair, value))):
        raise ValueError(complaint)
    return tuple(map(tuple, value))


@dataclass(frozen=True)
class Config:
    """The tables of one configuration file, and what follows from them. `load.load_config` makes it.

    Sensors and actuators keep the order that they have in the file, and every array in the program uses that order.

    Attributes:
        path: The file's path. Relative paths within the file start at its folder.
        text: The file's text, which is stored with each run and edited by `wdpc calibrate`.
        links: Each link, under the name of its table: "link" or "links.NAME".
        campaign: Each controller of a campaign by its name, completed with the keys of `[controller]`.
        swept: For each of those that a `sweep` has made, the combination that it stands for.
        test: Each `[test.NAME]` table, which is a scenario for `wdpc test`.
        entrant: The NAME of the campaign's table that has taken the place of `controller`, if one has.
        rehearsal: Whether the rig is simulated. Only a command can set this, and no key of the file does.
    """

    path: Path
    text: str
    rig: RigTable
    links: dict[str, LinkSettings]
    sensors: dict[str, Sensor]
    actuators: dict[str, Actuator]
    interlocks: dict[str, Interlock]
    controller: ControlTable
    collect: CollectTable
    sim: SimTable
    guards: GuardsTable
    alerts: AlertsTable
    campaign: dict[str, ControlTable] = field(default_factory=dict)
    swept: dict[str, SweepPoint] = field(default_factory=dict)
    test: dict[str, ScenarioTable] = field(default_factory=dict)
    entrant: str | None = None
    rehearsal: bool = False

    def entering(self, name: str) -> "Config":
        """Return the configuration in which the controller of `[campaign.NAME]` is the one that runs."""
        return replace(self, controller=self.campaign[name], entrant=name)

    @property
    def controller_table(self) -> str:
        """The name of the table that `controller` came from, so that a message can point to it."""
        if self.entrant is None:
            return "controller"
        return f"campaign.{self.swept[self.entrant].table if self.entrant in self.swept else self.entrant}"

    def undisturbed(self) -> "Config":
        """Return the configuration without any actuator's `disturbance`."""
        actuators = {name: each.model_copy(update={"disturbance": None}) for name, each in self.actuators.items()}
        return replace(self, actuators=actuators)

    @property
    def name(self) -> str:
        """The rig's name, which defaults to that of the file's folder."""
        return self.rig.name or Path(os.path.abspath(self.folder)).name or self.path.name

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def state_dir(self) -> Path:
        """The folder that holds the records, the saved state, the lock and the control socket."""
        return self.folder / self.rig.state_dir

    @property
    def data_paths(self) -> list[Path]:
        """The data files that the controller predicts from. They need not exist yet."""
        data = self.controller.data
        names = [data] if isinstance(data, str) else data
        return [self.folder / name for name in names]

    @property
    def deadline(self) -> float:
        """The seconds that one solve may take. The default leaves half of each cycle for reading and writing."""
        return self.controller.deadline or self.rig.sample_time / 2

    @property
    def schedule_cycles(self) -> int:
        """The number of cycles from 0 s to the last point of any setpoint or disturbance, with both ends included."""
        end_times = [sensor.setpoint[-1][0] for sensor in self.sensors.values() if sensor.setpoint]
        end_times += [actuator.disturbance[-1][0] for actuator in self.actuators.values() if actuator.disturbance]
        return round(max(end_times, default=0.0) / self.rig.sample_time) + 1

    @property
    def wiring(self) -> Wiring:
        """Every channel of the rig, whichever link carries it."""
        return Wiring(self.sensors, self.actuators, self.folder, self.interlocks)

    @cached_property
    def wirings(self) -> list[tuple[LinkSettings, Wiring]]:
        """Each link that is in use, with the channels that it carries."""
        return wire(self.links, self.wiring)

    @property
    def link(self) -> LinkSettings:
        """The first link in use, which on most rigs is the only one."""
        return self.wirings[0][0]

    @property
    def address(self) -> str:
        """The address of every link, in words for a message."""
        return " and ".join(link.address(self.folder) for link, _ in self.wirings)

    @cached_property
    def controlled(self) -> tuple[str, ...]:
        """The names of the sensors that have a setpoint."""
        return tuple(name for name, sensor in self.sensors.items() if sensor.setpoint is not None)

    @property
    def disturbed(self) -> tuple[str, ...]:
        """The names of the actuators that have a disturbance."""
        return tuple(name for name, actuator in self.actuators.items() if actuator.disturbance)

    @cached_property
    def tanks(self) -> tuple[str, ...]:
        """The names of the sensors that measure a tank's level, each of which must be calibrated.

        A `setpoint`, `trip`, `rim` or `ruler` marks a sensor as a tank's. If none is marked, the first one counts.
        """
        marked = tuple(
            name
            for name, sensor in self.sensors.items()
            if any(value is not None for value in (sensor.setpoint, sensor.trip, sensor.rim, sensor.ruler))
        )
        return marked or tuple(self.sensors)[:1]
