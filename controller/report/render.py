"""Renders numbers and times for people to read, and whole reports as HTML files that open with no network.

Every report extends templates/base.html, which embeds the style sheet and plotly's script. The templates escape each
text that they are given, so a user's names and units stay text.
"""

import math
from datetime import datetime, timedelta
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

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
    """Write a moment of a run: in seconds if the run is short, and otherwise like "2 days, 3:04:05"."""
    if time_unit(run_length).seconds == 1:
        return f"{round(seconds, 2):g} s"
    return f"{'−' if seconds < 0 else ''}{timedelta(seconds=round(abs(seconds)))}"


def plotly_script() -> Path:
    """Return the path of plotly.js, which build_hook.py puts into the wheel."""
    return Path(str(files("weight_dpc_plotly") / "plotly.min.js"))


def render_document(template: str, title: str, figures: dict[str, Any], **values: Any) -> str:
    """Fill in a file of templates/ with `values`. Each figure is drawn in the element whose id is its key."""
    environment = Environment(loader=PackageLoader("controller.report"), autoescape=True, undefined=StrictUndefined)
    environment.tests["finite"] = math.isfinite
    environment.filters |= {
        "number": format_number,
        "counted": format_count,
        "duration": format_duration,
        "time_in_run": format_time_in_run,
        "local_time": lambda unix_time: f"{datetime.fromtimestamp(unix_time).astimezone():%Y-%m-%d %H:%M:%S %Z}",
    }
    script = plotly_script().read_text(encoding="utf-8")
    return environment.get_template(template).render(
        title=title, figures=figures, plotly_script=script, version=version("weight-dpc"), **values
    )
