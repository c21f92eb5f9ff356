"""The `[controller]` table. A setting left out takes its preset's default."""

from typing import Any, Literal

from pydantic import Field, field_validator

from drivers.table import Table

Weight = float | list[float] | list[list[float]]


class ControlTable(Table):
    preset: Literal["rig", "paper", "pid", "mpc"] = "rig"
    plugin: str | None = None  # a user's class, which takes the preset's place
    options: dict[str, Any] | None = None  # its keyword arguments
    data: str | list[str] = "data.csv"
    data_sample_time: float | None = Field(None, gt=0)  # seconds, for data files with no time column
    data_time: str | int | None = None  # the time's column, by name or by number from 1
    data_time_unit: Literal["ms", "s", "min", "h"] | None = None
    data_sheet: str | None = None  # a workbook's sheet, or one run of several in a file
    deadline: float | None = Field(None, gt=0)  # seconds for one solve; half the sample time by default
    learn: bool = False  # this rig's own runs join the data
    past: int | None = Field(None, ge=1, le=200)
    horizon: int | None = Field(None, ge=1, le=200)
    lambda_g: float | None = Field(None, gt=0)
    lambda_w: float | None = Field(None, ge=0)
    lambda_sigma: float | None = Field(None, gt=0)
    q: Weight | None = None
    r: Weight | None = None
    distance: Literal["euclidean", "manhattan", "cosine", "mahalanobis"] | None = None  # of the paper preset
    keep: int | None = Field(None, ge=1)

    @field_validator("plugin")
    @classmethod
    def _names_a_class(cls, value: str) -> str:
        source, _, name = value.rpartition(":")
        is_module = all(part.isidentifier() for part in source.split("."))
        if not (name.isidentifier() and source.isprintable() and (is_module or source.endswith(".py"))):
            raise ValueError(f'must name a file or a module, and a class in it, such as "mine.py:Mine", not {value!r}')
        return value

    @property
    def name(self) -> str:
        return self.plugin or self.preset

    @property
    def weighs_data(self) -> bool:
        """Whether its plans are sums of recorded trajectories, as weight-DPC's are."""
        return self.name in ("rig", "paper")

    def overridden(self, keys: "ControlTable") -> "ControlTable":
        """A preset among `keys` takes the place of a plug-in here. Only the rig preset inherits `learn`."""
        given = {key: getattr(keys, key) for key in keys.model_fields_set}
        if "preset" in given and "plugin" not in given:
            given = {"plugin": None, "options": None} | given
        merged = self.model_copy(update=given)
        return merged if merged.name == "rig" or "learn" in given else merged.model_copy(update={"learn": False})
