"""The keys of a rig's configuration file, table by table, and `Config`, which holds them all once they are checked.

docs/configuration.md explains each key to the user. A key that is None was left out of the file, and the code that
uses it then chooses a value. The keys that a link needs of a channel, such as its address, range and scaling, are
inherited from `drivers.channel`.
"""

import os
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from controller.config.links import wire
from controller.config.scenarios import ScenarioTable
from controller.config.source import DEFAULT_STATE_DIR
from drivers import ConfigTable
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

FileName = Annotated[str, Field(min_length=1)]

# A weight in the controller's cost is one number for all channels, one for each channel, or a whole matrix.
Weight = float | list[float] | list[list[float]]

_NAMED_DISTANCES = ("euclidean", "manhattan", "cosine", "mahalanobis")

# Each of these keys of `[controller]` belongs to one preset, and no other controller takes or inherits it.
PRESET_OF_KEY = {"regulariser": "paper", "weighting": "paper", "kp": "pid", "ki": "pid", "kd": "pid"}

# No time in `[guards]` may exceed this many seconds, since a guard that waited longer would in effect be off.
LONGEST_TIME = 600.0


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


class RigTable(ConfigTable):
    """The `[rig]` table: the rig's name, the pace of its loop, and where and how long its records are kept."""

    name: str | None = Field(None, min_length=1, max_length=200)
    sample_time: float = Field(1.0, ge=0.001, le=3600)  # This is the time between two cycles, in seconds.
    state_dir: str = Field(DEFAULT_STATE_DIR, min_length=1)
    keep_days: float | None = Field(None, gt=0)  # Without this key, records are kept for ever.


class ControlTable(ConfigTable):
    """The `[controller]` table, or a `[campaign.NAME]` table. A setting that is left out takes its preset's default."""

    # These keys choose the controller. A plug-in is a user's class, and `options` holds its keyword arguments.
    preset: Literal["rig", "paper", "pid", "mpc"] = "rig"
    plugin: str | None = None
    options: dict[str, Any] | None = None

    # These keys name the data files, and settle what a file leaves open. docs/data.md explains them.
    data: FileName | Annotated[list[FileName], Field(min_length=1)] = "data.csv"
    data_sample_time: float | None = Field(None, gt=0)  # A file with no time column has this many seconds a row.
    data_time: str | int | None = None  # This is the name of the time column, or its number, counted from 1.
    data_time_unit: Literal["ms", "s", "min", "h"] | None = None
    data_sheet: str | None = None  # This picks a workbook's sheet, or one of several runs in a file.
    learn: bool = False  # If this is true, the rig's own runs are added to the data.

    # These keys set up the optimisation that is solved in each cycle. docs/control.md explains them.
    deadline: float | None = Field(None, gt=0)  # One solve may take this many seconds.
    past: int | None = Field(None, ge=1, le=200)
    horizon: int | None = Field(None, ge=1, le=200)
    lambda_g: float | None = Field(None, gt=0)
    lambda_w: float | None = Field(None, ge=0)
    lambda_sigma: float | None = Field(None, gt=0)
    q: Weight | None = None
    r: Weight | None = None
    keep: int | None = Field(None, ge=1)

    # These keys vary the paper preset. The last two may name a user's function, as in "mine.py:gauss".
    regulariser: Literal["l2", "l1", "spc"] | None = None
    distance: str | None = None
    weighting: str | None = None

    # These keys are the gains of the pid preset, in the actuator's unit per the sensor's. A missing one is tuned.
    kp: float | None = Field(None, ge=0)
    ki: float | None = Field(None, ge=0)  # This gain is per second.
    kd: float | None = Field(None, ge=0)  # This gain is times a second.

    @field_validator("plugin")
    @classmethod
    def _check_plugin(cls, value: str | None) -> str | None:
        if value is not None and not _names_code(value):
            raise ValueError(f'must name a file or a module, and a class in it, such as "mine.py:Mine", not {value!r}')
        return value

    @field_validator("weighting")
    @classmethod
    def _check_weighting(cls, value: str | None) -> str | None:
        if value is not None and not _names_code(value):
            raise ValueError(f'must name a file and a function in it, such as "mine.py:gauss", not {value!r}')
        return value

    @field_validator("distance")
    @classmethod
    def _check_distance(cls, value: str | None) -> str | None:
        if value is not None and value not in _NAMED_DISTANCES and not _names_code(value):
            raise ValueError(
                f'must be one of {", ".join(_NAMED_DISTANCES)}, or a function such as "mine.py:nearness", not {value!r}'
            )
        return value

    @property
    def functions(self) -> dict[str, str]:
        """The user's functions that the paper preset is to call, such as {"weighting": "mine.py:gauss"}."""
        stated = {"distance": self.distance, "weighting": self.weighting} if self.name == "paper" else {}
        return {key: value for key, value in stated.items() if value and value not in _NAMED_DISTANCES}

    @property
    def name(self) -> str:
        """The controller that this table chooses: the plug-in if there is one, and otherwise the preset."""
        return self.plugin or self.preset

    @property
    def weighs_data(self) -> bool:
        """Whether the controller's plans are weighted sums of recorded trajectories, as those of weight-DPC are."""
        return self.name in ("rig", "paper")

    def overridden(self, overrides: "ControlTable") -> "ControlTable":
        """Return this table with the keys that `overrides` states in place of its own."""
        stated = {key: getattr(overrides, key) for key in overrides.model_fields_set}
        if "preset" in stated and "plugin" not in stated:
            # An inherited plug-in would take the place of the preset that was asked for.
            stated = {"plugin": None, "options": None} | stated
        name = self.model_copy(update=stated).name
        for key, preset in (PRESET_OF_KEY | {"distance": "paper"}).items():
            if name != preset:
                stated.setdefault(key, None)
        if name != "rig":
            # Only the rig preset can learn, so no other controller inherits that key.
            stated.setdefault("learn", False)
        return self.model_copy(update=stated)


class CampaignTable(ControlTable):
    """One `[campaign.NAME]` table as it is written. `sweep.py` makes a controller of each combination in `sweep`."""

    sweep: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class SweepPoint:
    """One combination of a sweep: the NAME of its `[campaign.NAME]` table, and the value of each swept key."""

    table: str
    values: dict[str, Any]


def _names_code(text: str) -> bool:
    """Say whether the text is a Python file or a module, then a colon, and then a name."""
    source, _, name = text.rpartition(":")
    is_module = all(part.isidentifier() for part in source.split("."))
    is_file = source.endswith(".py") and source.isprintable()
    return name.isidentifier() and (is_module or is_file)


class CollectTable(ConfigTable):
    """The `[collect]` table, which shapes the experiment of `wdpc collect`. The experiment finds what is left out."""

    levels: list[float] | None = Field(None, min_length=1)  # The pump is held at each of these commands in turn.
    amplitude: float | None = Field(None, gt=0)  # Random steps of this size are added to those commands.
    samples: int = Field(1000, ge=1)  # If this and `levels` are both left out, a slow rig gets more samples.


class GuardsTable(ConfigTable):
    """The `[guards]` table, which adjusts the safety checks. Each key is bounded, so that none switches a check off.

    A key that is left out is worked out from the tank's size and the data.
    """

    # These two are levels, in each sensor's unit. `load` bounds them, because it knows the sensors' ranges.
    max_jump: float | None = Field(None, gt=0)
    max_residual: float | None = Field(None, gt=0)

    # These three are in seconds.
    frozen_time: float | None = Field(None, gt=0, le=LONGEST_TIME)
    prime_time: float | None = Field(None, gt=0, le=LONGEST_TIME)
    fill_time: float | None = Field(None, gt=0, le=LONGEST_TIME)


class AlertsTable(ConfigTable):
    """The `[alerts]` table, which says where alerts go.

    A webhook's URL is its password, and a command's arguments may hold one. pydantic's own errors quote the faulty
    value, so both keys are checked here first, with messages that do not.
    """

    url: str | None = Field(None, repr=False)
    command: list[str] | None = Field(None, repr=False)

    @field_validator("url", mode="before")
    @classmethod
    def _check_url(cls, value: Any) -> Any:
        if not (isinstance(value, str) and _is_web_address(value)):
            raise ValueError('must be one address in ASCII with no spaces, such as "https://chat.example/hooks/abc"')
        return value

    @field_validator("command", mode="before")
    @classmethod
    def _check_command(cls, value: Any) -> Any:
        is_list_of_words = isinstance(value, list) and all(isinstance(word, str) and "\0" not in word for word in value)
        if not (is_list_of_words and value and value[0]):
            raise ValueError('must list a program and its arguments, such as ["mail-me", "--urgent"]; no shell is used')
        return value


def _is_web_address(text: str) -> bool:
    if not re.fullmatch("[!-~]+", text):  # This range is printable ASCII without the space.
        return False
    try:
        parts = urlsplit(text)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:  # The port is not a number, or the host's brackets do not match.
        return False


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
