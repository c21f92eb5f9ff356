"""The values that a link reads and writes: sensors, actuators, interlocks and enables.

Each class here is a table of the configuration file. It says where the value is on the device, and how the device's raw
number converts to the user's unit. `controller.config` extends them with the keys that only the controller needs.
"""

import math
import struct
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from drivers import ConfigTable
from drivers.register import LIMITS, Register, SwitchRegister

# A raw value may lie beyond a calibration table by this fraction of the table's span. That leaves room for noise, and
# is less than the 0.2 mA margin at which a 4-20 mA loop signals a fault.
_CALIBRATION_MARGIN = 0.01
# This fraction of a count absorbs floating-point error, so that 22 / 0.01 gives 2200 however the division rounds.
COUNT_TOLERANCE = 1e-6


def is_pair(value: Any) -> bool:
    """Return whether a value from a configuration file is a list of exactly two numbers."""
    return isinstance(value, list | tuple) and [type(each) in (int, float) for each in value] == [True, True]


def _rising_pair(value: Any) -> Any:
    if not is_pair(value):
        raise ValueError("must be two numbers, such as [0, 22]")
    if value[0] >= value[1]:
        raise ValueError("must be [lowest, highest], with the first below the second")
    return tuple(value)


Range = Annotated[tuple[float, float], BeforeValidator(_rising_pair)]


def _monotonic(points: Any) -> Any:
    """Validate a calibration table, and return its points sorted by raw value."""
    if not (isinstance(points, list | tuple) and len(points) >= 2 and all(map(is_pair, points))):
        raise ValueError("must be two or more [raw, value] points, such as [[0, -1], [400, 12.5], [1023, 31]]")
    for column, what in enumerate(("raw numbers", "values")):
        rising = points[1][column] > points[0][column]
        for earlier, later in pairwise(points):
            if later[column] == earlier[column] or (later[column] > earlier[column]) != rising:
                raise ValueError(
                    f"is not monotonic at {list(later)}: its {what} must all rise or all fall. "
                    "Correct or remove that point"
                )
    return tuple(sorted(map(tuple, points)))


Calibration = Annotated[tuple[tuple[float, float], ...], BeforeValidator(_monotonic)]


def interpolate(points: Sequence[tuple[float, float]], x: float) -> float:
    """Interpolate linearly between sorted (x, y) points. Beyond the ends, extrapolate instead of clamping."""
    index = bisect_left(points, x, 1, len(points) - 1, key=lambda point: point[0])
    (x0, y0), (x1, y1) = points[index - 1 : index + 1]
    return y1 if x == x1 else y0 + (x - x0) * (y1 - y0) / (x1 - x0)


def _float32_below(value: float) -> float:
    """Return the largest float32 that does not exceed `value`."""
    packed = struct.pack(">f", value)
    if struct.unpack(">f", packed)[0] > value:
        packed = (int.from_bytes(packed) + (-1 if value > 0 else 1)).to_bytes(4)
    return float(struct.unpack(">f", packed)[0])


# The state of an interlock or an enable is a number, which the file may also write as true or false.
SwitchState = Annotated[float, BeforeValidator(lambda value: int(value) if isinstance(value, bool) else value)]


@dataclass(frozen=True)
class Reading:
    """One value from a device, or the reason why there is none.

    Attributes:
        value: The value in the channel's unit, or NaN if there is none.
        raw: The number as the device gave it, or NaN.
        fault: Why there is no value. It is empty for a good reading.
        starting: Whether the fault is one that a device gives while it starts up.
    """

    value: float
    raw: float
    fault: str = ""
    starting: bool = False

    @classmethod
    def none(cls, fault: str, *, starting: bool = False) -> Self:
        """Return a reading that has no value, for this reason."""
        return cls(math.nan, math.nan, fault, starting)


class Address(ConfigTable):
    """Where a value is on its device: a Modbus register, an OPC UA node, or a key of the serial protocol.

    Only the one that suits the link may be given.
    """

    modbus: Register | None = Field(None, alias="register")
    node: str | None = None
    key: str | None = None


class Channel(Address):
    """An analogue value with a unit and a range.

    Its value is raw × scale + offset, or else is interpolated in `calibration`. `link` names one of the `[links.NAME]`
    tables. Without it, the channel is on `[link]`.
    """

    link: str | None = None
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
        """Return the lowest and the highest value to which this command may be rounded."""
        return self.range

    def clamp(self, value: float) -> float:
        return min(max(value, self.range[0]), self.range[1])

    def raw_bounds(self, bounds: tuple[float, float], type_code: str) -> tuple[float, float]:
        """Return the lowest and the highest raw number of this type (a key of `LIMITS`) whose value is in `bounds`."""
        low, high = sorted(map(self.to_raw, bounds))
        low, high = max(low, LIMITS[type_code][0]), min(high, LIMITS[type_code][1])
        if type_code == "d":
            return low, high
        if type_code == "f":
            return -_float32_below(-low), _float32_below(high)
        # The limits are applied again, because a float cannot hold those of a 64-bit integer exactly.
        return math.ceil(low - COUNT_TOLERANCE), min(math.floor(high + COUNT_TOLERANCE), LIMITS[type_code][1])

    def nearest_raw(self, command: float, type_code: str) -> float:
        """Round a command to the nearest raw number of this type that stays within the command's `bounds`."""
        low, high = self.raw_bounds(self.bounds(command), type_code)
        raw = min(max(self.to_raw(command), low), high)
        if type_code == "f":
            return float(struct.unpack("f", struct.pack("f", raw))[0])
        return float(raw) if type_code == "d" else round(raw)

    def reading(self, raw: float) -> Reading:
        """Convert a raw number to a reading. A number that the calibration table does not cover gives a fault."""
        value = self.from_raw(raw)
        # A value outside the range is passed on. The guards reject it anyway, and the high-level trip needs to see it.
        if self.calibration and self.range[0] <= value <= self.range[1]:
            first, last = self.calibration[0][0], self.calibration[-1][0]
            margin = _CALIBRATION_MARGIN * (last - first)
            if not first - margin <= raw <= last + margin:
                table = f"its calibration, which spans {first:g} to {last:g}"
                return Reading(math.nan, raw, f"raw {raw:g} is beyond {table}; check the sensor, or extend the table")
        return Reading(value, raw)


class Interlock(Address):
    """A switch such as a float switch or an emergency stop. Any value other than `ok` means that it is open."""

    modbus: SwitchRegister | None = Field(None, alias="register")
    link: str | None = None
    ok: SwitchState

    def reading(self, raw: float) -> Reading:
        return Reading(raw, raw)


class Enable(Address):
    """An output that allows an actuator to run, such as a drive's run word or a relay. It uses the actuator's link."""

    modbus: SwitchRegister | None = Field(None, alias="register")
    on: SwitchState = 1.0
    off: SwitchState = 0.0

    @model_validator(mode="after")
    def _differ(self) -> Self:
        if self.on == self.off:
            raise ValueError(f"on and off are both {self.on:g}, so it would switch nothing; see the drive's manual")
        return self

    @property
    def channel(self) -> Channel:
        """This enable as an unscaled channel, whose range runs from one of its states to the other."""
        return Channel(range=(min(self.on, self.off), max(self.on, self.off)), node=self.node, key=self.key)

    def state(self, on: bool) -> float:
        return self.on if on else self.off


class ActuatorChannel(Channel):
    """An actuator.

    Attributes:
        safe: The value that is written to stop it.
        minimum: If it is given, the device gets either the safe value or at least this much.
        write_only: Reading the actuator's address does not return its command, so it must not be read back.
        enable: An output that must be on for the actuator to run.
    """

    safe: float = 0.0
    minimum: float | None = None
    write_only: bool = False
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
        low, high = self.range
        values = [value for _, value in self.calibration or ()]
        least, most = min(values, default=low), max(values, default=high)
        if low < least or high > most:
            raise ValueError(
                f"range [{low:g}, {high:g}] goes beyond its calibration, whose values span {least:g} to {most:g}; "
                "extend the table or narrow the range"
            )
        return self

    def bounds(self, command: float) -> tuple[float, float]:
        """Return the limits for rounding this command. One at or above the minimum must not be rounded below it."""
        if self.minimum is None or command < self.minimum:
            return self.range
        return self.minimum, self.range[1]

    @property
    def enables(self) -> dict[str, Enable]:
        """The actuator's enables, by their keys within its table. `register.enable_coil` is shorthand for one."""
        register, enable = self.modbus, self.enable
        # An enable without a device id is on the same device as its actuator.
        if enable and register and enable.modbus and enable.modbus.device_id is None:
            switch = enable.modbus.model_copy(update={"device_id": register.device_id})
            enable = enable.model_copy(update={"modbus": switch})
        found = {"enable": enable} if enable else {}
        if register and register.enable_coil is not None:
            coil = SwitchRegister(
                table="coil", address=register.enable_coil, device_id=register.device_id, zero_based=True
            )
            found["register.enable_coil"] = Enable(register=coil)
        return found
