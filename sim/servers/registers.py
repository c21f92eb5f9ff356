"""The simulated rig as Modbus registers and coils, where the configuration puts them. No I/O."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import or_

from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsResponse
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse

from drivers.channel import Address, Channel
from drivers.modbus.bus import DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, NO_TARGET, Refused
from drivers.modbus.layout import MOST_WORDS, register_of
from drivers.modbus.settings import ModbusLink
from sim.device import IoModule

REQUESTS = DecodePDU(is_server=True)
_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 3: "holding", 6: "holding", 16: "holding", 4: "input"}
_BROKEN = 0.25  # of the range, below it

Cell = tuple[int, str, int]  # device id, table, address


class Registers:
    def __init__(self, link: ModbusLink, module: IoModule) -> None:
        self._link, self._module, self._channels = link, module, module.wiring.addresses
        # Each channel's dotted key, and which of its words. Only the bits of a status word share a cell.
        self._words: dict[Cell, dict[str, int]] = {}
        self._partial: dict[str, list[int]] = {}  # values that function 6 has begun to write
        self._beat = self._beats = 0
        for key, channel in self._channels.items():
            register = register_of(channel)
            device_id = register.device(link.device_id)
            for index, address in enumerate(register.addresses):
                self._words.setdefault((device_id, register.table, address), {})[key] = index
        beat = link.heartbeat
        self._heartbeat = (beat.device(link.device_id), beat.table, beat.address) if beat else None
        self.device_ids = {cell[0] for cell in (*self._words, self._heartbeat) if cell}

    def answer(self, device_id: int, payload: bytes) -> bytes | None:
        """The reply's function code and data; None when the device stays silent."""
        if self._module.absent:
            return None
        try:
            return self._answer(device_id, payload)
        except Refused as refusal:
            return bytes([payload[0] | 0x80, refusal.code])

    def _answer(self, device_id: int, payload: bytes) -> bytes | None:
        function = payload[0]
        if device_id not in self.device_ids:
            raise Refused(NO_TARGET)
        if function not in _TABLES or (function in (6, 16) and self._link.write_function not in (None, function)):
            raise Refused(ILLEGAL_FUNCTION)
        try:
            request = REQUESTS.decode(payload)
        except ModbusException:
            raise Refused(ILLEGAL_VALUE) from None
        count = 1 if function in (5, 6) else request.count
        values: Sequence[int] = request.bits if function in (5, 15) else request.registers
        if not 1 <= count <= MOST_WORDS or (function > 4 and len(values) < count):
            raise Refused(ILLEGAL_VALUE)
        cells = [(device_id, _TABLES[function], request.address + i) for i in range(count)]
        if not all(cell in self._words or cell == self._heartbeat for cell in cells):
            raise Refused(ILLEGAL_ADDRESS)
        if function > 4:
            self._write(cells, values)
            return payload[:5]
        if (words := self._read(cells)) is None:
            return None
        reply: ModbusPDU = (
            ReadCoilsResponse(bits=list(map(bool, words)))
            if function in (1, 2)
            else ReadHoldingRegistersResponse(registers=words)
        )
        return payload[:1] + REQUESTS.encode(reply)

    def _read(self, cells: list[Cell]) -> list[int] | None:
        keys = {key for cell in cells for key in self._words.get(cell, ())}
        raws = self._module.outputs()
        if keys - raws.keys():
            if (inputs := self._module.inputs()) is None:
                return None
            raws |= inputs
        encoded = {key: _encode(self._channels[key], raws[key]) for key in keys}
        return [
            self._beat
            if cell == self._heartbeat
            else reduce(or_, (encoded[key][index] for key, index in self._words[cell].items()))
            for cell in cells
        ]

    def _write(self, cells: list[Cell], values: Sequence[int]) -> None:
        if any(key not in self._module.wiring.written for cell in cells for key in self._words.get(cell, ())):
            raise Refused(ILLEGAL_ADDRESS)
        for cell, value in zip(cells, map(int, values), strict=False):
            if cell in self._words:
                ((key, index),) = self._words[cell].items()
                self._write_word(key, index, value)
            elif beat := self._link.heartbeat:
                # A device that asks for set values is fed by any of them; the others only by a change.
                self._beat, self._beats = value, self._beats + (value in (beat.values or ()))
                self._module.beat(self._beats if beat.values else value)

    def _write_word(self, key: str, index: int, word: int) -> None:
        """A value takes effect with its last word."""
        register = register_of(self._channels[key])
        words = self._partial.setdefault(key, [0] * register.count)
        words[index] = word
        if index == register.count - 1 and not self._module.write(key, register.decode(words)):
            raise Refused(DEVICE_FAILURE)


def _encode(channel: Address, raw: float) -> list[int]:
    register = register_of(channel)
    least, most = register.limits
    if math.isnan(raw):
        if register.whole:
            raise Refused(DEVICE_FAILURE)
        return register.encode(raw)
    # A converter saturates. Far below its span it reports a broken wire, which input modules do with their top count.
    if isinstance(channel, Channel) and raw < least:
        low, high = channel.range
        raw = most if channel.from_raw(raw) < low - _BROKEN * (high - low) else raw
    return register.encode(min(max(raw, least), most))
