"""Writes numbers and times for people to read, in the reports and on the operator's page."""

import math
from typing import NamedTuple

_MINUTE, _HOUR, _DAY = 60, 3600, 86400  # These are in seconds.


class TimeUnit(NamedTuple):
    """A unit in which to show times, such as 60 seconds with the symbol "min"."""

    seconds: float
    symbol: str


def format_number(value: float, unit: str = "", *, signed: bool = False) -> str:
    """Write a value to three significant digits, or to the nearest whole number if it has more digits than that.

    A value that is not finite becomes a dash. With `signed`, a positive value gets a plus sign.
    """
    if not math.isfinite(value):
        return "–"
    sign = "+" if signed else ""
    text = f"{value:{sign},.0f}" if abs(value) >= 999.5 else f"{value:{sign}.3g}"
    return f"{text.replace('-', '−')} {unit}".rstrip()


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 cycle" or "1,200 cycles"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def time_unit(length: float) -> TimeUnit:
    """Choose the unit in which a time axis of `length` seconds is easiest to read."""
    if length >= 3 * _DAY:
        return TimeUnit(_DAY, "d")
    if length >= 2 * _HOUR:
        return TimeUnit(_HOUR, "h")
    if length >= 30 * _MINUTE:
        return TimeUnit(_MINUTE, "min")
    return TimeUnit(1, "s")


def format_duration(seconds: float) -> str:
    """Write a duration, such as "45 s", "2 min" or "3.5 h"."""
    unit = time_unit(seconds)
    if unit.seconds == 1 and seconds % _MINUTE == 0:
        unit = TimeUnit(_MINUTE, "min")
    return format_number(seconds / unit.seconds, unit.symbol)


def format_time_in_run(seconds: float, run_length: float) -> str:
    """Write a moment of a run: in seconds if the run is short, and otherwise as a clock does, such as "2 d 3:04:05"."""
    if time_unit(run_length).seconds == 1:
        return f"{round(seconds, 2):g} s"
    days, rest = divmod(round(abs(seconds)), _DAY)
    hours, rest = divmod(rest, _HOUR)
    minutes, rest = divmod(rest, _MINUTE)
    text = f"{hours}:{minutes:02}:{rest:02}"
    if days:
        text = f"{days} d {text}"
    return f"−{text}" if seconds < 0 else text


def format_pace(sample_time: float, speed: float | None) -> str:
    """Say how a run was clocked. `speed` is the multiple of real time, or None for lockstep with the simulator."""
    sampled = f"sampled every {sample_time:g} s"
    if speed is None:
        return f"{sampled}, in lockstep"
    return sampled if speed == 1 else f"{sampled}, at {speed:g} times real speed"
