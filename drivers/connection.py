"""A driver as a run needs it: it reconnects by itself, keeps its device fed, and insists on the safe values."""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import suppress

from drivers.base import CONNECT_TIMEOUT, Link, LinkError, Wiring
from drivers.channel import Reading
from drivers.links import make_driver

LONGEST_CALL = 2.0  # seconds
FEED_EVERY = 1.0  # seconds between repeats of a write; well within the sketch's time-out of 5 s
_CALL_SHARE = 0.4  # of the sample time: a failed read is followed by no solve, so two time-outs fit in a cycle
_RETRY_EVERY = 0.25
_DEAF_SECONDS = 3.0  # for which a device may ignore a new connection
_SAFE_ATTEMPTS = 3  # at the least: on a shared bus, each can cost one to a silent neighbour


def call_timeout(sample_time: float) -> float:
    return min(_CALL_SHARE * sample_time, LONGEST_CALL)


class Connection:
    """Calls may overlap, and then take turns. They fail with LinkError alone."""

    def __init__(self, link: Link, wiring: Wiring) -> None:
        self.wiring, self.driver, self.address = wiring, make_driver(link, wiring), link.address(wiring.folder)
        self.writes = bool(wiring.actuators or getattr(link, "heartbeat", None))
        self.first_words = self._why_down = f"still connecting to {self.address}"
        self.attempts = 0  # to connect
        self._longest_handshake = self._handshake = link.longest_handshake
        self._attempt: asyncio.Task[None] | None = None
        self._feeder: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()
        self._failed_at = self._read_at = -math.inf
        self._deaf_until = math.inf  # infinite until it first connects

    @property
    def connecting(self) -> bool:
        return bool(self._attempt and not self._attempt.done())

    @property
    def connected(self) -> bool:
        return self.driver.connected and not self.connecting

    async def connect(self) -> None:
        """Wait for one attempt to end."""
        self._failed_at = -math.inf
        await self._ready(math.inf)

    async def wake(self, timeout: float) -> None:
        """Connect, and read until the device answers or has had its time to."""
        await self.connect()
        while time.monotonic() < self._deaf_until:
            with suppress(LinkError):
                await self.read(max(timeout, _RETRY_EVERY))
                return
            await asyncio.sleep(_RETRY_EVERY)

    async def read(self, timeout: float) -> dict[str, Reading]:
        self._read_at = time.monotonic()
        async with self._turn:
            timeout = await self._ready(timeout)
            if self.wiring.inputs:
                return await self.driver.read(timeout)
            # A link of outputs alone has to show that it listens before a run counts its failures.
            if time.monotonic() < self._deaf_until:
                await self.driver.rehearse(timeout)
                self._deaf_until = -math.inf
            return {}

    async def rehearse(self, timeout: float) -> None:
        async with self._turn:
            await self.driver.rehearse(await self._ready(timeout))

    async def write(
        self, commands: Mapping[str, float], *, enable: bool, timeout: float, every: float = 0, until: float = 0
    ) -> dict[str, float]:
        """Until a monotonic time or the next write, it is repeated `every` so many seconds."""
        async with self._turn:
            if self._feeder:
                self._feeder.cancel()
            self._feeder = asyncio.create_task(self._feed(commands, enable, timeout, every, until)) if every else None
            return await self.driver.write(commands, enable=enable, timeout=await self._ready(timeout))

    async def make_safe(self, safe: Mapping[str, float]) -> None:
        """Write the safe values until they are confirmed, for longer than a cycle may."""
        end, attempts = time.monotonic() + _DEAF_SECONDS, 0
        while True:
            try:
                await self.write(safe, enable=False, timeout=LONGEST_CALL)
                return
            except LinkError:
                attempts += 1
                if attempts >= _SAFE_ATTEMPTS and time.monotonic() > end:
                    raise
            await asyncio.sleep(_RETRY_EVERY)

    async def close(self) -> None:
        for task in filter(None, (self._feeder, self._attempt)):
            task.cancel()
            await asyncio.wait([task])
        await self.driver.close()

    async def _feed(
        self, commands: Mapping[str, float], enable: bool, timeout: float, every: float, until: float
    ) -> None:
        """It runs on the cycle's own event loop and has an end, so a frozen daemon still starves the device."""
        while True:
            await asyncio.sleep(every)
            # A new command follows a read, and must not have to wait behind the old one.
            await asyncio.sleep(self._read_at + every - time.monotonic())
            async with self._turn:
                if time.monotonic() > until:
                    return
                with suppress(LinkError):  # the next cycle finds a lasting fault for itself
                    await self.driver.write(commands, enable=enable, timeout=await self._ready(timeout))

    async def _ready(self, timeout: float) -> float:
        """The time left for a call. A handshake may take longer than a cycle, so it goes on in the background."""
        if self.connected:
            return timeout
        began = time.monotonic()
        if not self.connecting and began - self._failed_at >= _RETRY_EVERY:
            self._attempt, self.attempts = asyncio.create_task(self._connect()), self.attempts + 1
        if self._attempt:
            await asyncio.wait([self._attempt], timeout=timeout / 2 if timeout < math.inf else None)
            if self._attempt.done():
                self._attempt.result()
        if not self.connected:
            raise LinkError(self._why_down)
        return max(timeout - (time.monotonic() - began), timeout / 2)

    async def _connect(self) -> None:
        began = time.monotonic()
        try:
            await self.driver.connect(self._handshake)
            self._why_down = f"{self.address}: the connection was lost, and is being made again"
            self._deaf_until = min(self._deaf_until, time.monotonic() + _DEAF_SECONDS)
        except LinkError as error:
            self._why_down, self._failed_at = str(error), time.monotonic()
        # An attempt into a dead cable holds up the next, so each gets only twice as long as the last one took.
        if self._deaf_until < math.inf:
            self._handshake = min(max(2 * (time.monotonic() - began), CONNECT_TIMEOUT), self._longest_handshake)
