"""Measures one link for `wdpc probe`, without writing to it.

The survey makes cycles at a run's pace and with a run's time-outs, but sends a read in place of every write. It
collects times, readings and errors, which `controller.cli.probe` then judges and prints.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from drivers.base import LinkError, ProbeFindings
from drivers.channel import Reading
from drivers.connection import MAX_CALL_SECONDS, Connection

# The survey stops making a kind of call after this many failures in a row.
_GIVE_UP_AFTER = 2
# The noise is estimated from this many readings.
_NOISE_READS = 20
# Those readings are this many seconds apart, so that the device's converter has a new sample for each.
_NOISE_PAUSE = 0.05
# Each request in the search for mistakes gets at least this many seconds.
_MIN_EXAMINE_SECONDS = 0.2


@dataclass
class CallResults:
    """The results of one kind of call: either the reads, or the simulated writes.

    Attributes:
        seconds: The duration of each call that succeeded.
        errors: The message of each call that failed.
        slow: If every call failed, the seconds that one took with a longer time-out. Otherwise it is 0.
    """

    seconds: list[float] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    slow: float = 0.0

    @property
    def typical_seconds(self) -> float:
        """How long a call takes, or 0 if none was ever answered."""
        return median(self.seconds or [self.slow])

    async def time(self, call: Callable[[], Awaitable[object]]) -> bool:
        """Make the call and record its result. Return whether it succeeded."""
        began = time.perf_counter()
        try:
            await call()
        except LinkError as error:
            self.errors.append(str(error))
            return False
        self.seconds.append(time.perf_counter() - began)
        return True


@dataclass
class Survey:
    """Everything that was measured on one link.

    Attributes:
        readings: All the readings of each sensor and interlock, by name.
        noise: The standard deviation of each one's noise, by name.
        findings: What the driver's search for mistakes found.
        unreadable: The dotted keys of the actuators that cannot be read back.
    """

    reads: CallResults = field(default_factory=CallResults)
    writes: CallResults = field(default_factory=CallResults)
    readings: dict[str, list[Reading]] = field(default_factory=dict)
    noise: dict[str, float] = field(default_factory=dict)
    findings: ProbeFindings = field(default_factory=ProbeFindings)
    unreadable: list[str] = field(default_factory=list)


async def take_survey(link: Connection, cycles: int, period: float, timeout: float) -> Survey:
    """Make `cycles` cycles, `period` seconds apart, with `timeout` seconds for each call. Then close the link.

    Raises:
        LinkError: No connection could be made.
    """
    survey = Survey()
    failed_reads = 0

    async def read() -> None:
        for name, reading in (await link.read(timeout)).items():
            survey.readings.setdefault(name, []).append(reading)

    try:
        await link.connect_and_wait(timeout)
        start = time.monotonic()
        for cycle in range(cycles):
            await asyncio.sleep(start + cycle * period - time.monotonic())
            failed_reads = 0 if await survey.reads.time(read) else failed_reads + 1
            # Some devices never answer a read of their outputs. Do not keep asking those.
            if link.writes and (survey.writes.seconds or len(survey.writes.errors) < _GIVE_UP_AFTER):
                await survey.writes.time(lambda: link.simulate_write(timeout))
            if failed_reads >= _GIVE_UP_AFTER:
                break
        await _measure_slow(survey.reads, lambda: link.read(MAX_CALL_SECONDS))
        await _measure_slow(survey.writes, lambda: link.simulate_write(MAX_CALL_SECONDS))
        survey.noise = await _measure_noise(link, survey, timeout)
        survey.findings = await link.driver.examine(max(timeout, 2 * survey.reads.slow, _MIN_EXAMINE_SECONDS))
        survey.unreadable = _unreadable(link, survey)
    finally:
        await link.close()
    return survey


def _unreadable(link: Connection, survey: Survey) -> list[str]:
    # If the link does not work at all, nothing can be said about its actuators.
    if survey.reads.errors and not survey.reads.seconds:
        return []
    held = {key for key, reading in survey.findings.held.items() if not reading.fault}
    return [
        key
        for key in map(link.wiring.key, link.wiring.actuators)
        if key not in link.read_back.watched or not (key in held or link.driver.reports_applied_values)
    ]


async def _measure_slow(calls: CallResults, call: Callable[[], Awaitable[object]]) -> None:
    """If every call has failed, find out whether the device is only slow, by making calls with a longer time-out."""
    if calls.errors and not calls.seconds:
        patient = CallResults()
        # The second call is the one to time. The first also waits for late replies to earlier requests.
        while len(patient.seconds) < 2 and not patient.errors:
            await patient.time(call)
        calls.slow = 0.0 if patient.errors else patient.seconds[-1]


async def _measure_noise(link: Connection, survey: Survey, timeout: float) -> dict[str, float]:
    """Return each input's noise, after taking more readings if the cycles gave too few.

    A run never reads this quickly, so a failure of these extra reads is ignored.
    """
    values = {name: [each.value for each in readings] for name, readings in survey.readings.items()}
    with suppress(LinkError):
        for _ in range(_NOISE_READS - len(survey.reads.seconds)):
            if not values or any(math.isnan(each[-1]) for each in values.values()):
                break
            await asyncio.sleep(_NOISE_PAUSE)
            for name, reading in (await link.read(timeout)).items():
                values[name].append(reading.value)
    return {name: noise([value for value in each if not math.isnan(value)]) for name, each in values.items()}


def noise(values: list[float]) -> float:
    """Estimate the noise's standard deviation from successive differences, to which a moving level adds little."""
    steps = [later - earlier for earlier, later in pairwise(values)]
    return math.hypot(*steps) / math.sqrt(2 * len(steps)) if steps else math.nan
