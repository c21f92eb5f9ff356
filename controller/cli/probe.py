"""`wdpc probe` reads every channel without writing anything, and reports what is wrong with the links or the scaling.

`drivers.survey` takes the measurements. This module prints them, and sorts what they show into problems, which would
stop a run, and hints, which would not.
"""

import argparse
import asyncio
import math
import sys
from contextlib import suppress

from controller.cli import aligned
from controller.config.load import load_config
from controller.config.model import Config
from controller.errors import JobError, UserError, printable
from controller.records.state_file import load_state
from controller.tank.review import cautions
from controller.tank.ruler import calibrate_command, unchecked
from drivers.base import LinkError, ProbeFindings, Wiring
from drivers.channel import Reading
from drivers.connection import Connection, call_timeout
from drivers.survey import Survey, take_survey

# The probe makes cycles for about this many seconds, within these limits on their number.
_PROBE_SECONDS = 4.0
_MIN_CYCLES, _MAX_CYCLES = 2, 100
# The probe's cycles are at most this many seconds apart, however long the sample time is.
_LONGEST_PAUSE = 10.0
# This fraction of calls may fail. Four failures in a row, which trip a run, then come once in 160,000 cycles.
_TOLERATED_FAILURES = 0.05
# Noise above this fraction of a sensor's range is too large to come from a real level.
_MAX_NOISE = 0.1
_NOT_READ_BACK = (
    "{}: cannot be read back, so its writes are only acknowledged. Nothing would notice a hand switch or another "
    "program that holds it."
)


def probe(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    links = [Connection(link, wiring) for link, wiring in config.wirings]
    results = dict(zip(links, asyncio.run(_survey(links, config.rig.sample_time)), strict=True))
    surveys = [survey for survey in results.values() if isinstance(survey, Survey)]

    remarks = ProbeFindings()
    for link, result in results.items():
        _report_link(config, link, result, remarks)
    if any(survey.readings or survey.reads.slow for survey in surveys):
        _report_cycle_time(config, surveys, remarks)
        print(f"\n{_table(config, surveys)}\n")
    remarks.hints += _obstacles_to_a_run(config)

    sections = {
        "problem": remarks.problems,
        "warning": cautions(config, None),
        "hint": remarks.hints,
        "not tried": [_untried(config)],
    }
    for label, lines in sections.items():
        for line in lines:
            print(f"{label}: {printable(line)}")
    if remarks.problems:
        sys.stdout.flush()
        raise JobError(
            f"{config.path}: the rig is not ready, and nothing was written to it. First mend {remarks.problems[0]}"
        )
    print("ok: every sensor reads within its range. Compare each value with the rig itself. Nothing was written.")
    return 0


def _report_link(config: Config, link: Connection, result: Survey | LinkError, remarks: ProbeFindings) -> None:
    """Print a link's address and its round-trip time, and add what its survey shows to the remarks."""
    wiring = link.wiring
    print(f"{wiring.table}: {link.address}")
    if isinstance(result, LinkError):
        remarks.problems.append(f"{wiring.table}: {wiring.with_table_name(result)}")
        return
    limit = call_timeout(config.rig.sample_time)
    calls = result.reads if wiring.inputs else result.writes
    if calls.seconds:
        print(
            f"round trip: {calls.typical_seconds * 1e3:.2f} ms median, {max(calls.seconds) * 1e3:.2f} ms at most, "
            f"in {len(calls.seconds)} reads; the limit is {limit * 1e3:g} ms"
        )
    # The driver's findings come first, because they name a remedy where the others may give only a symptom.
    remarks.problems += map(wiring.with_table_name, result.findings.problems)
    _report_failed_calls(wiring, result, limit, remarks)
    for name in result.readings:
        remarks.problems += map(wiring.with_table_name, _reading_problems(config, name, result))
    remarks.hints += map(wiring.with_table_name, result.findings.hints)
    remarks.hints += [_NOT_READ_BACK.format(key) for key in result.unreadable]


def _report_cycle_time(config: Config, surveys: list[Survey], remarks: ProbeFindings) -> None:
    """Print the time that a cycle spends on its links, and add a remark if that leaves too little for the solver."""
    sample_time = config.rig.sample_time
    # The links work concurrently, so the slowest read and the slowest write decide.
    needed = max(each.reads.typical_seconds for each in surveys) + max(each.writes.typical_seconds for each in surveys)
    print(f"a cycle needs {needed * 1e3:.3g} ms to read and write, and sample_time is {sample_time * 1e3:g} ms")
    message = "reading and writing leave {} for the solver, so cycles would be missed. Raise rig.sample_time."
    if needed > sample_time:
        remarks.problems.append(message.format("no time"))
    elif needed + config.deadline > sample_time:
        remarks.hints.append(message.format(f"only {(sample_time - needed) * 1e3:.3g} ms"))


def _obstacles_to_a_run(config: Config) -> list[str]:
    """Return a hint for each thing apart from the links that would keep a pump from starting."""
    uncalibrated = unchecked(config, has_data=True)
    hints = [f"no pump will start on a real rig until `{calibrate_command(config)}`: {why}" for why in uncalibrated]
    with suppress(UserError, JobError):
        if trip := load_state(config).trip:
            hints.append(f"a run would start tripped, until `wdpc reset`: {trip}")
    return hints


async def _survey(links: list[Connection], sample_time: float) -> list[Survey | LinkError]:
    """Survey all the links concurrently. A link that cannot be connected gives its error instead."""

    async def one(link: Connection) -> Survey | LinkError:
        cycles = min(max(int(_PROBE_SECONDS / sample_time) + 1, _MIN_CYCLES), _MAX_CYCLES)
        try:
            return await take_survey(link, cycles, min(sample_time, _LONGEST_PAUSE), call_timeout(sample_time))
        except LinkError as error:
            return error

    return await asyncio.gather(*map(one, links))


def _table(config: Config, surveys: list[Survey]) -> str:
    """Return a table of every channel's latest good value, its noise and its range."""
    latest: dict[str, Reading] = {}
    noise: dict[str, float] = {}
    for survey in surveys:
        noise |= survey.noise
        for key, held in survey.findings.held.items():
            latest[key.removeprefix("actuators.")] = held
        for name, readings in survey.readings.items():
            latest[name] = next((each for each in reversed(readings) if not each.fault), readings[-1])

    def measured(name: str) -> list[str]:
        reading = latest.get(name, Reading.none(""))
        # A raw count is shown in full, since it may need to be compared with the device's own display.
        raw_digits = 10 if reading.raw % 1 == 0 else 6
        return [_number(reading.raw, raw_digits), _number(reading.value, 6), _number(noise.get(name, math.nan), 2)]

    rows = [["channel", "raw", "value", "noise", "range", "unit"]]
    for name, channel in {**config.sensors, **config.actuators}.items():
        rows.append([name, *measured(name), f"{channel.range[0]:g} to {channel.range[1]:g}", channel.unit])
    for name, interlock in config.interlocks.items():
        rows.append([name, *measured(name), f"ok = {interlock.ok:g}", ""])
    return aligned(rows)


def _number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def _report_failed_calls(wiring: Wiring, survey: Survey, limit: float, remarks: ProbeFindings) -> None:
    """Describe the calls that failed: as problems if they would trip a run, and as hints if they are rare."""
    for what, calls in (("read", survey.reads), ("write", survey.writes)):
        failed = len(calls.errors)
        made = failed + len(calls.seconds)
        often = failed > _TOLERATED_FAILURES * made
        # A device that never answers a read of its outputs may still accept writes, so that alone is no problem.
        should_work = calls.seconds or calls.slow or (what == "read" and wiring.inputs)
        if often and calls.typical_seconds > limit:
            remarks.problems.append(
                f"{wiring.table}: a {what} takes {calls.typical_seconds * 1e3:.1f} ms, and a cycle gives it "
                f"{limit * 1e3:g} ms. Raise rig.sample_time, of which a {what} gets 40 %, or make the link faster."
            )
        elif failed and should_work:
            reads = "reads in the place of a write" if what == "write" else "reads"
            section = remarks.problems if often else remarks.hints
            section.append(
                f"{wiring.table}: {failed} of {made} {reads} failed: {wiring.with_table_name(calls.errors[0])}"
            )


def _reading_problems(config: Config, name: str, survey: Survey) -> list[str]:
    """Return the problems that the readings of one sensor or interlock show."""
    readings, sensor = survey.readings[name], config.sensors.get(name)
    faults = [reading.fault for reading in readings if reading.fault]
    values = [reading.value for reading in readings if not reading.fault]
    problems = [f"no value in {len(faults)} of {len(readings)} reads: {faults[0]}"] if faults else []
    if not sensor:
        ok = config.interlocks[name].ok
        if wrong := [value for value in values if value != ok]:
            problems.append(f"reads {wrong[-1]:g}, not ok = {ok:g}, so a run would trip at once. Close it, or fix ok.")
    elif outside := [value for value in values if not sensor.range[0] <= value <= sensor.range[1]]:
        scaling = "calibration" if sensor.calibration else "scale and offset (value = raw × scale + offset)"
        problems.append(
            f"reads {outside[-1]:.6g}, outside its range [{sensor.range[0]:g}, {sensor.range[1]:g}]. "
            f"Check {scaling}, the channel's address and the sensor's wiring."
        )
    elif values and survey.noise[name] > _MAX_NOISE * (sensor.range[1] - sensor.range[0]):
        problems.append(f"jumps about by {survey.noise[name]:.3g}. Check its address and the sensor's wiring.")
    elif sensor.trip is not None and values and max(values) >= sensor.trip:
        problems.append(
            f"reads {max(values):.6g}, at or above trip = {sensor.trip:g}, so a run would trip at once. "
            "Drain the tank, or check its scaling."
        )
    return [f"{'sensors' if sensor else 'interlocks'}.{name}: {problem}" for problem in problems]


def _untried(config: Config) -> str:
    written = [key for _, wiring in config.wirings for key in wiring.written]
    written += [f"{wiring.table}.heartbeat" for link, wiring in config.wirings if getattr(link, "heartbeat", None)]
    return f"writing {', '.join(written)}, and any watchdog, because the probe writes nothing. `wdpc hil` does write."
