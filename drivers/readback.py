"""Compares the values that a device holds with the values that were written to it.

A device can acknowledge a write and keep another value, as a PLC in hand mode does. The pump may then run although wdpc
has stopped it. This module decides which differences are harmless (rounding, lag and clamping) and which are faults. It
does no I/O: `drivers.connection` reports each write and each read-back to it.
"""

import math
from collections import deque
from collections.abc import Mapping
from enum import IntEnum

from drivers.base import Wiring
from drivers.channel import Channel, Reading

# A device may round a command by this fraction of the output's range.
_ROUNDING = 0.05
# A safe value must read back more exactly: within this fraction of the range.
_SAFE_ROUNDING = 0.01
# A device may take this many seconds to show a write.
_MAX_LAG_SECONDS = 2.0
# A command is read back once in this many seconds. A safe value is read back every time.
_READ_BACK_SECONDS = 3.0
# A device that has never answered a read-back is no longer asked after this many attempts.
_UNREADABLE_AFTER = 2
_MISMATCH_ADVICE = "Look for a switch at hand or local, a forced value, or another program that writes to it"


class Proof(IntEnum):
    """How certain it is that a write which did not fail has taken effect. A higher value is more certain."""

    # The device still shows an earlier value, but may only be lagging.
    PENDING = 0
    # The device accepted the write, but the value cannot be read back.
    ACKNOWLEDGED = 1
    # The value has been read back.
    CONFIRMED = 2


class ReadBackMonitor:
    """Monitors all the outputs of one link. It counts time in writes, so it also works in a sped-up simulation.

    Attributes:
        enabled: False if the latest accepted write was of the safe values, and None before the first.
        writes: The number of writes so far.
        misses: The number of read-backs in a row that gave no value.
    """

    def __init__(self, wiring: Wiring, sample_time: float) -> None:
        self.enabled: bool | None = None
        self.writes = 0
        self.misses = 0
        self._wiring = wiring
        self._has_answered = False
        self._writes_per_read_back = math.ceil(_READ_BACK_SECONDS / sample_time)
        lag = math.ceil(_MAX_LAG_SECONDS / sample_time)
        self._actuators = {
            wiring.key(name): OutputMonitor(name, actuator, actuator.safe, lag)
            for name, actuator in wiring.actuators.items()
            if not actuator.write_only
        }
        self._enables = {key: OutputMonitor(key, each.channel, each.off, lag) for key, each in wiring.enables.items()}

    @property
    def watched(self) -> dict[str, "OutputMonitor"]:
        """The outputs to read back, by dotted key. The enables are included only while they should be off."""
        if self._actuators and self.enabled is False:
            return self._actuators | self._enables
        return self._actuators

    @property
    def due(self) -> bool:
        """Whether the latest write should be read back."""
        if not self._actuators or (self.misses >= _UNREADABLE_AFTER and not self._has_answered):
            return False
        differs = any(each.mismatch or each.clamp is not None for each in self._actuators.values())
        return not self.enabled or differs or self.writes % self._writes_per_read_back == 0

    @property
    def proof(self) -> Proof:
        """The certainty of the least certain actuator.

        An enable that cannot be read does not lower it, because a drive's run word is often write-only.
        """
        if any(each.mismatch for each in self.watched.values()):
            return Proof.PENDING
        if len(self._actuators) < len(self._wiring.actuators):
            return Proof.ACKNOWLEDGED
        return min((each.proof for each in self._actuators.values()), default=Proof.CONFIRMED)

    @property
    def contradicted(self) -> bool:
        """Whether the latest read-back showed a value that no recent write explains."""
        return any(each.contradicted for each in self.watched.values())

    @property
    def unsettled(self) -> bool:
        """Whether to wait and read back again.

        A safe value must actually appear on the device. For a command, it is enough that a recent write explains the
        value.
        """
        return self.contradicted or (not self.enabled and self.proof is Proof.PENDING)

    @property
    def mismatch(self) -> str:
        """A message that says which outputs differ from what was written, and what to look for."""
        return f"{'; '.join(each.mismatch for each in self.watched.values() if each.mismatch)}. {_MISMATCH_ADVICE}"

    @property
    def warnings(self) -> list[str]:
        return [each.warning for each in self._actuators.values() if each.warning]

    def sent(self, values: Mapping[str, float], *, enable: bool, accepted: bool) -> None:
        """Record a write. A failed one (`accepted` is false) counts too, since it may still have reached the device."""
        self.writes += 1
        if accepted:
            self.enabled = enable
        for name, value in values.items():
            if monitor := self._actuators.get(self._wiring.key(name)):
                monitor.sent(value)
        for key, monitor in self._enables.items():
            monitor.sent(self._wiring.enables[key].state(enable))

    def applied(self, name: str, value: float) -> float:
        """Return the value that the device really applies for this command, allowing for a known clamp."""
        monitor = self._actuators.get(self._wiring.key(name))
        return monitor.applied(value) if monitor else value

    def read(self, readings: Mapping[str, Reading]) -> None:
        """Record a read-back, by dotted key. Pass no readings if the read-back failed."""
        values = {key: reading.value for key, reading in readings.items() if math.isfinite(reading.value)}
        for key, value in values.items():
            if enable := self._wiring.enables.get(key):
                # Reading a run word may return a status word, so only the exact `on` value counts as on.
                self._enables[key].read(enable.state(value == enable.on))
            else:
                self._actuators[key].read(value)
        if values.keys() & self._actuators.keys():
            self.misses, self._has_answered = 0, True
        elif not any(reading.starting for reading in readings.values()):
            self.misses += 1


class OutputMonitor:
    """Monitors one output, which the device may round, may clamp, and may show up to `lag` writes late.

    Here "less" means nearer to the safe value. A device that holds less than it was sent is assumed to be clamping,
    if it has never held more and its value has changed since the start. A device that holds more than it was sent is
    always at fault, because that can make a tank run over.

    Attributes:
        proof: How certain it is that the latest write has taken effect.
        mismatch: A description of how the latest read-back differs from the latest write. It is empty if they agree.
        contradicted: Whether that difference is more than lag can explain.
        clamp: The value beyond which the device does not go, if it has been seen to clamp.
    """

    def __init__(self, name: str, channel: Channel, safe: float, lag: int) -> None:
        self.proof = Proof.ACKNOWLEDGED
        self.mismatch = ""
        self.contradicted = False
        self.clamp: float | None = None
        self._name = name
        self._unit = channel.unit
        self._safe = safe
        self._span = channel.range[1] - channel.range[0]
        self._recent_writes: deque[float] = deque(maxlen=lag + 1)
        self._held_at_start = math.nan
        self._held = math.nan
        self._has_moved = False
        # This is the furthest from its safe value that the device has gone in response to a command.
        self._furthest = 0.0

    @property
    def warning(self) -> str:
        """A message for the operator if the device clamps, and otherwise an empty string."""
        if self.clamp is None:
            return ""
        return (
            f"{self._name} reads back as {self._format(self.clamp)} when it is sent more. If the device limits it, "
            "narrow its range; if not, look for a hand switch or another program that holds it"
        )

    def sent(self, value: float) -> None:
        """Record a write. An earlier confirmation does not carry over to a different value."""
        if self._recent_writes and self._recent_writes[-1] != value and not self.mismatch:
            self.proof = Proof.ACKNOWLEDGED
        self._recent_writes.append(value)

    def applied(self, value: float) -> float:
        """Return the clamp if the device is known to stop short of this command, and otherwise the command."""
        if self.clamp is None or self._always_reads_safe or not self._falls_short(self.clamp, value):
            return value
        return self.clamp

    def read(self, held: float) -> None:
        """Record the value that the device was found to hold, and judge it."""
        if not self._recent_writes:
            self._held_at_start = held
            return
        unchanged = held == self._held
        self._held = held
        self._has_moved |= held != self._held_at_start
        latest = self._recent_writes[-1]
        lag_is_over = len(self._recent_writes) == self._recent_writes.maxlen

        # A command that happens to pass near a stuck value does not show that the device is following again.
        still_stuck = self.contradicted and unchanged and abs(held - latest) > _SAFE_ROUNDING * self._span
        explained = not still_stuck and any(self._explains(value, held) for value in self._recent_writes)
        self.contradicted = lag_is_over and not explained

        if explained:
            self._furthest = max(self._furthest, abs(held - self._safe))
            if lag_is_over and unchanged and all(self._falls_short(held, value) for value in self._recent_writes):
                self.clamp = held
        if self.clamp is not None and self._falls_short(self.clamp, held):
            self.clamp = None

        if explained and self._explains(latest, held):
            self.proof = Proof.ACKNOWLEDGED if self._always_reads_safe else Proof.CONFIRMED
            self.mismatch = ""
        else:
            self.proof = Proof.PENDING
            self.mismatch = (
                f"{self._name} reads back as {self._format(held)}, although {self._format(latest)} was written"
            )

    @property
    def _always_reads_safe(self) -> bool:
        """Whether this looks like a register that reads as 0 whatever it is sent. Reading one back proves nothing."""
        return self.clamp is not None and self._is_near(self.clamp, self._safe)

    def _explains(self, written: float, held: float) -> bool:
        """Return whether rounding or clamping could have turned the written value into the held one."""
        never_held_more = abs(held - self._safe) >= self._furthest - _SAFE_ROUNDING * self._span
        # A value left over from before the run is not a clamp, unless it is the safe value.
        not_left_over = self._has_moved or self._is_near(held, self._safe)
        clamped = self._falls_short(held, written) and never_held_more and not_left_over
        return clamped or self._is_near(held, written)

    def _is_near(self, held: float, value: float) -> bool:
        tolerance = _SAFE_ROUNDING if value == self._safe else _ROUNDING
        return abs(held - value) <= tolerance * self._span

    def _falls_short(self, held: float, value: float) -> bool:
        """Return whether `held` lies between the safe value and `value`, and is not merely `value` rounded."""
        between = min(self._safe, value) <= held <= max(self._safe, value) or self._is_near(held, self._safe)
        return between and not self._is_near(held, value)

    def _format(self, value: float) -> str:
        return f"{value:.4g} {self._unit}".strip()
