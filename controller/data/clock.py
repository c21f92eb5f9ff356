"""Finds each channel's time in a file, and reads it in seconds. These are the rules under "Time" in docs/data.md:

1. A time is a column that is marked as one. Failing that, it is a column that rises evenly at the table's edge, or one
   value that states the sample time.
2. If that gives a channel several times, they must agree.
3. A time is in the unit that the user or its heading states. Failing that, the size of its values must show the unit.

Wherever the rules leave the time open, the file is refused with the name of the setting that settles it.

A file's rows can be read only once. `find_time_columns` therefore picks columns by their names, places and first cells
alone, and `read_clocks` reads them once they have been loaded.
"""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from controller.arrays import Array
from controller.data.cells import holds_stamps, is_number, is_stamp, read_numbers, read_stamps, split_quantity
from controller.data.columns import FoundChannel, ReadOptions, find_signal
from controller.data.names import WORD_FOR_TIME, means_time, name_key, seconds_in, words
from controller.data.series import alike, is_even, typical_step
from controller.data.table import LARGEST_VALUE, LONGEST_QUOTE, Signal, Table, listed
from controller.encoding import LOST_LETTER
from controller.errors import UserError

# These patterns are for `Signal.is_called`.
_SHORT_FOR_TIME = re.compile(r"t|ts|tout|clock|epoch|unix|utc|uptime|runtime")
_SAMPLE_TIME = re.compile(r"ts|dt|deltat|sampl(e|ing)(time|period|interval)|timestep|wfincrement")
_SAMPLE_RATE = re.compile(r"fs|sampl(e|ing)(rate|freq|frequency)")
_ROW_COUNTER = re.compile(r"index|idx|i|k|n|no|nr|id|row|samples?|scan|step|cycle|count|record|unnamed0")

# These patterns are for a whole cell. A spreadsheet may write a date as that day's midnight.
_DATE, _TIME_OF_DAY = r"[^:]{6,12}( 00:00:00)?", r"\d\d?:.*"

_SECONDS_IN = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_SECONDS_IN |= {"minutes": 60.0, "hours": 3600.0, "days": 86400.0}
# These are the sample times that people choose, in seconds.
_USUAL_STEPS = (0.1, 0.2, 0.25, 0.5, 1, 2, 4, 5, 10, 20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600)
_LONG_STEP = 95  # A step of this size or more is unlikely to be in seconds, unless it is a usual one.
_SOLVER_STEP = 0.02  # A lone `Ts` of up to this many seconds may be a simulation's step. No tank is logged so fast.
_MOST_TIMES = 6  # No more columns than this are read as one channel's time, which bounds the time taken.


@dataclass(frozen=True)
class TimeColumns:
    """The columns that may give a channel its time."""

    marked: tuple[Signal, ...] = ()  # The format, or their names, units or cells, say that these are times.
    rising: tuple[Signal, ...] = ()  # These only rise, as a row counter or a ramping setpoint would too.
    sample_times: tuple[Signal, ...] = ()  # These hold a step or a rate, such as `Ts` or `fs`.

    @property
    def signals(self) -> tuple[Signal, ...]:
        return self.marked + self.rising + self.sample_times


def find_time_columns(channel: FoundChannel, channels: list[FoundChannel], options: ReadOptions) -> TimeColumns:
    """Pick the columns that may hold the time of one of the `channels`. Raises UserError."""
    table, signal = channel.table, channel.signal
    taken = [other.signal for other in channels]
    # A time must lie in the signal's own structure, or in one around it.
    others = (other for other in table.signals + table.hidden_times if other not in taken)
    nearby = [other for other in others if signal.group[: len(other.group)] == other.group]
    as_long = [other for other in nearby if other.length == signal.length]
    marked = _marked_times(table, signal, as_long)
    if signal.clock:
        # A TDMS file's other times must agree with the clock. An .lvm file's are only the columns it was made from.
        marked = [signal.clock, *marked] if signal.length else [signal.clock]
    if options.time_column is not None:
        return _named_by_the_user(channel, marked, options)

    row = _siblings(table, signal)
    if signal.clock or any(time.group == signal.group for time in marked):
        edges = []
    elif signal.length and not signal.in_matrix:  # Variables have no order, and so no edge.
        edges = [other for other in row if other.is_called(_ROW_COUNTER)]
    else:
        edges = row[:2] + row[2:][-1:]
    rising = [edge for edge in edges if edge in as_long and _runs_on(edge)]
    sample_times = _innermost([other for other in nearby if _is_sample_time_of(other, signal)])
    return TimeColumns(tuple(marked[:_MOST_TIMES]), tuple(rising), tuple(sample_times))


def _named_by_the_user(channel: FoundChannel, marked: list[Signal], options: ReadOptions) -> TimeColumns:
    """Return the column that the user names as the time, with the column of dates if it holds times of day."""
    table, signal, wanted = channel.table, channel.signal, str(options.time_column)
    # A name that several columns share means the channel's own.
    own = [time for time in table.hidden_times if time.group == signal.group and time.likeness(wanted)]
    own = own or [time for time in marked if time in table.matches(wanted)]
    time = own[0] if len(own) == 1 else find_signal(table, wanted, options)
    if time is None and wanted == "none":
        return TimeColumns()
    if time is None:
        raise table.no_such_column(wanted, f"Give {options.setting('--time')} the column that holds the time.")
    if time is signal or time.length not in (signal.length, 1):
        cause = f"{time.label} cannot be the time of {signal.label}: it must be another column of the same length."
        raise table.refusal(table.header_line, cause)
    if time.length == 1 or _is_sample_time_of(time, signal):
        return TimeColumns(sample_times=(time,))
    return TimeColumns((time, *(other for other in marked if _holds(other, _DATE) and _holds(time, _TIME_OF_DAY))))


def _is_sample_time_of(other: Signal, signal: Signal) -> bool:
    if other.is_called(_SAMPLE_TIME) or other.is_called(_SAMPLE_RATE):
        # A column named `ts` is a sample time if it stays put, and a time stamp if it runs on.
        return other.length in (1, signal.length) and not _runs_on(other)
    # A value such as `Ts_slow` counts only for a signal such as `u_slow`.
    is_qualified = other.length == 1 and bool(re.match(r"([Tt][Ss]|d[tT])[\d_A-Z]", other.name))
    return is_qualified and _is_named_for(other, signal)


def _marked_times(table: Table, signal: Signal, as_long: list[Signal]) -> list[Signal]:
    """Return those of the columns `as_long` that are marked as times, and that belong to the signal."""
    row = _siblings(table, signal)
    times = [one for one in as_long if one.is_called(WORD_FOR_TIME) or (looks_like_time(one) and _runs_on(one))]
    if not times and signal in row[1::2] and len(row) > 3 and all(o in as_long and _runs_on(o) for o in row[::2]):
        return [row[row.index(signal) - 1]]  # The columns are time, value, time, value, whatever they are called.

    # `pump time` is not the level's time, and in a workspace that has u1 and u2, t1 is not the time of u2.
    times = [time for time in times if _is_named_for(time, signal) or not _is_named_for_another(table, time)]
    times = _beside(signal, _innermost(times), row)
    if not any(_holds(time, _TIME_OF_DAY) for time in times):
        times = [time for time in times if not _holds(time, _DATE)]
    # Beside a column that is plainly a time, one that only resembles a time, such as `solve_ms`, is ignored.
    plain = [time for time in times if time.is_called(WORD_FOR_TIME) or _own_name(time) in ("t", "tout")]
    stamps = [time for time in times if time.is_time or holds_stamps(time)]
    named = [time for time in times if _time_words(time) and _is_named_for(time, signal)]
    return list(dict.fromkeys(plain + stamps + named)) if plain else times


def _beside(signal: Signal, times: list[Signal], row: list[Signal]) -> list[Signal]:
    """Where a table repeats a time's heading, return the one that stands before the signal. Else return all `times`.

    If the table ends with such a time and does not start with one, each time stands after its values instead.
    """
    # A number at the end only tells equal headings apart. Case counts, since T beside t is a temperature.
    headings = {time: re.sub(r"[\W\d_]+$", "", time.name[:LONGEST_QUOTE]) for time in times}
    counts = Counter(headings.values())
    repeated = {time for time in times if counts[headings[time]] > 1}
    if row[-1] in repeated and row[0] not in repeated:
        row = row[::-1]
    # Times that stand side by side, as a date and a time of day do, stay together.
    earlier = [list(run) for is_time, run in groupby(row[: row.index(signal)], repeated.__contains__) if is_time]
    return earlier[-1] if earlier else times


def _siblings(table: Table, signal: Signal) -> list[Signal]:
    """Return the signals of the same structure and length, in their order, with the signal itself among them."""
    return [other for other in table.signals if (other.group, other.length) == (signal.group, signal.length)]


def _innermost(signals: list[Signal]) -> list[Signal]:
    """Return those of the signals that lie in the most deeply nested structure."""
    depth = max((len(signal.group) for signal in signals), default=0)
    return [signal for signal in signals if len(signal.group) == depth]


# What a column's name and first cells say


def looks_like_time(signal: Signal) -> bool:
    """Whether the format, the name, the unit or the first cells mark a signal as a time."""
    is_named = signal.is_called(WORD_FOR_TIME) or _time_words(signal) or signal.is_called(_SHORT_FOR_TIME)
    return bool(is_named or _stated_unit(signal) or holds_stamps(signal))


def _stated_unit(signal: Signal) -> float | None:
    """Return the seconds in the unit of time that a heading states, as `t/ms`, `millis` and `time in minutes` do."""
    if LOST_LETTER in signal.unit:
        return None  # What is left of "µs" must not pass for seconds.
    rest_of_name = re.sub(r"^(timestamp|time|elapsed|t(?=ms|sec))", "", name_key(signal.name.rpartition(".")[2]))
    later_words = words(signal.name)[1:] if any(map(means_time, words(signal.name))) else []
    return next(filter(None, map(seconds_in, (signal.unit, signal.stated_unit, rest_of_name, *later_words))), None)


def _own_name(signal: Signal) -> str:
    """Return "level" for `log.level`."""
    return signal.name.removeprefix(".".join(signal.group) + ".")


def _name_parts(signal: Signal) -> set[str]:
    """Return the words and the numbers in a signal's own name."""
    return {part for word in words(_own_name(signal)) for part in re.findall(r"\d+|\D+", word)}


def _time_words(signal: Signal) -> set[str]:
    """Return the words in a name that mean time. A small t is one, but a capital T is a temperature."""
    found = set(filter(means_time, {*words(signal.name), *_name_parts(signal)}))
    return found | {"t"} if re.search(r"(?:^|[._ ])t(?:$|[_ \d]|[A-Z][a-z])", signal.name) else found


def _qualifier(time: Signal) -> set[str]:
    """Return what a time's name says apart from time: "pump" for `pump Time`, and "2" for `t2`."""
    parts = _name_parts(time) - _time_words(time) - {"t", "x", "ts", "dt", "date"}
    # In a table, a number in the name only tells equal names apart, as pandas' `time.1` does.
    return {part for part in parts if not seconds_in(part) and (time.length or not part.isdecimal())}


def _is_named_for(time: Signal, signal: Signal) -> bool:
    return bool(_qualifier(time)) and _qualifier(time) <= _name_parts(signal)


def _is_named_for_another(table: Table, time: Signal) -> bool:
    others = _siblings(table, time) if _qualifier(time) else []
    return any(_is_named_for(time, other) and not looks_like_time(other) for other in others)


def _holds(signal: Signal, form: str) -> bool:
    """Whether a signal holds time stamps, and most of those among its first cells match the pattern `form`."""
    stamps = [cell.strip() for cell in signal.preview if is_stamp(cell)] if holds_stamps(signal) else []
    return 2 * sum(bool(re.fullmatch(form, stamp)) for stamp in stamps) > len(stamps)


def _runs_on(signal: Signal) -> bool:
    """Whether a signal's first cells are time stamps, or numbers of which nine in ten moves go the same way."""
    numbers = []
    for cell in filter(is_number, signal.preview):
        with suppress(ValueError):
            numbers.append(float(split_quantity(cell)[0].replace(",", ".")))
    moves = np.sign(np.diff(np.clip(numbers, -(LARGEST_VALUE**2), LARGEST_VALUE**2)))
    return bool(moves.any() and abs(moves.sum()) >= 0.8 * np.count_nonzero(moves)) or holds_stamps(signal)


# Reading the columns that were picked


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


def read_clocks(channels: list[FoundChannel], columns: list[TimeColumns], options: ReadOptions) -> list[Clock]:
    """Return each channel's clock, with its unit settled. Raises UserError."""
    table = channels[0].table
    # Channels that share their time have the same key, so that it is read only once.
    keys = [(one.table, len(one.signal.cells), own) for one, own in zip(channels, columns, strict=True)]
    rivals = {key: _possible_clocks(*key, options) for key in dict.fromkeys(keys)}
    _settle_units(table, [clock for own in rivals.values() for clock in own], options)
    # Of several clocks that agree, the one that moves most often is the finest.
    chosen = {key: max(own, key=lambda clock: clock.ticks) for key, own in rivals.items()}
    for key, own in rivals.items():
        if not all(other is chosen[key] or _agree(chosen[key], other) for other in own):
            raise _disagreement(key[0], own, options)
    if len({clock.signal is None for clock in chosen.values()}) > 1:
        # Rows that are merely counted have no start, and so cannot be placed against a clock.
        raise _disagreement(table, list(chosen.values()), options)
    _refuse_an_unlikely_unit(table, max(chosen.values(), key=lambda clock: len(clock.known)), options)
    return [chosen[key] for key in keys]


def _possible_clocks(table: Table, rows: int, columns: TimeColumns, options: ReadOptions) -> list[Clock]:
    """Return all that could be a channel's clock, with the likeliest first. Raises UserError if nothing could."""
    marked = [_read_column(table, signal, options) for signal in _with_dates_joined(columns.marked)]
    even = [clock for signal in columns.rising if is_even((clock := _read_column(table, signal, options)).known)]
    counters = list(filter(_only_counts_rows, even))
    rising = [clock for clock in even if clock not in counters]
    if ticking := [clock for clock in marked if clock.ticks]:
        return ticking + rising

    setting = options.sample_time_setting
    if options.sample_time:
        # The user's word overrules a guess. A column that agrees with it is still used, because it shows the gaps.
        rising = [clock for clock in rising if _unit_giving(clock.step, options.sample_time)]
    if rising:
        table.note(f"{rising[0].source} is taken for the time; {options.setting('--time')} names another")
    # A counter that skips a number shows a lost row.
    row_numbers = counters[-1].values / counters[-1].step if counters else np.arange(rows, dtype=float)
    counted, doubts = [], "".join(f", and {clock.source} stands still" for clock in marked)
    for signal in columns.sample_times:
        step = _read_sample_time(table, signal)
        if not step or (signal.length == 1 and options.sample_time):
            continue
        is_bare_variable = signal.length == 1 and not signal.unit
        if is_bare_variable and not signal.group and step <= _SOLVER_STEP and not alike(step, options.expected or 0):
            doubts += f", and {signal.label} ({step:g} s) may be a solver's step"
            continue
        if is_bare_variable and not rising:
            table.note(f"{signal.label} ({step:g} s) is taken for the sample time; {setting} gives another")
        counted.append(Clock(row_numbers * step, 1.0, signal.label))
    if rising or counted:
        return rising + counted
    if options.sample_time:
        return [Clock(row_numbers * options.sample_time, 1.0, setting)]
    remedy = f"Give the seconds between rows with {setting}, or name a column with {options.setting('--time')}."
    raise table.refusal(table.header_line, f"no time column belongs to these {rows} rows{doubts}. {remedy}")


def _with_dates_joined(times: tuple[Signal, ...]) -> list[Signal]:
    """Join a column of dates and a column of times of day into one."""
    date, time = (next((one for one in times if _holds(one, form)), None) for form in (_DATE, _TIME_OF_DAY))
    if not (date and time):
        return list(times)
    days = np.strings.replace(date.cells, " 00:00:00", "")
    joined = replace(time, cells=np.where((days == "") | (time.cells == ""), "", days + " " + time.cells))
    return [joined if signal is time else signal for signal in times if signal is not date]


def _read_column(table: Table, signal: Signal, options: ReadOptions) -> Clock:
    if not holds_stamps(signal):
        values = read_numbers(table, [signal])[0]
        values = np.where(np.abs(values) < LARGEST_VALUE**2, values, np.nan)  # Unix time in ns exceeds LARGEST_VALUE.
        return Clock(values, _stated_unit(signal), signal.label, signal)
    seconds = read_stamps(table, signal)
    if _holds(signal, r"\d+:\d\d"):  # A stamp such as 12:30 has been read as hours and minutes.
        if not options.time_unit and "mm:ss" not in signal.name:
            cause = f"{signal.cells[0]!r} could be hours and minutes, or minutes and seconds."
            remedy = f"Give {options.setting('--time-unit')} as min or s, for its last part."
            raise table.refusal(signal.lines[0], f"{cause} {remedy}")
        seconds /= 1 if options.time_unit in ("min", "h") else 60
    return Clock(seconds, 1.0, signal.label, replace(signal, is_time=True))


def _read_sample_time(table: Table, signal: Signal) -> float | None:
    """Return the seconds between rows that a signal states, or None if it holds no positive number."""
    with suppress(UserError):  # A column with such a name may hold anything, and is then no sample time.
        values = read_numbers(table, [signal])[0]
        values = values[np.abs(values) < LARGEST_VALUE]
        if len(values) and (value := float(np.median(values))) > 0:
            return 1 / value if signal.is_called(_SAMPLE_RATE) else value * (_stated_unit(signal) or 1)
    return None


def _only_counts_rows(clock: Clock) -> bool:
    """A column that rises by 1 is taken for seconds only if it has no name and does not start at 1."""
    assert clock.signal
    has_name = bool(clock.signal.name) and not clock.signal.in_matrix
    return clock.signal.is_called(_ROW_COUNTER) or (clock.step == 1 and (has_name or clock.values[0] == 1))


def _agree(best: Clock, other: Clock) -> bool:
    """Whether two clocks tell the same time. They may count from different origins."""
    both = np.isfinite(best.values + other.values)
    if not both.any():
        return False
    times, other_times = (clock.values[both] * (clock.unit or 1) for clock in (best, other))
    if alike(best.step, other.step):
        # Two like clocks that overlap but do not start together may each belong to one channel.
        return not best.step / 2 < abs(times[0] - other_times[0]) < np.ptp(times)
    # A clock that is coarse or jittery shows only the recording's length, to within a tenth and one of its ticks.
    return bool(abs(np.ptp(times) - np.ptp(other_times)) <= np.ptp(times) / 10 + other.step)


def _disagreement(table: Table, clocks: list[Clock], options: ReadOptions) -> UserError:
    return table.refusal(
        table.header_line,
        f"its clocks disagree: {listed([f'{clock.source} ({clock.step:g} s)' for clock in clocks])}. "
        f"Name the right one with {options.setting('--time')}. "
        "If each is the time of one channel, put that channel's name in each heading.",
    )


def _settle_units(table: Table, clocks: list[Clock], options: ReadOptions) -> None:
    """Give every clock a unit: the user's, else its heading's, else the one that the size of its values shows."""
    setting = options.setting("--time-unit")
    if options.time_unit:
        for clock in (clock for clock in clocks if clock.signal and not clock.signal.is_time):
            if clock.unit not in (None, seconds_in(options.time_unit)):
                table.note(f"{clock.source} is read in {options.time_unit}, as {setting} says and the file does not")
            clock.unit = seconds_in(options.time_unit)
            clock.source += f", in {options.time_unit} by {setting}"
        return

    if not (bare := [clock for clock in clocks if not clock.unit]):
        return
    # The clock with the most values speaks for all, since one that ticks only at changes has no telling step.
    fullest = max(bare, key=lambda clock: len(clock.known))
    source, step, expected = fullest.source, fullest.step, options.sample_time or options.expected or 0
    unit = "seconds" if alike(step, expected) else _unit_by_size(fullest, options)
    if not unit:
        cause = f"{source} states no unit that wdpc knows, and its step of {step:g} does not show one."
        raise table.refusal(table.header_line, f"{cause} Give {setting} as ms, s, min or h.")
    if unit != "seconds" or (step >= 10 and not alike(step, expected)):
        table.note(f"{source} states no unit and is read as {unit}; {setting} states it")
    for clock in bare:
        clock.unit = _SECONDS_IN[unit]
        clock.source += f", taken as {unit}"


def _refuse_an_unlikely_unit(table: Table, clock: Clock, options: ReadOptions) -> None:
    """A heading can outlive the program that it was written for, as a column named `millis` that holds seconds does."""
    if options.time_unit or not clock.signal or clock.signal.is_time or not _stated_unit(clock.signal):
        return
    step = clock.step
    too_quick = step < 0.01 and step * len(clock.known) < 60
    # A step of an hour is what seconds give under a heading that says hours.
    too_slow = step >= _LONG_STEP and not any(alike(step, usual) for usual in _USUAL_STEPS if usual < 3600)
    if (too_quick or too_slow) and not alike(step, options.sample_time or options.expected or 0):
        cause = f"by the unit of {clock.source} its rows are {step:g} s apart, which is unlikely for a tank."
        raise table.refusal(table.header_line, f"{cause} Give {options.setting('--time-unit')} as ms, s, min or h.")


def _unit_by_size(clock: Clock, options: ReadOptions) -> str | None:
    """Return the unit of a time that states none, or None if it could be in either of two."""
    assert clock.signal
    times, step = clock.known, clock.step
    start = abs(float(times[0]))
    if unix := [name for name, size in _SECONDS_IN.items() if size <= 1 and 5e8 < start * size < 5e9]:
        return unix[0]  # This is Unix time, between the years 1985 and 2128.
    if step < 9e-4 and start > 1000 * step:
        return "days"  # A spreadsheet's or MATLAB's day number starts far from 0, and steps by under about 80 s.
    if fitting := _unit_giving(step, options.sample_time or 0):
        return fitting
    if LOST_LETTER in clock.signal.name or any(map(str.isalpha, clock.signal.unit)):
        return None  # The heading has a unit that is not known, or may have lost one when it was decoded.
    if step >= _LONG_STEP:
        return "seconds" if any(alike(step, usual) for usual in _USUAL_STEPS) else "milliseconds"
    if step >= 10 and (times == np.round(times)).all() and is_even(times):
        # This may be Arduino's millis(). A logger that counts seconds steps by a part of a minute, from a whole step.
        return "seconds" if (60 % step == 0 or step % 15 == 0) and start % step == 0 else None
    # Nobody chooses a step such as 0.016667 s, but it is a usual sample time if it counts minutes.
    is_round = step >= 1 or math.isclose(step, float(f"{step:.1e}"), rel_tol=0.002)
    in_larger_units = step * np.array([[size] for size in _SECONDS_IN.values() if size > 1])
    return "seconds" if is_round or not np.isclose(in_larger_units, _USUAL_STEPS, rtol=0.002).any() else None


def _unit_giving(step: float, seconds: float) -> str | None:
    """Return the unit in which a step lasts this many seconds, if there is one."""
    return next((name for name, size in _SECONDS_IN.items() if alike(step * size, seconds)), None)
