"""The report's headline figures and tables, as text."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.records.history import Logged, Series
from controller.report import run_scores as scores
from controller.report.formatting import amount, counted, duration, moment

_MOST_HOLDS = 40
_MOST_EVENTS = 500
_DUST = 1e-7  # of a channel's range: the solver's 6e-12 V is shown as 0
_URGENCY = {"error": 0, "warning": 1, "info": 2}


@dataclass(frozen=True)
class Table:
    head: list[str]
    rows: list[list[str]]
    note: str = ""


def headlines(config: Config, series: Series, tracked: dict[str, scores.Tracking]) -> list[tuple[str, str, str]]:
    """Each has a title, a value and a remark."""
    found = []
    if tracked:
        units = " and ".join(dict.fromkeys(f"{unit}²" for name in tracked if (unit := config.sensors[name].unit)))
        summed = "Σ (y − r)² + 10⁻⁵ u² over all cycles" + f", in {units}" * bool(units)
        found.append(("Cost", amount(scores.cost(config, series)), summed))
    for name, each in tracked.items():
        unit, worst = config.sensors[name].unit, each.worst
        remark = "at the end of the last hold" if each.holds else "no setpoint was held"
        found.append((f"Offset, {name}", amount(each.offset, unit, signed=True), remark))
        remark = f"{amount(worst.overshoot, unit)} past {amount(worst.setpoint, unit)}" if worst else "no move to judge"
        found.append((f"Overshoot, {name}", amount(worst.percent, "%") if worst else "–", remark))
    for (name, actuator), written in zip(config.actuators.items(), series.written.T, strict=True):
        found.append((f"Movement, {name}", amount(scores.movement(written), actuator.unit), "mean |Δu| per cycle"))
    if np.isfinite(series.solve_ms).any():
        median, _, longest = scores.spread(series.solve_ms)
        found.append(("Solve time", amount(median, "ms"), f"median; longest {amount(longest, 'ms')}"))
    return found


def channels(config: Config, series: Series, tracked: dict[str, scores.Tracking]) -> Table:
    rows = []
    columns = np.hstack([series.levels, series.written]).T
    for (name, channel), values in zip((config.sensors | config.actuators).items(), columns, strict=True):
        rms = tracked[name].rms if name in tracked else np.nan
        dust = _DUST * np.ptp(channel.range)
        figures = [0 if abs(value) < dust else value for value in (*_extent(values), rms)]
        rows.append([name, *(amount(value, channel.unit) for value in figures), f"{np.isnan(values).sum():,}"])
    return Table(["Channel", "Lowest", "Mean", "Highest", "RMS error under control", "Cycles without a value"], rows)


def holds(config: Config, series: Series, tracked: dict[str, scores.Tracking]) -> Table:
    rows, left_out = [], 0
    for name, each in tracked.items():
        unit = config.sensors[name].unit
        shown = sorted(each.holds, key=lambda hold: -np.nan_to_num(hold.percent))[:_MOST_HOLDS]
        left_out += len(each.holds) - len(shown)
        for hold in sorted(shown, key=lambda hold: hold.start):
            past = "–" if np.isnan(hold.percent) else f"{amount(hold.overshoot, unit)} ({hold.percent:.1f} %)"
            rows.append([
                name, moment(hold.start, series.time[-1]), duration(hold.seconds), amount(hold.setpoint, unit),
                amount(hold.move, unit, signed=True), past, amount(hold.offset, unit, signed=True),
            ])  # fmt: skip
    note = f"{counted(left_out, 'hold')} with less overshoot are left out." if left_out else ""
    return Table(["Sensor", "From", "For", "Setpoint", "Move", "Overshoot", "Offset"], rows, note)


def timing(config: Config, series: Series) -> Table:
    named = {"Solve": series.solve_ms, "Whole cycle": series.cycle_ms, "Lateness of the start": series.late_ms}
    rows = [[name, *(amount(value, "ms") for value in scores.spread(values))] for name, values in named.items()]
    late = int((series.solve_ms >= config.deadline * 1e3).sum())
    missed = round(series.time[-1] / config.rig.sample_time - series.cycle[-1])
    note = (
        f"{late:,} of {counted(int(np.isfinite(series.solve_ms).sum()), 'solve')} passed the deadline of "
        f"{amount(config.deadline * 1e3, 'ms')}. {counted(missed, 'cycle')} missed."
    )
    return Table(["", "Median", "99th percentile", "Longest"], rows, note)


def modes(series: Series) -> str:
    return ", ".join(f"{mode} {count:,}" for mode, count in Counter(series.mode).most_common())


def events(logged: list[Logged], length: float) -> Table:
    """Where there are too many, the gravest stay, and of those the first and the last."""
    ranked = sorted(
        range(len(logged)), key=lambda i: (_URGENCY.get(logged[i].event.level, 0), min(i, len(logged) - 1 - i))
    )
    rows = [
        [moment(e.time, length), f"{datetime.fromtimestamp(e.clock):%Y-%m-%d %H:%M:%S}", e.event.level, e.event.text]
        for e in (logged[i] for i in sorted(ranked[:_MOST_EVENTS]))
    ]
    note = f"The {len(rows)} gravest of {len(logged):,} events." if len(rows) < len(logged) else ""
    return Table(["In the run", "Clock", "Level", "Event"], rows, note)


def data_used(config: Config, data: Dataset) -> Table:
    units = {name: channel.unit for name, channel in (config.sensors | config.actuators).items()}
    columns = zip((*data.outputs, *data.inputs), np.hstack([data.y, data.u]).T, strict=True)
    rows = [[name, *(amount(value, units[name]) for value in _extent(values))] for name, values in columns]
    return Table(["Channel", "Lowest", "Mean", "Highest"], rows, " ".join(f"{notice}." for notice in data.notices))


def _extent(values: Array) -> tuple[float, float, float]:
    return float(np.fmin.reduce(values)), scores.mean(values), float(np.fmax.reduce(values))
