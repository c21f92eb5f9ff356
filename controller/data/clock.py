"""Reads each channel's time in seconds from the columns that `controller.data.columns` picked.

The rules are those under "Time" in docs/data.md. Wherever they leave the time open, the file is refused with the name
of the setting that settles it.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from controller.arrays import Array
from controller.data.cells import holds_stamps, read_numbers, read_stamps
from controller.data.columns import (
    ROW_COUNTER,
    SAMPLE_RATE,
    FoundChannel,
    ReadOptions,
    TimeColumns,
    holds_dates,
    holds_times_of_day,
    looks_like_time,
    moves_one_way,
    stated_unit,
)
from controller.data.names import WORD_FOR_TIME, seconds_in
from controller.data.series import alike, is_even, typical_step
from controller.data.table import LARGEST_VALUE, Signal, Table, listed
from controller.encoding import LOST_LETTER
from controller.errors import UserError

_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_UNITS |= {"minutes": 60.0, "hours": 3600.0, "days": 86400.0}
# These may stand in a time's heading where a unit would, and are known to be none: "time (UTC)".
_NOT_A_UNIT = re.compile(
    r"|utc.*|gmt.*|local|rel.*|abs.*|elapsed|unix|epoch|[xtalv]|in|.*[\W\d].*|(?-i:[A-Z]{2,4})", re.I
)
_FEWEST_TICKS = 4  # A clock that moves less often, such as a column of dates, gives way to any that moves more.
_SOLVER_STEP = 0.02  # A lone `Ts` of up to this many seconds may be a simulation's step. No tank is logged so fast.
_LONG_STEP = 95  # Steps from this size up are unlikely to be seconds, unless they are one of `_USUAL_MINUTES`.
# These are the sample times that people choose.
_USUAL_SECONDS = (0.1, 0.2, 0.25, 0.5, 1, 2, 4, 5, 10, 20, 30, 60)
_USUAL_MINUTES = (2, 3, 5, 10, 15, 30, 60)


@dataclass(eq=False)
class Clock:
    values: Array  # The time of each row in `unit`, with NaN where it is missing.
    unit: float | None  # The seconds in one unit. It is None until it is settled.
    source: str  # Where the time comes from, in words for the user.
    signal: Signal | None = None  # This is None if the rows were only counted.

    @property
    def step(self) -> float:
        return typical_step(self.values) * (self.unit or 1)

    @property
    def known(self) -> Array:
        return self.values[np.isfinite(self.values)]

    @property
    def ticks(self) -> int:
        """The number of rows at which the clock moves."""
        return int(np.count_nonzero(np.diff(self.known)))

    def __str__(self) -> str:
        return f"{self.source} ({self.step:g} s)" if self.unit else f"{self.source} (steps of {self.step:g})"


def read_clocks(channels: list[FoundChannel], columns: list[TimeColumns], options: ReadOptions) -> list[Clock]:
    """Return each channel's clock, with its unit settled. Channels that share their time share one clock."""
    keys = [(one.table, len(one.signal.cells), own) for one, own in zip(channels, columns, strict=True)]
    clocks = {key: _read_clock(*key, options) for key in dict.fromkeys(keys)}
    if len({clock.signal is None for clock in clocks.values()}) > 1:
        # Rows that are merely counted have no start, and so cannot be placed against a clock.
        raise _disagreement(channels[0].table, clocks.values(), options)
    _settle_units(channels[0].table, list(clocks.values()), options)
    return [clocks[key] for key in keys]


def _read_clock(table: Table, rows: int, columns: TimeColumns, options: ReadOptions) -> Clock:
    """Use a column that is marked as a time, else one that rises evenly, else count the rows at a sample time."""
    times = [_read_column(table, signal, options) for signal in _with_dates_joined(columns.times)]
    rising = [_read_column(table, signal, options) for signal in columns.unmarked]
    rising = [clock for clock in rising if moves_one_way(clock.known) and is_even(clock.known)]
    counters = [clock for clock in rising if _only_counts_rows(clock)]
    rising = [clock for clock in rising if clock not in counters]
    steps = _read_sample_times(table, columns.sample_times)

    if ticking := [clock for clock in times if clock.ticks]:
        rivals = [clock for clock in times + rising if clock.ticks >= _FEWEST_TICKS]
        return _agreed_clock(table, rivals or ticking[:1], steps, options)
    if options.sample_time:
        # The user's word overrules a guess. A column that agrees with it is still used, because it shows the gaps.
        rising = [clock for clock in rising if _units_giving(clock.step, options.sample_time)]
        steps = {signal: step for signal, step in steps.items() if signal.length != 1}
    elif still := [one for one in times if one.signal and one.signal.is_called(WORD_FOR_TIME) and len(one.known) > 1]:
        raise table.refusal(None, f"the time in {still[0].source} stands still. Give {options.sample_time_setting}.")
    if rising:
        for signal, step in steps.items():
            if not alike(rising[0].step, step) and not _may_be_a_solvers_step(signal, step, options):
                raise _disagreement(table, [rising[0], f"{signal.label} ({step:g} s)"], options)
        table.note(f"{rising[0].source} is taken for the time; {options.setting('--time')} names another")
        return _agreed_clock(table, rising, steps, options)
    # A counter that skips a number shows a lost row.
    row_numbers = counters[-1].values / counters[-1].step if counters else np.arange(rows, dtype=float)
    return _counted_clock(table, row_numbers, steps, options)


def _counted_clock(table: Table, row_numbers: Array, steps: dict[Signal, float], options: ReadOptions) -> Clock:
    """Time the rows of a file that has no time column, by the sample time that the file or the user states."""
    setting = options.sample_time_setting
    stated = {signal: f"{signal.label} ({step:g} s)" for signal, step in steps.items()}
    if steps and not alike(max(steps.values()), min(steps.values())):
        raise _disagreement(table, stated.values(), options)
    for signal, step in steps.items():
        if not _may_be_a_solvers_step(signal, step, options):
            if signal.length == 1 and not signal.unit:
                table.note(f"{stated[signal]} is taken for the sample time; {setting} gives another")
            return Clock(row_numbers * step, 1.0, signal.label)
    if options.sample_time:
        return Clock(row_numbers * options.sample_time, 1.0, setting)
    cause = f"no time column belongs to these {len(row_numbers)} rows"
    cause += "".join(f", and {step} may be a solver's step" for step in stated.values())
    remedy = f"Give the seconds between rows with {setting}, or name a column with {options.setting('--time')}."
    raise table.refusal(table.header_line, f"{cause}. {remedy}")


def _with_dates_joined(times: tuple[Signal, ...]) -> list[Signal]:
    """Join a column of dates and a column of times of day into one."""
    date, time = next(filter(holds_dates, times), None), next(filter(holds_times_of_day, times), None)
    if not (date and time):
        return list(times)
    days = np.strings.replace(date.cells, " 00:00:00", "")
    joined = replace(time, cells=np.where((days == "") | (time.cells == ""), "", days + " " + time.cells))
    return [joined if signal is time else signal for signal in times if signal is not date]


def _read_column(table: Table, signal: Signal, options: ReadOptions) -> Clock:
    if not holds_stamps(signal):
        values = read_numbers(table, [signal])[0]
        values = np.where(np.abs(values) < LARGEST_VALUE**2, values, np.nan)  # Unix time in ns exceeds LARGEST_VALUE.
        return Clock(values, stated_unit(signal), signal.label, signal)
    seconds = read_stamps(table, signal)
    # A stamp such as 12:30 has been read as hours and minutes, but could be minutes and seconds.
    if 2 * sum(bool(re.fullmatch(r"\d+:\d\d", cell.strip())) for cell in signal.preview) > len(signal.preview):
        if options.time_unit or "mm:ss" in signal.name:
            ends_in_seconds = options.time_unit not in ("min", "h")
        elif options.sample_time:
            ends_in_seconds = alike(typical_step(seconds) / 60, options.sample_time)
        else:
            cause = f"{signal.cells[0]!r} could be hours and minutes, or minutes and seconds."
            remedy = f"Give {options.setting('--time-unit')} as min or s, for its last part."
            raise table.refusal(signal.lines[0], f"{cause} {remedy}")
        seconds = seconds / 60 if ends_in_seconds else seconds
    return Clock(seconds, 1.0, signal.label, replace(signal, is_time=True))


def _read_sample_times(table: Table, signals: tuple[Signal, ...]) -> dict[Signal, float]:
    """Return the seconds between rows that each signal states, if it holds a positive number."""
    steps = {}
    for signal in signals:
        with suppress(UserError):  # A column with such a name may hold anything, and is then no sample time.
            values = read_numbers(table, [signal])[0]
            values = values[np.abs(values) < LARGEST_VALUE]
            if len(values) and (value := float(np.median(values))) > 0:
                steps[signal] = 1 / value if signal.is_called(SAMPLE_RATE) else value * (stated_unit(signal) or 1)
    return steps


def _only_counts_rows(clock: Clock) -> bool:
    """A column that rises by 1 is taken for seconds only if it has no name and does not start at 1."""
    assert clock.signal
    has_name = bool(clock.signal.name) and not clock.signal.in_matrix
    return clock.signal.is_called(ROW_COUNTER) or (clock.step == 1 and (has_name or clock.values[0] == 1))


def _may_be_a_solvers_step(signal: Signal, step: float, options: ReadOptions) -> bool:
    is_lone_variable = signal.length == 1 and not signal.group and not signal.unit
    return is_lone_variable and step <= _SOLVER_STEP and not alike(step, options.expected or 0)


def _agreed_clock(table: Table, clocks: list[Clock], steps: dict[Signal, float], options: ReadOptions) -> Clock:
    """Return the first clock, if the others tell the same time. Their units, or a stated step, may settle its own."""
    best = clocks[0]
    if disagreeing := [other for other in clocks[1:] if not _reconcile(best, other)]:
        raise _disagreement(table, [best, *disagreeing], options)
    units = [name for signal in filter(stated_unit, steps) for name in _units_giving(best.step, steps[signal])]
    if units and not best.unit:
        best.unit = _UNITS[units[0]]
    return best


def _reconcile(best: Clock, other: Clock) -> bool:
    """Whether two clocks tell the same time in some units. If they do, `best` takes the unit that `other` implies."""
    both = np.isfinite(best.values + other.values)
    if not both.any():
        return False
    best_span, other_span = float(np.ptp(best.values[both])), float(np.ptp(other.values[both]))
    best_step, other_step = typical_step(best.values), typical_step(other.values)
    # Two like clocks that overlap but do not start together may each belong to one signal.
    lead = abs(best.values[both][0] - other.values[both][0])
    if best.unit == other.unit and alike(best_step, other_step) and best_step / 2 < lead < best_span:
        return False
    # Of two clocks with no unit, each may have any. A column that is not marked as a time must agree as it stands.
    sizes = list(_UNITS.values()) if best.unit or (other.signal and looks_like_time(other.signal)) else [1.0]
    for best_unit, other_unit in product([best.unit] if best.unit else sizes, [other.unit] if other.unit else sizes):
        # They may differ about the recording's length by a tenth, and by one tick if the other clock is coarse.
        span = best_span * best_unit
        slack = span / 10 + min(other_step * other_unit, span / _FEWEST_TICKS)
        if alike(best_step * best_unit, other_step * other_unit) or abs(span - other_span * other_unit) <= slack:
            best.unit = best_unit if other.unit else best.unit
            return True
    return False


def _disagreement(table: Table, clocks: Iterable[Clock | str], options: ReadOptions) -> UserError:
    return table.refusal(
        table.header_line,
        f"its clocks disagree: {listed([*map(str, clocks)])}. Name the right one with {options.setting('--time')}. "
        "If each is the time of one channel, put that channel's name in its heading.",
    )


def _settle_units(table: Table, clocks: list[Clock], options: ReadOptions) -> None:
    """Give every clock a unit: the user's, else its heading's, else the one that the size of its values shows."""
    setting = options.setting("--time-unit")
    remedy = f"Give {setting} as ms, s, min or h."
    numeric = [clock for clock in clocks if clock.signal and not clock.signal.is_time]
    if options.time_unit:
        for clock in numeric:
            if clock.unit and clock.unit != seconds_in(options.time_unit):
                table.note(f"{clock.source} is read in {options.time_unit}, as {setting} says and the file does not")
            clock.unit = seconds_in(options.time_unit)
            clock.source += f", in {options.time_unit} by {setting}"
        return

    # The clock with the most values speaks for all, since one that ticks only at changes has no telling step.
    known_step = options.sample_time or options.expected or 0
    fullest = max(clocks, key=lambda clock: len(clock.known))
    if fullest in numeric and fullest.unit and _is_unlikely_for_a_tank(fullest) and not alike(fullest.step, known_step):
        cause = f"by the unit of {fullest.source} its rows are {fullest.step:g} s apart, which is unlikely for a tank."
        raise table.refusal(table.header_line, f"{cause} {remedy}")
    bare = [clock for clock in clocks if not clock.unit]
    if not bare:
        return
    fullest = max(bare, key=lambda clock: len(clock.known))
    assert fullest.signal
    step, (unit, *other_units) = fullest.step, _likely_units(fullest.known, options)
    is_confirmed = alike(step * _UNITS[unit], known_step)
    # A heading that lost letters when it was decoded may have lost its unit with them.
    has_unknown_unit = LOST_LETTER in fullest.signal.name or not _NOT_A_UNIT.fullmatch(fullest.signal.unit)
    if other_units or (has_unknown_unit and not is_confirmed):
        examples = list(dict.fromkeys([unit, *other_units, "seconds", "minutes"]))[:2]
        readings = ", or ".join(f"{step * _UNITS[name]:g} s if it counts {name}" for name in examples)
        cause = f"{fullest.source} states no unit that wdpc knows. The sample time is {readings}."
        raise table.refusal(table.header_line, f"{cause} {remedy}")
    if unit != "seconds" or (step >= 10 and not is_confirmed):
        table.note(f"{fullest.source} states no unit and is read as {unit}; {setting} states it")
    for clock in bare:
        clock.unit = _UNITS[unit]
        clock.source += f", taken as {unit}"


def _is_unlikely_for_a_tank(clock: Clock) -> bool:
    """A heading can outlive the program that it was written for, as a column named `millis` that holds seconds does."""
    step = clock.step
    too_quick = 0 < step < 0.01 and step * len(clock.known) < 60
    too_slow = step >= _LONG_STEP and not any(alike(step, 60 * minutes) for minutes in _USUAL_MINUTES if minutes < 60)
    return too_quick or too_slow


def _likely_units(times: Array, options: ReadOptions) -> list[str]:
    """Return the units that a bare number could be in. More than one means that the file leaves it open."""
    start, step = abs(float(times[0])), typical_step(times)
    if alike(step, options.sample_time or options.expected or 0):
        return ["seconds"]
    if unix := [name for name, size in _UNITS.items() if size <= 1 and 5e8 < start * size < 5e9]:
        return unix  # This is Unix time, between the years 1985 and 2128.
    if step < 9e-4 and start > 1000 * step:
        return ["days"]  # A spreadsheet's or MATLAB's day number starts far from 0, and steps by under about 80 s.
    if fitting := _units_giving(step, options.sample_time or 0):
        return fitting
    if step >= _LONG_STEP:
        return ["seconds"] if any(alike(step, 60 * minutes) for minutes in _USUAL_MINUTES) else ["milliseconds"]
    if step >= 10 and (times == np.round(times)).all() and is_even(times):
        # This may be Arduino's millis(). A logger that counts seconds steps by a part of a minute, from a whole step.
        counts_seconds = (60 % step == 0 or step % 15 == 0) and start % step == 0
        return ["seconds"] if counts_seconds else ["seconds", "milliseconds"]
    if step < 1 and not math.isclose(step, float(f"{step:.1e}"), rel_tol=0.002):
        # Nobody chooses a step such as 0.016667 s, but it is a usual sample time if it counts minutes.
        for name, usual in product(("minutes", "hours", "days"), _USUAL_SECONDS):
            if math.isclose(step * _UNITS[name], usual, rel_tol=0.002):
                return ["seconds", name]
    return ["seconds"]


def _units_giving(step: float, seconds: float) -> list[str]:
    """Return the units in which a step of a bare number lasts this many seconds."""
    return [name for name, size in _UNITS.items() if alike(step * size, seconds)]
