"""The driver for Modbus TCP and RTU, which turns a cycle's read and write into requests on a bus.

Several devices ("units") can share one bus, and one that is dead must not keep the safe value from another. So each
call's time is shared out between its requests, and units that answer are asked before those that do not.
"""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import WriteSingleCoilRequest
from pymodbus.pdu.register_message import WriteMultipleRegistersRequest, WriteSingleRegisterRequest

from drivers.base import Driver, LinkError, ProbeFindings, Wiring
from drivers.channel import Channel, Enable, Reading
from drivers.modbus import RtuLink, TcpLink
from drivers.modbus.bus import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    ExceptionReply,
    MalformedReply,
    TcpBus,
    Unanswered,
)
from drivers.modbus.diagnosis import Diagnosis
from drivers.modbus.layout import (
    TORN_WRITE_MESSAGE,
    Block,
    block_of,
    blocks,
    decode_command,
    decode_reading,
    encode_command,
    encode_for_function_6,
    register_of,
)
from drivers.modbus.rtu import RtuBus
from drivers.stream import SerialStream, TcpStream

# A call spends at most this fraction of its time waiting for the bus to become quiet, unless the pumps must stop.
_MAX_QUIET_WAIT_SHARE = 0.75
# After a failed write, each safe value is preceded by this many seconds of silence, in case the device needs a `gap`
# that has not been configured.
_CAUTIOUS_GAP = 0.1
# While the pumps are being stopped, silent units are left unread for this many seconds if reading them delays the rest.
_SKIP_SILENT_SECONDS = 2.0


@dataclass
class RegisterWrite:
    """One value to write.

    Attributes:
        words: The words to write. Once that has succeeded, these are the words that were really written.
        for_function_6: Adapts the words to function 6. It returns None if they cannot safely be written one at a time.
    """

    block: Block
    words: list[int]
    for_function_6: Callable[[list[int]], list[int] | None] = list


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


def _write_requests(block: Block, words: list[int], function: int) -> list[ModbusPDU]:
    address, unit = block.address, block.device_id
    if function == 5:
        return [WriteSingleCoilRequest(address=address, bits=[bool(words[0])], dev_id=unit)]
    if function == 16:
        return [WriteMultipleRegistersRequest(address=address, registers=words, dev_id=unit)]
    return [
        WriteSingleRegisterRequest(address=address + index, registers=[word], dev_id=unit)
        for index, word in enumerate(words)
    ]


class ModbusDriver(Driver):
    """Implements `Driver` for Modbus TCP and RTU."""

    def __init__(self, link: TcpLink | RtuLink, wiring: Wiring) -> None:
        self._link = link
        self._wiring = wiring
        self._address = link.address(wiring.folder)
        stream = (
            TcpStream(link.host, link.port, self._address)
            if isinstance(link, TcpLink)
            else SerialStream(self._address, link.baudrate, link.parity, link.stop_bits)
        )
        self._bus = TcpBus(stream, link.gap) if link.framer == "tcp" else RtuBus(stream, link.gap)
        # This holds the write function that has worked for a block, where the first choice was refused.
        self._functions: dict[Block, int] = {}
        self._blocks = blocks(wiring.inputs, link.device_id)
        self._outputs = {key: block_of(key, register_of(each), link.device_id) for key, each in wiring.written.items()}
        heartbeat = [write.block for write in self._heartbeat_writes(0)]
        self._units = {block.device_id for block in (*self._blocks, *self._outputs.values(), *heartbeat)}
        # This holds the latest fault of each block, to report again in a cycle that skips the block.
        self._faults: dict[Block, Reading] = {}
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

    async def examine(self, timeout: float) -> ProbeFindings:
        return await Diagnosis(self._link, self._wiring, self._bus, timeout).examine()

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
                answered |= isinstance(error, ExceptionReply)
                if isinstance(error, ExceptionReply) and not error.temporary and len(block.names) > 1:
                    queue[:0] = self._split(block, for_good=error.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE))
                    continue
                fault = f"{self._address}: reading {block}: {error}"
                faults.setdefault(block.device_id, fault)
                # If other units answer, one that is silent may simply be slower to start.
                self._faults[block] = Reading.none(fault, starting=error.temporary or isinstance(error, Unanswered))
                readings |= dict.fromkeys(block.names, self._faults[block])
        if faults and not answered:
            raise LinkError(" ".join(fault for _, fault in sorted(faults.items())))
        return {name: readings[name] for name in self._wiring.inputs}

    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, beat: bool = True
    ) -> dict[str, float]:
        actuators = self._wiring.actuators
        values, failures = {}, []
        for name, value in commands.items():
            if math.isfinite(value):
                values[name] = self._write_to(name, actuators[name], encode_command(actuators[name], value), enable)
            else:
                failures.append(LinkError(f"{name}: the command {value} is not a number, and was not sent."))
        switches = [
            self._write_to(key, each, register_of(each).encode(each.state(enable)), enable)
            for key, each in self._wiring.enables.items()
        ]
        beats = self._heartbeat_writes(self._beats)

        self._stopping = not enable
        retrying_safe = self._stopping and self._write_failed
        if len(self._units) > 1 or retrying_safe:
            timeout = await self._await_quiet(timeout, insist=self._stopping or self._write_failed)
        gap = max(self._link.gap, _CAUTIOUS_GAP) if retrying_safe else self._link.gap
        budget = TimeBudget(timeout, len(values) + len(switches) + len(beats), gap)

        # A pump is disabled before anything else is written, and enabled only once it holds a fresh command.
        self._bus.gap = gap
        try:
            failures += await self._try_each([*values.values()] if enable else [*switches, *values.values()], budget)
        finally:
            self._bus.gap = self._link.gap
        if enable and not failures:
            failures += await self._try_each(switches, budget)
        if beat and (not failures or self._watchdog_may_have_expired()):
            self._beats += 1
            heartbeat_failures = await self._try_each(beats, budget)
            # A failed heartbeat does not fail a safe write.
            failures += heartbeat_failures if enable else []

        self._first_write = False
        self._write_failed = bool(failures)
        self._reopenings = self._bus.reopenings
        if failures:
            message = f"{self._address}: {' '.join(map(str, failures))}"
            raise LinkError(message, temporary=any(each.temporary for each in failures))
        return {name: decode_command(actuators[name], write.words) for name, write in values.items()}

    async def read_back(self, keys: Collection[str], timeout: float) -> dict[str, Reading]:
        budget, readings = TimeBudget(timeout, len(keys), self._link.gap), {}
        for key in keys:
            try:
                words = await self._bus.read(self._outputs[key], budget.take())
                raw = register_of(self._wiring.written[key]).decode(words)
                readings[key] = Reading(self._wiring.outputs[key].from_raw(raw), raw)
            except LinkError as error:
                readings[key] = Reading.none(f"reading back {self._outputs[key]}: {error}", starting=error.temporary)
        return readings

    async def simulate_write(self, timeout: float) -> None:
        written = [*self._outputs.values(), *(write.block for write in self._heartbeat_writes(0))]
        # Function 6 needs one request for each word.
        if self._link.write_function == 6:
            written = [block for block in written for _ in block.cells]
        budget = TimeBudget(timeout, len(written), self._link.gap)
        for block in written:
            try:
                with suppress(ExceptionReply):
                    await self._bus.read(block, budget.take())
            except LinkError as error:
                raise LinkError(f"{self._address}: reading back {block}: {error}") from None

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

    def _blocks_to_skip(self, queue: list[Block]) -> list[Block]:
        """Return the blocks of silent units, if reading them now would delay the safe values of the other units."""
        others_answer = self._units - set(self._bus.silent)
        if not (self._stopping and time.monotonic() < self._skip_silent_until and others_answer):
            return []
        return list(
            takewhile(lambda each: each.device_id in self._bus.silent and each in self._faults, reversed(queue))
        )

    def _watchdog_may_have_expired(self) -> bool:
        """Return whether to send the heartbeat although a write has failed.

        While commands do not arrive, the watchdog must expire and stop the pump. But an expired watchdog may refuse
        every command until it is fed, so each new connection feeds it once. A device that closes the connection after
        every reply gets that only once in a series of failed writes.
        """
        reopened = self._reopenings != self._bus.reopenings and not self._write_failed
        return self._first_write or reopened

    def _split(self, block: Block, *, for_good: bool) -> list[Block]:
        """Return one block for each input of a block that was refused. With `for_good`, keep them apart from now on.

        One broken sensor must not hide its neighbours, and some devices serve only one value in a request.
        """
        singles = [block_of(name, register_of(self._wiring.inputs[name]), self._link.device_id) for name in block.names]
        if for_good:
            self._blocks = [other for other in self._blocks if other != block] + singles
        return singles

    async def _read_block(self, block: Block, timeout: float) -> dict[str, Reading]:
        words = await self._bus.read(block, timeout)
        readings = {}
        for name in block.names:
            channel = self._wiring.inputs[name]
            register = register_of(channel)
            start = register.address - block.address
            readings[name] = decode_reading(channel, words[start : start + register.count])
        return readings

    def _heartbeat_writes(self, number: int) -> list[RegisterWrite]:
        if not (heartbeat := self._link.heartbeat):
            return []
        block = block_of("the heartbeat", heartbeat, self._link.device_id)
        return [RegisterWrite(block, [word]) for word in heartbeat.words(number)]

    def _write_to(self, name: str, output: Channel | Enable, words: list[int], enable: bool) -> RegisterWrite:
        block = block_of(name, register_of(output), self._link.device_id)
        return RegisterWrite(block, words, partial(encode_for_function_6, output, safe=not enable))

    async def _try_each(self, writes: list[RegisterWrite], budget: TimeBudget) -> list[LinkError]:
        """Make every one of these writes, and return the errors of those that failed."""
        failures = []
        for write in sorted(writes, key=lambda write: self._order_of(write.block.device_id)):
            try:
                await self._write(write, budget)
            except LinkError as error:
                failures.append(LinkError(f"writing {write.block}: {error}", temporary=error.temporary))
        return failures

    async def _write(self, write: RegisterWrite, budget: TimeBudget) -> None:
        """Write one value. Unless a function is configured, find out whether its register takes 16 or 6."""
        fixed = 5 if write.block.table == "coil" else self._link.write_function
        function = fixed or self._functions.get(write.block, 16)
        try:
            await self._write_with(function, write, budget)
        except ExceptionReply as refusal:
            if fixed or refusal.code != ILLEGAL_FUNCTION:
                raise
            other = 6 if function == 16 else 16
            await self._write_with(other, write, budget)
            self._functions[write.block] = other

    async def _write_with(self, function: int, write: RegisterWrite, budget: TimeBudget) -> None:
        words = write.for_function_6(write.words) if function == 6 else write.words
        if words is None:
            raise LinkError(f"the device refuses function 16, and {TORN_WRITE_MESSAGE}.")
        malformed = None
        for request in _write_requests(write.block, words, function):
            try:
                await self._bus.ask(request, budget.take())
            except MalformedReply as error:
                malformed = error
        if malformed:
            # Some devices carry out a write but repeat it wrongly in their reply. A read shows whether it worked.
            with suppress(LinkError):
                if await self._bus.read(write.block, budget.take()) == words:
                    malformed = None
        if malformed:
            raise malformed
        write.words = words
