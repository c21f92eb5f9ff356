"""Modbus RTU framing, for a line on which replies can be late or damaged, and an adapter may echo what it sends.

An RTU reply carries nothing that identifies its request. A late reply to one cycle's read could therefore be taken for
the next cycle's level. Two things prevent that:

- `PendingRequests` remembers every request that may still be answered. A device answers in order, so each reply is
  credited to the oldest request that it fits.
- While an old request could be confused with a new one, the bus first sends a "marker": a read whose reply looks
  different. The marker's reply proves that nothing older is still to come.
"""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU, ModbusPDU

from drivers.base import LinkError
from drivers.modbus.bus import (
    EXCEPTION_BIT,
    LATE_REPLY_MESSAGE,
    READ_FUNCTIONS,
    REPLIES,
    Bus,
    describe_mismatch,
    read_request,
    reply_bytes,
    wrong_device_message,
)
from drivers.stream import Stream

_FRAMER = FramerRTU(REPLIES)
# The reply to these write functions is an exact copy of the request, so it looks the same as an adapter's echo.
_MIRRORED_FUNCTIONS = (5, 6)
# These functions use these tables. All the others use holding registers.
_TABLES = {1: "coil", 2: "discrete", 4: "input"}
_FUNCTIONS = (*READ_FUNCTIONS, *_MIRRORED_FUNCTIONS, 16)
# A reply that has not come this many seconds after its deadline is assumed to be lost.
_LOST_AFTER_SECONDS = 5.0
# The receive buffer keeps this many bytes, which is two frames of the greatest length.
_KEPT_BYTES = 512


class RtuBus(Bus):
    """A Modbus master that uses RTU frames, on a serial port or through a gateway."""

    # A device that overhears a request to another device takes the next frame for that device's reply, unless a silence
    # comes first. libmodbus waits for 0.5 s.
    quiet_time = 0.55

    def __init__(self, stream: Stream, gap: float) -> None:
        super().__init__(stream, gap)
        # This is kept across a reconnection, because the device may still send its late replies afterwards.
        self._pending = PendingRequests()
        # Whether the adapter echoes requests is None until the first exchange shows it.
        self._echoes: bool | None = None
        self._expected_echo = b""
        self._request: ModbusPDU | None = None
        self._reply: bytes | None = None
        self._stray = ""

    async def open(self, timeout: float) -> None:
        self._echoes = None
        await super().open(timeout)

    def forget_late_replies(self) -> None:
        self._pending = PendingRequests()

    async def _exchange(self, request: ModbusPDU, deadline: float) -> bytes:
        now = time.monotonic()
        self._pending.expire(now)
        if request.function_code in READ_FUNCTIONS:
            await self._resolve_doubt(request, deadline)
        else:
            # A command must go out in any case, so the preparation gets only half of the time, and may fail.
            halfway = (now + deadline) / 2
            with suppress(LinkError):
                await self._resolve_doubt(request, halfway)
                if request.function_code in _MIRRORED_FUNCTIONS and self._echoes is None:
                    # A read shows whether the adapter echoes. Otherwise an echo could pass for this write's reply.
                    await self._transact(markers(request)[0], halfway)
            if request.function_code in _MIRRORED_FUNCTIONS:
                # An echo does not depend on the device, so if none has come by now, the adapter does not echo.
                self._echoes = bool(self._echoes)
        return await self._transact(request, deadline + await self._keep_gap())

    async def _resolve_doubt(self, request: ModbusPDU, deadline: float) -> None:
        """Send markers until no outstanding reply could be mistaken for this request's, or raise LinkError."""
        if not self._pending.could_confuse(request):
            return
        halfway = (time.monotonic() + deadline) / 2
        for marker, until in zip(markers(request), (halfway, deadline), strict=True):
            # Any reply may resolve the doubt, including the late one. A marker that was lost earlier absorbs one reply
            # itself, so the marker may have to be sent several times.
            while self._pending.could_confuse(request) and not self._deadline_passed(until):
                self._send_request(marker, until)
                await self._wait(until)
                await self._keep_gap()
        if self._pending.could_confuse(request):
            raise self._timeout_error()

    async def _transact(self, request: ModbusPDU, deadline: float) -> bytes:
        """Send the request, and wait for the reply that is credited to it."""
        self._send_request(request, deadline)
        while True:
            await self._wait(deadline)
            if self._reply is not None:
                return self._reply
            # The gateway was already closing the connection after its previous reply, so this request never arrived.
            if self.stream.closed_after_reply:
                self._pending.withdraw(request)
            if self._deadline_passed(deadline):
                raise self._timeout_error()

    def _send_request(self, request: ModbusPDU, deadline: float) -> None:
        self._request, self._reply, self._stray = request, None, ""
        self._buffer.clear()
        self._expected_echo = _FRAMER.buildFrame(request)
        self._send(self._expected_echo)
        self._pending.add(request, deadline + _LOST_AFTER_SECONDS)

    def _received(self, data: bytes) -> None:
        """Take newly arrived bytes. The waiting call is woken only by a complete frame, or by the end of the stream."""
        self._heard_at = time.monotonic()
        self._buffer += data
        self._parse()
        del self._buffer[:-_KEPT_BYTES]
        if not data:
            self._wake()

    def _parse(self) -> None:
        """Remove the echo and every complete frame from the buffer."""
        buffer = self._buffer
        while request := self._request:
            found = find_frame(bytes(buffer), REPLIES, _FUNCTIONS)
            if self._expected_echo and (self._echoes or request.function_code not in _MIRRORED_FUNCTIONS):
                echo_start = buffer.find(self._expected_echo)
                if echo_start >= 0 and (not found or echo_start <= found[0]):
                    del buffer[: echo_start + len(self._expected_echo)]
                    self._expected_echo = b""
                    self._echoes = True
                    continue
                if self._echoes and self._expected_echo.startswith(buffer):
                    # Wait for the rest of the echo. Its first part can, by chance, have the checksum of a reply.
                    return
            if not found:
                return
            start, end = found
            device_id, payload = buffer[start], bytes(buffer[start + 1 : end - 2])
            del buffer[:end]
            self._take_frame(request, device_id, payload)

    def _take_frame(self, request: ModbusPDU, device_id: int, payload: bytes) -> None:
        """Keep the frame as the reply to `request`, or else note why it is not that reply."""
        answered = self._pending.credit(device_id, payload)
        if device_id == request.dev_id:
            mismatch = describe_mismatch(request, payload)
        else:
            mismatch = wrong_device_message(device_id, request)
        # If two fitting replies arrive together, the second is the newer one.
        if answered is request or (self._reply is not None and not mismatch):
            self._reply = payload
            self._echoes = bool(self._echoes)
        else:
            self._stray = mismatch if mismatch and not answered else LATE_REPLY_MESSAGE
        self._wake()

    def _timeout_error(self) -> LinkError:
        if self._buffer:
            return self._unanswered(
                f"{len(self._buffer)} bytes came with a bad checksum (CRC) or a wrong length. "
                "Check the baud rate and parity, and the bus's termination and shield."
            )
        return self._unanswered(self._stray, "Only the echo of the adapter came. " if self._echoes else "")


def find_frame(data: bytes, decoder: DecodePDU, functions: Collection[int]) -> tuple[int, int] | None:
    """Return the start and the end of the first frame with a correct checksum, or None.

    The standard separates frames by pauses, but USB adapters blur those. So every position is tried as a start.
    """
    for start in range(len(data) - 3):
        if data[start + 1] & ~EXCEPTION_BIT in functions:
            try:
                end = start + decoder.calculateRtuFrameSize(data[start:])
            except IndexError:
                continue
            if start < end <= len(data):
                checksum = int.from_bytes(data[end - 2 : end])
                if FramerRTU.check_CRC(data[start : end - 2], checksum):
                    return start, end
    return None


def markers(request: ModbusPDU) -> tuple[ModbusPDU, ModbusPDU]:
    """Return two reads whose replies cannot be mistaken for a reply to `request`.

    Even an exception in reply to one shows that the device has caught up. There are two because a cheap device may
    ignore a request that it cannot serve.
    """
    function, unit, address = request.function_code, request.dev_id, request.address
    # The first marker's count gives a reply of a different length from the request's own. For example, a read of bits
    # whose reply has one byte is marked by a read of 9 bits, whose reply has two.
    count = {(1, 1): 9, (2, 1): 9, (3, 2): 2, (4, 2): 2}.get((function, reply_bytes(request)), 1)
    first = read_request(unit, _TABLES.get(function, "holding"), address, count)
    second = read_request(unit, "holding" if function in (1, 2) else "coil", address, 1)
    # The second marker reads a coil in place of a register, or the reverse. Function 5 writes a coil, so in that case
    # the device is more likely to serve the second marker, and it goes first.
    return (second, first) if function == 5 else (first, second)


def _reply_shape(request: ModbusPDU) -> tuple[int, int, int]:
    """Return all that a reply reveals about its request: the device id, the function and the number of data bytes."""
    return request.dev_id, request.function_code, reply_bytes(request)


@dataclass(frozen=True)
class _PendingRequest:
    request: ModbusPDU
    expires: float


class PendingRequests:
    """The requests that may still be answered, oldest first.

    A device answers in order. A reply is therefore credited to the oldest request that it fits, and it proves that the
    device will not answer any request from before that one.
    """

    def __init__(self) -> None:
        self._requests: list[_PendingRequest] = []

    def add(self, request: ModbusPDU, expires: float) -> None:
        self._requests.append(_PendingRequest(request, expires))

    def withdraw(self, request: ModbusPDU) -> None:
        """Forget a request that never reached the device."""
        self._requests = [entry for entry in self._requests if entry.request is not request]

    def expire(self, now: float) -> None:
        self._requests = [entry for entry in self._requests if entry.expires > now]

    def could_confuse(self, request: ModbusPDU) -> bool:
        """Return whether a reply that is still outstanding could be mistaken for the reply to this request."""
        return any(_reply_shape(entry.request) == _reply_shape(request) for entry in self._requests)

    def credit(self, device_id: int, payload: bytes) -> ModbusPDU | None:
        """Return the request that this reply answers, if any, and forget it and the device's older requests.

        The reply to a write is credited even if it repeats the address or the value wrongly.
        """
        asked = [entry.request for entry in self._requests if entry.request.dev_id == device_id]
        fitting = [request for request in asked if not describe_mismatch(request, payload)]
        fitting += [request for request in asked if _reply_shape(request) == (device_id, payload[0], 0)]
        if not fitting:
            return None
        index = next(index for index, entry in enumerate(self._requests) if entry.request is fitting[0])
        self._requests[: index + 1] = [old for old in self._requests[:index] if old.request.dev_id != device_id]
        return fitting[0]
