"""What the user asks of a data file, and which of the file's columns hold each channel and its time.

A file's rows can be read only once, so the columns are picked by their names, places and first cells alone, by the
rules under "Columns" and "Time" in docs/data.md. `controller.data.clock` then makes a clock of the columns of times.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, groupby, takewhile

import numpy as np

from controller.arrays import Array
from controller.data.cells import holds_stamps, is_number, is_stamp, split_quantity
from controller.data.names import WORD_FOR_TIME, known_unit, may_be_no_unit, means_time, name_key, seconds_in, words
from controller.data.table import LARGEST_VALUE, ColumnChoice, Signal, Table, listed
from controller.encoding import LOST_LETTER
from controller.errors import UserError

_SHORTEST_RECORDING = 70  # Fewer rows than this never pass `wdpc check`.

# These patterns are for `Signal.is_called`.
_SHORT_FOR_TIME = re.compile(r"t|ts|tout|clock|epoch|unix|utc|uptime|runtime")
_SAMPLE_TIME = re.compile(r"ts|dt|deltat|sampl(e|ing)(time|period|interval)|timestep|wfincrement")
SAMPLE_RATE = re.compile(r"fs|sampl(e|ing)(rate|freq|frequency)")
ROW_COUNTER = re.compile(r"index|idx|i|k|n|no|nr|id|row|samples?|scan|step|cycle|count|record|unnamed0")
_MOST_TIMES = 6  # No more columns than this are read as one channel's time.


@dataclass(frozen=True)
class ChannelRequest:
    """A channel to look for in a file."""

    name: str
    column: ColumnChoice
    is_input: bool
    remedy: str  # This sentence tells the user how to choose another column.
    needed: bool = True  # False for a sensor that control can do without.
    unit: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)
    dead_zone: float | None = None


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said of a file's time and sheet, either by flags or in the configuration."""

    sample_time: float | None  # The seconds between the file's rows.
    expected: float | None  # The sample time that the result must have, such as the rig's.
    sample_time_setting: str  # Either "--sample-time" or "controller.data_sample_time", for use in messages.
    time_column: ColumnChoice | None = None
    time_unit: str | None = None
    sheet: str | None = None

    def setting(self, flag: str) -> str:
        """Return a flag such as "--time-unit" as it is, or as its key if these options come from a configuration."""
        if self.sample_time_setting.startswith("--"):
            return flag
        return "controller.data_" + flag.removeprefix("--").replace("-", "_")


@dataclass(frozen=True, eq=False)
class FoundChannel:
    request: ChannelRequest
    table: Table
    signal: Signal


def is_export(table: Table) -> bool:
    """Whether `wdpc export` wrote this table."""
    return all(table.matches(name) for name in ("solve_ms", "time"))


def find_channels(tables: list[Table], requests: Sequence[ChannelRequest], options: ReadOptions) -> list[FoundChannel]:
    """Find each request's signal. A channel that is not needed may be absent. Raises UserError."""
    found: list[FoundChannel] = []
    for request, table in zip(requests, _choose_sheets(tables, requests, options), strict=True):
        # An export names its columns after the channels, whatever `column` says of other files.
        signal = find_signal(table, request.name, options) if is_export(table) else None
        signal = signal or find_signal(table, request.column, options)
        if signal is None:
            if not request.needed and request.column == request.name:
                continue
            remedy = request.remedy
            if other_sheets := [repr(other.sheet) for other in tables if other is not table]:
                remedy += f" Other sheets, for {options.setting('--sheet')}: {listed(other_sheets)}."
            raise table.no_such_column(request.column, remedy)
        for earlier in found:
            if earlier.signal is signal:
                cause = f"{signal.label} is chosen for both {earlier.request.name} and {request.name}."
                raise table.refusal(table.header_line, f"{cause} Give each its own.")
        _check_unit(table, signal, request)
        found.append(FoundChannel(request, table, signal))
    return found


def find_signal(table: Table, wanted: ColumnChoice, options: ReadOptions) -> Signal | None:
    """Return the one signal that `wanted` names, or None. Raises UserError if it names several.

    In a file that is no workbook, `options.sheet` names a run: a structure, a MATLAB table or a TDMS group.
    """
    found = table.matches(wanted)
    if options.sheet is not None and not table.sheet and any(signal.group for signal in table.signals):
        in_run = [signal for signal in table.signals if _lies_in(signal, options.sheet)]
        if not in_run:
            remedy = f"Give {options.setting('--sheet')} one of {listed(_run_names(table.signals))}."
            raise table.refusal(None, f"it has no run {options.sheet!r}. {remedy}")
        outside_all_runs = [signal for signal in found if not signal.group and not str(wanted).isdecimal()]
        found = Table(table.source, in_run).matches(wanted) or outside_all_runs
    if len(found) > 1:
        numbers = " and ".join(str(signal.column + 1) for signal in found)
        remedy = "Choose one by its whole name or its number"
        if len(runs := _run_names(found)) > 1:
            remedy += f", or a run with {options.setting('--sheet')}: {listed(runs)}"
        raise table.refusal(table.header_line, f"{wanted!r} could be columns {numbers}. {remedy}.")
    return found[0] if found else None


def _lies_in(signal: Signal, run: str) -> bool:
    """Whether `run` names a structure around the signal, either alone ("b") or with those around it ("log.b")."""
    return name_key(run) in map(name_key, (*signal.group, *accumulate(signal.group)))


def _run_names(signals: list[Signal]) -> list[str]:
    """Name the outermost structures that tell the signals apart."""
    groups = [signal.group for signal in signals if signal.group]
    depth = next((depth for depth, names in enumerate(zip(*groups, strict=False), 1) if len(set(names)) > 1), 1)
    return list(dict.fromkeys(repr(".".join(group[:depth])) for group in groups))


def _choose_sheets(tables: list[Table], requests: Sequence[ChannelRequest], options: ReadOptions) -> list[Table]:
    """Return the table for each request: the one sheet that has every needed channel, or else a sheet for each."""
    if options.sheet is not None and tables[0].sheet:
        exact = [table for table in tables if table.sheet == options.sheet]
        similar = [table for table in tables if name_key(table.sheet) == name_key(options.sheet)]
        if not similar:
            raise _ask_for_sheet(tables, f"no sheet {options.sheet!r} holds data", options)
        tables = exact or similar
    holders = {request: _sheets_with(tables, request.column) for request in requests}
    needed_holders = [holders[request] for request in requests if request.needed]
    complete = [table for table in tables if all(table in sheets for sheets in needed_holders)]
    contenders = complete or max(needed_holders, key=len)
    if len(contenders) > 1:
        raise _ask_for_sheet(contenders, "several of its sheets could be the recording", options)
    return [(complete or holders[request] or contenders or tables)[0] for request in requests]


def _sheets_with(tables: list[Table], column: ColumnChoice) -> list[Table]:
    """A sheet that is too short to be a recording, such as a calibration, gives way to a longer one."""
    holders = [table for table in tables if table.matches(column)]
    return [table for table in holders if len(table.matches(column)[0].preview) >= _SHORTEST_RECORDING] or holders


def _ask_for_sheet(tables: list[Table], cause: str, options: ReadOptions) -> UserError:
    file = tables[0].source.removesuffix(f", sheet {tables[0].sheet!r}")
    titles = listed([repr(table.sheet) for table in tables])
    return UserError(f"{file}: {cause}. Give {options.setting('--sheet')} one of {titles}.")


def _check_unit(table: Table, signal: Signal, request: ChannelRequest) -> None:
    found, wanted = known_unit(signal.unit), known_unit(request.unit)
    if found and wanted and found != wanted and (found.quantity == wanted.quantity or not may_be_no_unit(signal.name)):
        cause = f"{signal.label} is in {signal.unit}, and {request.name} is configured in {request.unit}."
        remedy = f"Convert the column to {request.unit}, or mend its heading or the channel's `unit`."
        raise table.refusal(table.header_line, f"{cause} {remedy}")


# Which columns hold a channel's time


@dataclass(frozen=True)
class TimeColumns:
    """The columns that may give a channel its time."""

    times: tuple[Signal, ...] = ()  # These are marked as times by the format, their names, their units or their cells.
    unmarked: tuple[Signal, ...] = ()  # These only rise, and stand at the table's edge.
    sample_times: tuple[Signal, ...] = ()  # These hold a step or a rate, such as `Ts` or `fs`.

    @property
    def signals(self) -> tuple[Signal, ...]:
        return self.times + self.unmarked + self.sample_times


def find_time_columns(channel: FoundChannel, channels: list[FoundChannel], options: ReadOptions) -> TimeColumns:
    """Pick the columns that may hold the time of one of the `channels`. Raises UserError."""
    table, signal = channel.table, channel.signal
    taken = [other.signal for other in channels]
    nearby = [other for other in table.signals + table.hidden_times if other not in taken and _encloses(other, signal)]
    sample_times = _innermost([other for other in nearby if _is_sample_time_of(other, signal)])
    as_long = [other for other in nearby if other.length == signal.length and other not in sample_times]
    times = _own_times(table, signal, as_long)
    if signal.clock:
        times = [signal.clock, *times] if signal.length else [signal.clock]
    if options.time_column is not None:
        return _as_the_user_says(channel, times, options)

    row = _siblings(table, signal)
    if signal.clock or any(time.group == signal.group for time in times):
        edges = []
    elif signal.length and not signal.in_matrix:  # Variables have no order, and so no edge.
        edges = [other for other in row if other.is_called(ROW_COUNTER)]
    else:
        edges = row[:2] + row[2:][-1:]
    unmarked = [edge for edge in edges if edge in as_long and _runs_on(edge)]
    return TimeColumns(tuple(times[:_MOST_TIMES]), tuple(unmarked), tuple(sample_times))


def _as_the_user_says(channel: FoundChannel, own_times: list[Signal], options: ReadOptions) -> TimeColumns:
    """Return the column that the user names as the time, with the column of dates if it holds times of day."""
    table, signal, wanted = channel.table, channel.signal, str(options.time_column)
    # A name that several columns share means the channel's own.
    own = {*own_times, *(time for time in table.hidden_times if time.group == signal.group)}
    own = {time for time in own if (time in table.matches(wanted) if time in table.signals else time.likeness(wanted))}
    time = own.pop() if len(own) == 1 else find_signal(table, wanted, options)
    if time is None and wanted == "none":
        return TimeColumns()  # The user wants the file's own clocks to be ignored.
    if time is None:
        raise table.no_such_column(wanted, f"Give {options.setting('--time')} the column that holds the time.")
    if time is signal or time.length not in (signal.length, 1):
        cause = f"{time.label} cannot be the time of {signal.label}: it must be another column of the same length."
        raise table.refusal(table.header_line, cause)
    if time.length == 1 or _is_sample_time_of(time, signal):
        return TimeColumns(sample_times=(time,))
    return TimeColumns((time, *(other for other in own_times if holds_dates(other) and holds_times_of_day(time))))


def _is_sample_time_of(other: Signal, signal: Signal) -> bool:
    if other.is_called(_SAMPLE_TIME) or other.is_called(SAMPLE_RATE):
        # A column named `ts` is a sample time if it stays put, and a time stamp if it runs on.
        return other.length in (1, signal.length) and not _runs_on(other)
    # A value such as `Ts_slow` counts only for a signal such as `u_slow`.
    return (
        other.length == 1 and bool(re.match(r"([Tt][Ss]|d[tT])[\d_A-Z]", other.name)) and _is_named_for(other, signal)
    )


def _own_times(table: Table, signal: Signal, as_long: list[Signal]) -> list[Signal]:
    """Return those of the columns marked as times that belong to the signal, with the likeliest first."""
    row = _siblings(table, signal)
    times = [one for one in as_long if one.is_called(WORD_FOR_TIME) or (looks_like_time(one) and _runs_on(one))]
    if not times and signal in row[1::2] and len(row) > 3 and all(o in as_long and _runs_on(o) for o in row[::2]):
        return [row[row.index(signal) - 1]]  # The columns are time, value, time, value, whatever they are called.

    # `pump time` is not the level's time, and in a workspace that has u1 and u2, t1 is not the time of u2.
    times = [time for time in times if _is_named_for(time, signal) or not _is_named_for_another(table, time)]
    times = _beside(signal, _innermost(times), row)
    if not any(map(holds_times_of_day, times)):
        times = [time for time in times if not holds_dates(time)]
    called_time = [time for time in times if time.is_called(WORD_FOR_TIME)]
    others = [time for time in times if time not in called_time]
    if called_time:  # Beside it, a column that merely has a unit of time, such as `solve_ms`, is ignored.
        others = [time for time in others if time.is_time or holds_stamps(time) or _own_name(time) in ("t", "tout")]
    return sorted(called_time + others, key=lambda time: (time in others, not time.is_time))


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


# What a column's name says


def looks_like_time(signal: Signal) -> bool:
    """Whether the format, the name, the unit or the first cells mark a signal as a time."""
    is_named = signal.is_called(WORD_FOR_TIME) or _time_words(signal) or signal.is_called(_SHORT_FOR_TIME)
    return bool(signal.is_time or is_named or stated_unit(signal) or holds_stamps(signal))


def stated_unit(signal: Signal) -> float | None:
    """Return the seconds in the unit of time that a heading states, as `t/ms`, `millis` and `time in minutes` do."""
    rest_of_name = re.sub(r"^(timestamp|time|elapsed|t(?=ms|sec))", "", name_key(signal.name.rpartition(".")[2]))
    texts = [signal.unit, signal.stated_unit, rest_of_name, *words(signal.unit)]
    if any(map(means_time, words(signal.name))):
        texts += [word for word in words(signal.name)[1:] if word != "d"]  # The d of "time (d/m/y)" is no unit.
    return None if LOST_LETTER in signal.unit else next(filter(None, map(seconds_in, texts)), None)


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


# What a column's first cells say


def holds_dates(signal: Signal) -> bool:
    """Whether a signal holds dates alone. A spreadsheet may write each of them as that day's midnight."""
    return _stamps_match(signal, r"[^:]{6,12}( 00:00:00)?")


def holds_times_of_day(signal: Signal) -> bool:
    return _stamps_match(signal, r"\d\d?:.*")


def _stamps_match(signal: Signal, pattern: str) -> bool:
    return holds_stamps(signal) and all(
        re.fullmatch(pattern, cell.strip()) for cell in signal.preview if is_stamp(cell)
    )


def _runs_on(signal: Signal) -> bool:
    """Whether a signal's first cells are time stamps, or numbers that keep moving one way."""
    numbers = []
    for cell in filter(is_number, signal.preview):
        with suppress(ValueError):
            numbers.append(float(split_quantity(cell)[0].replace(",", ".")))
    return moves_one_way(np.clip(numbers, -(LARGEST_VALUE**2), LARGEST_VALUE**2)) or holds_stamps(signal)


def moves_one_way(values: Array) -> bool:
    """Whether nine in ten of the moves go the same way. A time may step back now and then, between runs."""
    moves = np.sign(np.diff(values))
    return bool(moves.any() and abs(moves.sum()) >= 0.8 * np.count_nonzero(moves))
