"""Presents all of a rig's links to the control cycle as one.

`RigLink` reads and writes the links concurrently. Its calls never raise LinkError: a failure comes back as text, for
the cycle to count. It also decides when a rig that has just been switched on is ready for a run to begin.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from controller.arrays import Values
from controller.config.model import Config
from controller.loop.cycle import CycleInputs
from drivers.base import LinkError
from drivers.channel import Reading
from drivers.connection import REPEAT_WRITE_SECONDS, Connection, call_timeout
from drivers.readback import Proof

T = TypeVar("T")
Call = Callable[[Connection], Awaitable[dict[str, T] | None]]
# A call on several links gives the values by channel name, and the error of each link that failed.
Results = tuple[dict[str, T], dict[Connection, LinkError]]

# When the pumps must stop, a link gets only this many seconds more than its usual time to answer.
_GRACE_SECONDS = 0.1
# A rig gets this many seconds to give its first usable readings. One that says that it is starting gets longer.
_WARM_UP_SECONDS = 8.0
# Writing the safe values may take this many seconds, for all links together. systemd kills `wdpc safe` after 30.
SAFE_SECONDS = 18.0


class RigLink:
    """All the links of one rig. `speed` is how many times faster than real time the cycles run.

    Attributes:
        timeout: The seconds allowed for a cycle's read, and again for its write.
        starting: Why the rig is not ready yet. Once it has been ready, this stays empty.
    """

    def __init__(self, config: Config, speed: float = 1.0) -> None:
        self._config, self._speed = config, speed
        self._links = [Connection(link, wiring, config.rig.sample_time, speed) for link, wiring in config.wirings]
        self.timeout = call_timeout(config.rig.sample_time)
        self.starting = ""
        self._started = False
        # This says why a device that is still starting refused the latest write.
        self._startup_refusal = ""
        self._first_answer_at = math.inf
        self._pumping = False
        self._stopping = False
        # Setting this event ends the wait for slow links in the present read or write.
        self._stop_waiting = asyncio.Event()
        # These are the seconds that a read and a write took when every link last answered.
        self._usual_seconds = {"read": 0.0, "write": 0.0}
        # These calls may still be running, because they were not waited for. `close` cancels them.
        self._calls: set[asyncio.Task[None]] = set()

    @property
    def connected(self) -> bool:
        return any(link.connected for link in self._links)

    @property
    def connecting(self) -> bool:
        """Whether a link's first handshake is still under way."""
        return any(link.connecting and link.attempts == 1 for link in self._links)

    @property
    def proof(self) -> Proof:
        """How certain it is that the latest safe values have taken effect: the weakest proof of any link."""
        return min(link.read_back.proof for link in self._links)

    @property
    def contradicted(self) -> bool:
        """Whether a device was last seen to hold something other than it was sent."""
        return any(link.read_back.contradicted for link in self._links)

    @property
    def warnings(self) -> list[str]:
        return [warning for link in self._links for warning in link.read_back.warnings]

    async def connect(self) -> None:
        """Wait until every link has answered, or has failed to."""
        await self._call_each(self._links, lambda link: link.connect_and_wait(self.timeout))

    def set_stopping(self, stopping: bool) -> None:
        """Say whether a stop has been requested. While it has and the pumps run, calls do not wait for a dead link.

        A rig with one link always waits for it.
        """
        self._stopping = stopping
        if stopping and self._pumping:
            self._stop_waiting.set()

    async def read(self) -> CycleInputs:
        """Read every sensor and interlock. The caller fills in the cycle's `tick`.

        If one link shows an open interlock or a level at its trip, the pumps must stop, so a slow link is not waited
        for.
        """
        stop_waiting = self._next_call()

        async def read(link: Connection) -> dict[str, Reading]:
            readings = await link.read(self.timeout)
            if self._pumping and (self._open_interlocks(readings) or self._any_at_trip(readings)):
                stop_waiting.set()
            return readings

        readings, failures = await self._call_each(self._links, read, "read")
        # An interlock on a failed link gets a fault of its own, so that it is not assumed to be closed.
        for link, why in failures.items():
            readings |= dict.fromkeys(link.wiring.inputs.keys() & self._config.interlocks, Reading.none(str(why)))
        values = tuple(float(readings[name].value) if name in readings else math.nan for name in self._config.sensors)
        faults = {name: reading.fault for name, reading in readings.items() if reading.fault}
        link_fault = "; ".join(map(str, failures.values()))
        inputs = CycleInputs(0, values, faults, link_fault, interlocks=self._open_interlocks(readings))
        if not self._started:
            self.starting = inputs.link_fault or self._warming_up(inputs, readings) or self._startup_refusal
        return inputs

    async def write(self, commands: Values, *, enable: bool) -> Values | str:
        """Write one command to each actuator, in the order of the configuration. `enable` is false for the safe values.

        In a long cycle the write is repeated, to feed the devices' watchdogs, until the next write is overdue.

        Returns:
            The values that the devices apply, or a text that says why the write failed.
        """
        config = self._config
        self._pumping = enable
        named = dict(zip(config.actuators, commands, strict=True))
        # The write is repeated at this interval, or not at all if it is 0, until the time `until`.
        every = REPEAT_WRITE_SECONDS / self._speed if config.rig.sample_time > REPEAT_WRITE_SECONDS else 0
        until = time.monotonic() + (config.rig.sample_time + config.deadline) / self._speed

        def write(link: Connection) -> Awaitable[dict[str, float]]:
            own = {name: named[name] for name in link.wiring.actuators}
            return link.write(own, enable=enable, timeout=self.timeout, every=every, until=until)

        self._next_call()
        held, failures = await self._call_each([link for link in self._links if link.writes], write, "write")
        # A link that carries only a heartbeat cannot fail a safe write.
        errors = [why for link, why in failures.items() if enable or link.wiring.actuators]
        failed = "; ".join(map(str, errors))
        if not self._started:
            self._startup_refusal = failed if any(error.temporary for error in errors) else ""
            self.starting = self.starting or self._startup_refusal
            self._started = not self.starting
        return failed or tuple(float(held[name]) for name in named)

    async def fall_silent(self) -> None:
        """Send nothing on any link until the next call."""
        await self._call_each(self._links, Connection.fall_silent)

    async def make_safe(self, *, connect: bool = False, limit: float = SAFE_SECONDS) -> str:
        """Write the safe values until they read back, for at most `limit` seconds.

        With `connect`, the links are connected first, and even a slow handshake is waited for.

        Returns:
            Why a pump may still be running, or an empty string.
        """
        links = [link for link in self._links if link.wiring.actuators]
        _, failures = await self._call_each(links, lambda link: link.make_safe(limit, connect=connect))
        return "; ".join(map(str, failures.values()))

    async def close(self) -> None:
        for call in self._calls:
            call.cancel()
        await self._call_each(self._links, Connection.close)

    def _warming_up(self, inputs: CycleInputs, readings: dict[str, Reading]) -> str:
        """Return the fault of a sensor that may only be starting up, or an empty string.

        A device that is starting can give NaN, an error or a raw 0. Only waiting tells that apart from a real fault.
        """
        self._first_answer_at = min(self._first_answer_at, time.monotonic())
        early = time.monotonic() < self._first_answer_at + _WARM_UP_SECONDS
        faults = inputs.unusable(self._config.sensors)
        return next((why for name, why in faults.items() if early or readings[name].starting), "")

    def _next_call(self) -> asyncio.Event:
        """Prepare for a new read or write, and return the event that ends its wait for slow links."""
        self._stop_waiting = asyncio.Event()
        self.set_stopping(self._stopping)
        return self._stop_waiting

    async def _call_each(self, links: list[Connection], call: Call[T], kind: str = "") -> Results[T]:
        """Make a call on each of these links concurrently, and collect the results.

        If `kind` is "read" or "write", the wait can be cut short when the pumps must stop. A call that is not waited
        for counts as failed but is not cancelled, because its reply may still arrive on the bus.
        """
        results: dict[str, T] = {}
        left_behind = "not waited for, because the pumps had to stop"
        # Each link counts as failed until its call returns.
        failures = {link: LinkError(_name_link(link, f"{link.address}: {left_behind}")) for link in links}

        async def one(link: Connection) -> None:
            try:
                results.update(await call(link) or {})
                del failures[link]
            except LinkError as error:
                failures[link] = LinkError(_name_link(link, error), temporary=error.temporary)

        if len(self._links) == 1:
            await one(links[0])
        else:
            began = time.monotonic()
            await self._wait_for([asyncio.create_task(one(link)) for link in links], kind)
            if kind and not failures:
                self._usual_seconds[kind] = time.monotonic() - began
        return dict(results), dict(failures)

    async def _wait_for(self, calls: list[asyncio.Task[None]], kind: str) -> None:
        """Wait until all the calls end. If the pumps must stop, wait only a little longer than they usually take."""
        self._calls = {*calls, *(each for each in self._calls if not each.done())}
        all_done: asyncio.Future[Any] = asyncio.gather(*calls, return_exceptions=True)
        if kind:
            stop_waiting = asyncio.create_task(self._stop_waiting.wait())
            await asyncio.wait([all_done, stop_waiting], return_when=asyncio.FIRST_COMPLETED)
            stop_waiting.cancel()
        await asyncio.wait([all_done], timeout=self._usual_seconds[kind] + _GRACE_SECONDS if kind else None)
        for call in calls:
            if call.done():
                # A LinkError has been handled already, so this raises only for a bug.
                call.result()

    def _open_interlocks(self, readings: dict[str, Reading]) -> tuple[str, ...]:
        """Name the interlocks that were read without a fault, and are not at their `ok` value."""
        return tuple(
            name
            for name, interlock in self._config.interlocks.items()
            if name in readings and not readings[name].fault and readings[name].value != interlock.ok
        )

    def _any_at_trip(self, readings: dict[str, Reading]) -> bool:
        trips = {name: sensor.trip for name, sensor in self._config.sensors.items() if sensor.trip is not None}
        return any(reading.value >= trips.get(name, math.inf) for name, reading in readings.items())


def _name_link(link: Connection, message: object) -> str:
    """Return a driver's message with the name of the link's table in it, unless that is the default `[link]`."""
    return ("" if link.wiring.table == "link" else f"{link.wiring.table}: ") + link.wiring.with_table_name(message)
