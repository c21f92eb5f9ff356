"""Which column tells the time, and in which unit."""

import re
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.data.limits import LARGEST_VALUE
from controller.data.names import key, known_unit, split_unit, words
from controller.data.numbers import is_missing, is_number, read_numbers
from controller.data.spacing import alike, typical_step
from controller.data.stamps import NotAStampError, is_stamp, read_stamps
from controller.data.table import Body, Cells, Heading, Table
from controller.errors import UserError

_TIME = re.compile(r"time(stamp)?|datetime|elapsed(time)?|xvalue|zeit|temps|tiempo|tempo|tijd|tid|время|时间|時間")
_PERHAPS_TIME = re.compile(r"t|tout|clock|epoch|unix|utc|uptime|runtime")
_STEP = re.compile(r"ts|dt|deltat|sampl(e|ing)(time|period|interval)|timestep")
_COUNTER = re.compile(r"index|idx|i|k|n|no|nr|id|row|samples?|scan|step|cycle|count|record|unnamed0")
_NAMED, _PERHAPS, _OUTER = range(3)  # by its name; by a hint; only by its place at the table's edge


@dataclass(frozen=True)
class Timing:
    """What is known of the sample time apart from the file."""

    given: float | None  # stated by the user for this data
    expected: float | None  # that of the rig, or of the data that this file is compared with
    option: str  # how the user states it


def _called(heading: Heading, pattern: re.Pattern[str]) -> bool:
    name = split_unit(heading.name)[0]
    return bool(pattern.fullmatch(key(name)) or pattern.fullmatch(key(name.rpartition(".")[2])))


def _stamped(heading: Heading) -> bool:
    filled = [cell for cell in heading.sample if not is_missing(cell)]
    return 2 * sum(is_stamp(cell) and (cell.isdigit() or not is_number(cell)) for cell in filled) > len(filled)


def _unit(heading: Heading) -> float | None:
    glued = re.sub(r"^(timestamp|time|elapsed|t(?=ms|sec))", "", key(heading.name))
    units = (known_unit(text) for text in (heading.unit, glued, *words(heading.unit)))
    return next((unit[1] for unit in units if unit and unit[0] == "time"), None)


def time_candidates(table: Table, taken: list[int]) -> dict[int, int]:
    """The columns that may tell the time, the likeliest first, each with its rank."""
    ranks = {}
    for index, heading in enumerate(table.headings):
        if index in taken:
            continue
        hinted = _unit(heading) or any(map(_TIME.fullmatch, words(heading.name[:200])))
        if _called(heading, _TIME):
            ranks[index] = _NAMED
        elif hinted or _stamped(heading) or _called(heading, _PERHAPS_TIME) or _called(heading, _STEP):
            ranks[index] = _PERHAPS
        elif index in (0, 1, len(table.headings) - 1):
            ranks[index] = _OUTER
    named = _NAMED in ranks.values()
    order = [index for index in sorted(ranks, key=ranks.__getitem__) if not (named and ranks[index] == _OUTER)][:5]
    # A vector of another length belongs to other data, unless it is the best there is: that is an error to report.
    fits = [index for index in order if table.headings[index].length in (1, table.headings[taken[0]].length)]
    return {index: ranks[index] for index in order if index in fits or (index == order[0] and ranks[index] != _OUTER)}


def read_time(table: Table, body: Body, ranks: dict[int, int], cells: dict[int, Cells], timing: Timing) -> Array:
    """Each row's time in seconds; NaN where it is missing."""
    cells = _with_dates(table, cells)
    stated, count, unnamed = None, np.arange(len(body.lines), dtype=float), None
    for index in cells:
        heading, rank = table.headings[index], ranks[index]
        try:
            values = _values(table, body, index, cells[index], timing)
        except UserError:
            if rank == _NAMED or _stamped(heading):
                raise
            continue
        known = values[np.isfinite(values)]
        if not len(known):
            continue
        moves = np.sign(np.diff(known))
        ordered = moves.any() and abs(moves.sum()) >= (0.9 if rank == _OUTER else 0.8) * np.count_nonzero(moves)
        if _called(heading, _STEP) and not ordered and np.median(known) > 0:
            stated = float(np.median(known)) * (_unit(heading) or 1)
        elif _stamped(heading) and moves.any():
            return values
        elif (rank == _NAMED and moves.any()) or (rank == _PERHAPS and ordered):
            return _in_seconds(table, index, values, timing)
        elif rank == _NAMED and len(known) > 1 and not timing.given:
            raise table.refusal(body.lines[1], f"the time in {table.label(index)} stands still. Give {timing.option}.")
        elif rank == _OUTER and ordered and _even(known):
            counts = typical_step(known) == 1 or _called(heading, _COUNTER)
            if not counts and timing.given and index:
                continue  # more likely a running total
            if counts:
                count = values / typical_step(known)
            if (not counts or table.header_line is None) and (unnamed is None or not counts):
                unnamed = index, values, counts
    if unnamed and not (unnamed[2] and (stated or timing.given)):
        table.note(f"{table.label(unnamed[0])} is taken for the time")
        return _in_seconds(table, unnamed[0], unnamed[1], timing)
    if step := stated or timing.given:
        return count * step
    if timing.expected:
        table.note(f"has no time column, so its rows are taken to be {timing.expected:g} s apart")
        return count * timing.expected
    cause = f"no time column. Name one `time`, or give the seconds between rows with {timing.option}."
    raise table.refusal(table.header_line, cause)


def _even(known: Array) -> bool:
    step = typical_step(known)
    return bool(np.mean(np.abs(np.abs(np.diff(known)) - step) < 0.4 * step) > 0.8)


def _with_dates(table: Table, cells: dict[int, Cells]) -> dict[int, Cells]:
    """A date in a column of its own joins the time of day."""
    firsts = {
        index: next(cell.strip() for cell in table.headings[index].sample if is_stamp(cell))
        for index in cells
        if _stamped(table.headings[index])
    }
    clocks = [index for index, first in firsts.items() if re.match(r"\d\d?:", first)]
    dates = [index for index, first in firsts.items() if re.fullmatch(r"[^:]{6,12}( 00:00:00)?", first)]
    if not (clocks and dates):
        return cells
    date, clock = np.strings.replace(cells[dates[0]], " 00:00:00", ""), cells[clocks[0]]
    joined = np.where((date == "") | (clock == ""), "", date + " " + clock)
    return {index: joined if index == clocks[0] else column for index, column in cells.items() if index != dates[0]}


def _values(table: Table, body: Body, index: int, cells: Cells, timing: Timing) -> Array:
    if not _stamped(table.headings[index]):
        values = read_numbers(table, body, {index: cells})[index]
        return np.where(np.abs(values) < LARGEST_VALUE**2, values, np.nan)
    try:
        values = read_stamps(cells)
    except NotAStampError as error:
        cause = f"{str(cells[error.row])[:40]!r} in {table.label(index)} is no time. Write it like 2024-01-31 10:00:00."
        raise table.refusal(body.lines[error.row], cause) from None
    if all(re.fullmatch(r"\d+:\d\d", cell.strip()) for cell in table.headings[index].sample):
        if not (known := timing.given or timing.expected):
            cause = f"{cells[0]!r} could be hours and minutes, or minutes and seconds. Give {timing.option}."
            raise table.refusal(body.lines[0], cause)
        if alike(typical_step(values) / 60, known):
            return values / 60
    return values


def _in_seconds(table: Table, index: int, values: Array, timing: Timing) -> Array:
    start = float(values[np.isfinite(values)][0])
    unit = _unit(table.headings[index])
    if unit is None:
        name, unit = _guess_unit(abs(start), typical_step(values), timing.given or timing.expected)
        if name:
            table.note(
                f"{table.label(index)} states no unit and is read as {name}; `time (s)` or `time (ms)` states it"
            )
    return (values - start) * unit


def _guess_unit(start: float, step: float, known: float | None) -> tuple[str, float]:
    if known and alike(step, known):
        return "", 1.0
    for name, unit in (("nanoseconds", 1e-9), ("microseconds", 1e-6), ("milliseconds", 1e-3)):
        if 5e8 < start * unit < 5e9:  # since 1970
            return name, unit
    if 5e8 < start < 5e9:
        return "", 1.0
    if step < 9e-4 and start > 1000 * step:  # a spreadsheet's dates, or MATLAB's
        return "days", 86400.0
    if known and alike(step / 1000, known):
        return "milliseconds", 1e-3
    if step < 95:
        return "", 1.0
    whole_minutes = any(alike(step, 60 * minutes) for minutes in (2, 3, 5, 10, 15, 30, 60))
    return ("seconds", 1.0) if whole_minutes else ("milliseconds", 1e-3)
