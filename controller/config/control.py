"""The `[controller]` table. A setting left out takes its preset's default."""

from typing import Literal

from pydantic import Field

from drivers.table import Table

Weight = float | list[float] | list[list[float]]


class ControlTable(Table):
    preset: Literal["rig", "paper"] = "rig"
    data: str | list[str] = "data.csv"
    data_sample_time: float | None = Field(None, gt=0)  # seconds, for data files with no time column
    data_time: str | int | None = None  # the time's column, by name or by number from 1
    data_time_unit: Literal["ms", "s", "min", "h"] | None = None
    data_sheet: str | None = None  # a workbook's sheet, or one run of several in a file
    deadline: float | None = Field(None, gt=0)  # seconds for one solve; half the sample time by default
    past: int | None = Field(None, ge=1, le=200)
    horizon: int | None = Field(None, ge=1, le=200)
    lambda_g: float | None = Field(None, gt=0)
    lambda_w: float | None = Field(None, ge=0)
    lambda_sigma: float | None = Field(None, gt=0)
    q: Weight | None = None
    r: Weight | None = None
    distance: Literal["euclidean", "manhattan", "cosine", "mahalanobis"] | None = None  # of the paper preset
    keep: int | None = Field(None, ge=1)
