"""The keys of the tables `[rig]`, `[controller]`, `[collect]`, `[guards]` and `[alerts]`, with their limits.

docs/configuration.md explains each key to the user. A key that is None was left out of the file, and the code that
uses it then chooses a value.
"""

import re
from typing import Any, Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from drivers.table import ConfigTable

# A weight in the controller's cost is one number for all channels, one for each channel, or a whole matrix.
Weight = float | list[float] | list[list[float]]

# No time in `[guards]` may exceed this many seconds, since a guard that waited longer would in effect be off.
LONGEST_TIME = 600.0


class RigTable(ConfigTable):
    """The `[rig]` table: the rig's name, the pace of its loop, and where and how long its records are kept."""

    name: str | None = Field(None, min_length=1, max_length=200)
    sample_time: float = Field(1.0, ge=0.001, le=3600)  # This is the time between two cycles, in seconds.
    state_dir: str = Field("state", min_length=1)
    keep_days: float | None = Field(None, gt=0)  # Without this key, records are kept for ever.


class ControlTable(ConfigTable):
    """The `[controller]` table, or a `[campaign.NAME]` table. A setting that is left out takes its preset's default."""

    # These keys choose the controller. A plug-in is a user's class, and `options` holds its keyword arguments.
    preset: Literal["rig", "paper", "pid", "mpc"] = "rig"
    plugin: str | None = None
    options: dict[str, Any] | None = None

    # These keys name the data files, and settle what a file leaves open. docs/data.md explains them.
    data: str | list[str] = "data.csv"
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
    distance: Literal["euclidean", "manhattan", "cosine", "mahalanobis"] | None = None
    keep: int | None = Field(None, ge=1)

    @field_validator("plugin")
    @classmethod
    def _check_names_a_class(cls, value: str) -> str:
        source, _, class_name = value.rpartition(":")
        is_module = all(part.isidentifier() for part in source.split("."))
        is_file = source.endswith(".py") and source.isprintable()
        if not (class_name.isidentifier() and (is_module or is_file)):
            raise ValueError(f'must name a file or a module, and a class in it, such as "mine.py:Mine", not {value!r}')
        return value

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
        merged = self.model_copy(update=stated)
        if merged.name != "rig" and "learn" not in stated:
            # Only the rig preset can learn, so no other controller inherits that key.
            merged = merged.model_copy(update={"learn": False})
        return merged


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
