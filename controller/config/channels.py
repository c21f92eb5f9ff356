"""The keys of the `[sensors.NAME]` and `[actuators.NAME]` tables, and the checks that they agree with each other.

The keys that a link needs, such as the address, the range and the scaling, are inherited from `drivers.channel`. This
module adds those that the controller and the guards need. Every level is in the sensor's own unit.
"""

from itertools import pairwise
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from drivers.channel import ActuatorChannel, Channel, Reading
from drivers.table import is_pair

# Where a sensor has both keys of one of these pairs, the first must be below the second.
_ORDERED_LIMITS = (
    ("min", "max"),
    ("min", "trip"),
    ("max", "trip"),
    ("dead_zone", "max"),
    ("dead_zone", "trip"),
    ("dead_zone", "rim"),
)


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

    column: str | int | None = None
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
        """Turn a plain number into a schedule of one point, and check that a schedule runs forwards."""
        if value is None:
            return None
        points = value if isinstance(value, list | tuple) else [(0, value)]
        if not _is_list_of_pairs(points):
            raise ValueError("must be a number, or [seconds, value] points such as [[0, 6], [30, 25]]")
        times = [time for time, _ in points]
        if times[0] < 0 or any(later < earlier for earlier, later in pairwise(times)):
            raise ValueError("its times must start at 0 or later and never go back")
        return tuple(tuple(point) for point in points)

    @field_validator("ruler", mode="before")
    @classmethod
    def _read_ruler(cls, value: Any) -> Any:
        if not _is_list_of_pairs(value):
            raise ValueError("must be [raw, level] points such as [[0.31, 0], [2.93, 16]]; `wdpc calibrate` writes it")
        return tuple(tuple(point) for point in value)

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
        if self.trip is not None and value >= self.trip:
            return f"setpoint {value:g} is at or above trip = {self.trip:g}; choose a lower one"
        if self.rim is not None and value >= self.rim:
            return f"setpoint {value:g} is at or above rim = {self.rim:g}; choose a lower one"
        return ""


class Actuator(ActuatorChannel):
    """One `[actuators.NAME]` table.

    Attributes:
        column: The name or number of the actuator's column in the data file, if that is not the actuator's own name.
        safe: The command that stops the pump. It has no default, because only the user can know it.
        max_rate: The most that the command may change in a second. It never delays a move to the safe value.
        sustained: The pump's continuous rating, which the exponential average of the command never exceeds.
        sustained_time: The time constant of that average, in seconds.
    """

    column: str | int | None = None
    safe: float
    max_rate: float | None = Field(None, gt=0)
    sustained: float | None = None
    sustained_time: float = Field(10.0, gt=0)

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


def _is_list_of_pairs(value: Any) -> bool:
    """Whether it is a list of one or more pairs of numbers."""
    return isinstance(value, list | tuple) and bool(value) and all(map(is_pair, value))
