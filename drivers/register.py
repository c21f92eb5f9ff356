"""Where a value lives on a Modbus device, and how it is laid out in 16-bit words."""

import struct
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.table import ConfigTable

Word = Annotated[int, Field(ge=0, le=0xFFFF)]
DeviceId = Annotated[int, Field(ge=0, le=255)]
Kind = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]

BIT_TABLES = ("coil", "discrete")
_MANUAL_LIKE = 1000  # only so many of a manual's numbers are refused: some devices do keep data higher up, as at 0x8000
_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f", "float64": ">d"}
_LIMITS = {
    "int16": (-(2**15), 2**15 - 1),
    "uint16": (0, 2**16 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "uint32": (0, 2**32 - 1),
    "float32": (-3.4e38, 3.4e38),
    "float64": (-1.7e308, 1.7e308),
}


def from_manual(number: int) -> tuple[str, int] | None:
    """The table and wire address that a manual means by a number such as 30001, 40001 or 400001."""
    for table, first, count in (("input", 30001, 9999), ("holding", 40001, 9999)):
        for start, size in ((first, count), (first * 10 - 9, 65536)):
            if start <= number < start + size:
                return table, number - start
    return None


class Place(ConfigTable):
    address: int = Field(ge=0)
    device_id: DeviceId | None = None  # the link's, without it
    zero_based: bool = False  # vouches for an address that looks like a manual's number

    @model_validator(mode="after")
    def _on_the_wire(self) -> Self:
        meant = from_manual(self.address)
        if meant and (self.address > 0xFFFF or (meant[1] < _MANUAL_LIKE and not self.zero_based)):
            escape = "" if self.address > 0xFFFF else f" If {self.address} is the wire address, add zero_based = true."
            raise ValueError(
                f"address {self.address} looks like a manual's 1-based register number, but addresses are 0-based, "
                f'as on the wire: write table = "{meant[0]}", address = {meant[1]}.{escape}'
            )
        if self.address + self.count > 0x10000:
            raise ValueError(f"address {self.address} puts the value past 65535, the last 0-based address; lower it")
        return self

    @property
    def count(self) -> int:
        return 1

    @property
    def addresses(self) -> range:
        return range(self.address, self.address + self.count)

    def device(self, default: int) -> int:
        return default if self.device_id is None else self.device_id


class Heartbeat(Place):
    table: Literal["holding", "coil"] = "holding"
    values: list[Word] | None = Field(None, min_length=1)  # all written, one after another, in every cycle

    def words(self, beat: int) -> list[int]:
        if self.values:
            return self.values
        # The counter skips 0, which stops some watchdogs, and stays positive in a PLC's INT.
        return [(beat + 1) % 2 if self.table == "coil" else beat % 0x7FFF + 1]


class Register(Place):
    table: Literal["input", "holding"]
    type: Kind
    word_order: Literal["big", "little"] = "big"
    byte_order: Literal["big", "little"] = "big"  # within each word
    enable_coil: Word | None = None  # of an actuator: on, except while the safe value is written

    @property
    def count(self) -> int:
        return struct.calcsize(_FORMATS[self.type]) // 2

    @property
    def whole(self) -> bool:
        return "int" in self.type

    @property
    def limits(self) -> tuple[float, float]:
        return _LIMITS[self.type]

    def encode(self, raw: float) -> list[int]:
        """The nearest value that the type holds. `raw` must be within `limits`, or a float's NaN."""
        packed = struct.pack(_FORMATS[self.type], round(raw) if self.whole else raw)
        words = list(struct.unpack(self._word_format, packed))
        return words if self.word_order == "big" else words[::-1]

    def decode(self, words: Sequence[int]) -> float:
        packed = struct.pack(self._word_format, *(words if self.word_order == "big" else words[::-1]))
        return float(struct.unpack(_FORMATS[self.type], packed)[0])

    @property
    def _word_format(self) -> str:
        return f"{'>' if self.byte_order == 'big' else '<'}{self.count}H"


class Switch(Register):
    """Where a state lives: in a register, or in a single bit."""

    table: Literal["input", "holding", "coil", "discrete"]  # type: ignore[assignment]
    type: Kind = "uint16"
    bit: int | None = Field(None, ge=0)  # of a status word; 0 is the lowest

    @model_validator(mode="after")
    def _a_bit_has_no_layout(self) -> Self:
        if self.table in BIT_TABLES and (self.count > 1 or self.byte_order != "big" or self.bit is not None):
            raise ValueError(f'table = "{self.table}" holds single bits; remove type, byte_order and bit')
        if self.bit is not None and not (self.whole and self.bit < 16 * self.count):
            raise ValueError(
                f'a {self.type} has no bit {self.bit}. Bits count from 0: up to 15, or to 31 with type = "uint32"'
            )
        return self

    @property
    def limits(self) -> tuple[float, float]:
        return (0, 1) if self.table in BIT_TABLES or self.bit is not None else _LIMITS[self.type]

    def encode(self, raw: float) -> list[int]:
        if self.bit is None:
            return super().encode(raw)
        word = round(raw) << self.bit
        return super().encode(word if word <= _LIMITS[self.type][1] else -word)  # a signed type's top bit is its sign

    def decode(self, words: Sequence[int]) -> float:
        value = super().decode(words)
        return value if self.bit is None else float(int(value) >> self.bit & 1)
