"""The rig as a calibration needs it: raw readings, and short bursts of the pumps."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import NoReturn

from controller.config.model import Config
from controller.daemon.link import RigLink
from controller.daemon.server import serve
from controller.errors import JobError
from controller.experiment.calibrate import bursts
from controller.experiment.calibrate.points import Sample, sample_of
from controller.experiment.latch import refuse_if_tripped
from controller.faults import amount
from controller.guards.ruler import ruler_problem
from controller.loop.cycle import Inputs, Request
from controller.loop.readings import open_interlock
from controller.loop.requests import Refused

_PAUSE = 0.05  # seconds between requests
_SAMPLE_SECONDS, _FEWEST_READINGS = 2.0, 8
_MOST_FAILURES = 4  # reads in a row


class Stopped(Exception):
    """A signal has come, or the answers have ended."""


class Unsafe(Exception):
    """The safe values were not confirmed after a burst."""


class Rig:
    """Calls fail with JobError, and leave the pumps safe unless they raise Unsafe."""

    def __init__(self, config: Config) -> None:
        # The scaling may still be wrong, so the link is given sensors that pass their raw values through.
        unscaled = {"scale": 1.0, "offset": 0.0, "calibration": None, "trip": None}
        sensors = {name: sensor.model_copy(update=unscaled) for name, sensor in config.sensors.items()}
        # A short sample time would bring short time-outs, which nothing here needs.
        table = config.rig.model_copy(update={"sample_time": max(config.rig.sample_time, 1.0)})
        self._config, self._link = config, RigLink(replace(config, sensors=sensors, rig=table))
        self._stopped = False

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        try:
            async with serve(self._config.state_dir, self._answer):
                await self._link.connect()
                yield
        finally:
            await self._link.close()

    def stop(self, _cause: str) -> None:
        """May be called on any thread. Whatever is under way ends at its next pause."""
        self._stopped = True

    async def pause(self) -> None:
        await asyncio.sleep(_PAUSE)
        if self._stopped:
            raise Stopped

    async def read(self, name: str) -> float:
        """One raw value."""
        for _ in range(_MOST_FAILURES):
            if not self._link.connected:
                await self._link.connect()
            inputs = await self._link.read()
            if math.isfinite(raw := inputs.readings[list(self._config.sensors).index(name)]):
                return raw
            await self.pause()
        why = inputs.link_fault or inputs.faults.get(name, "the device gave no number")
        raise JobError(f"{name} has no reading: {why.rstrip('.')}. `wdpc probe` helps to find the cause.")

    async def sample(self, name: str, moment: float) -> Sample:
        """What the sensor gave at this monotonic time, which has just passed."""
        readings: list[tuple[float, float]] = []
        while len(readings) < _FEWEST_READINGS or readings[-1][0] - readings[0][0] < _SAMPLE_SECONDS:
            raw = await self.read(name)
            readings.append((time.monotonic() - moment, raw))
            await self.pause()
        return sample_of(readings)

    async def burst(self, seconds: float, known: Config) -> tuple[float, str]:
        """Run every pump for so long. Returns the dose in seconds at full power, and why it ended early, if it did.

        `known` is the configuration as far as it has been calibrated. Raises JobError only before the pumps start.
        """
        refuse_if_tripped(self._config)
        if why := self._hindrance(await self._link.read(), known):
            raise JobError(why)
        if why := await self._link.make_safe():
            raise JobError(f"the device does not take the safe values, so it could not stop the pump: {why}")
        try:
            return await self._pump(seconds, known)
        finally:
            if why := await self._link.make_safe():
                raise Unsafe(why)

    async def _pump(self, seconds: float, known: Config) -> tuple[float, str]:
        pumps = self._config.actuators.values()
        began, dose, why = time.monotonic(), 0.0, ""
        while not why and (elapsed := time.monotonic() - began) < seconds:
            commands = tuple(bursts.command(pump, elapsed + _PAUSE) for pump in pumps)
            if isinstance(held := await self._link.write(commands, enable=True), str):
                return dose, held
            written = time.monotonic()
            await self.pause()
            why = self._hindrance(await self._link.read(), known)
            dose += min(bursts.power(pump, elapsed + _PAUSE) for pump in pumps) * (time.monotonic() - written)
        return dose, why

    async def _answer(self, request: Request | None) -> NoReturn:
        """The control socket is served so that `wdpc safe` can end the calibration."""
        if request == Request("mode", "off"):
            self.stop("the operator")
            # No reply could vouch for the pumps. Without one, `wdpc safe` writes the safe values itself.
            await asyncio.Future()
        raise Refused("`wdpc calibrate` is using this rig; `wdpc safe` ends it", mistake=False)

    def _hindrance(self, inputs: Inputs, known: Config) -> str:
        """Why the pumps may not run. A sensor's limit counts once the sensor is known to read true."""
        for (name, sensor), raw in zip(known.sensors.items(), inputs.readings, strict=True):
            level = sensor.from_raw(raw)
            if not ruler_problem(name, sensor) and level >= (sensor.trip or sensor.rim or math.inf):
                return f"{name} reads {amount(level, sensor.unit)}, which is too near its rim; let it drain"
        faults = (f"{name} has no reading: {why}" for name, why in inputs.faults.items())
        return open_interlock(inputs) or inputs.link_fault or next(faults, "")
