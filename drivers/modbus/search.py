"""Finds the `gap`, `framer` or `device_id` that a device needs, by reading alone."""

import asyncio
from contextlib import suppress

from drivers.base import LinkError
from drivers.modbus.bus import NO_PATH, NO_TARGET, Bus, Misfit, Refused
from drivers.modbus.rtu import RtuBus
from drivers.modbus.tcp import TcpBus

Place = tuple[int, str, int, int]  # device id, table, address, count

_GAPS = (0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.5)
_GAP_MARGIN = 1.5  # over the first gap that works, which may lie just at the device's limit
_IN_A_ROW = 4  # answered requests, to show that a gap is enough


async def failure(bus: Bus, place: Place, timeout: float, times: int = 1) -> LinkError | None:
    """None if the device itself replies each time, be it with a refusal."""
    await asyncio.sleep(bus.quiet_in)
    bus.forget()
    for _ in range(times):
        try:
            if bus.stream.down:
                await bus.open(timeout)
            with suppress(Misfit):
                await bus.read(*place, timeout)
        except LinkError as error:
            if not isinstance(error, Refused) or error.code in (NO_PATH, NO_TARGET):
                return error
    return None


async def find_gap(bus: Bus, place: Place, timeout: float) -> float:
    """The bus's own gap if that will do, or a longer one that does. Raises LinkError if even the longest fails."""
    configured = bus.gap
    try:
        # Twice, so that one lost frame is not taken for a habit.
        if not (await failure(bus, place, timeout, _IN_A_ROW) and await failure(bus, place, timeout, _IN_A_ROW)):
            return configured
        bus.gap = max(configured, _GAPS[-1])
        if error := await failure(bus, place, timeout):
            raise error
        for bus.gap in (gap for gap in _GAPS if gap > configured):
            if not await failure(bus, place, timeout, _IN_A_ROW):
                return _GAP_MARGIN * bus.gap
        return configured
    finally:
        bus.gap = configured


async def find_framer(bus: Bus, place: Place, timeout: float) -> str:
    """The other framer, if the device answers to that. One request only: several, misread, could spell a write."""
    name, kind = ("rtu", RtuBus) if isinstance(bus, TcpBus) else ("tcp", TcpBus)
    bus.stream.close()
    await asyncio.sleep(RtuBus.quiet_time)
    try:
        return "" if await failure(kind(bus.stream, bus.gap), place, timeout) else name
    finally:
        bus.stream.close()


async def find_device_id(bus: Bus, place: Place, timeout: float) -> int | None:
    """Tries the ids that devices come with, and no others: a bus may carry equipment that is not the rig's."""
    for device_id in (1, 255, 0) if isinstance(bus, TcpBus) else (1,):
        if device_id != place[0] and not await failure(bus, (device_id, *place[1:]), timeout):
            return device_id
    return None
