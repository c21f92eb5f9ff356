"""`wdpc probe`: makes a run's cycles without writing, and says what is wrong with the links or the scaling."""

import argparse
import asyncio
import math
import sys
from contextlib import suppress
from statistics import median

from controller.cli.options import add_config
from controller.config.load import load_config
from controller.config.model import Config
from controller.errors import JobError, UserError, printable
from controller.records.state_file import load_state
from controller.tank.review import cautions
from controller.tank.ruler import calibrate_command, unchecked
from drivers.base import LinkError, Wiring
from drivers.channel import Reading
from drivers.connection import Connection, call_timeout
from drivers.survey import Calls, Survey, take_survey

EXAMPLE = "wdpc probe rig.toml"

_SECONDS = 4.0  # of cycles
_FEWEST_CYCLES, _MOST_CYCLES = 2, 100
_LONGEST_PAUSE = 10.0  # seconds between cycles
_RARE = 0.05  # of the calls may fail: four in a row, which would trip a run, then come once in 160,000 cycles
_JUMPY = 0.1  # noise, as a share of the range, that no level has
_NOTHING = Reading.none("")
_NOT_READ_BACK = (
    "{}: cannot be read back, so its writes are only acknowledged. Nothing would notice a hand switch or another "
    "program that holds it."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    sample_time = config.rig.sample_time
    links = [Connection(link, wiring) for link, wiring in config.wirings]
    found = dict(zip(links, asyncio.run(_survey(links, sample_time)), strict=True))
    surveys = [survey for survey in found.values() if isinstance(survey, Survey)]
    problems: list[str] = []
    hints: list[str] = []
    for link, survey in found.items():
        wiring = link.wiring
        print(f"{wiring.table}: {link.address}")
        if isinstance(survey, Survey):
            print(_round_trips(survey.reads if wiring.inputs else survey.writes, call_timeout(sample_time)), end="")
            failures, rare = _link_problems(wiring, survey, call_timeout(sample_time))
            faults = [each for name in survey.readings for each in _judge(config, name, survey)]
            problems += map(wiring.named, [*survey.findings.problems, *failures, *faults])  # remedies before symptoms
            hints += map(wiring.named, [*rare, *survey.findings.hints])
            hints += [_NOT_READ_BACK.format(key) for key in survey.unreadable]
        else:
            problems.append(f"{wiring.table}: {wiring.named(survey)}")
    if any(survey.readings or survey.reads.slow for survey in surveys):
        needed = max(_usual(each.reads) for each in surveys) + max(_usual(each.writes) for each in surveys)
        print(f"a cycle needs {needed * 1e3:.3g} ms to read and write, and sample_time is {sample_time * 1e3:g} ms")
        print(f"\n{_table(config, surveys)}\n")
        if needed + config.deadline > sample_time:
            left = "no time" if needed > sample_time else f"only {(sample_time - needed) * 1e3:.3g} ms"
            late = f"reading and writing leave {left} for the solver, so cycles would be missed. Raise rig.sample_time."
            (problems if needed > sample_time else hints).append(late)
    uncalibrated = unchecked(config, has_data=True)
    hints += [f"no pump will start on a real rig until `{calibrate_command(config)}`: {why}" for why in uncalibrated]
    with suppress(UserError, JobError):
        if trip := load_state(config).trip:
            hints.append(f"a run would start tripped, until `wdpc reset`: {trip}")
    remarks = {"problem": problems, "warning": cautions(config, None), "hint": hints}
    for label, lines in (remarks | {"not tried": list(_untried(config, found))}).items():
        for line in lines:
            print(f"{label}: {printable(line)}")
    if problems:
        sys.stdout.flush()
        raise JobError(f"{config.path}: the rig is not ready, and nothing was written to it. First mend {problems[0]}")
    print("ok: every sensor reads within its range. Compare each value with the rig itself. Nothing was written.")
    return 0


async def _survey(links: list[Connection], sample_time: float) -> list[Survey | LinkError]:
    async def one(link: Connection) -> Survey | LinkError:
        cycles = min(max(int(_SECONDS / sample_time) + 1, _FEWEST_CYCLES), _MOST_CYCLES)
        try:
            return await take_survey(link, cycles, min(sample_time, _LONGEST_PAUSE), call_timeout(sample_time))
        except LinkError as error:
            return error

    return await asyncio.gather(*map(one, links))


def _usual(calls: Calls) -> float:
    return median(calls.seconds or [calls.slow])


def _round_trips(calls: Calls, limit: float) -> str:
    if not calls.seconds:
        return ""
    return (
        f"round trip: {_usual(calls) * 1e3:.2f} ms median, {max(calls.seconds) * 1e3:.2f} ms at most, "
        f"in {len(calls.seconds)} reads; the limit is {limit * 1e3:g} ms\n"
    )


def _table(config: Config, surveys: list[Survey]) -> str:
    last = {key.partition(".")[2]: held for survey in surveys for key, held in survey.findings.held.items()}
    for name, readings in (item for survey in surveys for item in survey.readings.items()):
        last[name] = next((each for each in reversed(readings) if not each.fault), readings[-1])
    noise = {name: value for survey in surveys for name, value in survey.noise.items()}
    limits = {
        name: [f"{channel.range[0]:g} to {channel.range[1]:g}", channel.unit]
        for name, channel in {**config.sensors, **config.actuators}.items()
    } | {name: [f"ok = {interlock.ok:g}", ""] for name, interlock in config.interlocks.items()}
    rows = [["channel", "raw", "value", "noise", "range", "unit"]]
    for name, rest in limits.items():
        raw, value = last.get(name, _NOTHING).raw, last.get(name, _NOTHING).value
        numbers = _number(raw, 10 if raw % 1 == 0 else 6), _number(value, 6), _number(noise.get(name, math.nan), 2)
        rows.append([name, *numbers, *rest])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def _link_problems(wiring: Wiring, survey: Survey, limit: float) -> tuple[list[str], list[str]]:
    """Those that would trip a run, and those that it would ride through."""
    problems: list[str] = []
    rare: list[str] = []
    for what, calls in (("read", survey.reads), ("write", survey.writes)):
        failed, made, usual = len(calls.errors), len(calls.errors) + len(calls.seconds), _usual(calls)
        often = failed > _RARE * made
        if often and usual > limit:
            problems.append(
                f"{wiring.table}: a {what} takes {usual * 1e3:.1f} ms, and a cycle gives it {limit * 1e3:g} ms. "
                f"Raise rig.sample_time, of which a {what} gets 40 %, or make the link faster."
            )
        elif calls.errors and (calls.seconds or calls.slow or (what == "read" and wiring.inputs)):
            reads = "reads in the place of a write" if what == "write" else "reads"
            text = f"{wiring.table}: {failed} of {made} {reads} failed: {calls.errors[0]}"
            (problems if often else rare).append(text)
    return problems, rare


def _judge(config: Config, name: str, survey: Survey) -> list[str]:
    readings, sensor = survey.readings[name], config.sensors.get(name)
    faults = [reading.fault for reading in readings if reading.fault]
    values = [reading.value for reading in readings if not reading.fault]
    problems = [f"no value in {len(faults)} of {len(readings)} reads: {faults[0]}"] if faults else []
    if not sensor:
        ok = config.interlocks[name].ok
        if wrong := [value for value in values if value != ok]:
            problems.append(f"reads {wrong[-1]:g}, not ok = {ok:g}, so a run would trip at once. Close it, or mend ok.")
    elif outside := [value for value in values if not sensor.range[0] <= value <= sensor.range[1]]:
        scaling = "calibration" if sensor.calibration else "scale and offset (value = raw × scale + offset)"
        problems.append(
            f"reads {outside[-1]:.6g}, outside its range [{sensor.range[0]:g}, {sensor.range[1]:g}]. "
            f"Check {scaling}, the channel's address and the sensor's wiring."
        )
    elif values and survey.noise[name] > _JUMPY * (sensor.range[1] - sensor.range[0]):
        problems.append(f"jumps about by {survey.noise[name]:.3g}. Check its address and the sensor's wiring.")
    elif sensor.trip is not None and values and max(values) >= sensor.trip:
        problems.append(
            f"reads {max(values):.6g}, at or above trip = {sensor.trip:g}, so a run would trip at once. "
            "Drain the tank, or check its scaling."
        )
    return [f"{'sensors' if sensor else 'interlocks'}.{name}: {problem}" for problem in problems]


def _untried(config: Config, found: dict[Connection, Survey | LinkError]) -> list[str]:
    written = [key for link in found for key in link.wiring.written]
    written += [f"{wiring.table}.heartbeat" for link, wiring in config.wirings if getattr(link, "heartbeat", None)]
    lines = [
        f"writing {', '.join(written)}, and any watchdog, because the probe writes nothing. `wdpc hil` does write."
    ]
    for link, survey in found.items():
        if isinstance(survey, Survey) and survey.writes.errors and not _usual(survey.writes):
            lines.append(f"the time of a write on {link.address}, whose outputs could not be read back.")
    if config.rig.sample_time > _LONGEST_PAUSE:
        lines.append(f"a pause of more than {_LONGEST_PAUSE:g} s between cycles.")
    return lines
