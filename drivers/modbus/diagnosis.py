"""Searches for mistakes in a Modbus configuration on behalf of `wdpc probe`. It only ever reads.

If a device does not answer, other values of `gap`, `framer` and `device_id` are tried. If a sensor's value makes no
sense, other encodings and neighbouring addresses are tried, and those that give a plausible level are suggested.
"""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

from drivers.base import Findings, LinkError, Wiring
from drivers.channel import ActuatorChannel, Address, Channel, Reading
from drivers.modbus import ModbusLink, TcpLink
from drivers.modbus.bus import ILLEGAL_ADDRESS, NO_PATH, NO_TARGET, Bus, MalformedReply, Refused, TcpBus
from drivers.modbus.layout import plausible, register_of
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
_OTHER = {"big": "little", "little": "big", "input": "holding", "holding": "input"}
_SAME_SIZE = (("int16", "uint16"), ("int32", "uint32", "float32"), ("float64",))

# A change gives new values for some keys of a `register` table.
Change = dict[str, str | int]
# The arguments of a read are the device id, the table, the address and the count.
ReadArguments = tuple[int, str, int, int]
# Each sample is the list of words from one read.
Samples = list[list[int]]


def _consistent_value(channel: Channel, register: Register, samples: Samples) -> float | None:
    """Decode the samples as `register` says. Return the last value if all are plausible and agree, or else None."""
    raws = [register.decode(words) for words in samples]
    if not all(plausible(channel, raw) for raw in raws):
        return None
    values = list(map(channel.from_raw, raws))
    return values[-1] if max(values) - min(values) < _AGREEMENT * (channel.range[1] - channel.range[0]) else None


def _other_encodings(register: Register) -> Iterator[Change]:
    """Yield the other word orders, byte orders and types that the same words could have."""
    words: Change = {"word_order": _OTHER[register.word_order]}
    swapped: Change = {"byte_order": _OTHER[register.byte_order]}
    yield from (words, swapped, words | swapped) if register.count > 1 else (swapped,)
    kinds = next(kinds for kinds in _SAME_SIZE if register.type in kinds)
    for kind in kinds:
        if kind != register.type:
            yield {"type": kind}


def _other_places(register: Register) -> Iterator[Change]:
    """Yield the addresses and the table that the user may have meant instead."""
    if meant := from_manual(register.address):
        yield {"table": meant[0], "address": meant[1]}
    for address in (register.address - 1, register.address + 1):
        if 0 <= address <= 0x10000 - register.count:
            yield {"address": address}
    yield {"table": _OTHER[register.table]}


def _suggestion(key: str, change: Change, value: float, channel: Channel) -> str:
    keys = ", ".join(f'{name} = "{new}"' if isinstance(new, str) else f"{name} = {new}" for name, new in change.items())
    why = " Addresses are 0-based, and most manuals count from 1: it may be off by one." if "address" in change else ""
    return f"{key}.register: with {keys} it reads {f'{value:.6g} {channel.unit}'.strip()}, which is in range.{why}"


class Diagnosis:
    """One search for mistakes on one link. Each request gets `timeout` seconds."""

    def __init__(self, link: ModbusLink, bus: Bus, timeout: float) -> None:
        self._link, self._bus, self._timeout = link, bus, timeout
        self._findings = Findings()
        self._output_cells: set[tuple[int, str, int]] = set()

    async def examine(self, wiring: Wiring) -> Findings:
        self._output_cells = {cell for channel in wiring.written.values() for cell in self._cells(register_of(channel))}
        # One channel tests each device. Inputs come last in `addresses`, so they are preferred, which suits devices
        # that cannot read their outputs back.
        test_channels = {self._place(register_of(each))[0]: key for key, each in wiring.addresses.items()}
        missed = bool(self._bus.misses)
        live = [
            unit for unit, key in test_channels.items() if await self._check_device(key, wiring.addresses[key], missed)
        ]
        for key, channel in wiring.addresses.items():
            if self._place(register_of(channel))[0] not in live:
                continue
            if key in wiring.written:
                await self._check_output(key, channel)
            elif isinstance(channel, Channel):
                await self._check_sensor(key, channel)
        return self._findings

    async def _check_device(self, key: str, channel: Address, missed: bool) -> bool:
        """Return whether this channel's device answers. `missed` says whether any earlier request went unanswered."""
        bus, place = self._bus, self._place(register_of(channel))
        try:
            gap = await _find_gap(bus, place, self._timeout)
        except LinkError as error:
            self._findings.problems.append(await self._explain_silence(key, place, error))
            return False
        if gap > bus.gap and missed:
            self._findings.problems.append(
                f"link.gap: device id {place[0]} ignores a request that comes soon after a reply, so commands "
                f"would be lost. Set gap = {gap:.2g}."
            )
        bus.gap = gap
        return True

    async def _explain_silence(self, key: str, place: ReadArguments, error: LinkError) -> str:
        """Describe a device that does not answer, and name a framer or a device id that works, if any does."""
        if isinstance(self._link, TcpLink) and (framer := await _find_framer(self._bus, place, self._timeout)):
            return f'link.framer: the device answers {framer.upper()} frames only. Set framer = "{framer}".'
        other = await _find_device_id(self._bus, place, self._timeout)
        instead = "" if other is None else f", but device_id = {other} can"
        return f"{key}: device id {place[0]} cannot be read{instead}: {error}"

    async def _check_sensor(self, key: str, channel: Channel) -> None:
        register = register_of(channel)
        try:
            samples = await self._sample(register)
        except LinkError:
            self._findings.hints += await self._suggest_places(key, channel)
            return
        # Noise around zero gives an implausibly tiny value now and then, so it is enough for half of the samples to
        # fit.
        halves = samples[: _SAMPLES // 2], samples[_SAMPLES // 2 :]
        if all(_consistent_value(channel, register, half) is None for half in halves):
            guesses = _suggest_encodings(key, channel, samples) + await self._suggest_places(key, channel)
            # A wrong value that stays within the range shows up only because another setting gives a better one.
            self._findings.problems += guesses
        elif not any(map(any, samples)):
            self._findings.hints.append(f"{key}: reads exactly 0. That may be an empty tank, or an unused register.")
            self._findings.hints += await self._suggest_places(key, channel)

    async def _check_output(self, key: str, channel: Address) -> None:
        register = register_of(channel)
        if isinstance(channel, ActuatorChannel) and channel.write_only:
            return
        try:
            samples = await self._sample(register, 1)
        except LinkError as error:
            # Some devices cannot read their outputs back, and a drive's run word is often write-only. Those are only
            # hints. An actuator whose address does not exist is a problem.
            wrong = isinstance(error, Refused) and error.code == ILLEGAL_ADDRESS and isinstance(channel, Channel)
            message = f"{key}: reading back {register.table} address {register.address}: {error}"
            if wrong:
                self._findings.problems.append(f"{message} If it can be written but not read, set write_only = true.")
            else:
                self._findings.hints.append(message)
            return
        if isinstance(channel, Channel):
            raw = register.decode(samples[0])
            value = channel.from_raw(raw)
            self._findings.held[key] = Reading(value, raw)
            if not plausible(channel, raw):
                self._findings.hints.append(f"{key}: holds {value:.6g}, which is not a command within its range.")
                self._findings.hints += _suggest_encodings(key, channel, samples)

    async def _suggest_places(self, key: str, channel: Channel) -> list[str]:
        """Return a suggestion for each nearby address that gives a plausible value."""
        register, guesses = register_of(channel), []
        for change in _other_places(register):
            moved = register.model_copy(update=change)
            if self._cells(moved) & self._output_cells:
                # Skip the outputs, because a pump's command could pass for a level.
                continue
            with suppress(LinkError):
                samples = await self._sample(moved)
                value = _consistent_value(channel, moved, samples)
                if value is not None and any(map(any, samples)):
                    guesses.append(_suggestion(key, change, value, channel))
        return guesses

    def _place(self, register: Register) -> ReadArguments:
        return register.device(self._link.device_id), register.table, register.address, register.count

    def _cells(self, register: Register) -> set[tuple[int, str, int]]:
        """Return the device id, the table and the address of each word of a register."""
        return {(register.device(self._link.device_id), register.table, address) for address in register.addresses}

    async def _sample(self, register: Register, times: int = _SAMPLES) -> Samples:
        await asyncio.sleep(self._bus.seconds_until_quiet)
        if self._bus.stream.down:
            await self._bus.open(self._timeout)
        return [await self._bus.read(*self._place(register), self._timeout) for _ in range(times)]


def _suggest_encodings(key: str, channel: Channel, samples: Samples) -> list[str]:
    """Return a suggestion for each other encoding that gives a plausible value."""
    register = register_of(channel)
    return [
        _suggestion(key, change, value, channel)
        for change in _other_encodings(register)
        if any(map(any, samples))
        and (value := _consistent_value(channel, register.model_copy(update=change), samples)) is not None
    ]


async def _first_error(bus: Bus, place: ReadArguments, timeout: float, times: int = 1) -> LinkError | None:
    """Read `times` times, and return the first error. Any reply from the device itself, even a refusal, is no error."""
    await asyncio.sleep(bus.seconds_until_quiet)
    bus.forget_late_replies()
    for _ in range(times):
        try:
            if bus.stream.down:
                await bus.open(timeout)
            with suppress(MalformedReply):
                await bus.read(*place, timeout)
        except LinkError as error:
            if not isinstance(error, Refused) or error.code in (NO_PATH, NO_TARGET):
                return error
    return None


async def _find_gap(bus: Bus, place: ReadArguments, timeout: float) -> float:
    """Return the bus's own gap if it works, or else a longer one. Raise LinkError if even the longest fails."""
    configured = bus.gap
    try:
        # The configured gap gets two chances, so that a single lost frame does not condemn it.
        for _ in range(2):
            if not await _first_error(bus, place, timeout, _IN_A_ROW):
                return configured
        bus.gap = max(configured, _GAPS[-1])
        if error := await _first_error(bus, place, timeout):
            raise error
        for gap in (gap for gap in _GAPS if gap > configured):
            bus.gap = gap
            if not await _first_error(bus, place, timeout, _IN_A_ROW):
                return _GAP_MARGIN * bus.gap
        return configured
    finally:
        bus.gap = configured


async def _find_framer(bus: Bus, place: ReadArguments, timeout: float) -> str:
    """Return the name of the other framer if the device answers to it, or else an empty string.

    Only one request is sent. A device that misreads several in a row could take them for a write.
    """
    name, kind = ("rtu", RtuBus) if isinstance(bus, TcpBus) else ("tcp", TcpBus)
    bus.stream.close()
    await asyncio.sleep(RtuBus.quiet_time)
    try:
        return "" if await _first_error(kind(bus.stream, bus.gap), place, timeout) else name
    finally:
        bus.stream.close()


async def _find_device_id(bus: Bus, place: ReadArguments, timeout: float) -> int | None:
    """Return another device id that answers. Only factory defaults are tried, as the bus may carry other equipment."""
    for device_id in (1, 255, 0) if isinstance(bus, TcpBus) else (1,):
        if device_id != place[0] and not await _first_error(bus, (device_id, *place[1:]), timeout):
            return device_id
    return None
