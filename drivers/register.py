"""The `register` table of a Modbus channel: where a value is on the device, and how it is packed into 16-bit words.

It lives outside `drivers.modbus` because every channel's table has a field of this type.
"""

import struct
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers import ConfigTable

Word = Annotated[int, Field(ge=0, le=0xFFFF)]
DeviceId = Annotated[int, Field(ge=0, le=255)]
DataType = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]

# These Modbus tables hold single bits. The others, "input" and "holding", hold 16-bit words.
BIT_TABLES = ("coil", "discrete")
# Addresses such as 40001 are refused as copied from a manual, but only this many from the start of each series. Some
# devices really do keep data at higher addresses, such as 0x8000 = 32768.
_SUSPECT_ADDRESSES = 1000
# A device's number types go by their codes in Python's `struct` module. This gives the least and the most of each.
LIMITS: dict[str, tuple[float, float]] = {
    "?": (0, 1),
    "b": (-(2**7), 2**7 - 1),
    "B": (0, 2**8 - 1),
    "h": (-(2**15), 2**15 - 1),
    "H": (0, 2**16 - 1),
    "i": (-(2**31), 2**31 - 1),
    "I": (0, 2**32 - 1),
    "q": (-(2**63), 2**63 - 1),
    "Q": (0, 2**64 - 1),
    "f": (-3.4e38, 3.4e38),
    "d": (-1.7e308, 1.7e308),
}
_TYPE_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}


def from_manual(number: int) -> tuple[str, int] | None:
    """Return the table and the 0-based address that a manual means by a number such as 40001, or None."""
    series = (("input", 30001, 9999), ("input", 300001, 65536), ("holding", 40001, 9999), ("holding", 400001, 65536))
    for table, first, count in series:
        if first <= number < first + count:
            return table, number - first
    return None


class ModbusAddress(ConfigTable):
    """An address on a Modbus device.

    Attributes:
        address: The 0-based address, as it is sent on the wire.
        device_id: The device, if it is not the one that the link names.
        zero_based: The user confirms that an address which looks like a manual's number really is 0-based.
    """

    address: int = Field(ge=0)
    device_id: DeviceId | None = None
    zero_based: bool = False

    @model_validator(mode="after")
    def _is_a_wire_address(self) -> Self:
        intended = from_manual(self.address)
        if intended and (self.address > 0xFFFF or (intended[1] < _SUSPECT_ADDRESSES and not self.zero_based)):
            override = (
                "" if self.address > 0xFFFF else f" If {self.address} is the wire address, add zero_based = true."
            )
            raise ValueError(
                f"address {self.address} looks like a manual's 1-based register number, but addresses are 0-based, "
                f'as on the wire: write table = "{intended[0]}", address = {intended[1]}.{override}'
            )
        if self.address + self.count > 0x10000:
            raise ValueError(f"address {self.address} puts the value past 65535, the last 0-based address; lower it")
        return self

    @property
    def count(self) -> int:
        """The number of consecutive addresses that the value occupies."""
        return 1

    def device(self, default: int) -> int:
        """Return the device id, given the link's as the default."""
        return default if self.device_id is None else self.device_id


class Heartbeat(ModbusAddress):
    """A register or coil that is written in every cycle, to feed the device's watchdog.

    A register counts up and a coil toggles, unless `values` lists fixed words. Those are all written in every cycle.
    """

    table: Literal["holding", "coil"] = "holding"
    values: list[Word] | None = Field(None, min_length=1)

    def words(self, beat: int) -> list[int]:
        """Return the words to write, one after another, for the heartbeat with this number."""
        if self.values:
            return self.values
        if self.table == "coil":
            return [(beat + 1) % 2]
        # The counter skips 0, which switches some watchdogs off, and stays positive when a PLC reads it as an INT.
        return [beat % 0x7FFF + 1]


class Register(ModbusAddress):
    """The place and the encoding of a number on a Modbus device.

    Attributes:
        word_order: Whether the most significant word comes first ("big") or last ("little").
        byte_order: The same for the two bytes within each word.
        enable_coil: The address of a coil that enables an actuator. It is off while the safe value is written.
    """

    table: Literal["input", "holding"]
    type: DataType
    word_order: Literal["big", "little"] = "big"
    byte_order: Literal["big", "little"] = "big"
    enable_coil: Word | None = None

    @property
    def type_code(self) -> str:
        return _TYPE_CODES[self.type]

    @property
    def count(self) -> int:
        return struct.calcsize(f">{self.type_code}") // 2

    @property
    def is_integer(self) -> bool:
        return "int" in self.type

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest raw value that the register can hold."""
        return LIMITS[self.type_code]

    def encode(self, raw: float) -> list[int]:
        """Return the words for the nearest value that the type can hold. `raw` must be within `limits`.

        A float type also accepts NaN.
        """
        packed = struct.pack(f">{self.type_code}", round(raw) if self.is_integer else raw)
        words = list(struct.unpack(self._word_format, packed))
        return words if self.word_order == "big" else words[::-1]

    def decode(self, words: Sequence[int]) -> float:
        packed = struct.pack(self._word_format, *(words if self.word_order == "big" else words[::-1]))
        return float(struct.unpack(f">{self.type_code}", packed)[0])

    @property
    def _word_format(self) -> str:
        return f"{'>' if self.byte_order == 'big' else '<'}{self.count}H"


class SwitchRegister(Register):
    """The place of an interlock or an enable: a register, a coil, a discrete input, or one bit of a status word."""

    table: Literal["input", "holding", "coil", "discrete"]  # type: ignore[assignment]
    type: DataType = "uint16"
    # Bit 0 is the least significant.
    bit: int | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _a_bit_has_no_layout(self) -> Self:
        if self.table in BIT_TABLES and (self.count > 1 or self.byte_order != "big" or self.bit is not None):
            raise ValueError(f'table = "{self.table}" holds single bits; remove type, byte_order and bit')
        if self.bit is not None and not (self.is_integer and self.bit < 16 * self.count):
            raise ValueError(
                f'a {self.type} has no bit {self.bit}. Bits count from 0: up to 15, or to 31 with type = "uint32"'
            )
        return self

    @property
    def limits(self) -> tuple[float, float]:
        return (0, 1) if self.table in BIT_TABLES or self.bit is not None else LIMITS[self.type_code]

    def encode(self, raw: float) -> list[int]:
        if self.bit is None:
            return super().encode(raw)
        word = round(raw) << self.bit
        # In a signed type, the top bit has a negative weight.
        return super().encode(word if word <= LIMITS[self.type_code][1] else -word)

    def decode(self, words: Sequence[int]) -> float:
        value = super().decode(words)
        return value if self.bit is None else float(int(value) >> self.bit & 1)
