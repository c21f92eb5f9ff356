"""The keys of every table in a configuration file that is not a channel's, a link's or the simulator's.

docs/configuration.md explains each key to the user. A key that is None was left out of the file, and the code that
uses it then chooses a value.
"""

import json
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import Field, ValidationInfo, field_validator

from controller.config.source import DEFAULT_STATE_DIR
from drivers import ConfigTable
from sim.settings import ScheduledFault

FileName = Annotated[str, Field(min_length=1)]

# A weight in the controller's cost is one number for all channels, one for each channel, or a whole matrix.
Weight = float | list[float] | list[list[float]]

_NAMED_DISTANCES = ("euclidean", "manhattan", "cosine", "mahalanobis")

# Each of these keys of `[controller]` belongs to one preset, and no other controller takes or inherits it.
PRESET_OF_KEY = {"regulariser": "paper", "weighting": "paper", "kp": "pid", "ki": "pid", "kd": "pid"}

# No time in `[guards]` may exceed this many seconds, since a guard that waited longer would in effect be off.
LONGEST_TIME = 600.0

# A scenario may have this many cycles. Each is kept in memory until the run has been judged.
MOST_STEPS = 100_000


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

    @field_validator("plugin", "weighting", "distance")
    @classmethod
    def _check_code(cls, value: str | None, info: ValidationInfo) -> str | None:
        built_in = _NAMED_DISTANCES if info.field_name == "distance" else ()
        if value is None or value in built_in or _names_code(value):
            return value
        code = 'a class, as in "mine.py:Mine"' if info.field_name == "plugin" else 'a function, as in "mine.py:gauss"'
        others = f"be one of {', '.join(built_in)}, or " if built_in else ""
        raise ValueError(f"must {others}name a file or a module and {code}, not {value!r}")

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
    """One `[campaign.NAME]` table as it is written. `load` makes a controller of each combination in `sweep`."""

    sweep: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class SweepPoint:
    """One combination of a sweep: the NAME of its `[campaign.NAME]` table, and the value of each swept key."""

    table: str
    values: dict[str, Any]


def value_text(value: Any) -> str:
    """Write a swept value for a controller's name or a table's cell."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"), default=str)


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


class ScenarioTable(ConfigTable):
    """One `[test.NAME]` table, which is a scenario for `wdpc test`.

    Whether it fits the rig's channels and limits is checked only when it is to be run. A scenario that a new
    calibration has outdated therefore never keeps the real rig from starting.

    Attributes:
        steps: The number of cycles. The default is the whole setpoint schedule.
        seeds: How many times the scenario is run, each time with other noise. Every run must pass.
        faults: What goes wrong, with times that count from the scenario's start.
        setpoint: A level or a schedule to use in place of a sensor's own, by the sensor's name.
        trips: Whether the rig must trip. If this is false, it must not.
        after: The bounds leave out this many seconds at the start.
    """

    steps: int | None = Field(None, ge=1, le=MOST_STEPS)
    seeds: int = Field(1, ge=1, le=1000)
    faults: list[ScheduledFault] = Field(default_factory=list)
    setpoint: dict[str, Any] = Field(default_factory=dict)
    trips: bool = False
    after: float = Field(0.0, ge=0)

    # These are upper bounds. Each controlled sensor must keep to the first four, and each actuator to `travel`.
    rms_error: float | None = Field(None, ge=0)
    max_error: float | None = Field(None, ge=0)
    overshoot: float | None = Field(None, ge=0)  # This is in per cent of the setpoint's move.
    offset: float | None = Field(None, ge=0)
    travel: float | None = Field(None, ge=0)
    solve_ms: float | None = Field(None, ge=0)
