"""The simulated rig as an I/O device: its clock, its watchdog and the state of its link. Servers talk to this."""

import math
import time
from collections.abc import Callable, Collection, Mapping

from drivers.connection import FEED_EVERY
from sim.rig import SimulatedRig

_SLICE = 0.25  # simulated seconds between looks at the fault schedule and the watchdog
_LONGEST_STRIDE = 3600.0  # a speed beyond the PC's loses simulated time, instead of falling ever further behind


class Device:
    """`speed` is infinite in lockstep. The clock starts at the first write, so that a schedule of faults repeats."""

    def __init__(
        self,
        rig: SimulatedRig,
        safe: Mapping[str, float],
        sample_time: float,
        speed: float,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.rig = rig
        self.commands = dict(rig.commands)  # as last written; what a client reads back
        self._safe, self._sample_time, self._speed, self._clock = dict(safe), sample_time, speed, clock
        self._looked = clock()
        self._started = self._written = False
        self._disabled: set[str] = set()
        self._starved: set[str] = set()
        self._fed_at = dict.fromkeys(safe, 0.0)
        self._beats: dict[str, float | None] = {}  # of the actuators that only a heartbeat feeds
        self._links: dict[str, Collection[str]] = {}  # for each channel, all those on its link
        self._sample = rig.read()

    def attach(self, names: Collection[str], *, heartbeat: bool) -> None:
        """These channels share a link."""
        self._links |= dict.fromkeys(names, names)
        self._beats |= {name: None for name in self._safe if heartbeat and name in names}

    def strikes(self, names: Collection[str], *kinds: str) -> bool:
        """Whether a link's fault is not just another link's. One that names a channel strikes that channel's link."""
        faults = self.rig.active(*kinds)
        return not faults or any(fault.channel is None or fault.channel in names for fault in faults)

    def read(self) -> dict[str, float]:
        """Every sensor's value. In lockstep, the first read after a write advances the plant by one sample."""
        self.tick()
        if self._speed < math.inf:
            self._sample = self.rig.read()
        elif self._written:
            self._written = False
            self._advance(self._sample_time)
            self._sample = self.rig.read()
        return self._sample

    def write(self, name: str, value: float) -> bool:
        """False when the device refuses the write."""
        self.tick()
        self._started = self._written = True
        if self._suffers(name, "write-refused") or not math.isfinite(value):
            return False
        self.commands[name] = value
        if name not in self._beats:
            self._feed(name)
        self._drive()
        return True

    def enable(self, enabled: bool, name: str | None = None) -> None:
        """An actuator that is not enabled stands at its safe value. Without a name this switches them all."""
        self.tick()
        names = set(self._safe) if name is None else {name}
        self._disabled = self._disabled - names if enabled else self._disabled | names
        self._drive()

    def beat(self, value: float, names: Collection[str]) -> None:
        self.tick()
        for name in names:
            if value != self._beats.get(name):
                self._beats[name] = value
                self._feed(name)
        self._drive()

    @property
    def silent(self) -> bool:
        """Requests take effect, but a sensor read gets no reply."""
        return bool(self.rig.active("timeout"))

    @property
    def absent(self) -> bool:
        """The device is gone: no connection stands, and none is accepted."""
        return bool(self.rig.active("link-lost", "restart"))

    def tick(self) -> None:
        """Let the time since the last look pass. Call it several times a second."""
        now = self._clock()
        passed, self._looked = now - self._looked, now
        if self._started and self._speed < math.inf:
            self._advance(min(passed * self._speed, _LONGEST_STRIDE))
        elif self._started and self.absent:
            # No request can arrive to move a lockstep clock, so it follows the real one.
            self._advance(passed)
            self._sample = self.rig.read()

    def _advance(self, seconds: float) -> None:
        watchdog = self.rig.table.watchdog
        slices = max(1, math.ceil(seconds / _SLICE)) if watchdog or self.rig.table.faults else 1
        if watchdog and watchdog > FEED_EVERY and self._speed == math.inf:
            watchdog = max(watchdog, self._sample_time + _SLICE)  # lockstep has no time for a long cycle's repeats
        for _ in range(slices):
            self.rig.advance(seconds / slices)
            for name, safe in self._safe.items():
                starves = watchdog and name not in self._starved and self.rig.time - self._fed_at[name] > watchdog
                if starves:
                    self._starved.add(name)
                if starves or self._suffers(name, "restart"):
                    self.commands[name] = safe
                    self._drive()

    def _suffers(self, name: str, kind: str) -> bool:
        return bool(self.rig.active(kind)) and self.strikes(self._links.get(name, [name]), kind)

    def _feed(self, name: str) -> None:
        self._fed_at[name] = self.rig.time
        self._starved.discard(name)

    def _drive(self) -> None:
        self.rig.write(self.commands | {name: self._safe[name] for name in self._starved | self._disabled})
