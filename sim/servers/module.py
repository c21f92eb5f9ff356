"""The part of the simulated rig that is on one link, in raw numbers. Each protocol's server stands on this."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from drivers.base import Link, LinkError, Wiring
from sim.device import Device

_LOOK_SECONDS = 0.02


class Module:
    """Channels go by their dotted keys."""

    def __init__(self, link: Link, wiring: Wiring, device: Device) -> None:
        self.wiring, self._device = wiring, device
        self._names = {*wiring.inputs, *wiring.actuators}
        self._actuators = {wiring.key(name): name for name in wiring.actuators}
        self._states: dict[str, float] = {key: enable.off for key, enable in wiring.enables.items()}
        device.attach(self._names, heartbeat=getattr(link, "heartbeat", None) is not None)
        self._switch()

    @property
    def absent(self) -> bool:
        self._device.tick()
        return self._device.absent and self._device.strikes(self._names, "link-lost", "restart")

    def inputs(self) -> dict[str, float] | None:
        """None when the device gives no reply."""
        wiring, sample = self.wiring, self._device.read()
        if (self._device.silent and self._device.strikes(self._names, "timeout")) or self.absent:
            return None
        opened = self._device.rig.open_interlocks()
        raws = {name: sensor.to_raw(sample[name]) for name, sensor in wiring.sensors.items()}
        raws |= {name: float(not each.ok) if name in opened else each.ok for name, each in wiring.interlocks.items()}
        return {wiring.key(name): float(raw) for name, raw in raws.items()}

    def outputs(self) -> dict[str, float]:
        self._device.tick()
        commands, actuators = self._device.commands, self.wiring.actuators
        return {
            key: float(actuators[name].to_raw(commands[name])) for key, name in self._actuators.items()
        } | self._states

    def write(self, key: str, raw: float) -> bool:
        """False when the device refuses it."""
        if name := self._actuators.get(key):
            return self._device.write(name, self.wiring.actuators[name].from_raw(raw))
        self._states[key] = raw
        self._switch()
        return True

    def beat(self, value: float) -> None:
        self._device.beat(value, self.wiring.actuators)

    @asynccontextmanager
    async def served(self, appear: Callable[[], Awaitable[None]], vanish: Callable[[], None]) -> AsyncIterator[None]:
        """Keeps a port open for as long as the device is there."""

        async def follow() -> None:
            while True:
                await asyncio.sleep(_LOOK_SECONDS)
                if self.absent:
                    vanish()
                else:
                    with suppress(LinkError, ValueError):  # something took the place, and may leave again
                        await appear()

        await appear()
        follower = asyncio.create_task(follow())
        try:
            yield
        finally:
            follower.cancel()
            vanish()
            await asyncio.wait([follower])

    def _switch(self) -> None:
        on = [enable for key, enable in self.wiring.enables.items() if self._states[key] == enable.on]
        for name, actuator in self.wiring.actuators.items():
            if enables := actuator.enables.values():
                self._device.enable(all(enable in on for enable in enables), name)
