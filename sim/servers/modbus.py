"""Serves the simulated rig as a Modbus device, over TCP or as RTU on a pseudo-terminal.

`Registers` answers requests, with each channel at the address that the configuration gives it. The rest of the module
carries frames to and from it.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import cast

from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsResponse
from pymodbus.pdu.register_message import ReadHoldingRegistersResponse

from drivers.channel import Address, Channel
from drivers.modbus import ModbusLink, RtuLink, TcpLink
from drivers.modbus.bus import (
    DEVICE_FAILURE,
    EXCEPTION_BIT,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    NO_TARGET,
    ExceptionReply,
    take_frame,
)
from drivers.modbus.layout import MAX_WORDS_PER_READ, block_of, register_of
from drivers.modbus.rtu import find_frame
from sim.device import IoModule
from sim.servers import Pty, TcpPort

REQUESTS = DecodePDU(is_server=True)
# These are the Modbus functions that are served, and the table that each one uses. Functions 1 and 2 read bits, 3 and 4
# read registers, 5 and 6 write one value, and 15 and 16 write several.
_TABLES = {1: "coil", 5: "coil", 15: "coil", 2: "discrete", 3: "holding", 6: "holding", 16: "holding", 4: "input"}
# A value that lies below a sensor's range by this fraction of the range is reported as a broken wire.
_BROKEN_WIRE_MARGIN = 0.25
# An RTU frame has at most this many bytes.
_LONGEST_FRAME = 256
# RTU requests with these functions are recognised, because the length of their frames is known.
_FUNCTIONS = (1, 2, 3, 4, 5, 6, 15, 16, 17, 22, 23)
_TCP_FRAMER = FramerSocket(REQUESTS)
_RTU_FRAMER = FramerRTU(REQUESTS)

# A cell is one register or bit. It is identified by its device id, its table and its address.
Cell = tuple[int, str, int]


class Registers:
    """The registers and coils of the simulated devices on one link. This class does no I/O."""

    def __init__(self, link: ModbusLink, module: IoModule) -> None:
        self._link, self._module, self._channels = link, module, module.wiring.addresses
        # For each cell, this says which word of which channel it holds. Only the bits of a status word share a cell.
        self._words: dict[Cell, dict[str, int]] = {}
        # This holds the words of each output so far, since function 6 writes them one at a time.
        self._partial: dict[str, list[int]] = {}
        self._heartbeat_word = 0
        self._heartbeat_count = 0
        for key, channel in self._channels.items():
            for index, cell in enumerate(block_of(key, register_of(channel), link.device_id).cells):
                self._words.setdefault(cell, {})[key] = index
        beat = link.heartbeat
        self._heartbeat_cell = (beat.device(link.device_id), beat.table, beat.address) if beat else None
        self.device_ids = {cell[0] for cell in (*self._words, self._heartbeat_cell) if cell}

    def answer(self, device_id: int, payload: bytes) -> bytes | None:
        """Return the function code and data of the reply to a request, or None if the device stays silent."""
        if self._module.absent:
            return None
        try:
            return self._answer(device_id, payload)
        except ExceptionReply as refusal:
            return bytes([payload[0] | EXCEPTION_BIT, refusal.code])

    def _answer(self, device_id: int, payload: bytes) -> bytes | None:
        """Carry out one request. Raise `ExceptionReply` to answer it with a Modbus exception."""
        function = payload[0]
        if device_id not in self.device_ids:
            raise ExceptionReply(NO_TARGET)
        if function not in _TABLES or (function in (6, 16) and self._link.write_function not in (None, function)):
            raise ExceptionReply(ILLEGAL_FUNCTION)
        try:
            request = REQUESTS.decode(payload)
        except ModbusException:
            raise ExceptionReply(ILLEGAL_VALUE) from None
        count = 1 if function in (5, 6) else request.count
        values: Sequence[int] = request.bits if function in (5, 15) else request.registers
        if not 1 <= count <= MAX_WORDS_PER_READ or (function > 4 and len(values) < count):
            raise ExceptionReply(ILLEGAL_VALUE)
        cells = [(device_id, _TABLES[function], request.address + i) for i in range(count)]
        if not all(cell in self._words or cell == self._heartbeat_cell for cell in cells):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        if function > 4:
            self._write(cells, values)
            # The reply to a write repeats its function, its address, and its value or count.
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
        """Return the word in each cell, or None if the device does not reply."""
        keys = {key for cell in cells for key in self._words.get(cell, ())}
        if (raw_values := self._module.read(keys)) is None:
            return None
        encoded = {key: _encode(self._channels[key], raw_values[key]) for key in keys}
        return [self._word_in(cell, encoded) for cell in cells]

    def _word_in(self, cell: Cell, encoded: dict[str, list[int]]) -> int:
        """Return one cell's word, given each channel's words. The bits of a status word are combined."""
        if cell == self._heartbeat_cell:
            return self._heartbeat_word
        word = 0
        for key, index in self._words[cell].items():
            word |= encoded[key][index]
        return word

    def _write(self, cells: list[Cell], values: Sequence[int]) -> None:
        if any(key not in self._module.wiring.written for cell in cells for key in self._words.get(cell, ())):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        for cell, value in zip(cells, map(int, values), strict=False):
            if cell in self._words:
                ((key, index),) = self._words[cell].items()
                self._write_word(key, index, value)
            elif beat := self._link.heartbeat:
                self._write_heartbeat(value, beat.values)

    def _write_heartbeat(self, value: int, expected: list[int] | None) -> None:
        """Feed the watchdog. If the device expects fixed words, each of those feeds it; otherwise any change does."""
        self._heartbeat_word = value
        if expected and value in expected:
            self._heartbeat_count += 1
        self._module.beat(self._heartbeat_count if expected else value)

    def _write_word(self, key: str, index: int, word: int) -> None:
        """Store one word of an output. The value takes effect when its last word is written."""
        register = register_of(self._channels[key])
        words = self._partial.setdefault(key, [0] * register.count)
        words[index] = word
        if index == register.count - 1 and not self._module.write(key, register.decode(words)):
            raise ExceptionReply(DEVICE_FAILURE)


def _encode(channel: Address, raw: float) -> list[int]:
    """Return the words that an input module would give for this raw value."""
    register = register_of(channel)
    least, most = register.limits
    if math.isnan(raw):
        if register.is_integer:
            raise ExceptionReply(DEVICE_FAILURE)
        return register.encode(raw)
    # A converter saturates at the ends of its span. Far below it, a module reports a broken wire by its highest count.
    if isinstance(channel, Channel) and raw < least:
        low, high = channel.range
        raw = most if channel.from_raw(raw) < low - _BROKEN_WIRE_MARGIN * (high - low) else raw
    return register.encode(min(max(raw, least), most))


def _rtu_line(registers: Registers, send: Callable[[bytes], None]) -> Callable[[bytes], None]:
    """Return a function that takes the bytes from a serial line, and answers each complete request through `send`."""
    buffer = b""

    def received(data: bytes) -> None:
        nonlocal buffer
        buffer = buffer[-_LONGEST_FRAME:] + data
        while found := find_frame(buffer, REQUESTS, _FUNCTIONS):
            # A frame is the device id, the payload, and a checksum of two bytes.
            start, end = found
            device_id, payload = buffer[start], buffer[start + 1 : end - 2]
            buffer = buffer[end:]
            if device_id in registers.device_ids and (reply := registers.answer(device_id, payload)):
                send(_RTU_FRAMER.encode(reply, device_id, 0))

    return received


class _ModbusConnection(asyncio.Protocol):
    """One client's TCP connection. With the RTU framer it acts as a gateway that forwards serial frames unchanged."""

    def __init__(self, registers: Registers, connections: list["_ModbusConnection"], framer: str) -> None:
        self._registers, self._connections, self._buffer = registers, connections, bytearray()
        self._gateway = _rtu_line(registers, lambda data: self.transport.write(data)) if framer == "rtu" else None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._connections.append(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.remove(self)

    def data_received(self, data: bytes) -> None:
        if self._gateway:
            self._gateway(data)
            return
        self._buffer += data
        try:
            while not self.transport.is_closing() and (frame := take_frame(self._buffer)):
                device_id, transaction_id, payload = frame
                if reply := self._registers.answer(device_id, payload):
                    self.transport.write(_TCP_FRAMER.encode(reply, device_id, transaction_id))
        except ValueError:
            # The bytes are not Modbus TCP, so the next frame cannot be found.
            self.transport.abort()


def serve(link: TcpLink | RtuLink, module: IoModule) -> AbstractAsyncContextManager[None]:
    """Return a context in which the simulated devices answer on this link. Its host must be on loopback."""
    registers, folder = Registers(link, module), module.wiring.folder
    if isinstance(link, RtuLink):
        pty: Pty = Pty(folder / link.device, _rtu_line(registers, lambda data: pty.send(data)))
        return module.served(pty.open, pty.close)
    if not link.is_local(folder):
        raise ValueError(f'link.host: the simulator serves on loopback only, not {link.host}; use "127.0.0.1"')
    port: TcpPort = TcpPort(
        link.host, link.port, "link.port", lambda: _ModbusConnection(registers, port.connections, link.framer)
    )
    return module.served(port.open, port.close)
