"""Reads the text in a table's cells as numbers, or as time stamps (dates and times of day)."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from controller.arrays import Array
from controller.data.names import UNIT_PATTERN, known_unit
from controller.data.table import LONGEST_QUOTE, Cells, Signal, Table

_LONGEST_VALUE = 64  # A cell of more characters than this is neither a number nor a time stamp.
_MISSING = re.compile(
    r"|[-–—?*.]+|[+-]?(?:nan|inf|infinity|∞|1\.#\w+)|n/?a|n\.a\.|<na>|nat|null|nil|none|missing|no data|bad|err|error"
    r"|ovf|overflow|timeout|unavailable|unknown|bad input|i/o timeout|comm fail|#[\w/!?#]*",
    re.IGNORECASE,
)

_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
# This matches a number such as 1,234.5. Its groups are the thousands separator and the decimal mark.
_GROUPED_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}([.,'’\u00a0\u202f\u2009])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a little over one, or over a thousand.
_NUMBER_WITH_UNIT = re.compile(rf"(.*\d)\s?({UNIT_PATTERN})", re.IGNORECASE)
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－−", "0123456789.,+--")

# A time zone may follow the time of day, and is passed over. If it changes, the time leaps, which counts as a gap.
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hours>\d{1,4}):(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?))?(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r"\s?(?P<am_pm>[ap]\.?m\b\.?)?\s?(?:[a-z]{1,5}\b)?\s?(?:[+-]\d\d?:?(?:\d\d)?)?",
    re.IGNORECASE,
)
_COMPACT_STAMP = re.compile(r"(20\d\d)(\d\d)(\d\d)[_T]?(\d\d)(\d\d)(\d\d)")  # 20240131_100000
_NUMERIC_DATE = re.compile(r"\d{1,4}([-./])\d\d?\1\d{1,4}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = 86400.0  # seconds


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, which may have a unit, as "12 sec" does."""
    number = split_quantity(cell)[0]
    return len(number) <= _LONGEST_VALUE and bool(_PLAIN_NUMBER.fullmatch(number) or _GROUPED_NUMBER.fullmatch(number))


def is_stamp(cell: str) -> bool:
    """Whether a cell holds a date, a time of day, or both."""
    if not re.search(r"\d[-:./ _T]|^20\d{12}$", cell):  # This rules out most numbers quickly.
        return False
    for day_first in (True, False):
        with suppress(ValueError):
            stamp_seconds(cell, day_first)
            return True
    return False


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time stamp."""
    return is_number(cell) or is_stamp(cell)


def is_word(cell: str) -> bool:
    """Whether a cell holds text that is neither a value nor a mark for a missing one."""
    return not is_value(cell) and not is_missing(cell)


def holds_stamps(signal: Signal) -> bool:
    """Whether most of a signal's first cells are dates or times of day, written as text."""
    filled = [cell for cell in signal.preview[:40] if not is_missing(cell)]
    return 2 * sum(map(is_stamp, filled)) > len(filled)


def split_quantity(cell: str) -> tuple[str, str]:
    """Split a cell such as "12 sec" into its number and its unit, which may be empty."""
    cell = cell.strip() if cell.isascii() else cell.strip().translate(_TO_ASCII)
    if cell[-1:].isdigit() or len(cell) > _LONGEST_VALUE:
        return cell, ""
    found = _NUMBER_WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, "")


@dataclass
class _ParsedColumn:
    """A column's numbers, and what its cells show of how to read an ambiguous one such as 1,234."""

    values: Array  # An ambiguous number is first read as a decimal.
    decimal_marks: set[str] = field(default_factory=set)
    thousands_separators: set[str] = field(default_factory=set)
    ambiguous_rows: dict[str, list[int]] = field(default_factory=dict)  # They are listed under their point or comma.
    has_hundreds: bool = False  # Beside a number such as 987, 1,234 looks like a thousand.


def read_numbers(table: Table, signals: list[Signal]) -> list[Array]:
    """Return each signal's numbers, with NaN where one is missing. Raises UserError at a cell that holds other text.

    The columns are read together, because one of them may show which decimal mark the others use.
    """
    converted = {signal: values for signal in signals if (values := _convert_at_once(signal.cells)) is not None}
    has_commas = any(np.strings.count(signal.cells, ",").any() for signal in signals if signal not in converted)
    if has_commas or "," in table.decimal_marks:
        # In a file with decimal commas, even 1.234 is ambiguous.
        converted = {signal: values for signal, values in converted.items() if signal.cells.dtype.kind == "f"}
    parsed = {signal: _parse_each_cell(table, signal) for signal in signals if signal not in converted}
    table.decimal_marks.update(*(column.decimal_marks for column in parsed.values()))
    for signal, column in parsed.items():
        _settle_ambiguous_numbers(table, signal, column)
    return [converted[signal] if signal in converted else parsed[signal].values for signal in signals]


def _convert_at_once(cells: Cells) -> Array | None:
    """Let NumPy convert a whole column, which is quick. Return None if a cell is not a plain number."""
    if cells.dtype.kind == "f":
        return cells
    if np.strings.count(cells, "_").any():  # NumPy would read 1_0 as ten.
        return None
    with suppress(ValueError), np.errstate(over="ignore"):
        return np.where(cells == "", "nan", cells).astype(np.float64)
    return None


def _parse_each_cell(table: Table, signal: Signal) -> _ParsedColumn:
    column = _ParsedColumn(np.full(len(signal.cells), np.nan))
    for row, cell in enumerate(signal.cells):
        number, unit = split_quantity(cell)
        if unit and is_number(number) and known_unit(unit) != known_unit(signal.unit):
            cause = f"{cell!r} in {signal.label} is not in the unit of the rest. Give the whole column one unit."
            raise table.refusal(signal.lines[row], cause)
        if _PLAIN_NUMBER.fullmatch(number):
            column.values[row] = float(number.replace(",", "."))
            mark = "," if "," in number else "."
            if mark not in number:
                column.has_hundreds |= len(number) == len("987")
            elif _AMBIGUOUS_NUMBER.fullmatch(number):
                column.ambiguous_rows.setdefault(mark, []).append(row)
            else:
                column.decimal_marks.add(mark)
        elif grouped := _GROUPED_NUMBER.fullmatch(number):
            column.values[row] = float(number.replace(grouped[1], "").replace(",", "."))
            column.thousands_separators.add(grouped[1])
            column.decimal_marks.update(grouped[2] or "")
        elif not is_missing(number):
            cause = f"{cell.strip()[:LONGEST_QUOTE]!r} in {signal.label} is not a number."
            raise table.refusal(signal.lines[row], f"{cause} Mend it, or empty it to skip its row.")
    return column


def _settle_ambiguous_numbers(table: Table, signal: Signal, column: _ParsedColumn) -> None:
    """Read numbers such as 1,234 as the other cells of the column or of the table show, or refuse them."""
    proven_marks = column.decimal_marks or table.decimal_marks
    nothing_shows = not proven_marks and len(column.ambiguous_rows) == 1
    for mark, rows in column.ambiguous_rows.items():
        example = f"{str(signal.cells[rows[0]]).strip()!r} in {signal.label}"
        if mark in column.thousands_separators and mark not in column.decimal_marks:
            column.values[rows] = np.round(column.values[rows] * 1000)
        elif proven_marks == {mark} or (nothing_shows and mark == "."):
            continue
        elif nothing_shows and not column.has_hundreds:
            table.note(f"{example} is read as {column.values[rows[0]]:g}, with a decimal comma")
        else:
            raise table.refusal(
                signal.lines[rows[0]],
                f"{example} is ambiguous: its {mark!r} could be a decimal mark or stand between thousands. "
                "Save the file with one decimal mark and no thousands separator.",
            )


def read_stamps(table: Table, signal: Signal) -> Array:
    """Return a column of time stamps in seconds, with NaN where one is missing. Raises UserError at any other text.

    A date such as 03/04/2024 is read both ways. Within one day both give the same steps, and across midnight only the
    right one runs on without a leap.
    """
    first = next((cell for cell in signal.cells if not is_missing(cell)), "")
    may_be_month_first = re.search(r"(?<!\d)\d\d?[-./]\d\d?[-./]\d", first)
    readings, bad_rows = [], []
    for day_first in (True, False) if may_be_month_first else (True,):
        seconds = np.full(len(signal.cells), np.nan)
        for row, cell in enumerate(signal.cells):
            try:
                seconds[row] = stamp_seconds(cell, day_first)
            except ValueError:
                if not is_missing(cell):
                    bad_rows.append(row)
                    break
        else:
            readings.append(seconds)
    if not readings:
        cause = f"{signal.cells[max(bad_rows)][:LONGEST_QUOTE]!r} in {signal.label} is no time."
        raise table.refusal(signal.lines[max(bad_rows)], f"{cause} Write it like 2024-01-31 10:00:00.")

    seconds = min(readings, key=lambda reading: float(np.nansum(np.abs(np.diff(reading)))))
    known = np.isfinite(seconds)
    if known.any() and seconds[known].max() < _DAY:
        # A time with no date starts again at midnight, and a spreadsheet's mm:ss.0 does so every hour. That shows as a
        # step of most of the period.
        period = 3600.0 if re.fullmatch(r"\d+:\d+[.,]\d+", first.strip()) else _DAY
        seconds[known] = np.unwrap(seconds[known], discont=0.8 * period, period=period)
    return seconds


def stamp_seconds(cell: str, day_first: bool = True) -> float:
    """Return a time stamp as seconds since 1970, or since midnight if it has no date. Raises ValueError.

    Only the differences between stamps matter, so the computer's own time zone plays no part.
    """
    cell = " ".join(cell.split())
    if not 0 < len(cell) <= _LONGEST_VALUE:
        raise ValueError(cell)
    if compact := _COMPACT_STAMP.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*compact.groups())
    if cell[4:5] == "-" and cell[13:14] == ":":
        with suppress(ValueError):  # The usual ISO form is read many times faster this way, and with its zone.
            moment = datetime.fromisoformat(cell)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    time = _TIME_OF_DAY.search(cell)
    if not time:
        return _DAY * _days_since_1970(cell, day_first)
    day = f"{cell[: time.start()].removesuffix('T')} {cell[time.end() :]}".strip(" ,_-[]")
    return (_DAY * _days_since_1970(day, day_first) if day else 0.0) + _seconds_since_midnight(time)


@lru_cache(maxsize=64)
def _days_since_1970(text: str, day_first: bool) -> int:
    """Read a date in numbers, or with the English name of its month. Raises ValueError."""
    if duration := re.fullmatch(r"(\d{1,5}) days?,?", text):  # pandas writes a duration as "0 days 00:00:01".
        return int(duration[1])
    numbers = re.findall(r"\d{1,4}", text)
    months = [word[:3] for word in re.findall(r"[a-z]{3,}", text.lower()) if word[:3] in _MONTHS]
    if months and len(numbers) == 2:
        year, day = map(int, numbers if len(numbers[0]) == 4 else reversed(numbers))
        month = _MONTHS.index(months[-1]) + 1
    elif not _NUMERIC_DATE.fullmatch(text):
        raise ValueError(text)
    elif len(numbers[0]) == 4:
        year, month, day = map(int, numbers)
    elif day_first:
        day, month, year = map(int, numbers)
    else:
        month, day, year = map(int, numbers)
    return (date(year + 2000 if year < 100 else year, month, day) - date(1970, 1, 1)).days


def _seconds_since_midnight(time: re.Match[str]) -> float:
    hours, minutes, seconds = int(time["hours"]), int(time["minutes"]), int(time["seconds"] or 0)
    if minutes > 59 or seconds > 60:
        raise ValueError(time[0])
    if time["fraction"] and not time["seconds"]:  # A spreadsheet's 12:30.5 is minutes and seconds.
        hours, minutes, seconds = 0, hours, minutes
    if time["am_pm"]:
        hours = hours % 12 + (12 if time["am_pm"][0] in "pP" else 0)
    return 3600 * hours + 60 * minutes + seconds + float(f"0.{time['fraction'] or 0}")
