"""The simulated rig as a piece of I/O hardware, for `wdpc sim` to serve.

`Device` adds to the rig what a PLC would: a clock, a watchdog, enable outputs and link faults. An `IoModule` is the
part of the device that one link reaches, in raw numbers. Each server in `sim.servers` translates one protocol into
calls on an `IoModule`.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import asynccontextmanager, suppress

from drivers.base import LinkError, LinkSettings, Wiring
from drivers.connection import REPEAT_WRITE_SECONDS
from sim.rig import SimulatedRig

# The fault schedule and the watchdog are checked at least this often, in simulated seconds.
_FAULT_CHECK_SECONDS = 0.25
# One tick simulates at most this many seconds. At a speed that the PC cannot reach, the simulator then drops time
# instead of falling ever further behind.
_MAX_TICK_SECONDS = 3600.0
# A served device checks this often, in real seconds, whether a fault has opened or closed its port.
_PORT_CHECK_SECONDS = 0.02
# During these faults the device is absent: it drops its connections and accepts no new ones.
_ABSENCES = ("link-lost", "restart")


class Device:
    """A simulated rig with a clock of its own. The clock starts at the first write, so that fault times repeat.

    Args:
        rig: The rig to simulate.
        safe: Each actuator's safe value, by name.
        sample_time: The seconds that pass for each cycle in lockstep.
        speed: Simulated seconds per real second. Infinity means lockstep.
        clock: The source of real time, in seconds.
    """

    def __init__(
        self,
        rig: SimulatedRig,
        safe: Mapping[str, float],
        sample_time: float,
        speed: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.rig = rig
        # These are the commands as last written, which is what a client reads back.
        self.commands = dict(rig.commands)
        self._safe = dict(safe)
        self._sample_time = sample_time
        self._speed = speed
        self._clock = clock
        self._ticked_at = clock()
        self._started = False
        # In lockstep, these say whether the next read advances the plant, and which channels have been read since.
        self._sample_is_due = False
        self._keys_read: set[str] = set()
        self._disabled: set[str] = set()
        # The watchdog has stopped these actuators.
        self._timed_out: set[str] = set()
        self._fed_at = dict.fromkeys(safe, 0.0)
        # This holds the latest heartbeat for each actuator whose watchdog only a heartbeat can feed.
        self._beats: dict[str, float | None] = {}
        # For each channel, this holds the names of all the channels on the same link.
        self._links: dict[str, Collection[str]] = {name: [name] for name in safe}
        self._sample = rig.read()

    def attach(self, names: Collection[str], *, heartbeat: bool) -> None:
        """Declare that these channels share a link, and whether that link's watchdog needs a heartbeat."""
        self._links |= dict.fromkeys(names, names)
        self._beats |= {name: None for name in self._safe if heartbeat and name in names}

    def link_fault(self, names: Collection[str], *kinds: str) -> bool:
        """Return whether a fault of one of these kinds now affects the link that carries the channels in `names`."""
        return any(fault.channel is None or fault.channel in names for fault in self.rig.active(*kinds))

    def note_request(self, keys: Collection[str]) -> None:
        """Note which channels a client is about to read.

        In lockstep a watchdog could never expire if only writes made time pass. So on a device that has one, a client
        that reads a channel again, with no write in between, has let a sample pass.
        """
        if self.rig.table.watchdog and self._started and self._keys_read.intersection(keys):
            self._sample_is_due = True
            self._keys_read.clear()
        self._keys_read.update(keys)

    def read(self) -> dict[str, float]:
        """Return every sensor's value. In lockstep, the first read after a write advances the plant by one sample."""
        self.tick()
        if self._speed < math.inf:
            self._sample = self.rig.read()
        elif self._sample_is_due:
            self._sample_is_due = False
            self._advance(self._sample_time)
            self._sample = self.rig.read()
        return self._sample

    def write(self, name: str, value: float) -> bool:
        """Set one actuator. Return False if the device refuses the write."""
        self.tick()
        self._started = self._sample_is_due = True
        self._keys_read.clear()
        if self.link_fault(self._links[name], "write-refused") or not math.isfinite(value):
            return False
        self.commands[name] = value
        if name not in self._beats:
            self._feed_watchdog(name)
        self._drive()
        return True

    def enable(self, enabled: bool, name: str) -> None:
        """Switch an actuator's enable output. While it is off, the actuator gets its safe value."""
        self.tick()
        if enabled:
            self._disabled.discard(name)
        else:
            self._disabled.add(name)
        self._drive()

    def beat(self, value: float, names: Collection[str]) -> None:
        """Take a heartbeat for these actuators. Only a changed value feeds the watchdog."""
        self.tick()
        for name in names:
            if value != self._beats.get(name):
                self._beats[name] = value
                self._feed_watchdog(name)
        self._drive()

    def tick(self) -> None:
        """Catch up with the real time that has passed since the last tick. Call it several times a second."""
        now = self._clock()
        passed = now - self._ticked_at
        self._ticked_at = now
        if self._started and self._speed < math.inf:
            self._advance(min(passed * self._speed, _MAX_TICK_SECONDS))
        elif self._started and self.rig.active(*_ABSENCES):
            # No request can reach an absent device to advance its lockstep clock, so it follows real time.
            self._advance(passed)
            self._sample = self.rig.read()

    def _advance(self, seconds: float) -> None:
        """Advance the rig, and make safe any actuator whose watchdog expires or whose device restarts meanwhile."""
        watchdog = self.rig.table.watchdog
        slices = max(1, math.ceil(seconds / _FAULT_CHECK_SECONDS)) if watchdog or self.rig.table.faults else 1
        if watchdog and watchdog > REPEAT_WRITE_SECONDS and self._speed == math.inf:
            # In real time wdpc repeats its write during a long cycle. Lockstep has no such repeats, so allow for that.
            watchdog = max(watchdog, self._sample_time + _FAULT_CHECK_SECONDS)
        for _ in range(slices):
            self.rig.advance(seconds / slices)
            for name, safe in self._safe.items():
                times_out = watchdog and name not in self._timed_out and self.rig.time - self._fed_at[name] > watchdog
                if times_out:
                    self._timed_out.add(name)
                if times_out or self.link_fault(self._links[name], "restart"):
                    self.commands[name] = safe
                    self._drive()

    def _feed_watchdog(self, name: str) -> None:
        self._fed_at[name] = self.rig.time
        self._timed_out.discard(name)

    def _drive(self) -> None:
        """Pass the commands to the rig, with the safe value for each actuator that is disabled or timed out."""
        self.rig.write(self.commands | {name: self._safe[name] for name in self._timed_out | self._disabled})


class IoModule:
    """The channels of a `Device` that are on one link. They go by their dotted keys and carry raw numbers."""

    def __init__(self, link: LinkSettings, wiring: Wiring, device: Device) -> None:
        self.wiring, self._device = wiring, device
        self._names = {*wiring.inputs, *wiring.actuators}
        self._actuators = {wiring.key(name): name for name in wiring.actuators}
        self._enable_states: dict[str, float] = {key: enable.off for key, enable in wiring.enables.items()}
        device.attach(self._names, heartbeat=getattr(link, "heartbeat", None) is not None)
        self._apply_enables()

    @property
    def absent(self) -> bool:
        self._device.tick()
        return self._device.link_fault(self._names, *_ABSENCES)

    def inputs(self, asked: Collection[str] = ()) -> dict[str, float] | None:
        """Return the raw value of every sensor and interlock, or None if the device does not reply.

        `asked` holds the keys of the channels that the client wants.
        """
        if not self._device.link_fault(self._names, "timeout"):
            self._device.note_request(asked)
        wiring, sample = self.wiring, self._device.read()
        if self._device.link_fault(self._names, "timeout") or self.absent:
            return None
        opened = self._device.rig.open_interlocks()
        raw_values = {name: sensor.to_raw(sample[name]) for name, sensor in wiring.sensors.items()}
        # An open interlock reads 1 if its normal value is 0, and otherwise reads 0.
        raw_values |= {
            name: float(not each.ok) if name in opened else each.ok for name, each in wiring.interlocks.items()
        }
        return {wiring.key(name): float(raw) for name, raw in raw_values.items()}

    def outputs(self) -> dict[str, float]:
        """Return the raw value that every actuator and enable holds."""
        self._device.tick()
        commands, actuators = self._device.commands, self.wiring.actuators
        return {
            key: float(actuators[name].to_raw(commands[name])) for key, name in self._actuators.items()
        } | self._enable_states

    def read(self, keys: Collection[str]) -> dict[str, float] | None:
        """Return the raw values of at least these channels, or None if the device does not reply."""
        outputs = self.outputs()
        # The inputs are read only if they are asked for, because in lockstep that advances the simulation.
        inputs = self.inputs(keys) if set(keys) - outputs.keys() else {}
        return None if inputs is None else outputs | inputs

    def write(self, key: str, raw: float) -> bool:
        """Set an actuator or an enable. Return False if the device refuses the write."""
        if name := self._actuators.get(key):
            return self._device.write(name, self.wiring.actuators[name].from_raw(raw))
        self._enable_states[key] = raw
        self._apply_enables()
        return True

    def beat(self, value: float) -> None:
        self._device.beat(value, self.wiring.actuators)

    @asynccontextmanager
    async def served(
        self, open_port: Callable[[], Awaitable[None]], close_port: Callable[[], None]
    ) -> AsyncIterator[None]:
        """Keep the link's port open while the context lasts, except while a fault makes the device absent.

        `open_port` and `close_port` are called repeatedly, and must do nothing if the port is already in that state.
        """

        async def follow() -> None:
            while True:
                await asyncio.sleep(_PORT_CHECK_SECONDS)
                if self.absent:
                    close_port()
                else:
                    # Another program may have taken the port meanwhile. Keep trying until it lets go.
                    with suppress(LinkError, ValueError):
                        await open_port()

        await open_port()
        follower = asyncio.create_task(follow())
        try:
            yield
        finally:
            follower.cancel()
            close_port()
            await asyncio.wait([follower])

    def _apply_enables(self) -> None:
        """Enable each actuator whose enables are all on, and disable the others."""
        on = [enable for key, enable in self.wiring.enables.items() if self._enable_states[key] == enable.on]
        for name, actuator in self.wiring.actuators.items():
            if enables := actuator.enables.values():
                self._device.enable(all(enable in on for enable in enables), name)
