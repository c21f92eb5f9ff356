"""The rig as a calibration uses it: raw readings of the sensors, and short bursts of the pumps.

This talks to the link directly. The control loop and its guards need a calibrated sensor, so they cannot be used yet.
"""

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
from controller.experiment import refuse_if_tripped
from controller.experiment.calibrate import bursts
from controller.experiment.calibrate.points import RawSample, summarise_readings
from controller.faults import amount
from controller.guards.readings import open_interlock
from controller.loop.cycle import CycleInputs, Request
from controller.loop.requests import Refused
from controller.tank.ruler import ruler_problem

# This many seconds pass between two requests to the device.
_PAUSE_SECONDS = 0.05

# A sensor is read for this many seconds, and at least this many times, to average its noise and to see any drift.
_SAMPLE_SECONDS = 2.0
_MIN_READINGS = 8

# A sensor counts as unreadable after this many failed reads in a row.
_MAX_FAILED_READS = 4


class CalibrationStopped(Exception):
    """A signal or `wdpc safe` has ended the calibration, or the user's answers have run out."""


class PumpNotStopped(Exception):
    """The device did not confirm the safe values after a burst."""


class CalibrationRig:
    """The link to a rig that is being calibrated. Each call leaves the pumps safe, unless it raises PumpNotStopped."""

    def __init__(self, config: Config) -> None:
        # The scaling may still be wrong, so the link is given sensors that pass their raw values through.
        unscaled = {"scale": 1.0, "offset": 0.0, "calibration": None, "trip": None}
        sensors = {name: sensor.model_copy(update=unscaled) for name, sensor in config.sensors.items()}
        # The link's time-outs follow the sample time, and nothing here needs them to be short.
        rig_table = config.rig.model_copy(update={"sample_time": max(config.rig.sample_time, 1.0)})
        self._config = config
        self._link = RigLink(replace(config, sensors=sensors, rig=rig_table))
        self._stopped = False

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Open the link, and serve the control socket so that `wdpc safe` can end the calibration."""
        try:
            async with serve(self._config.state_dir, self._answer_request):
                await self._link.connect()
                yield
        finally:
            await self._link.close()

    def stop(self, _cause: str) -> None:
        """End whatever is under way at its next pause. This may be called on any thread."""
        self._stopped = True

    async def pause(self) -> None:
        """Wait a moment. Raises CalibrationStopped if `stop` has been called."""
        await asyncio.sleep(_PAUSE_SECONDS)
        if self._stopped:
            raise CalibrationStopped

    async def read(self, name: str) -> float:
        """Return one raw value of a sensor. Raises JobError if it gives none."""
        index = list(self._config.sensors).index(name)
        for _ in range(_MAX_FAILED_READS):
            if not self._link.connected:
                await self._link.connect()
            inputs = await self._link.read()
            if math.isfinite(inputs.readings[index]):
                return inputs.readings[index]
            await self.pause()
        cause = inputs.link_fault or inputs.faults.get(name, "the device gave no number")
        raise JobError(f"{name} has no reading: {cause.rstrip('.')}. `wdpc probe` helps to find the cause.")

    async def sample(self, name: str, ruler_time: float) -> RawSample:
        """Read a sensor for a few seconds, and estimate what it gave at the monotonic `ruler_time`, just before."""
        readings: list[tuple[float, float]] = []
        end_time = time.monotonic() + _SAMPLE_SECONDS
        while len(readings) < _MIN_READINGS or time.monotonic() < end_time:
            value = await self.read(name)
            readings.append((time.monotonic() - ruler_time, value))
            await self.pause()
        return summarise_readings(readings)

    async def burst(self, seconds: float, calibrated_so_far: Config) -> tuple[float, str]:
        """Run every pump for `seconds`, and then write the safe values.

        Args:
            seconds: The length of the burst.
            calibrated_so_far: The configuration with the tanks that are done. Their sensors can already stop a burst.

        Returns:
            The seconds of full power that were given, and why the burst ended early, or "" if it did not.

        Raises:
            JobError: The pumps were not started.
            PumpNotStopped: They were started, and may still be running.
        """
        refuse_if_tripped(self._config)
        if reason := _reason_not_to_pump(await self._link.read(), calibrated_so_far):
            raise JobError(reason)
        if failure := await self._link.make_safe():
            raise JobError(f"the device does not take the safe values, so it could not stop the pump: {failure}")
        try:
            return await self._run_pumps(seconds, calibrated_so_far)
        finally:
            if failure := await self._link.make_safe():
                raise PumpNotStopped(failure)

    async def _run_pumps(self, seconds: float, calibrated_so_far: Config) -> tuple[float, str]:
        pumps = self._config.actuators.values()
        start = time.monotonic()
        full_power_seconds = 0.0
        while (elapsed := time.monotonic() - start) < seconds:
            # A command holds until the end of the pause, so it is the one that the ramp allows by then.
            ramp_time = elapsed + _PAUSE_SECONDS
            commands = tuple(bursts.command_at(pump, ramp_time) for pump in pumps)
            result = await self._link.write(commands, enable=True)
            if isinstance(result, str):  # The write has failed, and this is the cause.
                return full_power_seconds, result
            write_time = time.monotonic()
            await self.pause()
            inputs = await self._link.read()
            power = min(bursts.power_at(pump, ramp_time) for pump in pumps)
            full_power_seconds += power * (time.monotonic() - write_time)
            if reason := _reason_not_to_pump(inputs, calibrated_so_far):
                return full_power_seconds, reason
        return full_power_seconds, ""

    async def _answer_request(self, request: Request | None) -> NoReturn:
        """Stop on the request to switch off, and refuse every other."""
        if request == Request("mode", "off"):
            self.stop("the operator")
            # No reply could vouch for the pumps, so none is sent. `wdpc safe` then writes the safe values itself.
            await asyncio.Future()
        raise Refused("`wdpc calibrate` is using this rig; `wdpc safe` ends it", mistake=False)


def _reason_not_to_pump(inputs: CycleInputs, config: Config) -> str:
    """Return why the pumps may not run, or "" if they may. A sensor's limit counts once it is known to read true."""
    for (name, sensor), raw in zip(config.sensors.items(), inputs.readings, strict=True):
        level = sensor.from_raw(raw)
        if not ruler_problem(name, sensor) and level >= (sensor.trip or sensor.rim or math.inf):
            return f"{name} reads {amount(level, sensor.unit)}, which is too near its rim; let it drain"
    sensor_faults = (f"{name} has no reading: {cause}" for name, cause in inputs.faults.items())
    return open_interlock(inputs.interlocks) or inputs.link_fault or next(sensor_faults, "")
