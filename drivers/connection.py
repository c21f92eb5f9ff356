"""Wraps a driver with what a control loop needs from any link.

A `Connection` reconnects in the background, repeats a write during a long cycle so that the device's watchdog stays
fed, reads back what it has written, and insists on the safe values when the pumps must stop. `controller.daemon.link`
runs one for each link of the rig. All times are in seconds.
"""

import asyncio
import itertools
import math
import time
from collections.abc import Mapping
from contextlib import suppress

from drivers.base import CONNECT_TIMEOUT, LinkError, LinkSettings, Wiring
from drivers.channel import Reading
from drivers.links import make_driver
from drivers.readback import ReadBackMonitor

# A read or a write gets this fraction of the sample time. Nothing is solved after a failed read, so a failed read and a
# failed write together still fit in one cycle.
_CALL_SHARE = 0.4
# No read or write gets longer than this, however long the sample time is.
MAX_CALL_SECONDS = 2.0
# In a long cycle a write is repeated this often, which is well within the Arduino sketch's time-out of 5 s.
REPEAT_WRITE_SECONDS = 1.0
# A failed connection attempt or safe write is repeated after this pause.
_RETRY_SECONDS = 0.25
# Some devices ignore requests for up to this long on a new connection.
_INITIAL_SILENCE_SECONDS = 3.0
# The safe values are tried at least this many times. On a shared bus, a silent neighbour can spoil an attempt.
_SAFE_ATTEMPTS = 3
# The safe values are tried for this long on a device that says that it is starting.
_STARTING_SECONDS = 10.0

# A PLC in hand mode may overwrite a command only at its next scan, so reading back at once would miss that.
# A read-back therefore waits this long after the pumps have been stopped during a run.
_SCAN_SECONDS = 0.25
# It waits this long after the final safe write, because nothing will check that one again.
_FINAL_SCAN_SECONDS = 1.0
# After an ordinary command, it waits for this fraction of the time until the next write.
_READ_BACK_DELAY_SHARE = 0.6
# While a write waits for the device to show it, the device is polled this often, and for at most this long.
_POLL_SECONDS = 0.05
_MAX_POLL_SECONDS = 1.0


def call_timeout(sample_time: float) -> float:
    """Return the time allowed for a cycle's read, and again for its write."""
    return min(_CALL_SHARE * sample_time, MAX_CALL_SECONDS)


class Connection:
    """One link of a running rig. Overlapping calls take turns, and a call raises no exception but LinkError.

    Args:
        link: The link's settings.
        wiring: The channels on it.
        sample_time: The length of a cycle.
        speed: How many times faster than real time the cycles run, in a rehearsal.

    Attributes:
        writes: Whether the link has anything to write: an actuator or a heartbeat.
        attempts: The number of attempts to connect so far.
        read_back: The judge of whether the device follows what is written.
    """

    def __init__(self, link: LinkSettings, wiring: Wiring, sample_time: float = 1.0, speed: float = 1.0) -> None:
        self.wiring = wiring
        self.driver = make_driver(link, wiring)
        self.address = link.address(wiring.folder)
        self.writes = bool(wiring.actuators or getattr(link, "heartbeat", None))
        self.attempts = 0
        self.read_back = ReadBackMonitor(wiring, sample_time)
        self._sample_time = sample_time
        self._speed = speed
        self._lock = asyncio.Lock()

        self._why_down = f"still connecting to {self.address}"
        self._connect_timeout = self._max_connect_timeout = link.max_connect_seconds
        self._failed_at = -math.inf
        # Until this monotonic time, silence is put down to the connection being new. It is infinite before the first.
        self._silence_excused_until = math.inf
        self._read_at = -math.inf
        self._read_back_pending = False

        self._connect_task: asyncio.Task[None] | None = None
        self._repeat_task: asyncio.Task[None] | None = None
        self._read_back_task: asyncio.Task[None] | None = None

    @property
    def connecting(self) -> bool:
        return bool(self._connect_task and not self._connect_task.done())

    @property
    def connected(self) -> bool:
        return self.driver.connected and not self.connecting

    async def connect(self) -> None:
        """Make one attempt to connect, and wait for it to end."""
        self._failed_at = -math.inf
        await self._ensure_connected(math.inf)

    async def connect_and_wait(self, timeout: float) -> None:
        """Connect, and then read until the device answers or has had enough time to start answering."""
        await self.connect()
        while time.monotonic() < self._silence_excused_until:
            with suppress(LinkError):
                await self.read(max(timeout, _RETRY_SECONDS))
                return
            await asyncio.sleep(_RETRY_SECONDS)

    async def read(self, timeout: float) -> dict[str, Reading]:
        """Return a reading of every sensor and interlock on the link, by name."""
        self._read_at = time.monotonic()
        async with self._lock:
            if self._read_back_pending:
                await self._read_back(timeout)
            timeout = await self._ensure_connected(timeout)
            if self.wiring.inputs:
                return await self.driver.read(timeout)
            # A link with only outputs has nothing to read, but must still show that its device answers before a run
            # begins.
            if time.monotonic() < self._silence_excused_until:
                await self.driver.simulate_write(timeout)
                self._silence_excused_until = -math.inf
            return {}

    async def simulate_write(self, timeout: float) -> None:
        async with self._lock:
            await self.driver.simulate_write(await self._ensure_connected(timeout))

    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, every: float = 0, until: float = 0
    ) -> dict[str, float]:
        """Write the commands, and return the values that the device applies.

        A command is read back between cycles. If the device does not follow it, it is a later write that fails.

        Args:
            commands: The value for each actuator, by name.
            enable: False if the commands are the safe values.
            timeout: The time allowed for the write.
            every: If it is not 0, the write is repeated at this interval until the next write.
            until: The monotonic time at which those repeats end at the latest.
        """
        async with self._lock:
            monitor = self.read_back
            if enable and not monitor.writes:
                # Learn what the device held before the first command, so as not to mistake that for a clamp.
                await self._read_back(timeout)
            began = time.monotonic()
            stopping = not enable and monitor.enabled is not False
            try:
                held = await self._write(commands, enable, timeout)
            finally:
                if every:
                    self._repeat_task = asyncio.create_task(self._repeat_write(commands, enable, timeout, every, until))
            # In a sped-up rehearsal a device that lags in real time only seems to disobey, so it gets more time.
            worth_waiting = self._speed > 1 if monitor.contradicted else monitor.unsettled
            if stopping or worth_waiting:
                await self._await_read_back(_SCAN_SECONDS, began, timeout)
            elif monitor.due:
                self._read_back_pending = True
                self._read_back_task = asyncio.create_task(self._read_back_later(timeout))
            if monitor.contradicted:
                raise LinkError(f"{self.address}: {monitor.mismatch}")
            return {name: monitor.applied(name, value) for name, value in held.items()}

    async def fall_silent(self) -> None:
        """Send nothing until the next call. The connection stays open, as it does when a computer freezes."""
        async with self._lock:
            self._cancel_follow_ups()

    async def make_safe(self, limit: float, *, connect: bool = False) -> None:
        """Write the safe values, and try again until they read back or it is clear that they will not.

        Args:
            limit: The longest that this may take.
            connect: Whether to connect first, waiting even for a slow handshake.

        Raises:
            LinkError: The pumps may still be running.
        """
        failure = LinkError(f"{self.address}: no answer within {limit:.0f} s. Check the device's power and cable.")
        with suppress(TimeoutError):
            async with asyncio.timeout(limit):
                if connect:
                    with suppress(LinkError):
                        await self.connect()
                began = time.monotonic()
                for attempt in itertools.count(1):
                    try:
                        return await self._write_safe()
                    except LinkError as error:
                        failure = error
                    patience = _STARTING_SECONDS if failure.temporary else _INITIAL_SILENCE_SECONDS
                    if attempt >= _SAFE_ATTEMPTS and time.monotonic() > began + patience:
                        break
                    await asyncio.sleep(_RETRY_SECONDS)
        raise failure

    async def close(self) -> None:
        for task in filter(None, (self._repeat_task, self._read_back_task, self._connect_task)):
            task.cancel()
            await asyncio.wait([task])
        await self.driver.close()

    async def _write_safe(self) -> None:
        async with self._lock:
            await self._write(
                {name: each.safe for name, each in self.wiring.actuators.items()}, False, MAX_CALL_SECONDS
            )
            await self._await_read_back(_FINAL_SCAN_SECONDS, time.monotonic(), MAX_CALL_SECONDS)
        if self.read_back.unsettled:
            raise LinkError(f"{self.address}: {self.read_back.mismatch}")

    async def _write(self, commands: Mapping[str, float], enable: bool, timeout: float) -> dict[str, float]:
        """Stop repeating the previous write, send this one, and tell the read-back monitor what to expect."""
        self._cancel_follow_ups()
        held = None
        try:
            held = await self._send(commands, enable, timeout)
            return held
        finally:
            # A command should read back as the driver rounded it, but a safe value must read back as itself. A value
            # that the device itself reported is already a read-back, so it cannot serve as the expectation.
            rounded = held if enable and not self.driver.reports_applied_values else None
            self.read_back.sent(rounded or commands, enable=enable, accepted=held is not None)

    def _cancel_follow_ups(self) -> None:
        """Neither repeat the previous write, nor read it back."""
        for task in filter(None, (self._repeat_task, self._read_back_task)):
            task.cancel()
        self._read_back_pending = False

    async def _send(self, commands: Mapping[str, float], enable: bool, timeout: float) -> dict[str, float]:
        """Send one write. A device that is not following gets no heartbeat, so that its watchdog stops the pump."""
        timeout = await self._ensure_connected(timeout)
        return await self.driver.write(commands, enable=enable, timeout=timeout, beat=not self.read_back.contradicted)

    async def _read_back_later(self, timeout: float) -> None:
        """Read back between two cycles. If the next cycle comes first, as it does in lockstep, its `read` does it."""
        await asyncio.sleep(_READ_BACK_DELAY_SHARE * min(self._sample_time, REPEAT_WRITE_SECONDS) / self._speed)
        async with self._lock:
            if self._read_back_pending:
                await self._read_back(timeout)

    async def _await_read_back(self, scan: float, began: float, timeout: float) -> None:
        """Wait for `scan`, and poll until the device shows the latest write or the call begun at `began` runs out."""
        monitor = self.read_back
        end = began + min(0.75 * timeout, _MAX_POLL_SECONDS)
        # A rehearsal shortens the wait for the device's scan, unless the device already seems to disobey.
        pause = min(scan if monitor.contradicted else scan / self._speed, timeout / 2)
        while monitor.watched:
            await asyncio.sleep(pause)
            await self._read_back(timeout)
            pause = _POLL_SECONDS
            # A single unanswered read-back may be only a lost frame.
            ask_again = monitor.unsettled or monitor.misses == 1
            if not ask_again or time.monotonic() + pause > end:
                return

    async def _read_back(self, timeout: float) -> None:
        self._read_back_pending = False
        if self.read_back.watched and self.connected:
            try:
                self.read_back.read(await self.driver.read_back(self.read_back.watched, timeout))
            except LinkError:
                self.read_back.read({})

    async def _repeat_write(
        self, commands: Mapping[str, float], enable: bool, timeout: float, every: float, until: float
    ) -> None:
        """Repeat a write, to feed the device's watchdog during a long cycle.

        This runs on the cycle's own event loop and stops at `until`. If the daemon freezes, the watchdog therefore
        still acts.
        """
        while True:
            await asyncio.sleep(every)
            # A new command follows soon after each read. Keep out of its way by not repeating the old one just then.
            await asyncio.sleep(self._read_at + every - time.monotonic())
            async with self._lock:
                if time.monotonic() > until:
                    return
                # If the fault lasts, the next cycle will find it and report it.
                with suppress(LinkError):
                    await self._send(commands, enable, timeout)

    async def _ensure_connected(self, timeout: float) -> float:
        """Connect if necessary, and return how much of `timeout` is left for the call itself.

        A handshake can take longer than a cycle. It then goes on in the background, and this call raises LinkError.
        """
        if self.connected:
            return timeout
        began = time.monotonic()
        if not self.connecting and began - self._failed_at >= _RETRY_SECONDS:
            self._connect_task = asyncio.create_task(self._connect())
            self.attempts += 1
        if self._connect_task:
            await asyncio.wait([self._connect_task], timeout=timeout / 2 if timeout < math.inf else None)
            if self._connect_task.done():
                self._connect_task.result()
        if not self.connected:
            raise LinkError(self._why_down)
        return max(timeout - (time.monotonic() - began), timeout / 2)

    async def _connect(self) -> None:
        began = time.monotonic()
        try:
            await self.driver.connect(self._connect_timeout)
            self._why_down = f"{self.address}: the connection was lost, and is being made again"
            self._silence_excused_until = min(self._silence_excused_until, time.monotonic() + _INITIAL_SILENCE_SECONDS)
        except LinkError as error:
            self._why_down, self._failed_at = str(error), time.monotonic()
        # An attempt over a dead cable delays the next one. So once the link has worked, an attempt gets only twice as
        # long as the previous one took.
        if self._silence_excused_until < math.inf:
            self._connect_timeout = min(max(2 * (time.monotonic() - began), CONNECT_TIMEOUT), self._max_connect_timeout)
