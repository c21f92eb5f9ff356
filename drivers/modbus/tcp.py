"""Modbus TCP's frames. Each reply carries its request's transaction id, so a late one is simply dropped."""

import struct
from collections import deque

from pymodbus.framer import FramerSocket
from pymodbus.pdu import ModbusPDU

from drivers.base import LinkError
from drivers.modbus.bus import LATE, REPLIES, Bus, other_unit
from drivers.modbus.stream import Stream

_FRAMER = FramerSocket(REPLIES)
_HEADER = struct.Struct(">HHH")  # transaction id, protocol id, and the length of the rest
_LENGTHS = range(2, 255)
_REMEMBERED = 100  # unanswered requests whose replies are still known to be late ones
_FIRMWARE = "That breaks the Modbus TCP standard: update the firmware of the device or its gateway."


def take_frame(buffer: bytearray) -> tuple[int, int, bytes] | None:
    """Remove the first whole frame, and return its device id, transaction id and payload. ValueError: not Modbus."""
    if len(buffer) < _HEADER.size:
        return None
    number, protocol, length = _HEADER.unpack_from(buffer)
    if protocol or length not in _LENGTHS:
        raise ValueError("not a Modbus TCP header")
    if len(buffer) < _HEADER.size + length:
        return None
    frame = bytes(buffer[_HEADER.size : _HEADER.size + length])
    del buffer[: _HEADER.size + length]
    return frame[0], number, frame[1:]


class TcpBus(Bus):
    def __init__(self, stream: Stream, gap: float) -> None:
        super().__init__(stream, gap)
        self._number = 0
        self._owed: deque[int] = deque(maxlen=_REMEMBERED)

    async def _exchange(self, request: ModbusPDU, deadline: float) -> bytes:
        self._number = request.transaction_id = _FRAMER.next_transaction_id(self._number)
        self._owed.append(self._number)
        self._send(_FRAMER.buildFrame(request))
        stray = ""
        while True:
            await self._wait(deadline)
            while frame := self._take():
                device_id, number, payload = frame
                if number == self._number:
                    self._owed.pop()
                    if device_id != request.dev_id:
                        raise LinkError(other_unit(device_id, request))
                    if self._buffer and not self._buffer.startswith(number.to_bytes(2)):  # else a second copy
                        raise self._out_of_step(f"the reply is longer than the length in its header. {_FIRMWARE}")
                    return payload
                wrong = f"the reply has transaction id {number:#06x}, not the request's {self._number:#06x}. "
                stray = LATE if number in self._owed else wrong + _FIRMWARE
            if self._is_over(deadline):
                if self._buffer:
                    raise self._out_of_step(f"the reply is shorter than the length in its header. {_FIRMWARE}")
                raise self._unanswered(stray)

    def _take(self) -> tuple[int, int, bytes] | None:
        try:
            return take_frame(self._buffer)
        except ValueError:
            number, protocol, length = _HEADER.unpack_from(self._buffer)
        if (number, protocol) == (self._number, 0):
            raise self._out_of_step(f"the reply's header gives a wrong length, {length}. {_FIRMWARE}")
        raise self._out_of_step(
            'the reply is not Modbus TCP. Check link.port; behind a serial gateway, try link.framer = "rtu".'
        )

    def _out_of_step(self, cause: str) -> LinkError:
        """Nothing marks where the next frame starts, so only a new connection is sound."""
        self.stream.close()
        self.stream.down = cause
        return LinkError(cause)

    def _received(self, data: bytes) -> None:
        super()._received(data)
        if len(self._buffer) > _REMEMBERED * _LENGTHS.stop:
            self._out_of_step("the device sends data unasked. Check link.port.")
