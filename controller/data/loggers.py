"""Turns the layouts of particular programs into plain tables.

The programs are Arduino's serial monitor, TwinCAT Scope, ControlDesk, LabVIEW, and historians such as WinCC.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, zip_longest

import numpy as np

from controller.arrays import Flags
from controller.data.cells import is_number, is_value, is_word, stamp_seconds
from controller.data.clock import looks_like_time
from controller.data.names import UNIT_PATTERN, known_unit, likeness, name_key
from controller.data.table import (
    LARGEST_VALUE,
    LONGEST_QUOTE,
    MOST_COLUMNS,
    TEXT,
    Cells,
    ColumnChoice,
    Row,
    Signal,
    Table,
    fill_signals,
    filled_width,
    too_large,
)
from controller.errors import UserError

# Arduino's serial monitor

_MONITOR_STAMP = re.compile(r"(\d\d?:\d\d:\d\d[.:]\d{3}) -> ?")  # The monitor can put this before each line.
_MONITOR_STAMP_NAME = "received"  # The name that the column of those stamps is given.
_NAMED_VALUE = re.compile(  # "level:6.4", or "Level = 6.4 cm"
    r'(?<!\w)([^\W\d][\w .()\[\]/%-]{0,60})"? ?[:=]\s*'
    rf"([-+]?(?:\d+(?:[.,]\d+)?(?:e[-+]?\d+)?|nan|inf|ovf)(?: ?(?:{UNIT_PATTERN})(?!\w| ?[:=]))?)",
    re.IGNORECASE,
)


def split_monitor_stamp(line: str) -> tuple[str, str]:
    """Split a line into the monitor's time stamp, which may be empty, and what the board printed."""
    found = _MONITOR_STAMP.match(line)
    return (found[1], line[found.end() :]) if found else ("", line)


def monitor_stamps_as_cells(lines: Iterable[str], separator: str) -> Iterator[str]:
    """Make the monitor's time stamp the first cell of each line."""
    for line in lines:
        stamp, printed = split_monitor_stamp(line)
        is_header = not re.match(r"\s*[-+.\d]", printed)
        # Between spaces the arrow stays a cell, so that the columns have the numbers that the user counts.
        arrow = " -> " if separator == " " else separator
        yield (_MONITOR_STAMP_NAME if is_header else stamp) + arrow + printed if stamp else line


def named_values(line: str) -> dict[str, str]:
    """Return a line's values by name, or nothing if it has a number with no name, as a garbled line does."""
    parts = _NAMED_VALUE.split(split_monitor_stamp(line)[1])
    between, names, values = parts[::3], parts[1::3], parts[2::3]
    return {} if re.search(r"\d", "".join(between)) else dict(zip(map(str.strip, names), values, strict=True))


def rows_of_named_values(head: list[str], rest: Iterator[str]) -> Iterator[Row]:
    """Yield a header, and then a row for each round of the names, which may be printed on one line or on several."""
    # The first line is often cut short, so the order of the names is taken from the fullest line.
    fullest = max((list(named_values(line)) for line in reversed(head)), key=len)
    one_line_each = len(fullest) > 1
    printed = [name for line in head for name in named_values(line)]
    names = list(dict.fromkeys(fullest + printed if one_line_each else printed))[:MOST_COLUMNS]
    is_stamped = any(map(_MONITOR_STAMP.match, head))
    header = [_MONITOR_STAMP_NAME, *names] if is_stamped else names
    yield 0, list(header)

    columns = {name: column for column, name in enumerate(header)}
    row_line, row, last_filled = 0, [""] * len(header), len(header)
    for number, line in enumerate(chain(head, rest), 1):
        stamp, text = split_monitor_stamp(line)
        values = {columns[name]: value for name, value in named_values(line).items() if name in columns}
        is_garbled = one_line_each and not values and re.search(r"\d", text)
        if is_garbled or (values and min(values) <= last_filled):
            yield row_line, row
            row_line, row = number, [stamp if is_stamped else ""] + [""] * (len(header) - 1)
        if is_garbled:
            values = {len(header) - 1: "nan"}  # The line stands for a sample that was lost.
        for column, value in values.items():
            row[column], last_filled = value, column
    yield row_line, row


# TwinCAT Scope and ControlDesk


def with_plain_header(head: list[Row]) -> list[Row]:
    """Rewrite the header of a TwinCAT Scope or ControlDesk export. Any other head is returned as it is."""
    # ControlDesk marks its first sample. Above it are rows of numbers that describe the channels, and are no samples.
    start = next((row for row, (_, cells) in enumerate(head) if cells[0] == "trace_values"), 0)
    if start:
        return [row for row in head[:start] if not any(map(is_value, row[1]))] + head[start:]

    # TwinCAT writes a row for each property of the channels, with the property's name over each time column.
    start = next((row for row, (_, cells) in enumerate(head) if is_value(cells[0])), 0)
    properties = {cells[0].strip(): (line, [cell.strip() for cell in cells]) for line, cells in head[:start]}
    line, names = properties.get("Name", (0, []))
    if not (names.count("Name") > 1 or (names and "SampleTime[ms]" in properties)):
        return head
    is_windows_time = len(head[start][1][0]) == 18  # Windows counts ticks of 100 ns since 1601, which takes 18 digits.
    time_name = "time (100 ns)" if is_windows_time else "time (ms)"
    units = [re.sub(r"^Unit$| ?\(.*", "", cell) for cell in properties.get("Unit", (0, []))[1]]
    header = [f"{name} ({unit})" if name and unit else name for name, unit in zip_longest(names, units, fillvalue="")]
    return [(line, [time_name if name == "Name" else name for name in header]), *head[start:]]


# LabVIEW

LABVIEW_SIGNATURE = "LabVIEW Measurement"


class LabViewFile:
    """An .lvm file: a file header, then segments of samples that may each have a header of their own.

    A segment's header gives each channel's first time, `X0`, and its step, `Delta_X`. The line of names begins with
    `X_Value`. The samples may also have their times in columns of that name, either one in all or one for each channel.
    """

    def __init__(self, source: str, lines: Iterator[str]) -> None:
        head = list(islice(lines, 50))
        example = next((line for line in head if line.startswith("Separator")), head[0])
        separator = next((candidate for candidate in "\t;," if candidate in example), "\t")
        self._fields: dict[str, list[str]] = {}  # These are the fields of the latest header, with a cell per column.
        self._rows = self._names_and_samples(chain(head, lines), separator)
        line, self._names = next((row for row in self._rows if row[1][0] == "X_Value"), (0, []))
        if not 1 < len(self._names) <= MOST_COLUMNS:
            raise UserError(f"{source}: a LabVIEW file with no X_Value line to name its channels. Write it again.")
        signals = [
            Signal(
                name, column, self._field("Y_Unit_Label", column), clock=Signal("X_Value", column, "s", is_time=True)
            )
            for column, name in enumerate(self._names)
        ]
        self.table = Table(source, signals, lambda chosen: fill_signals(source, self._samples(chosen), chosen), line)

    def _names_and_samples(self, lines: Iterator[str], separator: str) -> Iterator[Row]:
        """Yield the lines of names and of samples, and store the headers' fields on the way."""
        in_special_block = False
        for number, line in enumerate(lines, 1):
            cells = [cell.strip() for cell in line.split(separator)]
            del cells[filled_width(cells) :]
            if not cells:
                continue
            first = cells[0]
            if in_special_block or first == "***Start_Special***":
                in_special_block = first != "***End_Special***"
            elif first in ("Date", "Time", "X0", "Delta_X", "Y_Unit_Label", "X_Dimension"):
                self._fields[first] = cells
            elif first in ("X_Value", "NaN") or not (first[:1].isalpha() or first.startswith("***")):
                yield number, cells

    def _field(self, name: str, column: int) -> str:
        cells = self._fields.get(name, [])
        return cells[column] if column < len(cells) else ""

    def _wall_time(self, column: int) -> float:
        """Return the date and time at which the latest segment began, in seconds, or NaN if its header has none."""
        with suppress(ValueError):
            return stamp_seconds(f"{self._field('Date', column)} {self._field('Time', column)}")
        return math.nan

    def _time(self, column: int, cells: list[str], count: int) -> float:
        """Return a channel's time in a row, which is the `count`-th of its segment."""
        x_column = max(i for i in range(column + 1) if self._names[i] == "X_Value")
        step = self._field("Delta_X", column)
        with suppress(ValueError):
            # An X column is that of the channel next to it, and serves the others only if they have the same step.
            if cells[x_column] and step in ("", self._field("Delta_X", x_column + 1)):
                return float(cells[x_column].replace(",", "."))
            return float(self._field("X0", column).replace(",", ".") or 0) + count * float(step.replace(",", "."))
        return math.nan

    def _samples(self, signals: list[Signal]) -> Iterator[Row]:
        """Yield the cells of these signals, which are channels and their clocks, through all the segments."""
        for signal in signals:
            dimension = self._field("X_Dimension", signal.column)
            if dimension.casefold() not in ("", "time"):
                raise self.table.refusal(
                    None, f"its X_Dimension is {dimension[:LONGEST_QUOTE]!r}. Record against time."
                )
        lead = min(signal.column for signal in signals)
        has_one_rate = len({self._field("Delta_X", signal.column) for signal in signals} - {""}) < 2
        first_wall_time, count, shift, last_time = self._wall_time(lead), 0, 0.0, -math.inf
        for line, cells in self._rows:
            if cells[0] == "X_Value":
                if cells != self._names:
                    raise self.table.refusal(line, "this segment has other channels. Put it in a file of its own.")
                count = 0
                continue
            if len(cells) > len(self._names) and (self._names[-1] != "Comment" or all(map(is_number, cells[1:]))):
                raise self.table.refusal(line, "more cells than channels. Write the file with tabs between its cells.")
            cells += [""] * (len(self._names) - len(cells))
            times = {signal.column: self._time(signal.column, cells, count) for signal in signals}
            if count == 0 and times[lead] <= last_time and not math.isnan(self._wall_time(lead) - first_wall_time):
                shift = self._wall_time(lead) - first_wall_time  # X has started again, so the wall clock places it.
            count += 1
            last_time = times[lead] if cells[lead] else last_time
            # A slower channel ends early in each segment, and has no time below its end. A time is written with an
            # exponent and no point, so that it is not taken as proof of the file's decimal mark.
            time_cells = {
                column: f"{round((time + shift) * 1e12)}e-12"
                for column, time in times.items()
                if abs(time + shift) < LARGEST_VALUE and (cells[column] or has_one_rate)
            }
            yield line, [time_cells.get(s.column, "") if s.is_time else cells[s.column] for s in signals]


# Historians

_TAG = re.compile(r"(tag|var|variable|signal|channel|point|item|sensor|entity)(name|id|path)?|name|field|topic|metric")
VALUE_COLUMN = re.compile(r"(var|real|float|tag|mess|v)?(values?|val|wert|valeur|valore?|waarde)|state|reading|pv")
_QUALITY = re.compile(r"(opc)?quality(code)?|qualität|validity|status(code)?")
_BAD_QUALITY = re.compile(r"bad.*|uncertain.*|invalid|schlecht", re.IGNORECASE)
_MOST_TEXT_COLUMNS = 8  # The tags are looked for in at most this many columns.


def split_by_tag(table: Table, wanted: Sequence[ColumnChoice]) -> Table:
    """Turn a table whose rows each hold one tag's time and value into one with a signal for each tag.

    Any other table is returned as it is.
    """
    columns = [signal for signal in table.signals if signal.length != 1]
    if any(map(table.matches, wanted)) or len({signal.length for signal in columns}) != 1:
        return table
    texts = [one for one in columns if 2 * sum(map(is_word, one.preview)) > len(one.preview)]
    texts = sorted(texts, key=lambda signal: not signal.is_called(_TAG))[:_MOST_TEXT_COLUMNS]
    qualities = [signal for signal in columns if signal.is_called(_QUALITY)]
    times = [signal for signal in columns if signal not in texts and looks_like_time(signal)]
    others = [signal for signal in columns if signal not in texts + qualities + times]
    values = [signal for signal in columns if signal not in texts and signal.is_called(VALUE_COLUMN)] or others
    if len(values) != 1 or not texts:
        return table
    value = values[0]
    # If no column looks like a time, the others stay at hand, so that the user can name one.
    times = [signal for signal in times or others if signal is not value]
    table.load([value, *texts, *times, *qualities])
    tag = max(texts, key=lambda signal: _count_wanted_tags(signal, wanted))
    if not (_count_wanted_tags(tag, wanted) or tag.is_called(_TAG)):
        return table
    if name_key(tag.name) == "varname":  # Despite its name, WinCC's Time_ms counts millionths of a day.
        times = [replace(time, name="Time_ms (86.4 ms)") for time in times if time.name == "Time_ms"] or times
    cells = value.cells.copy()
    for quality in qualities:
        cells[_is_bad(quality)] = np.nan if cells.dtype.kind == "f" else "bad"
    return _table_of_tags(table, tag, replace(value, cells=cells), times, texts)


def _table_of_tags(table: Table, tag: Signal, value: Signal, times: list[Signal], texts: list[Signal]) -> Table:
    """Give each tag a group of its own, which holds its rows of `value` and of each of `times`."""
    names, which = np.unique(_as_text(tag), return_inverse=True)
    if len(names) > MOST_COLUMNS:
        raise too_large(table.source, f"over {MOST_COLUMNS} tags in {tag.label}")
    table = replace(table, signals=[])
    for number, name in enumerate(names):
        rows = np.flatnonzero(which == number)
        lines = value.lines[rows]
        if name == "$RT_OFF$":  # WinCC logs this tag when it shuts down.
            table.restarts = sorted([*table.restarts, *lines])
        elif name:
            unit = next(filter(known_unit, (str(text.cells[rows[0]]) for text in texts)), "")
            signal = Signal(name, len(table.signals), unit, (_last_part(name),), group=(name,))
            table.signals.append(signal.holding(value.cells[rows], lines))
            for time in times:
                own_time = replace(time, group=(name,), clock=None, aliases=(str(time.column + 1),))
                table.hidden_times.append(own_time.holding(time.cells[rows], lines))
    return table


def _as_text(signal: Signal) -> Cells:
    is_numeric = signal.cells.dtype.kind == "f"
    return np.strings.mod("%.15g", signal.cells).astype(TEXT) if is_numeric else np.strings.strip(signal.cells)


def _last_part(tag: str) -> str:
    """Return "level" for a tag such as "Rig/Tank.level"."""
    return re.split(r"[./\\:]", tag)[-1]


def _count_wanted_tags(signal: Signal, wanted: Sequence[ColumnChoice]) -> int:
    tags = np.unique(_as_text(signal))[:MOST_COLUMNS]
    spellings = [*tags, *map(_last_part, tags)]
    return sum(any(likeness(str(name), spelling) for spelling in spellings) for name in wanted)


def _is_bad(quality: Signal) -> Flags:
    """Flag the rows whose value a historian's column of quality marks as bad or uncertain."""
    marks, which = np.unique(_as_text(quality), return_inverse=True)
    if name_key(quality.name) == "validity" and "1" in marks:  # WinCC marks a valid value with 1.
        bad = [mark != "1" for mark in marks]
    elif "192" in marks:  # This is OPC's code for a good value, and the lower codes are bad or uncertain.
        bad = [mark.isdecimal() and float(mark) < 192 for mark in marks]
    else:
        bad = [bool(_BAD_QUALITY.fullmatch(mark)) for mark in marks]
    return np.array(bad, bool)[which]
