"""Dates and times of day as seconds. Only their differences matter, so no local time zone is consulted."""

import re
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from controller.arrays import Array
from controller.data.numbers import LONGEST_VALUE, is_missing, is_number
from controller.data.signals import Cells

_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,4}):(?P<m>\d\d?)(?::(?P<s>\d\d?))?(?:[.,](?P<part>\d+)|:(?P<milli>\d{3}))?"
    r"\s?(?P<half>[ap]\.?m\b\.?)?\s?(?P<zone>[a-z]{1,5}\b)?\s?(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)
# 20240131_100000 and 2024-01-31_10-00-00, as in file names; and 31.01.2024 10.00.00
_UNCOLONED = re.compile(r"(20\d{6}|\d+[-./]\d+[-./]\d+(?!\d))[ _T-]?(\d\d)[-._]?(\d\d)[-._]?(\d\d(?:[.,]\d+)?Z?)")
_DAYS = re.compile(r"(\d{1,5}) days?,?")
_MONTHS = (
    "jan ene|feb fev fév|mar mär mrz|apr avr abr|may mai|jun juin|jul juil|aug aoû ago|sep|oct okt|nov|dec dez déc dic"
)
_DAY = 86400.0
_WRAP = 0.8  # of a day, or an hour: a longer step of a clock with no date passes its midnight


class NotAStampError(ValueError):
    def __init__(self, row: int) -> None:
        self.row = row


@lru_cache(maxsize=64)
def _days(text: str, day_first: bool) -> int:
    if counted := _DAYS.fullmatch(text):
        return int(counted[1])
    numbers = re.findall(r"\d+", text)
    months = [
        month
        for word in re.findall(r"[^\W\d_]{3,}", text.lower())
        for month, spellings in enumerate(_MONTHS.split("|"), 1)
        if word.startswith(tuple(spellings.split()))
    ]
    if months and len(numbers) == 2:
        year, day = map(int, numbers if len(numbers[0]) == 4 else reversed(numbers))
        month = months[-1]
    elif len(numbers) == 1 and len(text) == 8:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif re.fullmatch(r"(?:[^\W\d]+,? )?\d{1,4}([-./年] ?)\d\d?(?:\1|月)\d{1,4}[.日]?", text):
        first, second, third = map(int, numbers)
        year, month, day = (third, second, first) if day_first else (third, first, second)
        if len(numbers[0]) == 4:
            year, month, day = first, second, third
    else:
        raise ValueError(text)
    return date(year + 2000 if year < 100 else year, month, day).toordinal() - date(1970, 1, 1).toordinal()


def stamp_seconds(cell: str, day_first: bool = True) -> float:
    """Raises ValueError. With no date, a time is counted from midnight; `12:30` is hours and minutes."""
    cell = " ".join(cell.split())
    if len(cell) > LONGEST_VALUE:
        raise ValueError(cell)
    if cell[4:5] == "-" and cell[13:14] == ":":
        try:
            moment = datetime.fromisoformat(cell)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except ValueError:
            pass
    if uncoloned := _UNCOLONED.fullmatch(cell):
        cell = "{} {}:{}:{}".format(*uncoloned.groups())
    clock = _CLOCK.search(cell)
    rest = f"{cell[: clock.start()].removesuffix('T')} {cell[clock.end() :]}" if clock else cell
    rest = rest.strip(" ,_-[]")
    if not clock and not rest:
        raise ValueError(cell)
    try:
        return (_DAY * _days(rest, day_first) if rest else 0.0) + (_since_midnight(clock) if clock else 0.0)
    except OverflowError:
        raise ValueError(cell) from None


def _since_midnight(clock: re.Match[str]) -> float:
    hours, minutes, seconds = int(clock["h"]), int(clock["m"]), int(clock["s"] or 0)
    if minutes > 59 or seconds > 60:
        raise ValueError(clock[0])
    if clock["part"] and not clock["s"]:  # a spreadsheet's mm:ss.0
        hours, minutes, seconds = 0, hours, minutes
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"][0] in "pP" else 0)
    if clock["sign"]:
        minutes -= int(f"{clock['sign']}1") * (60 * int(clock["zh"]) + int(clock["zm"] or 0))
    return 3600 * hours + 60 * minutes + seconds + float(f"0.{clock['part'] or clock['milli'] or 0}")


def is_stamp(cell: str) -> bool:
    if len(cell) > LONGEST_VALUE or not re.search(r"\d[-:./ _T年]|^20\d{12}$", cell):
        return False
    for day_first in (True, False):
        try:
            stamp_seconds(cell, day_first)
        except ValueError:
            continue
        return True
    return False


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def read_stamps(cells: Cells) -> Array:
    """NaN where a cell is empty. Raises NotAStampError.

    03/04/2024 is read both ways. Within a day both give the same steps; across midnight only one runs on.
    """
    readings, failures = [], []
    first = next((cell for cell in cells if not is_missing(cell)), "")
    for day_first in (True, False) if re.search(r"(?<!\d)\d\d?[-./] ?\d\d?[-./] ?\d", first) else (True,):
        try:
            readings.append(_read(cells, day_first))
        except NotAStampError as failure:
            failures.append(failure)
    if not readings:
        raise max(failures, key=lambda failure: failure.row)
    seconds = min(readings, key=lambda reading: float(np.nansum(np.abs(np.diff(reading)))))
    known = np.flatnonzero(np.isfinite(seconds))
    if len(known) and seconds[known].max() < _DAY:
        period = 3600.0 if re.fullmatch(r"\d+:\d+[.,]\d+", first.strip()) else _DAY
        turns = np.round(np.diff(seconds[known]) / (2 * _WRAP * period))
        seconds[known[1:]] -= period * np.cumsum(turns)
    return seconds


def _read(cells: Cells, day_first: bool) -> Array:
    seconds = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        try:
            seconds[row] = stamp_seconds(cell, day_first)
        except ValueError:
            if not is_missing(cell):
                raise NotAStampError(row) from None
    return seconds
