"""How a rig's channels lie in a device's registers: rounding, and which sensors share a request."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from drivers.channel import Address, Channel, Interlock, Reading
from drivers.register import Register

MOST_WORDS = 125  # in one read
_TINY = 1e-12  # a float with its words swapped is often smaller than this
_FINEST_STEP = 1e-7  # of the range: about a count of a 24-bit converter
SLACK = 1e-6  # of a count: 22 / 0.01 must stay 2200, whichever way the division rounds


def register_of(channel: Address) -> Register:
    assert channel.modbus is not None, "the link's check has passed"
    return channel.modbus


def raw_bounds(channel: Channel) -> tuple[float, float]:
    """The lowest and highest raw values that the register holds and that lie within the channel's range."""
    register = register_of(channel)
    low, high = sorted(map(channel.to_raw, channel.range))
    if register.whole:
        return max(math.ceil(low - SLACK), register.limits[0]), min(math.floor(high + SLACK), register.limits[1])
    if register.type == "float32":
        return -_float32_below(-low), _float32_below(high)
    return low, high


def _float32_below(value: float) -> float:
    packed = struct.pack(">f", value)
    if struct.unpack(">f", packed)[0] > value:
        packed = (int.from_bytes(packed) + (-1 if value > 0 else 1)).to_bytes(4)
    return float(struct.unpack(">f", packed)[0])


def encode_command(channel: Channel, value: float) -> tuple[list[int], float]:
    """The words to write, and the value that they stand for."""
    register = register_of(channel)
    low, high = raw_bounds(channel)
    words = register.encode(min(max(channel.to_raw(value), low), high))
    return words, min(max(channel.from_raw(register.decode(words)), channel.range[0]), channel.range[1])


def decode_reading(channel: Channel | Interlock, words: Sequence[int]) -> Reading:
    register = register_of(channel)
    raw = register.decode(words)
    if not math.isfinite(raw):
        return Reading.none(f"the device gives {raw}. Check the sensor, and the register's type and word_order.")
    # Swapped words would pass for an empty tank. A filter that decays to zero is tiny too, but makes no sense the
    # other way round.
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
    """Within the range, and not so near zero that no converter could have made it."""
    low, high = channel.range
    value = channel.reading(raw).value
    return low <= value <= high and (raw == 0 or abs(value - channel.from_raw(0)) > _FINEST_STEP * (high - low))


@dataclass(frozen=True)
class Block:
    """Sensors that follow each other without a gap, so that one request reads them all."""

    device_id: int
    table: str
    address: int
    count: int
    names: tuple[str, ...]


def blocks(sensors: Mapping[str, Address], device_id: int) -> list[Block]:
    singles = [
        Block(register.device(device_id), register.table, register.address, register.count, (name,))
        for name, register in ((name, register_of(channel)) for name, channel in sensors.items())
    ]
    joined: list[Block] = []
    for block in sorted(singles, key=lambda block: (block.device_id, block.table, block.address)):
        last = joined[-1] if joined else None
        if (
            last
            and (last.device_id, last.table, last.address + last.count) == (block.device_id, block.table, block.address)
            and last.count + block.count <= MOST_WORDS
        ):
            joined[-1] = Block(
                last.device_id, last.table, last.address, last.count + block.count, last.names + block.names
            )
        else:
            joined.append(block)
    return joined
