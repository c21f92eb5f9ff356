"""What a link reads and writes: where each value is, and how its raw number is scaled."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from drivers.calibration import Calibration, covers, interpolate
from drivers.register import Register, Switch
from drivers.table import ConfigTable, Range

State = Annotated[float, BeforeValidator(lambda value: int(value) if isinstance(value, bool) else value)]


@dataclass(frozen=True)
class Reading:
    """A scaled and a raw value; or NaN, and why there is none."""

    value: float
    raw: float
    fault: str = ""
    starting: bool = False  # the device says that it is not ready yet

    @classmethod
    def none(cls, fault: str, *, starting: bool = False) -> Self:
        return cls(math.nan, math.nan, fault, starting)


class Address(ConfigTable):
    """One of these, of the kind that the link uses."""

    modbus: Register | None = Field(None, alias="register")
    node: str | None = None
    key: str | None = None


class Channel(Address):
    link: str | None = None  # a name in [links]; without it, [link]
    unit: str = ""
    range: Range
    scale: float = 1.0
    offset: float = 0.0
    calibration: Calibration | None = None

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0, because value = raw × scale + offset")
        return scale

    @model_validator(mode="after")
    def _one_scaling(self) -> Self:
        if self.calibration and (self.scale, self.offset) != (1, 0):
            raise ValueError("calibration replaces scale and offset; remove those two")
        return self

    def from_raw(self, raw: float) -> float:
        return interpolate(self.calibration, raw) if self.calibration else raw * self.scale + self.offset

    def to_raw(self, value: float) -> float:
        if self.calibration:
            return interpolate(sorted((y, x) for x, y in self.calibration), value)
        return (value - self.offset) / self.scale

    def bounds(self, command: float) -> tuple[float, float]:
        """The values between which this command may be rounded."""
        return self.range

    def reading(self, raw: float) -> Reading:
        value, points = self.from_raw(raw), self.calibration
        # A value outside the range is a fault already, and the level trip can still tell which way it went.
        if points and not covers(points, raw) and self.range[0] <= value <= self.range[1]:
            table = f"its calibration, which spans {points[0][0]:g} to {points[-1][0]:g}"
            return Reading(math.nan, raw, f"raw {raw:g} is beyond {table}; check the sensor, or extend the table")
        return Reading(value, raw)


class Interlock(Address):
    """A float switch or an emergency stop. Any other value than `ok` means that it stands open."""

    modbus: Switch | None = Field(None, alias="register")
    link: str | None = None
    ok: State

    def reading(self, raw: float) -> Reading:
        return Reading(raw, raw)


class Enable(Address):
    """A drive's run word or relay, on its actuator's link."""

    modbus: Switch | None = Field(None, alias="register")
    on: State = 1.0
    off: State = 0.0

    @model_validator(mode="after")
    def _differ(self) -> Self:
        if self.on == self.off:
            raise ValueError(f"on and off are both {self.on:g}, so it would switch nothing; see the drive's manual")
        return self

    @property
    def channel(self) -> Channel:
        """As an unscaled output, whose range ends at the two states."""
        return Channel(range=(min(self.on, self.off), max(self.on, self.off)), node=self.node, key=self.key)

    def state(self, on: bool) -> float:
        return self.on if on else self.off


class Output(Channel):
    safe: float = 0.0
    minimum: float | None = None  # the device gets its safe value, or at least this
    write_only: bool = False  # reading its address gives something other than the command
    enable: Enable | None = None

    @model_validator(mode="after")
    def _minimum_in_range(self) -> Self:
        if self.minimum is not None and not self.safe < self.minimum <= self.range[1]:
            raise ValueError(
                f"minimum = {self.minimum:g} must be above safe = {self.safe:g}, and at most {self.range[1]:g}, the "
                "top of its range; give the least command at which the pump may run"
            )
        return self

    @model_validator(mode="after")
    def _calibrated_throughout(self) -> Self:
        (low, high), values = self.range, [value for _, value in self.calibration or ()]
        least, most = min(values, default=low), max(values, default=high)
        if low < least or high > most:
            raise ValueError(
                f"range [{low:g}, {high:g}] goes beyond its calibration, whose values span {least:g} to {most:g}; "
                "extend the table or narrow the range"
            )
        return self

    def bounds(self, command: float) -> tuple[float, float]:
        return self.range if self.minimum is None or command < self.minimum else (self.minimum, self.range[1])

    @property
    def enables(self) -> dict[str, Enable]:
        """By key within the actuator's table. `enable_coil` is a short way to write one."""
        register, enable = self.modbus, self.enable
        if enable and register and enable.modbus and enable.modbus.device_id is None:  # on the actuator's own device
            switch = enable.modbus.model_copy(update={"device_id": register.device_id})
            enable = enable.model_copy(update={"modbus": switch})
        found = {"enable": enable} if enable else {}
        if register and register.enable_coil is not None:
            coil = Switch(table="coil", address=register.enable_coil, device_id=register.device_id, zero_based=True)
            found["register.enable_coil"] = Enable(register=coil)
        return found
