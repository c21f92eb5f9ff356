"""The rows below a table's header: samples, and among them comments, further headers and totals."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import chain

from controller.data.names import key, means_time, words
from controller.data.numbers import is_missing, is_number
from controller.data.shapes import filled_width
from controller.data.signals import Row, Signal, Table, gather
from controller.data.stamps import is_value

_FOOT_ROWS = 12
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%|//|```)")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|mean|average|avg|min|minimum|max|maximum|std|count):?", re.I)


def has_word(cells: list[str], index: int) -> bool:
    return index < len(cells) and not is_value(cells[index]) and not is_missing(cells[index])


class Rows:
    def __init__(self, table: Table, names: list[str], numeric: set[int], separator: str, preamble: list[list[str]]):
        self._table, self._names, self._numeric, self._separator = table, names, numeric, separator
        self._width = len(table.signals)
        self._preamble = {tuple(cells[: filled_width(cells)]) for cells in preamble}

    def read(self, first: list[Row], rest: Iterator[Row], signals: list[Signal]) -> None:
        indices = [signal.column for signal in signals]
        self._refuse_bare_decimal_commas(first, min(indices))
        gather(self._table.source, self._picked(self._without_footer(chain(first, rest)), indices), signals)

    def _refuse_bare_decimal_commas(self, first: list[Row], leftmost: int) -> None:
        """Where no header fixes the number of cells, 12,05 between commas shows only by its leading zero."""
        if self._separator != "," or any("." in cell for _, cells in first for cell in cells):
            return
        for line, cells in first:
            if self._names and self._spills(cells[self._width :]):
                return  # which is refused in its turn, and more plainly
            if len(cells) > len(self._names) and any(re.fullmatch(r"0\d+", cell) for cell in cells[leftmost + 1 :]):
                cause = (
                    "its commas seem to be decimal marks as well as separators. Save it with semicolons between cells."
                )
                raise self._table.refusal(line, cause)

    def _picked(self, rows: Iterator[Row], indices: list[int]) -> Iterator[Row]:
        width, places = self._width, indices
        whole = min(max(self._numeric, default=0) + 1, width) if self._separator else 0
        if self._separator == " ":
            whole = width  # between spaces nothing marks an empty cell, so a spare name could belong anywhere
        # A channel with a time column of its own may end before the others.
        ends = {i for i, name in enumerate(self._names) if any(map(means_time, words(name)))}
        ends = ends - {min(ends)} if ends and self._separator != " " else set()
        first_cells = {cells[0] for cells in self._preamble}
        probe = max(self._numeric, default=0)
        for line, cells in rows:
            cells[0] = cells[0].removeprefix("\ufeff")
            if cells[0] in first_cells and tuple(cells[: filled_width(cells)]) in self._preamble:
                self._table.joins.append(line)
                places = indices if cells[: len(self._names)] == self._names else places
            elif _COMMENT.match(cells[0]) and not self._is_data(cells):
                continue
            elif not (probe < len(cells) and cells[probe][:1].isdigit()) and self._is_heading(cells):
                self._table.joins.append(line)
                places = self._places(line, cells, indices) or places
            elif len(cells) > width and self._spills(cells[width:]):
                raise self._table.refusal(line, self._too_many(filled_width(cells)))
            elif len(cells) < whole and len(cells) not in ends:
                yield line, [""] * len(indices)  # which cell was lost is unknown
            else:
                cells += [""] * (width - len(cells))
                yield line, [cells[i] for i in places]

    def _is_data(self, cells: list[str]) -> bool:
        words = any(has_word(cells, i) for i in self._numeric)
        return 0 not in self._numeric and not words and sum(map(is_value, cells)) >= 2

    def _is_heading(self, cells: list[str]) -> bool:
        """A logger that starts again writes its titles and its header again."""
        return any(has_word(cells, i) for i in self._numeric) and not any(map(is_value, cells))

    def _places(self, line: int, cells: list[str], indices: list[int]) -> list[int]:
        """Where the chosen columns are below a further header. Empty if this is only a title."""
        if not all(has_word(cells, i) for i in self._numeric - {0}) or filled_width(cells) < 2:
            return []
        names, old = [key(cell) for cell in cells[: self._width]], [key(name) for name in self._names[: self._width]]
        for signal, name in zip(self._table.signals, cells, strict=False):
            signal.name = signal.name or name.strip() * (not old)  # it may state the time's unit
        if not old or names == old:
            return indices
        if all(i < len(old) and names.count(old[i]) == 1 for i in indices):
            return [names.index(old[i]) for i in indices]
        raise self._table.refusal(line, "a header with other columns begins here. Put that part in a file of its own.")

    def _spills(self, extra: list[str]) -> bool:
        if self._separator in (",", " "):
            return bool("".join(extra).strip())
        return bool(self._separator) and any(map(is_number, extra))

    def _too_many(self, count: int) -> str:
        remedy = "Give every column a name, and put quotes round a cell that holds the separator."
        if self._separator == ",":
            remedy += " If these are decimal commas, save the file with semicolons between its cells."
        return f"{count} cells, where the table has {self._width} columns. {remedy}"

    def _without_footer(self, rows: Iterator[Row]) -> Iterator[Row]:
        last: deque[Row] = deque()
        for row in rows:
            last.append(row)
            if len(last) > _FOOT_ROWS:
                yield last.popleft()
        footer = []
        while last and self._is_footer(last[-1][1]):
            footer.append(last.pop()[0])
        if footer:
            self._table.note(f"left out as a footer: {self._table.places(reversed(footer))}")
        yield from last

    def _is_footer(self, cells: list[str]) -> bool:
        count = sum(map(is_value, cells))
        labelled = any(_SUMMARY.fullmatch(cell.strip()) for i, cell in enumerate(cells) if i in self._numeric or i == 0)
        return labelled or count == 0 or (count == 1 and 0 in self._numeric and has_word(cells, 0))
