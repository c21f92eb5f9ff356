"""Finds each channel's time in seconds, by the rules under "Time" in docs/data.md.

This takes two steps, because a file's rows can be read only once. `find_time_columns` picks the columns that may hold a
channel's time, by their names, places and first cells. Once those are loaded, `read_clocks` makes a clock of them.
Wherever the rules leave the time open, the file is refused with the name of the setting that settles it.
"""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby, takewhile

import numpy as np

from controller.arrays import Array
from controller.data.cells import is_missing, is_number, is_stamp, read_numbers, read_stamps, split_quantity
from controller.data.columns import FoundChannel, ReadOptions, find_signal
from controller.data.names import means_time, name_key, seconds_in, split_unit, words
from controller.data.series import alike, is_even, typical_step
from controller.data.table import LARGEST_VALUE, Signal, Table, listed
from controller.encoding import LOST_LETTER
from controller.errors import UserError

NO_TIME_COLUMN = "none"  # With this as the time's column, the file's own clocks are ignored.

# These patterns are matched against a name in lower case, without its punctuation and its unit.
_SHORT_FOR_TIME = re.compile(r"t|ts|tout|clock|epoch|unix|utc|uptime|runtime")
_SAMPLE_TIME = re.compile(r"ts|dt|deltat|sampl(e|ing)(time|period|interval)|timestep|wfincrement")
_SAMPLE_RATE = re.compile(r"fs|sampl(e|ing)(rate|freq|frequency)")
_COUNTER = re.compile(r"index|idx|i|k|n|no|nr|id|row|samples?|scan|step|cycle|count|record|unnamed0")
# These may stand in a time's heading where a unit would, and are known to be none: "time (UTC)".
_NOT_A_UNIT = re.compile(
    r"|utc.*|gmt.*|local|rel.*|abs.*|elapsed|unix|epoch|x|t|a|l|v|in|.*[\W\d].*|(?-i:[A-Z]{2,4})", re.I
)

_MOST_TIMES = 6  # No more columns than this are read as one channel's time.
_ONE_WAY = 0.8  # A column runs on like a time if its moves in one direction outnumber the others by this share.
_FEWEST_TICKS = 4  # A clock that moves less often, such as a column of dates, gives way to any that moves more.
_SPAN_TOLERANCE = 0.1  # Two clocks of one recording may differ about its length by this share.
_SOLVER_STEP = 0.02  # A lone `Ts` of up to this many seconds may be a simulation's step. No tank is logged so fast.

_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_UNITS |= {"minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_UNIX_TIME = 5e8, 5e9  # The seconds since 1970 lie between these from 1985 to 2128.
_LONGEST_DAY_STEP = 9e-4  # A day number steps by less than this, which is about 80 s.
_LONG_STEP = 95  # Steps from this size up are unlikely to be seconds, unless they are one of `_USUAL_MINUTES`.
_SLOW_STEP = 10  # Whole steps from this size up could be seconds or milliseconds.
_USUAL_MINUTES = (2, 3, 5, 10, 15, 30, 60)  # These are the sample times that people choose for a slow logger.
_USUAL_SECONDS = (
    0.1,
    0.2,
    0.25,
    0.5,
    1,
    2,
    4,
    5,
    10,
    20,
    30,
    60,
)  # These are the sample times that people choose otherwise.


@dataclass(frozen=True)
class TimeColumns:
    """The columns that may give a channel its time."""

    times: tuple[Signal, ...] = ()  # These are marked as times by the format, their names, their units or their cells.
    unmarked: tuple[Signal, ...] = ()  # These only rise, and stand at the table's edge.
    sample_times: tuple[Signal, ...] = ()  # These hold a step or a rate, such as `Ts` or `fs`.

    @property
    def signals(self) -> tuple[Signal, ...]:
        return self.times + self.unmarked + self.sample_times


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

    def __str__(self) -> str:
        return f"{self.source} ({self.step:g} s)" if self.unit else f"{self.source} (steps of {self.step:g})"


def find_time_columns(channel: FoundChannel, channels: list[FoundChannel], options: ReadOptions) -> TimeColumns:
    """Pick the columns that may hold the time of one of the `channels`. Raises UserError."""
    table, signal = channel.table, channel.signal
    taken = [other.signal for other in channels]
    nearby = [other for other in table.signals + table.hidden_times if other not in taken and _encloses(other, signal)]
    as_long = [other for other in nearby if other.length == signal.length]
    sample_times = _sample_times(signal, [other for other in nearby if other.length in (1, signal.length)])
    times = _own_times(table, signal, [other for other in as_long if other not in sample_times])
    if signal.clock:
        times = [signal.clock, *times] if signal.length else [signal.clock]
    if options.time_column is not None:
        return _as_the_user_says(channel, times, options)

    unmarked: list[Signal] = []
    if not signal.clock and not any(time.group == signal.group for time in times):
        row = _siblings(table, signal)
        if signal.length and not signal.in_matrix:  # Variables have no order, and so no edge.
            edges = [other for other in row if is_called(other, _COUNTER)]
        else:
            edges = list(dict.fromkeys(row[:2] + row[-1:]))
        unmarked = [edge for edge in edges if edge in as_long and _runs_on(edge)]
    return TimeColumns(tuple(times[:_MOST_TIMES]), tuple(unmarked), tuple(sample_times))


def _as_the_user_says(channel: FoundChannel, own_times: list[Signal], options: ReadOptions) -> TimeColumns:
    """Return the column that the user names as the time, with the column of dates if it holds times of day."""
    table, signal, wanted = channel.table, channel.signal, str(options.time_column)
    # A name that several columns share means the channel's own.
    hidden = [time for time in table.hidden_times if time.group == signal.group]
    own = [time for time in dict.fromkeys(own_times + hidden) if time.likeness(wanted)]
    own = [time for time in own if time not in table.signals or time in table.matches(wanted)]
    time = own[0] if len(own) == 1 else find_signal(table, wanted, options)
    if time is None and wanted == NO_TIME_COLUMN:
        return TimeColumns()
    if time is None:
        raise table.no_such_column(wanted, f"Give {options.setting('--time')} the column that holds the time.")
    if time is signal or time.length not in (signal.length, 1):
        cause = f"{time.label} cannot be the time of {signal.label}: it must be another column of the same length."
        raise table.refusal(table.header_line, cause)
    if time.length == 1 or _is_sample_time(time):
        return TimeColumns(sample_times=(time,))
    dates = [other for other in own_times if _holds_dates(other) and _holds_times_of_day(time)]
    return TimeColumns((time, *dates))


def _sample_times(signal: Signal, nearby: list[Signal]) -> list[Signal]:
    """Return the innermost values such as `Ts`. One such as `Ts_slow` counts only for a signal such as `u_slow`."""
    found = [other for other in nearby if _is_sample_time(other)]
    for other in nearby:
        if other.length == 1 and re.match(r"([Tt][Ss]|d[tT])[\d_A-Z]", other.name) and _is_named_for(other, signal):
            found.append(other)
    return _innermost(list(dict.fromkeys(found)))


def _own_times(table: Table, signal: Signal, as_long: list[Signal]) -> list[Signal]:
    """Return those of the columns marked as times that belong to the signal, with the likeliest first."""
    row = _siblings(table, signal)
    times = [other for other in as_long if _is_called_time(other) or (looks_like_time(other) and _runs_on(other))]
    if not times and signal in row[1::2] and len(row) > 3 and all(o in as_long and _runs_on(o) for o in row[::2]):
        return [row[row.index(signal) - 1]]  # The columns are time, value, time, value, whatever they are called.

    # `pump time` is not the level's time, and in a workspace that has u1 and u2, t1 is not the time of u2.
    times = [time for time in times if _is_named_for(time, signal) or not _is_named_for_another(table, time)]
    times = _beside(signal, _innermost(times), row)
    if not any(map(_holds_times_of_day, times)):
        times = [time for time in times if not _holds_dates(time)]
    # Beside a column that is called the time, one that merely has a unit of time, such as `solve_ms`, is ignored.
    if any(map(_is_called_time, times)):
        times = [t for t in times if _is_called_time(t) or _is_stamped(t) or t.is_time or _own_name(t) in ("t", "tout")]
    return sorted(times, key=lambda time: (not _is_called_time(time), not time.is_time))


def _beside(signal: Signal, times: list[Signal], row: list[Signal]) -> list[Signal]:
    """Where a table repeats a time's heading, return the one that stands before the signal. Else return all `times`.

    If the table ends with such a time and does not start with one, each time stands after its values instead.
    """
    headings = {time: name_key(time.name).rstrip("0123456789") for time in times}
    counts = Counter(headings.values())
    repeated = {time for time in times if counts[headings[time]] > 1}
    if row[-1] in repeated and row[0] not in repeated:
        row = row[::-1]
    # Times that stand side by side, as a date and a time of day do, stay together.
    earlier = [list(run) for is_time, run in groupby(row[: row.index(signal)], repeated.__contains__) if is_time]
    return earlier[-1] if earlier else times


def looks_like_time(signal: Signal) -> bool:
    """Whether the format, the name, the unit or the first cells mark a signal as a time."""
    is_named = _is_called_time(signal) or _time_words(signal) or is_called(signal, _SHORT_FOR_TIME)
    return bool(signal.is_time or is_named or _stated_unit(signal) or _is_stamped(signal))


def is_called(signal: Signal, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, _name_keys(signal)))


def _name_keys(signal: Signal) -> tuple[str, str]:
    """Return the keys of a signal's whole name and of its part after the last dot, both without the unit."""
    name = split_unit(signal.name)[0]
    return name_key(name), name_key(name.rpartition(".")[2])


def _is_called_time(signal: Signal) -> bool:
    return any(map(means_time, _name_keys(signal)))


def _is_sample_time(signal: Signal) -> bool:
    """A column named `ts` is a sample time if it stays put, and a time stamp if it runs on."""
    return (is_called(signal, _SAMPLE_TIME) or is_called(signal, _SAMPLE_RATE)) and not _runs_on(signal)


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


def _siblings(table: Table, signal: Signal) -> list[Signal]:
    """Return the signals of the same structure and length, in their order, with the signal itself among them."""
    return [other for other in table.signals if (other.group, other.length) == (signal.group, signal.length)]


def _encloses(time: Signal, signal: Signal) -> bool:
    """Whether a time lies in the signal's structure or in one around it. A structure called `time` does not count."""
    group = tuple(takewhile(lambda name: not means_time(name) and name not in ("t", "tout"), time.group))
    return signal.group[: len(group)] == group


def _innermost(signals: list[Signal]) -> list[Signal]:
    depth = max((len(signal.group) for signal in signals), default=0)
    return [signal for signal in signals if len(signal.group) == depth]


def _is_stamped(signal: Signal) -> bool:
    """Whether most of a signal's first cells are dates or times of day, written as text."""
    filled = [cell for cell in signal.preview[:40] if not is_missing(cell)]
    return 2 * sum(is_stamp(cell) and (cell.isdigit() or not is_number(cell)) for cell in filled) > len(filled)


def _stamps_match(signal: Signal, pattern: str) -> bool:
    return _is_stamped(signal) and all(re.fullmatch(pattern, cell.strip()) for cell in signal.preview if is_stamp(cell))


def _holds_dates(signal: Signal) -> bool:
    """Whether a signal holds dates alone. A spreadsheet may write each of them as that day's midnight."""
    return _stamps_match(signal, r"[^:]{6,12}( 00:00:00)?")


def _holds_times_of_day(signal: Signal) -> bool:
    return _stamps_match(signal, r"\d\d?:.*")


def _runs_on(signal: Signal) -> bool:
    """Whether a signal's first cells are time stamps, or numbers that keep moving one way."""
    numbers = []
    for cell in filter(is_number, signal.preview):
        with suppress(ValueError):
            numbers.append(float(split_quantity(cell)[0].replace(",", ".")))
    return _moves_one_way(np.clip(numbers, -(LARGEST_VALUE**2), LARGEST_VALUE**2)) or _is_stamped(signal)


def _moves_one_way(values: Array) -> bool:
    moves = np.sign(np.diff(values))
    return bool(moves.any() and abs(moves.sum()) >= _ONE_WAY * np.count_nonzero(moves))


def _stated_unit(signal: Signal) -> float | None:
    """Return the seconds in the unit of time that a heading states, as `t/ms`, `millis` and `time in minutes` do."""
    rest_of_name = re.sub(r"^(timestamp|time|elapsed|t(?=ms|sec))", "", name_key(signal.name.rpartition(".")[2]))
    later_words = words(signal.name)[1:] if any(map(means_time, words(signal.name))) else []
    texts = [signal.unit, signal.stated_unit, rest_of_name, *words(signal.unit)]
    texts += [word for word in later_words if word != "d"]  # The d of "time (d/m/y)" is no unit.
    return None if LOST_LETTER in signal.unit else next(filter(None, map(seconds_in, texts)), None)


def read_clocks(channels: list[FoundChannel], columns: list[TimeColumns], options: ReadOptions) -> list[Clock]:
    """Return each channel's clock, with its unit settled. Channels that share their time share one clock."""
    clocks: dict[tuple[int, TimeColumns], Clock] = {}
    keys = [(len(channel.signal.cells), own) for channel, own in zip(channels, columns, strict=True)]
    for channel, key in zip(channels, keys, strict=True):
        if key not in clocks:
            clocks[key] = _read_clock(channel.table, *key, options)
    if len({clock.signal is None for clock in clocks.values()}) > 1:
        # Rows that are merely counted have no start, and so cannot be placed against a clock.
        raise _disagreement(channels[0].table, [str(clock) for clock in clocks.values()], options)
    _settle_units(channels[0].table, list(clocks.values()), options)
    return [clocks[key] for key in keys]


def _read_clock(table: Table, rows: int, columns: TimeColumns, options: ReadOptions) -> Clock:
    """Use a column that is marked as a time, else one that rises evenly, else count the rows at a sample time."""
    times = [_read_column(table, signal, options) for signal in _with_dates_joined(columns.times)]
    unmarked = [_read_column(table, signal, options) for signal in columns.unmarked]
    unmarked = [clock for clock in unmarked if _moves_one_way(clock.known) and is_even(clock.known)]
    counters = [clock for clock in unmarked if _only_counts_rows(clock)]
    unmarked = [clock for clock in unmarked if clock not in counters]
    steps = _read_sample_times(table, columns.sample_times)

    if any(map(_ticks, times)):
        rivals = [clock for clock in times + unmarked if _ticks(clock) >= _FEWEST_TICKS]
        return _agreed_clock(table, rivals or [next(filter(_ticks, times))], steps, options)
    if options.sample_time:
        # The user's word overrules a guess. A column that agrees with it is still used, because it shows the gaps.
        given = options.sample_time
        unmarked = [clock for clock in unmarked if any(alike(clock.step * size, given) for size in _UNITS.values())]
        steps = {signal: step for signal, step in steps.items() if signal.length != 1}
    elif still := [clock for clock in times if clock.signal and _is_called_time(clock.signal) and len(clock.known) > 1]:
        raise table.refusal(None, f"the time in {still[0].source} stands still. Give {options.sample_time_setting}.")

    trusted = {signal: step for signal, step in steps.items() if not _may_be_a_solvers_step(signal, step, options)}
    if unmarked:
        if not all(alike(unmarked[0].step, step) for step in trusted.values()):
            raise _disagreement(table, [str(unmarked[0]), *_describe(trusted)], options)
        table.note(f"{unmarked[0].source} is taken for the time; {options.setting('--time')} names another")
        return _agreed_clock(table, unmarked, steps, options)
    row_numbers = counters[-1].values / counters[-1].step if counters else np.arange(rows, dtype=float)
    return _counted_clock(table, row_numbers, steps, options)


def _counted_clock(table: Table, row_numbers: Array, steps: dict[Signal, float], options: ReadOptions) -> Clock:
    """Time the rows of a file that has no time column, by the sample time that the file or the user states."""
    setting = options.sample_time_setting
    if steps and not alike(max(steps.values()), min(steps.values())):
        raise _disagreement(table, _describe(steps), options)
    for signal, step in steps.items():
        if not _may_be_a_solvers_step(signal, step, options):
            if signal.length == 1 and not signal.unit:
                table.note(f"{signal.label} ({step:g} s) is taken for the sample time; {setting} gives another")
            return Clock(row_numbers * step, 1.0, signal.label)
    if options.sample_time:
        return Clock(row_numbers * options.sample_time, 1.0, setting)
    cause = f"no time column belongs to these {len(row_numbers)} rows"
    if steps:
        cause += f", and {_describe(steps)[0]} may be a solver's step"
    remedy = f"Give the seconds between rows with {setting}, or name a column with {options.setting('--time')}."
    raise table.refusal(table.header_line, f"{cause}. {remedy}")


def _with_dates_joined(times: tuple[Signal, ...]) -> list[Signal]:
    """Join a column of dates and a column of times of day into one."""
    date, time = next(filter(_holds_dates, times), None), next(filter(_holds_times_of_day, times), None)
    if not (date and time):
        return list(times)
    days = np.strings.replace(date.cells, " 00:00:00", "")
    joined = replace(time, cells=np.where((days == "") | (time.cells == ""), "", days + " " + time.cells))
    return [joined if signal is time else signal for signal in times if signal is not date]


def _read_column(table: Table, signal: Signal, options: ReadOptions) -> Clock:
    if not _is_stamped(signal):
        values = read_numbers(table, [signal])[0]
        values = np.where(np.abs(values) < LARGEST_VALUE**2, values, np.nan)  # Unix time in ns exceeds LARGEST_VALUE.
        return Clock(values, _stated_unit(signal), signal.label, signal)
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
                steps[signal] = 1 / value if is_called(signal, _SAMPLE_RATE) else value * (_stated_unit(signal) or 1)
    return steps


def _ticks(clock: Clock) -> int:
    """Count the rows at which a clock moves."""
    return int(np.count_nonzero(np.diff(clock.known)))


def _only_counts_rows(clock: Clock) -> bool:
    """A column that rises by 1 is taken for seconds only if it has no name and does not start at 1."""
    assert clock.signal
    has_name = bool(clock.signal.name) and not clock.signal.in_matrix
    return is_called(clock.signal, _COUNTER) or (clock.step == 1 and (has_name or clock.values[0] == 1))


def _may_be_a_solvers_step(signal: Signal, step: float, options: ReadOptions) -> bool:
    is_lone_variable = signal.length == 1 and not signal.group and not signal.unit
    return is_lone_variable and step <= _SOLVER_STEP and not alike(step, options.expected or 0)


def _agreed_clock(table: Table, clocks: list[Clock], steps: dict[Signal, float], options: ReadOptions) -> Clock:
    """Return the first clock, if the others tell the same time. Their units may settle its own."""
    best = clocks[0]
    if disagreeing := [other for other in clocks[1:] if not _reconcile(best, other)]:
        raise _disagreement(table, [str(clock) for clock in (best, *disagreeing)], options)
    for signal, step in steps.items():
        if _stated_unit(signal) and not best.unit:
            best.unit = next((size for size in _UNITS.values() if alike(best.step * size, step)), None)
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
    sizes = _UNITS.values() if best.unit or (other.signal and looks_like_time(other.signal)) else [1.0]
    for best_unit in [best.unit] if best.unit else sizes:
        for other_unit in [other.unit] if other.unit else sizes:
            span = best_span * best_unit
            slack = _SPAN_TOLERANCE * span + min(other_step * other_unit, span / _FEWEST_TICKS)
            if alike(best_step * best_unit, other_step * other_unit) or abs(span - other_span * other_unit) <= slack:
                best.unit = best_unit if other.unit else best.unit
                return True
    return False


def _describe(steps: dict[Signal, float]) -> list[str]:
    return [f"{signal.label} ({step:g} s)" for signal, step in steps.items()]


def _disagreement(table: Table, clocks: list[str], options: ReadOptions) -> UserError:
    remedy = (
        f"Name the right one with {options.setting('--time')}. If each is the time of one channel, "
        "put that channel's name in its heading."
    )
    return table.refusal(table.header_line, f"its clocks disagree: {listed(clocks)}. {remedy}")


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
    step, (unit, *other_units) = fullest.step, _likely_units(fullest.known, options)
    is_confirmed = alike(step * _UNITS[unit], known_step)
    if other_units or (fullest.signal and _may_have_an_unknown_unit(fullest.signal) and not is_confirmed):
        examples = list(dict.fromkeys([unit, *other_units, "seconds", "minutes"]))[:2]
        readings = ", or ".join(f"{step * _UNITS[name]:g} s if it counts {name}" for name in examples)
        cause = f"{fullest.source} states no unit that wdpc knows. The sample time is {readings}."
        raise table.refusal(table.header_line, f"{cause} {remedy}")
    if unit != "seconds" or (step >= _SLOW_STEP and not is_confirmed):
        table.note(f"{fullest.source} states no unit and is read as {unit}; {setting} states it")
    for clock in bare:
        clock.unit = _UNITS[unit]
        clock.source += f", taken as {unit}"


def _may_have_an_unknown_unit(signal: Signal) -> bool:
    """A heading that lost letters when it was decoded may have lost its unit with them."""
    return LOST_LETTER in signal.name or not _NOT_A_UNIT.fullmatch(signal.unit)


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
    if unix := [name for name, size in _UNITS.items() if size <= 1 and _UNIX_TIME[0] < start * size < _UNIX_TIME[1]]:
        return unix
    if step < _LONGEST_DAY_STEP and start > 1000 * step:  # A spreadsheet's or MATLAB's day number starts far from 0.
        return ["days"]
    if fitting := [name for name, size in _UNITS.items() if alike(step * size, options.sample_time or 0)]:
        return fitting
    if step >= _LONG_STEP:
        return ["seconds"] if any(alike(step, 60 * minutes) for minutes in _USUAL_MINUTES) else ["milliseconds"]
    if step >= _SLOW_STEP and (times == np.round(times)).all() and is_even(times):
        # This may be Arduino's millis(). A logger that counts seconds steps by a part of a minute, from a whole step.
        counts_seconds = (60 % step == 0 or step % 15 == 0) and start % step == 0
        return ["seconds"] if counts_seconds else ["seconds", "milliseconds"]
    if step < 1 and not _is_exactly(step, float(f"{step:.1e}")):
        # Nobody chooses a step such as 0.016667 s, but it is a usual sample time if it counts minutes.
        for name in ("minutes", "hours", "days"):
            if any(_is_exactly(step * _UNITS[name], usual) for usual in _USUAL_SECONDS):
                return ["seconds", name]
    return ["seconds"]


def _is_exactly(step: float, chosen: float) -> bool:
    """Whether a step is the chosen one, but for the rounding of the times in the file."""
    return abs(step - chosen) <= 0.002 * chosen
