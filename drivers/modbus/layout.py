"""Converts between channel values and Modbus register words, and groups values that one request can read.

Rounding here never takes a command outside its range. This module does no I/O.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from drivers.channel import Address, Channel, Enable, Interlock, Reading
from drivers.register import Heartbeat, Register

# The Modbus standard allows this many words in one read.
MAX_WORDS_PER_READ = 125
# A float whose words are swapped is often smaller in magnitude than this.
_TINY = 1e-12
# No converter resolves less than this fraction of its range, which is about one count of 24 bits.
_FINEST_STEP = 1e-7
# A float32 command may be cut down to its upper word if that leaves steps of at most this fraction of the range.
_COARSEST_STEP = 0.02

TORN_WRITE_MESSAGE = (
    "function 6 writes one word at a time, so the device would act on half-written values. "
    "Use a 16-bit type, or a device that takes function 16"
)


def register_of(channel: Address) -> Register:
    assert channel.modbus is not None, "the link's check requires a register on every channel"
    return channel.modbus


def encode_command(channel: Channel, value: float) -> list[int]:
    """Return the words for the nearest value that the register can hold within the channel's range."""
    register = register_of(channel)
    return register.encode(channel.nearest_raw(value, register.type_code))


def decode_command(channel: Channel, words: Sequence[int]) -> float:
    """Return the value that the words from `encode_command` stand for."""
    return channel.clamp(channel.from_raw(register_of(channel).decode(words)))


def can_tear(output: Channel | Enable) -> bool:
    """Return whether writing one word at a time could leave half of an old value beside half of a new one.

    That cannot happen if only one word ever changes. For a float32, that is arranged by keeping its lower word at zero.
    """
    register = register_of(output)
    if isinstance(output, Enable):
        return sum(a != b for a, b in zip(register.encode(output.on), register.encode(output.off), strict=True)) > 1
    low, high = output.raw_bounds(output.range, register.type_code)
    if register.type == "float32":
        # The upper word holds 7 bits of the fraction, so its steps are up to 1/128 of the value.
        return max(-low, high) / 128 > _COARSEST_STEP * (high - low)
    return register.count > 1 and not (register.is_integer and int(low) >> 16 == int(high) >> 16)


def encode_for_function_6(output: Channel | Enable, words: list[int], *, safe: bool) -> list[int] | None:
    """Adapt a command's words to function 6, which writes one word at a time.

    Args:
        output: The actuator or enable.
        words: The words that would be written with function 16.
        safe: Whether they are the safe value, which must get through if at all possible.

    Returns:
        The words to write, or None if the device could act on a half-written value.
    """
    register = register_of(output)
    if can_tear(output):
        # A safe value of zero is written anyway, because clearing one word only brings a positive number nearer to
        # zero.
        positive = isinstance(output, Enable) or min(map(output.to_raw, output.range)) >= 0
        return words if safe and positive and not any(words) else None
    if register.type != "float32" or isinstance(output, Enable):
        return words
    raw = register.decode(words)
    upper = int.from_bytes(struct.pack(">f", raw)[:2])
    low, high = output.raw_bounds(output.bounds(decode_command(output, words)), register.type_code)
    least, most = output.raw_bounds(output.range, register.type_code)
    # Until the lower word is written, it holds whatever another program left there. The value must be in range even
    # then.
    allowed = [
        _float32(word, 0)
        for word in range(max(upper - 1, 0), upper + 2)
        if low <= _float32(word, 0) <= high and (safe or least <= _float32(word, 0xFFFF) <= most)
    ]
    return register.encode(min(allowed, key=lambda each: abs(each - raw))) if allowed else None


def _float32(upper: int, lower: int) -> float:
    return float(struct.unpack(">f", struct.pack(">HH", upper, lower))[0])


def decode_reading(channel: Channel | Interlock, words: Sequence[int]) -> Reading:
    """Return the reading in these words, or a fault if they are not a number or look swapped."""
    register = register_of(channel)
    raw = register.decode(words)
    if not math.isfinite(raw):
        return Reading.none(f"the device gives {raw}. Check the sensor, and the register's type and word_order.")
    # A float with swapped words is often tiny, and would pass for an empty tank. A filtered signal that decays to zero
    # is tiny too, but it does not give a plausible value when its words are reversed.
    if (
        isinstance(channel, Channel)
        and 0 < abs(raw) < _TINY
        and plausible(channel, register.decode(words[::-1]))
        and not plausible(channel, raw)
    ):
        return Reading.none(
            f"the device gives {raw:.3g}, which looks like a float with its words swapped. Check word_order."
        )
    return channel.reading(raw)


def plausible(channel: Channel, raw: float) -> bool:
    """Return whether a raw value is within the range, and is not too near zero to have come from a converter."""
    low, high = channel.range
    value = channel.reading(raw).value
    return low <= value <= high and (raw == 0 or abs(value - channel.from_raw(0)) > _FINEST_STEP * (high - low))


@dataclass(frozen=True)
class Block:
    """A run of consecutive addresses that one request reads or writes, with the names of the values in it."""

    device_id: int
    table: str
    address: int
    count: int
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"{', '.join(self.names)} ({self.table} address {self.address}, device id {self.device_id})"

    @property
    def cells(self) -> list[tuple[int, str, int]]:
        """The device id, the table and the address of each word or bit."""
        return [(self.device_id, self.table, self.address + offset) for offset in range(self.count)]


def block_of(name: str, place: Register | Heartbeat, device_id: int) -> Block:
    """Return the block that holds one value. `device_id` is the link's."""
    return Block(place.device(device_id), place.table, place.address, place.count, (name,))


def blocks(inputs: Mapping[str, Address], device_id: int) -> list[Block]:
    """Group the inputs into as few blocks as possible, without reading any address that is not configured."""
    singles = [block_of(name, register_of(channel), device_id) for name, channel in inputs.items()]
    joined: list[Block] = []
    for block in sorted(singles, key=lambda block: block.cells[0]):
        if joined and (both := _join(joined[-1], block)):
            joined[-1] = both
        else:
            joined.append(block)
    return joined


def _join(first: Block, second: Block) -> Block | None:
    """Return one block that covers both, or None. They may overlap, as the bits of one status word do."""
    same_table = (first.device_id, first.table) == (second.device_id, second.table)
    count = max(second.address + second.count - first.address, first.count)
    if not same_table or second.address > first.address + first.count or count > MAX_WORDS_PER_READ:
        return None
    return Block(first.device_id, first.table, first.address, count, first.names + second.names)
