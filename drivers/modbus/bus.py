"""Sends one Modbus request at a time, and returns the reply that belongs to it.

`Bus` holds what both framings share: pauses, time-outs, repeats, and the check of a reply's form. `TcpBus` adds the
Modbus TCP framing, and `drivers.modbus.rtu` adds the RTU framing. A "payload" is a frame's function code and data.

pymodbus encodes the requests. Its clients are not used, because they cannot limit the time of a call, or tell a late
RTU reply from a fresh one.
"""

import asyncio
import math
import struct
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, ReadDiscreteInputsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from drivers.base import LinkError
from drivers.modbus.layout import Block
from drivers.register import BIT_TABLES
from drivers.stream import Stream

# These are the exception codes of the Modbus standard. `_EXCEPTIONS` explains each of them.
ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3
DEVICE_FAILURE = 4
ACKNOWLEDGE = 5
BUSY = 6
NO_PATH = 10
NO_TARGET = 11
# A device sets this bit in the function code of a reply that reports an exception.
EXCEPTION_BIT = 0x80
REPLIES = DecodePDU(is_server=False)
# These functions read coils, discrete inputs, holding registers and input registers, in that order.
READ_FUNCTIONS = (1, 2, 3, 4)
LATE_REPLY_MESSAGE = "only a late reply to an earlier request came. Raise rig.sample_time, or make the link faster."

# A request is repeated after each of these pauses, in seconds, for as long as its time-out allows.
_RETRY_PAUSES = (0.0, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16)

_READ_REQUESTS: dict[str, Callable[..., ModbusPDU]] = {
    "coil": ReadCoilsRequest,
    "discrete": ReadDiscreteInputsRequest,
    "holding": ReadHoldingRegistersRequest,
    "input": ReadInputRegistersRequest,
}
_EXCEPTIONS = {
    ILLEGAL_FUNCTION: "illegal function. Check the register's table and, for a write, link.write_function",
    ILLEGAL_ADDRESS: (
        "illegal address. Addresses are 0-based, so a manual's 40001 is holding address 0 and its 30001 is input "
        "address 0: check for one that is off by one, and check the table and type"
    ),
    ILLEGAL_VALUE: "illegal value. Check the register's type, and the channel's range and scale",
    DEVICE_FAILURE: "device failure. Look for a broken sensor wire, a write lock or an expired watchdog on the device",
    ACKNOWLEDGE: "the device is busy with a long job, such as starting or being programmed",
    BUSY: "device busy. If it lasts, look for another master that polls the device",
    NO_PATH: "the gateway has no path to this device id. Check device_id",
    NO_TARGET: "no device answers to this device id. Check device_id, and the wiring behind a gateway",
}


class ExceptionReply(LinkError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        message = f"refused with exception {code}: {_EXCEPTIONS.get(code, 'see the manual of the device')}."
        super().__init__(message, temporary=code in (ACKNOWLEDGE, BUSY, NO_PATH, NO_TARGET))
        self.code = code


class Unanswered(LinkError):
    """The time-out passed without a reply to this request."""


class MalformedReply(LinkError):
    """The device replied without an exception, but the reply does not have the form that the standard requires."""


class Bus(ABC):
    """A Modbus master on one stream. Time-outs are in seconds, and deadlines are times of `time.monotonic`.

    Attributes:
        gap: The silence to leave between a reply and the next request.
        silent: The ids of the devices whose latest request went unanswered. Those most likely to be dead come last.
        misses: The number of unanswered requests so far.
        reopenings: How often the stream has been reopened because the device closed it after a reply.
    """

    # After an unanswered request, the other devices on the bus need this much silence before they listen again.
    quiet_time = 0.0

    def __init__(self, stream: Stream, gap: float) -> None:
        self.stream, self.gap = stream, gap
        self.silent: list[int] = []
        self.misses = self.reopenings = 0
        self._buffer = bytearray()
        self._heard_at = self._sent_at = self._quiet_at = -math.inf
        self._timeout = 0.0
        self._waiter: asyncio.Future[None] | None = None

    @property
    def seconds_until_quiet(self) -> float:
        """The seconds that are left until every device listens again."""
        return max(self._quiet_at - time.monotonic(), 0.0)

    async def open(self, timeout: float) -> None:
        await self._open(timeout)
        # Another process may have had a reply a moment ago, so the gap is kept before the first request too.
        self._heard_at = time.monotonic()

    async def ask(self, request: ModbusPDU, timeout: float) -> bytes:
        """Send a request, and return the payload of its reply. The time-out starts after the gap.

        If the device is busy, or closed the connection after its previous reply, it is asked again while time allows.

        Raises:
            LinkError: No valid reply came. `ExceptionReply`, `Unanswered` and `MalformedReply` say why.
        """
        await self._keep_gap()
        self._timeout = timeout
        deadline = time.monotonic() + timeout
        pauses = list(_RETRY_PAUSES)
        may_reopen = self.stream.closed_after_reply
        while True:
            began = time.monotonic()
            try:
                if may_reopen and self.stream.down:
                    await self._reopen(deadline)
                return await self._ask_once(request, deadline)
            except LinkError as error:
                may_reopen |= self.stream.closed_after_reply
                worth_repeating = (
                    error.temporary if isinstance(error, ExceptionReply) else may_reopen and self.stream.down
                )
                if not (worth_repeating and pauses):
                    raise
                # A repeat with no time left for its reply would hide the real cause behind a time-out.
                now = time.monotonic()
                if now + max(pauses[0], self.gap) + 2 * (now - began) >= deadline:
                    raise
                if isinstance(error, ExceptionReply) and error.code in (NO_PATH, NO_TARGET):
                    # Each attempt can tie up the gateway's whole bus, so make only a few.
                    del pauses[2:]
            await asyncio.sleep(pauses.pop(0))
            await self._keep_gap()

    async def _open(self, timeout: float) -> None:
        await self.stream.open(self._received, timeout)
        self._buffer.clear()

    async def _reopen(self, deadline: float) -> None:
        why = self.stream.down
        try:
            await self._open(deadline - time.monotonic())
        except LinkError:
            raise LinkError(why) from None
        self.reopenings += 1

    async def _ask_once(self, request: ModbusPDU, deadline: float) -> bytes:
        """Make one attempt, keep track of which devices are silent, and check the form of the reply."""
        unit = request.dev_id
        bus_was_quiet = not self.seconds_until_quiet
        try:
            payload = await self._exchange(request, deadline)
        except Unanswered:
            self._quiet_at = self._sent_at + self.quiet_time
            self.misses += 1
            if bus_was_quiet:
                self.silent = [*(other for other in self.silent if other != unit), unit]
            elif unit not in self.silent:
                # This device may only have missed the request because it came too soon, so it is the least suspect.
                self.silent = [unit, *self.silent]
            raise
        self._quiet_at = -math.inf
        if unit in self.silent:
            self.silent.remove(unit)
        if wrong := describe_mismatch(request, payload):
            raise MalformedReply(wrong)
        if payload[0] & EXCEPTION_BIT:
            raise ExceptionReply(payload[1])
        return payload

    async def read(self, block: Block, timeout: float) -> list[int]:
        """Return the words in a block, or its bits if its table holds bits."""
        data = (await self.ask(read_request(block.device_id, block.table, block.address, block.count), timeout))[2:]
        if block.table in BIT_TABLES:
            return [data[bit // 8] >> bit % 8 & 1 for bit in range(block.count)]
        return list(struct.unpack(f">{block.count}H", data))

    def forget_late_replies(self) -> None:  # noqa: B027
        """Stop expecting late replies. One may then be taken for a new reply, so the next values must not be used."""

    @abstractmethod
    async def _exchange(self, request: ModbusPDU, deadline: float) -> bytes:
        """Frame and send a request, and return the payload of the reply to that very request."""

    def _received(self, data: bytes) -> None:
        self._heard_at = time.monotonic()
        self._buffer += data
        self._wake()

    def _send(self, frame: bytes) -> None:
        if not self.stream.down:
            self.stream.send(frame)
            self._sent_at = time.monotonic()
        if self.stream.down:
            raise LinkError(self.stream.down)

    async def _keep_gap(self) -> float:
        """Wait until the gap after the latest reply has passed. Return how long that took."""
        self.stream.poll()
        rest = max(self._heard_at + max(self.gap, self.stream.frame_pause) - time.monotonic(), 0.0)
        if rest:
            await asyncio.sleep(rest)
        return rest

    async def _wait(self, deadline: float) -> None:
        """Wait for `_wake` or for the deadline.

        If this process has stalled past the deadline, bytes that arrived meanwhile still count, because the event loop
        polls for input before it runs timers.
        """
        loop = asyncio.get_running_loop()
        self._waiter = loop.create_future()
        timer = loop.call_later(deadline - time.monotonic(), self._wake)
        try:
            await self._waiter
        finally:
            timer.cancel()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _deadline_passed(self, deadline: float) -> bool:
        """Return whether the deadline has passed. Raise LinkError if the stream has gone down."""
        if self.stream.down:
            raise LinkError(self.stream.down)
        return time.monotonic() >= deadline

    def _unanswered(self, stray: str, remark: str = "") -> Unanswered:
        """Return the error for a time-out. `stray` describes anything that arrived in place of the reply."""
        self.stream.timed_out()
        advice = f"Check device_id (a wrong device id gets no answer), {self.stream.checks}."
        return Unanswered(stray or f"no reply within {self._timeout * 1000:.0f} ms. {remark}{advice}")


def read_request(device_id: int, table: str, address: int, count: int) -> ModbusPDU:
    return _READ_REQUESTS[table](address=address, count=count, dev_id=device_id)


def reply_bytes(request: ModbusPDU) -> int:
    """Return the number of data bytes in the reply to a read. For a write, return 0."""
    if request.function_code not in READ_FUNCTIONS:
        return 0
    reads_bits = request.function_code in (1, 2)
    return math.ceil(request.count / 8) if reads_bits else 2 * request.count


def describe_mismatch(request: ModbusPDU, payload: bytes) -> str:
    """Return a message if `payload` cannot be the reply to `request`, and an empty string if it can."""
    difference = _difference(request, payload)
    if not difference:
        return ""
    return (
        f"the reply ({payload[:16].hex(' ')}) does not fit the request: {difference}. "
        "Check the register's address and type against the device's manual."
    )


def _difference(request: ModbusPDU, payload: bytes) -> str:
    function = payload[0] & ~EXCEPTION_BIT
    if function != request.function_code:
        return f"it has function {function}, not {request.function_code}"
    # After the function code, an exception has its own code, and a read has a byte count and the data. The reply to a
    # write repeats the address, and then the value or the count, in two bytes each.
    is_exception = payload[0] & EXCEPTION_BIT
    data_bytes = reply_bytes(request)
    normal_length = 2 + data_bytes if data_bytes else 5
    length = 2 if is_exception else normal_length
    if len(payload) != length:
        return f"its length is {len(payload)} bytes, not {length}"
    if is_exception:
        return ""
    if data_bytes:
        return "" if payload[1] == data_bytes else f"its byte count gives a length of {payload[1]}, not {data_bytes}"
    address = int.from_bytes(payload[1:3])
    if address != request.address:
        return f"it gives address {address}, not {request.address}"
    return "" if payload[1:] == request.x_encode()[:4] else "it gives another value or count than was written"


def wrong_device_message(device_id: int, request: ModbusPDU) -> str:
    """Return the message for a reply that came from the wrong device."""
    return (
        f"the reply came from device id {device_id}, not {request.dev_id}, so it belongs to another unit. "
        "Check device_id, a gateway's routing, and that the bus has no second master."
    )


_FRAMER = FramerSocket(REPLIES)
# A Modbus TCP header holds the transaction id, the protocol id, and the length of the rest of the frame.
_HEADER = struct.Struct(">HHH")
# That length covers the device id and a payload of 1 to 253 bytes.
_VALID_LENGTHS = range(2, 255)
# The ids of this many unanswered requests are kept, so that a reply to one of them is recognised as late.
_MAX_UNANSWERED_IDS = 100
_FIRMWARE_ADVICE = "That breaks the Modbus TCP standard: update the firmware of the device or its gateway."


def take_frame(buffer: bytearray) -> tuple[int, int, bytes] | None:
    """Remove the first complete TCP frame from the buffer, and return its device id, transaction id and payload.

    Return None if no frame is complete yet. Raise ValueError if the buffer does not start with a Modbus TCP header.
    """
    if len(buffer) < _HEADER.size:
        return None
    transaction_id, protocol, length = _HEADER.unpack_from(buffer)
    if protocol or length not in _VALID_LENGTHS:
        raise ValueError("not a Modbus TCP header")
    if len(buffer) < _HEADER.size + length:
        return None
    frame = bytes(buffer[_HEADER.size : _HEADER.size + length])
    del buffer[: _HEADER.size + length]
    return frame[0], transaction_id, frame[1:]


class TcpBus(Bus):
    """Modbus TCP framing. Each reply carries its request's transaction id, so a late reply is simply dropped."""

    def __init__(self, stream: Stream, gap: float) -> None:
        super().__init__(stream, gap)
        self._transaction_id = 0
        self._unanswered_ids: deque[int] = deque(maxlen=_MAX_UNANSWERED_IDS)

    async def _exchange(self, request: ModbusPDU, deadline: float) -> bytes:
        self._transaction_id = request.transaction_id = _FRAMER.next_transaction_id(self._transaction_id)
        self._unanswered_ids.append(self._transaction_id)
        self._send(_FRAMER.buildFrame(request))
        stray = ""
        while True:
            await self._wait(deadline)
            while frame := self._next_frame():
                device_id, transaction_id, payload = frame
                if transaction_id == self._transaction_id:
                    self._unanswered_ids.pop()
                    if device_id != request.dev_id:
                        raise LinkError(wrong_device_message(device_id, request))
                    # Extra bytes are harmless only if they are a second copy of this reply.
                    if self._buffer and not self._buffer.startswith(transaction_id.to_bytes(2)):
                        raise self._lose_framing(
                            f"the reply is longer than the length in its header. {_FIRMWARE_ADVICE}"
                        )
                    return payload
                if transaction_id in self._unanswered_ids:
                    stray = LATE_REPLY_MESSAGE
                else:
                    stray = (
                        f"the reply has transaction id {transaction_id:#06x}, "
                        f"not the request's {self._transaction_id:#06x}. {_FIRMWARE_ADVICE}"
                    )
            if self._deadline_passed(deadline):
                if self._buffer:
                    raise self._lose_framing(f"the reply is shorter than the length in its header. {_FIRMWARE_ADVICE}")
                raise self._unanswered(stray)

    def _next_frame(self) -> tuple[int, int, bytes] | None:
        try:
            return take_frame(self._buffer)
        except ValueError:
            transaction_id, protocol, length = _HEADER.unpack_from(self._buffer)
        if (transaction_id, protocol) == (self._transaction_id, 0):
            raise self._lose_framing(f"the reply's header gives a wrong length, {length}. {_FIRMWARE_ADVICE}")
        raise self._lose_framing(
            'the reply is not Modbus TCP. Check link.port; behind a serial gateway, try link.framer = "rtu".'
        )

    def _lose_framing(self, cause: str) -> LinkError:
        """Close the stream and return the error. Once framing is lost, nothing marks where the next frame starts."""
        self.stream.close()
        self.stream.down = cause
        return LinkError(cause)

    def _received(self, data: bytes) -> None:
        super()._received(data)
        if len(self._buffer) > _MAX_UNANSWERED_IDS * _VALID_LENGTHS.stop:
            self._lose_framing("the device sends data unasked. Check link.port.")
