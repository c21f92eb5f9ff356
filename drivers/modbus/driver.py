"""The driver for Modbus TCP and RTU, which turns a cycle's read and write into requests on a bus.

Several devices ("units") can share one bus, and one that is dead must not keep the safe value from another. So each
call's time is shared out between its requests, and units that answer are asked before those that do not.
"""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import WriteSingleCoilRequest
from pymodbus.pdu.register_message import WriteMultipleRegistersRequest, WriteSingleRegisterRequest

from drivers.base import Driver, Findings, LinkError, NotReady, Wiring
from drivers.channel import Channel, Enable, Reading
from drivers.modbus import RtuLink, TcpLink
from drivers.modbus.bus import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    Bus,
    MalformedReply,
    Refused,
    TcpBus,
    Unanswered,
)
from drivers.modbus.diagnosis import Diagnosis
from drivers.modbus.layout import (
    TORN_WRITE_MESSAGE,
    ReadBlock,
    blocks,
    decode_command,
    decode_reading,
    encode_command,
    encode_for_function_6,
    register_of,
)
from drivers.modbus.rtu import RtuBus
from drivers.modbus.stream import SerialStream, TcpStream

# A call spends at most this fraction of its time waiting for the bus to become quiet, unless the pumps must stop.
_MAX_QUIET_WAIT_SHARE = 0.75
# After a failed write, each safe value is preceded by this many seconds of silence, in case the device needs a `gap`
# that has not been configured.
_CAUTIOUS_GAP = 0.1
# While the pumps are being stopped, silent units are left unread for this many seconds if reading them delays the rest.
_SKIP_SILENT_SECONDS = 2.0


def _describe_place(table: str, address: int, device_id: int) -> str:
    return f"{table} address {address}, device id {device_id}"


@dataclass(frozen=True)
class RegisterWrite:
    """One value to write.

    Attributes:
        what: The name of the value, for messages.
        for_function_6: Adapts the words to function 6. It returns None if they cannot safely be written one at a time.
    """

    what: str
    device_id: int
    table: str
    address: int
    words: list[int]
    for_function_6: Callable[[list[int]], list[int] | None] = list

    def __str__(self) -> str:
        return f"{self.what} ({_describe_place(self.table, self.address, self.device_id)})"


class TimeBudget:
    """Shares a call's time-out between its requests.

    Half of an equal share is reserved for each request that is still to come, so that a silent device cannot use up the
    time of the others. The gaps between requests do not count against the time-out.
    """

    def __init__(self, timeout: float, requests: int, gap: float) -> None:
        self._end = time.monotonic() + timeout
        self._gap = gap
        self._share = timeout / max(requests, 1) / 2
        self._left = requests

    def take(self) -> float:
        """Return the time-out for the next request."""
        self._left = max(self._left - 1, 0)
        timeout = self._end - time.monotonic() - self._left * self._share
        self._end += self._gap
        return max(timeout, self._share)


class RegisterWriter:
    """Writes single values. Unless a function is configured, it finds out whether each register takes 16 or 6."""

    def __init__(self, bus: Bus, function: int | None) -> None:
        self._bus, self._function = bus, function
        # This holds the function that has worked, by device id and address.
        self._accepted: dict[tuple[int, int], int] = {}

    async def write(self, write: RegisterWrite, budget: TimeBudget) -> list[int]:
        """Write the value, and return the words that were really written."""
        where = write.device_id, write.address
        function = 5 if write.table == "coil" else self._function or self._accepted.get(where, 16)
        try:
            return await self._send(write, function, budget)
        except Refused as refusal:
            if refusal.code != ILLEGAL_FUNCTION or self._function or write.table == "coil":
                raise
        other = 6 if function == 16 else 16
        words = await self._send(write, other, budget)
        self._accepted[where] = other
        return words

    async def read_back(self, write: RegisterWrite, budget: TimeBudget) -> list[int]:
        return await self._bus.read(write.device_id, write.table, write.address, len(write.words), budget.take())

    async def _send(self, write: RegisterWrite, function: int, budget: TimeBudget) -> list[int]:
        if function == 6:
            if (words := write.for_function_6(write.words)) is None:
                raise LinkError(f"the device refuses function 16, and {TORN_WRITE_MESSAGE}.")
            write = replace(write, words=words)
        malformed = None
        for request in _requests(write, function):
            try:
                await self._bus.ask(request, budget.take())
            except MalformedReply as error:
                malformed = error
        if malformed:
            # Some devices carry out a write but repeat it wrongly in their reply. Reading it back shows whether it
            # worked.
            with suppress(LinkError):
                if await self.read_back(write, budget) == write.words:
                    return write.words
            raise malformed
        return write.words


def _requests(write: RegisterWrite, function: int) -> list[ModbusPDU]:
    address, unit = write.address, write.device_id
    if write.table == "coil":
        return [WriteSingleCoilRequest(address=address, bits=[bool(write.words[0])], dev_id=unit)]
    if function == 16:
        return [WriteMultipleRegistersRequest(address=address, registers=write.words, dev_id=unit)]
    return [
        WriteSingleRegisterRequest(address=address + index, registers=[word], dev_id=unit)
        for index, word in enumerate(write.words)
    ]


@dataclass
class _WriteResults:
    """The results of the writes in one call.

    Attributes:
        words: The words that were written, by the name of the value.
        failures: A message for each write that failed.
        temporary: Whether a device refused only because it is busy or starting.
    """

    words: dict[str, list[int]] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    temporary: bool = False


class ModbusDriver(Driver):
    """Implements `Driver` for Modbus TCP and RTU."""

    def __init__(self, link: TcpLink | RtuLink, wiring: Wiring) -> None:
        self._link = link
        self._wiring = wiring
        self._address = link.address(wiring.folder)
        stream = TcpStream(link, wiring.folder) if isinstance(link, TcpLink) else SerialStream(link, wiring.folder)
        self._bus = TcpBus(stream, link.gap) if link.framer == "tcp" else RtuBus(stream, link.gap)
        self._writer = RegisterWriter(self._bus, link.write_function)
        self._blocks = blocks(wiring.inputs, link.device_id)
        places = [*map(register_of, wiring.addresses.values()), *filter(None, [link.heartbeat])]
        self._units = {each.device(link.device_id) for each in places}
        # This holds the latest fault of each block, to report again in a cycle that skips the block.
        self._faults: dict[ReadBlock, Reading] = {}
        self._beats = 0
        self._reopenings = 0
        # Until this monotonic time, reads leave silent units out while the pumps are being stopped.
        self._skip_silent_until = 0.0
        self._first_write = True
        self._stopping = False
        self._write_failed = False

    @property
    def connected(self) -> bool:
        # If the device closed the connection after its reply, the bus reopens it at the next request.
        return not self._bus.stream.down or self._bus.stream.closed_after_reply

    async def connect(self, timeout: float) -> None:
        await self._bus.open(timeout)
        self._first_write = True

    async def close(self) -> None:
        self._bus.stream.close()

    async def examine(self, timeout: float) -> Findings:
        return await Diagnosis(self._link, self._bus, timeout).examine(self._wiring)

    async def read(self, timeout: float) -> dict[str, Reading]:
        """Read block by block. A failed block gives faulty readings; the call fails only if no unit answers at all."""
        queue = sorted(self._blocks, key=lambda block: self._order_of(block.device_id))
        readings: dict[str, Reading] = {}
        faults: dict[int, str] = {}  # This holds the first fault of each unit.
        answered = False
        for block in self._blocks_to_skip(queue):
            queue.remove(block)
            faults[block.device_id] = self._faults[block].fault
            readings |= dict.fromkeys(block.names, self._faults[block])
        if queue and len(self._units) > 1:
            timeout = await self._await_quiet(timeout, insist=self._stopping)
        budget = TimeBudget(timeout, len(queue), self._link.gap)
        while queue:
            block = queue.pop(0)
            try:
                readings |= await self._read_block(block, budget.take())
                answered = True
            except LinkError as error:
                answered |= isinstance(error, Refused)
                if isinstance(error, Refused) and not error.temporary and len(block.names) > 1:
                    queue[:0] = self._split(block, for_good=error.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE))
                    continue
                where = _describe_place(block.table, block.address, block.device_id)
                fault = f"{self._address}: reading {', '.join(block.names)} ({where}): {error}"
                faults.setdefault(block.device_id, fault)
                # If other units answer, one that is silent may simply be slower to start.
                self._faults[block] = Reading.none(
                    fault, starting=_is_temporary(error) or isinstance(error, Unanswered)
                )
                readings |= dict.fromkeys(block.names, self._faults[block])
        if faults and not answered:
            raise LinkError(" ".join(fault for _, fault in sorted(faults.items())))
        return {name: readings[name] for name in self._wiring.inputs}

    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, beat: bool = True
    ) -> dict[str, float]:
        actuators = self._wiring.actuators
        results = _WriteResults()
        values = []
        for name, value in commands.items():
            if math.isfinite(value):
                values.append(
                    self._write_to(name, actuators[name], encode_command(actuators[name], value), safe=not enable)
                )
            else:
                results.failures.append(f"{name}: the command {value} is not a number, and was not sent.")
        switches = self._enable_writes(enable)
        beats = self._heartbeat_writes()

        self._stopping = not enable
        retrying_safe = self._stopping and self._write_failed
        if len(self._units) > 1 or retrying_safe:
            timeout = await self._await_quiet(timeout, insist=self._stopping or self._write_failed)
        gap = max(self._link.gap, _CAUTIOUS_GAP) if retrying_safe else self._link.gap
        budget = TimeBudget(timeout, len(values + switches + beats), gap)

        # A pump is disabled before anything else is written, and enabled only once it holds a fresh command.
        self._bus.gap = gap
        try:
            await self._try_each(values if enable else switches + values, budget, results)
        finally:
            self._bus.gap = self._link.gap
        if enable and not results.failures:
            await self._try_each(switches, budget, results)
        if beat and self._may_feed_watchdog(results):
            self._beats += 1
            # A failed heartbeat does not fail a safe write, so its result is then thrown away.
            await self._try_each(beats, budget, results if enable else _WriteResults())

        self._first_write = False
        self._write_failed = bool(results.failures)
        self._reopenings = self._bus.reopenings
        if results.failures:
            failure = NotReady if results.temporary else LinkError
            raise failure(f"{self._address}: {' '.join(results.failures)}")
        return {name: decode_command(actuators[name], results.words[name]) for name in commands}

    async def read_back(self, keys: Collection[str], timeout: float) -> dict[str, Reading]:
        budget, readings = TimeBudget(timeout, len(keys), self._link.gap), {}
        for key in keys:
            output = self._dummy_write(key)
            try:
                raw = register_of(self._wiring.written[key]).decode(await self._writer.read_back(output, budget))
                readings[key] = Reading(self._wiring.outputs[key].from_raw(raw), raw)
            except LinkError as error:
                readings[key] = Reading.none(f"reading back {output}: {error}", starting=_is_temporary(error))
        return readings

    async def simulate_write(self, timeout: float) -> None:
        writes = [*map(self._dummy_write, self._wiring.written), *self._heartbeat_writes()]
        # Function 6 needs one request for each word.
        if self._link.write_function == 6:
            writes = [write for write in writes for _ in write.words]
        budget = TimeBudget(timeout, len(writes), self._link.gap)
        for write in writes:
            try:
                with suppress(Refused):
                    await self._writer.read_back(write, budget)
            except LinkError as error:
                raise LinkError(f"{self._address}: reading back {write}: {error}") from None

    async def _await_quiet(self, timeout: float, *, insist: bool) -> float:
        """Wait for the silence that must follow an unanswered request, and return the time left for the call.

        The wait is skipped if it would take most of the call's time, unless `insist` is true. The cycle may then
        overrun.
        """
        wait = self._bus.seconds_until_quiet
        fits = wait <= _MAX_QUIET_WAIT_SHARE * timeout
        if wait and (fits or insist):
            await asyncio.sleep(wait)
            if not fits and time.monotonic() > self._skip_silent_until:
                self._skip_silent_until = time.monotonic() + _SKIP_SILENT_SECONDS
        return timeout - wait if fits else timeout

    def _order_of(self, unit: int) -> int:
        """Return a sort key that puts units that answer first, and those most likely to be dead last."""
        return self._bus.silent.index(unit) if unit in self._bus.silent else -1

    def _blocks_to_skip(self, queue: list[ReadBlock]) -> list[ReadBlock]:
        """Return the blocks of silent units, if reading them now would delay the safe values of the other units."""
        others_answer = self._units - set(self._bus.silent)
        if not (self._stopping and time.monotonic() < self._skip_silent_until and others_answer):
            return []
        return list(
            takewhile(lambda each: each.device_id in self._bus.silent and each in self._faults, reversed(queue))
        )

    def _may_feed_watchdog(self, results: _WriteResults) -> bool:
        """Return whether to send the heartbeat after these writes.

        While commands do not arrive, the watchdog must expire and stop the pump. But an expired watchdog may refuse
        every command until it is fed, so each new connection feeds it once. A device that closes the connection after
        every reply gets that only once in a series of failed writes.
        """
        reopened = self._reopenings != self._bus.reopenings and not self._write_failed
        return not results.failures or self._first_write or reopened

    def _split(self, block: ReadBlock, *, for_good: bool) -> list[ReadBlock]:
        """Return one block for each input of a block that was refused. With `for_good`, keep them apart from now on.

        One broken sensor must not hide its neighbours, and some devices serve only one value in a request.
        """
        singles = [blocks({name: self._wiring.inputs[name]}, self._link.device_id)[0] for name in block.names]
        if for_good:
            self._blocks = [other for other in self._blocks if other != block] + singles
        return singles

    async def _read_block(self, block: ReadBlock, timeout: float) -> dict[str, Reading]:
        words = await self._bus.read(block.device_id, block.table, block.address, block.count, timeout)
        readings = {}
        for name in block.names:
            channel = self._wiring.inputs[name]
            register = register_of(channel)
            start = register.address - block.address
            readings[name] = decode_reading(channel, words[start : start + register.count])
        return readings

    async def _try_each(self, writes: list[RegisterWrite], budget: TimeBudget, results: _WriteResults) -> None:
        for write in sorted(writes, key=lambda write: self._order_of(write.device_id)):
            try:
                results.words[write.what] = await self._writer.write(write, budget)
            except LinkError as error:
                results.failures.append(f"writing {write}: {error}")
                results.temporary |= _is_temporary(error)

    def _enable_writes(self, on: bool) -> list[RegisterWrite]:
        return [
            self._write_to(key, enable, register_of(enable).encode(enable.state(on)), safe=not on)
            for key, enable in self._wiring.enables.items()
        ]

    def _heartbeat_writes(self) -> list[RegisterWrite]:
        if not (beat := self._link.heartbeat):
            return []
        unit = beat.device(self._link.device_id)
        return [
            RegisterWrite("the heartbeat", unit, beat.table, beat.address, [word]) for word in beat.words(self._beats)
        ]

    def _dummy_write(self, key: str) -> RegisterWrite:
        """Return a write that is never sent, and only says where to read this output back."""
        output = self._wiring.written[key]
        return self._write_to(key, output, [0] * register_of(output).count, safe=False)

    def _write_to(self, what: str, output: Channel | Enable, words: list[int], *, safe: bool) -> RegisterWrite:
        register = register_of(output)
        unit = register.device(self._link.device_id)
        for_function_6 = partial(encode_for_function_6, output, safe=safe)
        return RegisterWrite(what, unit, register.table, register.address, words, for_function_6)


def _is_temporary(error: LinkError) -> bool:
    return isinstance(error, Refused) and error.temporary
