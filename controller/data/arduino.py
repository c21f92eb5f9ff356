"""What is copied from Arduino's serial monitor: the plotter's `name:value` pairs, and the monitor's time stamps."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

from controller.data.limits import LONGEST_LINE, MOST_COLUMNS
from controller.data.names import UNIT
from controller.data.signals import Row

_STAMP = re.compile(r"(\d\d?:\d\d:\d\d[.:]\d{3}) -> ?")
_ANY_STAMP = re.compile(
    r"\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.:,]\d+)?)(?: ->|\]|[ ,;\t]) ?"
)  # a terminal's
_STAMP_NAME = "received"
_PAIR = re.compile(
    r'(?<!\w)([^\W\d][\w .()\[\]/%-]{0,60})"? ?[:=]\s*'
    rf"([-+]?(?:\d+(?:[.,]\d+)?(?:e[-+]?\d+)?|nan|inf|ovf)(?: ?(?:{UNIT})(?!\w| ?[:=]))?)",
    re.IGNORECASE,
)


def split_stamp(line: str, pattern: re.Pattern[str] = _STAMP) -> tuple[str, str]:
    found = pattern.match(line)
    return (found[1], line[found.end() :]) if found else ("", line)


def stamps_as_cells(lines: Iterable[str], separator: str) -> Iterator[str]:
    for line in lines:
        stamp, printed = split_stamp(line)
        is_header = not re.match(r"\s*[-+.\d]", printed)
        yield line.replace(stamp, _STAMP_NAME if is_header else stamp, 1).replace(" -> ", _arrow(separator), 1)


def _arrow(separator: str) -> str:
    return " -> " if separator == " " else separator  # between spaces it is a cell, and counts as a column


def _pairs(line: str) -> dict[str, str]:
    """Empty unless all the line's numbers have names."""
    printed = split_stamp(line[:LONGEST_LINE], _ANY_STAMP)[1]
    parts = _PAIR.split(re.sub(r"^(?=\d[\d.]*[,;\t ]+[^\W\d][^\d]*[:=])", "first:", printed))  # such as millis()
    if re.search(r"\d", "".join(parts[::3])):
        return {}
    return dict(zip(map(str.strip, parts[1::3]), parts[2::3], strict=True))


def is_labelled(sample: list[str]) -> bool:
    return 2 * sum(bool(_pairs(line)) for line in sample) > len(sample)


def labelled_rows(head: list[str], rest: Iterator[str]) -> Iterator[Row]:
    """A header, and a row for each round of the names, which may be printed on one line or on several."""
    printed = [name for line in head for name in _pairs(line)]
    # The first line is often cut short, so the order of the names is taken from a whole line.
    names = list(dict.fromkeys(printed))[:MOST_COLUMNS]
    whole = max((list(_pairs(line)) for line in reversed(head)), key=len)
    names = list(dict.fromkeys(whole + names)) if len(whole) > 1 else names
    stamped = [_STAMP_NAME] if any(map(_ANY_STAMP.match, head)) else []
    yield 0, stamped + names
    places = {name: place for place, name in enumerate(stamped + names)}
    first, row, last = 0, [""] * len(places), len(places)
    for number, line in enumerate(chain(head, rest), 1):
        stamp, text = split_stamp(line, _ANY_STAMP)
        found = {places[name]: value for name, value in _pairs(line).items() if name in places}
        if min(found, default=last + 1) <= last or (not found and re.search(r"\d", text) and len(whole) > 1):
            yield first, row
            first, row = number, [stamp] * len(stamped) + [""] * len(names)
            if not found:  # a garbled line stands for a lost sample
                found = {len(places) - 1: "nan"}
        for place, value in found.items():
            row[place], last = value, place
    yield first, row
