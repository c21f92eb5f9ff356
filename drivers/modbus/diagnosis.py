"""Searches for mistakes in a Modbus configuration on behalf of `wdpc probe`. It only ever reads.

If a device does not answer, other values of `gap`, `framer` and `device_id` are tried. If a sensor's value makes no
sense, other encodings and neighbouring addresses are tried, and those that give a plausible level are suggested.
"""

import asyncio
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from drivers.base import LinkError, ProbeFindings, Wiring
from drivers.channel import ActuatorChannel, Channel, Reading
from drivers.modbus import ModbusLink, TcpLink
from drivers.modbus.bus import ILLEGAL_ADDRESS, NO_PATH, NO_TARGET, Bus, ExceptionReply, MalformedReply, TcpBus
from drivers.modbus.layout import Block, block_of, plausible, register_of
from drivers.modbus.rtu import RtuBus
from drivers.register import Register, from_manual

# A register is read this many times. One misread value can look plausible by chance, but several that agree cannot.
_SAMPLES = 6
# Samples agree if they lie within this fraction of the channel's range.
_AGREEMENT = 0.25
# These gaps are tried in turn, in seconds.
_GAPS = (0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.5)
# A gap works if this many requests in a row are answered.
_IN_A_ROW = 4
# The suggested gap is this many times the first that works, because that one may be right at the device's limit.
_GAP_MARGIN = 1.5
_OFF_BY_ONE = " Addresses are 0-based, and most manuals count from 1: it may be off by one."
_OTHER = {"big": "little", "little": "big", "input": "holding", "holding": "input"}
_SAME_SIZE = (("int16", "uint16"), ("int32", "uint32", "float32"), ("float64",))

# A change gives new values for some keys of a `register` table.
Change = dict[str, str | int]
# Each sample is the list of words from one read.
Samples = list[list[int]]


def _consistent_value(channel: Channel, register: Register, samples: Samples) -> float | None:
    """Decode the samples as `register` says. Return the last value if all are plausible and agree, or else None."""
    raws = [register.decode(words) for words in samples]
    if not all(plausible(channel, raw) for raw in raws):
        return None
    values = list(map(channel.from_raw, raws))
    return values[-1] if max(values) - min(values) < _AGREEMENT * (channel.range[1] - channel.range[0]) else None


def _other_encodings(register: Register) -> list[Change]:
    """Return the other word orders, byte orders and types that the same words could have."""
    words: Change = {"word_order": _OTHER[register.word_order]}
    swapped: Change = {"byte_order": _OTHER[register.byte_order]}
    orders = [words, swapped, words | swapped] if register.count > 1 else [swapped]
    kinds = next(kinds for kinds in _SAME_SIZE if register.type in kinds)
    return orders + [{"type": kind} for kind in kinds if kind != register.type]


def _other_places(register: Register) -> Iterator[Change]:
    """Yield the addresses and the table that the user may have meant instead."""
    if meant := from_manual(register.address):
        yield {"table": meant[0], "address": meant[1]}
    for address in (register.address - 1, register.address + 1):
        if 0 <= address <= 0x10000 - register.count:
            yield {"address": address}
    yield {"table": _OTHER[register.table]}


def _suggest(key: str, channel: Channel, changes: list[Change], samples: Samples) -> list[str]:
    """Return a suggestion for each change with which the samples give a plausible value. All zeros prove nothing."""
    suggestions = []
    for change in changes:
        value = _consistent_value(channel, register_of(channel).model_copy(update=change), samples)
        if value is not None and any(map(any, samples)):
            keys = ", ".join(f"{name} = {json.dumps(new)}" for name, new in change.items())
            amount = f"{value:.6g} {channel.unit}".strip()
            why = _OFF_BY_ONE if "address" in change else ""
            suggestions.append(f"{key}.register: with {keys} it reads {amount}, which is in range.{why}")
    return suggestions


class Diagnosis:
    """One search for mistakes on one link. Each request gets `timeout` seconds."""

    def __init__(self, link: ModbusLink, wiring: Wiring, bus: Bus, timeout: float) -> None:
        self._link, self._wiring, self._bus, self._timeout = link, wiring, bus, timeout
        self._findings = ProbeFindings()
        self._blocks = {key: block_of(key, register_of(each), link.device_id) for key, each in wiring.addresses.items()}

    async def examine(self) -> ProbeFindings:
        # One channel tests each device. Inputs come last in `addresses`, so they are preferred, which suits devices
        # that cannot read their outputs back.
        test_channels = {block.device_id: key for key, block in self._blocks.items()}
        missed = bool(self._bus.misses)
        live = [unit for unit, key in test_channels.items() if await self._check_device(key, missed)]
        for key, channel in self._wiring.addresses.items():
            if self._blocks[key].device_id not in live:
                continue
            if key in self._wiring.written:
                await self._check_output(key)
            elif isinstance(channel, Channel):
                await self._check_sensor(key, channel)
        return self._findings

    async def _check_device(self, key: str, missed: bool) -> bool:
        """Return whether this channel's device answers. `missed` says whether any earlier request went unanswered."""
        bus, block = self._bus, self._blocks[key]
        try:
            gap = await _find_gap(bus, block, self._timeout)
        except LinkError as error:
            self._findings.problems.append(await self._explain_silence(key, block, error))
            return False
        if gap > bus.gap and missed:
            self._findings.problems.append(
                f"link.gap: device id {block.device_id} ignores a request that comes soon after a reply, so commands "
                f"would be lost. Set gap = {gap:.2g}."
            )
        bus.gap = gap
        return True

    async def _explain_silence(self, key: str, block: Block, error: LinkError) -> str:
        """Describe a device that does not answer, and name a framer or a device id that works, if any does."""
        bus = self._bus
        if isinstance(self._link, TcpLink) and (framer := await _find_framer(bus, block, self._timeout)):
            return f'link.framer: the device answers {framer.upper()} frames only. Set framer = "{framer}".'
        problem = f"{key}: device id {block.device_id} cannot be read"
        # Only factory defaults are tried, because the bus may carry other equipment.
        for other in (1, 255, 0) if isinstance(bus, TcpBus) else (1,):
            if other != block.device_id and not await _first_error(bus, replace(block, device_id=other), self._timeout):
                return f"{problem}, but device_id = {other} can: {error}"
        return f"{problem}: {error}"

    async def _check_sensor(self, key: str, channel: Channel) -> None:
        register = register_of(channel)
        try:
            samples = await self._sample(self._blocks[key])
        except LinkError:
            self._findings.hints += await self._suggest_places(key, channel)
            return
        # Noise around zero gives an implausibly tiny value now and then, so only half of the samples need to fit.
        halves = samples[: _SAMPLES // 2], samples[_SAMPLES // 2 :]
        if all(_consistent_value(channel, register, half) is None for half in halves):
            # A wrong value that stays within the range shows up only because another setting gives a better one.
            self._findings.problems += _suggest(key, channel, _other_encodings(register), samples)
            self._findings.problems += await self._suggest_places(key, channel)
        elif not any(map(any, samples)):
            self._findings.hints.append(f"{key}: reads exactly 0. That may be an empty tank, or an unused register.")
            self._findings.hints += await self._suggest_places(key, channel)

    async def _check_output(self, key: str) -> None:
        output = self._wiring.written[key]
        register = register_of(output)
        if isinstance(output, ActuatorChannel) and output.write_only:
            return
        try:
            samples = await self._sample(self._blocks[key], 1)
        except LinkError as error:
            # Some devices cannot read their outputs back, and a drive's run word is often write-only. Those are only
            # hints. An actuator whose address does not exist is a problem.
            message = f"{key}: reading back {register.table} address {register.address}: {error}"
            if isinstance(error, ExceptionReply) and error.code == ILLEGAL_ADDRESS and isinstance(output, Channel):
                self._findings.problems.append(f"{message} If it can be written but not read, set write_only = true.")
            else:
                self._findings.hints.append(message)
            return
        if isinstance(output, Channel):
            raw = register.decode(samples[0])
            value = output.from_raw(raw)
            self._findings.held[key] = Reading(value, raw)
            if not plausible(output, raw):
                self._findings.hints.append(f"{key}: holds {value:.6g}, which is not a command within its range.")
                self._findings.hints += _suggest(key, output, _other_encodings(register), samples)

    async def _suggest_places(self, key: str, channel: Channel) -> list[str]:
        """Return a suggestion for each nearby address that gives a plausible value."""
        register, suggestions = register_of(channel), []
        # The outputs are skipped, because a pump's command could pass for a level.
        output_cells = {cell for output in self._wiring.written for cell in self._blocks[output].cells}
        for change in _other_places(register):
            block = block_of(key, register.model_copy(update=change), self._link.device_id)
            if output_cells.isdisjoint(block.cells):
                with suppress(LinkError):
                    suggestions += _suggest(key, channel, [change], await self._sample(block))
        return suggestions

    async def _sample(self, block: Block, times: int = _SAMPLES) -> Samples:
        await asyncio.sleep(self._bus.seconds_until_quiet)
        if self._bus.stream.down:
            await self._bus.open(self._timeout)
        return [await self._bus.read(block, self._timeout) for _ in range(times)]


async def _first_error(bus: Bus, block: Block, timeout: float, times: int = 1) -> LinkError | None:
    """Read `times` times, and return the first error. Any reply from the device itself, even a refusal, is no error."""
    await asyncio.sleep(bus.seconds_until_quiet)
    bus.forget_late_replies()
    for _ in range(times):
        try:
            if bus.stream.down:
                await bus.open(timeout)
            with suppress(MalformedReply):
                await bus.read(block, timeout)
        except LinkError as error:
            if not isinstance(error, ExceptionReply) or error.code in (NO_PATH, NO_TARGET):
                return error
    return None


async def _find_gap(bus: Bus, block: Block, timeout: float) -> float:
    """Return the bus's own gap if it works, or else a longer one. Raise LinkError if even the longest fails."""
    configured = bus.gap
    try:
        # The configured gap gets two chances, so that a single lost frame does not condemn it.
        for _ in range(2):
            if not await _first_error(bus, block, timeout, _IN_A_ROW):
                return configured
        bus.gap = max(configured, _GAPS[-1])
        if error := await _first_error(bus, block, timeout):
            raise error
        for gap in (gap for gap in _GAPS if gap > configured):
            bus.gap = gap
            if not await _first_error(bus, block, timeout, _IN_A_ROW):
                return _GAP_MARGIN * bus.gap
        return configured
    finally:
        bus.gap = configured


async def _find_framer(bus: Bus, block: Block, timeout: float) -> str:
    """Return the name of the other framer if the device answers to it, or else an empty string.

    Only one request is sent. A device that misreads several in a row could take them for a write.
    """
    name, kind = ("rtu", RtuBus) if isinstance(bus, TcpBus) else ("tcp", TcpBus)
    bus.stream.close()
    await asyncio.sleep(RtuBus.quiet_time)
    try:
        return "" if await _first_error(kind(bus.stream, bus.gap), block, timeout) else name
    finally:
        bus.stream.close()
