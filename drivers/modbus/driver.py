"""A rig's channels over either kind of Modbus."""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import suppress

from drivers.base import Driver, Findings, LinkError, Wiring
from drivers.channel import Reading
from drivers.modbus.bus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, Refused
from drivers.modbus.diagnosis import Diagnosis
from drivers.modbus.layout import Block, blocks, decode_reading, encode_command, register_of
from drivers.modbus.rtu import RtuBus
from drivers.modbus.settings import RtuLink, TcpLink
from drivers.modbus.stream import SerialStream, TcpStream
from drivers.modbus.tcp import TcpBus
from drivers.modbus.writer import Budget, Write, Writer, place
from drivers.register import Heartbeat, Register

_MOST_WAITED = 0.75  # of a call's time, for a quiet bus
_WARY_GAP = 0.1  # seconds before each safe value, once a write has failed: the device may need a `gap` that is not set
_SPARED_SECONDS = 2.0  # for which silent units are left unread, when each try holds the others up


class ModbusDriver(Driver):
    """Units that answer are asked before silent ones. After a silent one, the next call waits for a quiet bus."""

    def __init__(self, link: TcpLink | RtuLink, wiring: Wiring) -> None:
        self._link, self._wiring, self._address = link, wiring, link.address(wiring.folder)
        stream = TcpStream(link, wiring.folder) if isinstance(link, TcpLink) else SerialStream(link, wiring.folder)
        self._bus = (TcpBus if isinstance(link, TcpLink) and link.framer == "tcp" else RtuBus)(stream, link.gap)
        self._writer = Writer(self._bus, link.write_function)
        self._blocks = blocks(wiring.inputs, link.device_id)
        places = [*map(register_of, wiring.addresses.values()), *filter(None, [link.heartbeat])]
        self._units = {each.device(link.device_id) for each in places}
        self._faults: dict[Block, str] = {}
        self._beats, self._spared_until = 0, 0.0
        self._first_write, self._going_safe, self._write_failed = True, False, False

    @property
    def connected(self) -> bool:
        return not self._bus.stream.down

    async def connect(self, timeout: float) -> None:
        await self._bus.open(timeout)
        self._first_write = True

    async def close(self) -> None:
        self._bus.stream.close()

    async def examine(self, timeout: float) -> Findings:
        return await Diagnosis(self._link, self._bus, timeout).of(self._wiring)

    async def read(self, timeout: float) -> dict[str, Reading]:
        queue = sorted(self._blocks, key=lambda block: self._turn(block.device_id))
        readings: dict[str, Reading] = {}
        faults: dict[int, str] = {}  # by unit
        answered = False
        if self._going_safe and time.monotonic() < self._spared_until and self._units - set(self._bus.silent):
            while queue and queue[-1].device_id in self._bus.silent and (known := self._faults.get(queue[-1])):
                faults[queue[-1].device_id] = known
                readings |= dict.fromkeys(queue.pop().names, Reading.none(known))
        if queue and len(self._units) > 1:
            timeout = await self._await_quiet(timeout, insist=self._going_safe)
        budget = Budget(timeout, len(queue), self._link.gap)
        while queue:
            block = queue.pop(0)
            try:
                readings |= await self._read_block(block, budget.take())
                answered = True
            except LinkError as error:
                answered |= isinstance(error, Refused)
                if isinstance(error, Refused) and len(block.names) > 1:
                    queue[:0] = self._split(block, for_good=error.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE))
                    continue
                where = place(block.table, block.address, block.device_id)
                fault = self._faults[block] = f"{self._address}: reading {', '.join(block.names)} ({where}): {error}"
                faults.setdefault(block.device_id, fault)
                readings |= dict.fromkeys(block.names, Reading.none(fault))
        if faults and not answered:
            raise LinkError(" ".join(fault for _, fault in sorted(faults.items())))
        return {name: readings[name] for name in self._wiring.inputs}

    async def write(self, commands: Mapping[str, float], *, enable: bool, timeout: float) -> dict[str, float]:
        held, values, failures = {}, [], []
        for name, value in commands.items():
            if math.isfinite(value):
                words, held[name] = encode_command(self._wiring.actuators[name], value)
                values.append(self._to(name, register_of(self._wiring.actuators[name]), words))
            else:
                failures.append(f"{name}: the command {value} is no number, and was not sent.")
        switches, beats = self._enables(enable), self._heartbeat()
        self._going_safe = not enable
        if len(self._units) > 1 or (self._going_safe and self._write_failed):
            timeout = await self._await_quiet(timeout, insist=self._going_safe or self._write_failed)
        gap = max(self._link.gap, _WARY_GAP) if self._going_safe and self._write_failed else self._link.gap
        budget, self._bus.gap = Budget(timeout, len(values + switches + beats), gap), gap
        try:
            # A pump is switched off before anything else, and on only when it holds a fresh command.
            failures += await self._try_each(values if enable else switches + values, budget)
        finally:
            self._bus.gap = self._link.gap
        if enable and not failures:
            failures += await self._try_each(switches, budget)
        # When commands do not arrive, the device's watchdog must starve and stop the pump. But one that has expired
        # may refuse every command until it is fed, so each new connection feeds it once.
        if not failures or self._first_write:
            self._beats += 1
            unfed = await self._try_each(beats, budget)
            failures += unfed if enable else []
        self._first_write, self._write_failed = False, bool(failures)
        if failures:
            raise LinkError(f"{self._address}: {' '.join(failures)}")
        return held

    async def rehearse(self, timeout: float) -> None:
        registers = {name: register_of(channel) for name, channel in self._wiring.actuators.items()}
        writes = [self._to(name, register, [0] * register.count) for name, register in registers.items()]
        writes += self._enables(True) + self._heartbeat()
        if self._link.write_function == 6:  # a request for each word
            writes = [write for write in writes for _ in write.words]
        budget = Budget(timeout, len(writes), self._link.gap)
        for write in writes:
            try:
                with suppress(Refused):
                    await self._writer.read_back(write, budget)
            except LinkError as error:
                raise LinkError(f"{self._address}: reading back {write}: {error}") from None

    async def _await_quiet(self, timeout: float, *, insist: bool) -> float:
        """The time left for the call. With `insist` it waits even if the cycle then overruns."""
        wait = self._bus.quiet_in
        fits = wait <= _MOST_WAITED * timeout
        if wait and (fits or insist):
            await asyncio.sleep(wait)
            if not fits and time.monotonic() > self._spared_until:
                self._spared_until = time.monotonic() + _SPARED_SECONDS
        return timeout - wait if fits else timeout

    def _turn(self, unit: int) -> int:
        return self._bus.silent.index(unit) if unit in self._bus.silent else -1

    def _split(self, block: Block, *, for_good: bool) -> list[Block]:
        """One bad sensor must not hide its neighbours, and some devices give only one value to a request."""
        singles = [blocks({name: self._wiring.inputs[name]}, self._link.device_id)[0] for name in block.names]
        if for_good:
            self._blocks = [other for other in self._blocks if other != block] + singles
        return singles

    async def _read_block(self, block: Block, timeout: float) -> dict[str, Reading]:
        words = await self._bus.read(block.device_id, block.table, block.address, block.count, timeout)
        readings = {}
        for name in block.names:
            channel = self._wiring.inputs[name]
            register = register_of(channel)
            start = register.address - block.address
            readings[name] = decode_reading(channel, words[start : start + register.count])
        return readings

    async def _try_each(self, writes: list[Write], budget: Budget) -> list[str]:
        failures = []
        for write in sorted(writes, key=lambda write: self._turn(write.device_id)):
            try:
                await self._writer.write(write, budget)
            except LinkError as error:
                failures.append(f"writing {write}: {error}")
        return failures

    def _enables(self, on: bool) -> list[Write]:
        return [
            self._to(key, register_of(enable), register_of(enable).encode(enable.state(on)))
            for key, enable in self._wiring.enables.items()
        ]

    def _heartbeat(self) -> list[Write]:
        beat = self._link.heartbeat
        return [self._to("the heartbeat", beat, [word]) for word in beat.words(self._beats)] if beat else []

    def _to(self, what: str, where: Register | Heartbeat, words: list[int]) -> Write:
        return Write(what, where.device(self._link.device_id), where.table, where.address, words)
