"""Finds the table in a text file or a sheet: the separator between its cells, its header, and its rows of samples.

The layout is judged from the first rows alone, which are called the head. The other rows are read once, as a stream.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest
from typing import BinaryIO

from controller.data import loggers
from controller.data.cells import is_missing, is_number, is_value, is_word, split_quantity
from controller.data.names import known_unit, likeness, means_time, name_key, words
from controller.data.table import (
    MOST_COLUMNS,
    MOST_ROWS,
    PREVIEW_ROWS,
    ColumnChoice,
    Row,
    Signal,
    Table,
    fill_signals,
    filled_width,
    too_large,
)
from controller.encoding import open_text
from controller.errors import UserError

_HEAD_ROWS = 400  # The header must lie within this many rows.
_TYPICAL_ROWS = 50  # The last so many rows of the head show what a row of samples looks like.
_FOOTER_ROWS = 12  # Totals and closing remarks are looked for in this many rows at the end.
_LONGEST_LINE = 100_000  # A line that holds one sample has at most this many characters.
_LONGEST_HEAD = 40_000_000  # The head may have this many characters in all, since each line may hold a whole signal.
_SHORTEST_SIGNAL = 24  # A row with no more cells than this is one sample of several channels, and no whole signal.

_SEPARATORS = ("\t", ";", "|", ",", " ")
# Between spaces, a cell is quoted text, a date with its time, or a word that may be followed by a unit in brackets.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|(\d+[-./]\d+[-./]\d+ +\d+:[\d:.,]+(?: [AP]M)?|[^ \t\n]+(?: (?:\([^()]{,60}\)|\[[^\[\]]{,60}\]))?)'
)
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%|//|```)")  # A spreadsheet's #DIV/0! or #N/A is no comment.
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|summe|mean|average|avg|min|minimum|max|maximum|std|count):?", re.I)


def read_text(source: str, file: BinaryIO, wanted: Sequence[ColumnChoice]) -> Table:
    """Open a text file as a table. The `wanted` columns help to tell the header from the titles above it."""
    lines = _read_lines(source, file)
    head = list(islice(lines, _HEAD_ROWS))
    if head and head[0].startswith(loggers.LABVIEW_SIGNATURE):
        return loggers.LabViewFile(source, chain(head, lines)).table
    typical = [line[:2000] for line in head if re.search(r"\d", line)][-_TYPICAL_ROWS:]
    if 2 * sum(bool(loggers.named_values(line)) for line in typical) > len(typical):
        return find_table(source, loggers.rows_of_named_values(head, lines), wanted)

    unstamped = [loggers.split_monitor_stamp(line)[1] for line in typical]
    separator = max(_SEPARATORS, key=lambda candidate: _digits_in_values(unstamped, candidate))
    if not _digits_in_values(unstamped, separator):
        separator = max(_SEPARATORS[:-1], key=lambda candidate: sum(line.count(candidate) for line in head))
    lines = chain(head, lines)
    if unstamped != typical:
        lines = loggers.monitor_stamps_as_cells(lines, separator)
    rows = _split_at_spaces(lines, typical) if separator == " " else _split_at(separator, lines, source)
    return find_table(source, rows, wanted, separator)


def _read_lines(source: str, file: BinaryIO) -> Iterator[str]:
    """Yield a file's lines. Raises UserError if it is no plain text, or is too large."""
    # Counting the lines first refuses an endless file quickly. Some loggers leave every other line empty.
    blocks = iter(lambda: file.read(1 << 20), b"")
    if sum(max(block.count(b"\n"), block.count(b"\r")) for block in blocks) > 2 * MOST_ROWS:
        raise too_large(source, f"over {2 * MOST_ROWS:,} lines")
    file.seek(0)
    text = open_text(file)
    start = text.read(1000)
    control_codes = len(re.findall(r"[\0-\x08\x0e-\x19\x1c-\x1f]", start))
    if control_codes > max(len(start) / 20, 10) or re.match(r"<(\?xml|!doctype|html|table)", start, re.IGNORECASE):
        raise UserError(f"{source}: this is not a format that wdpc reads. Unpack it, or export its data as CSV.")
    text.seek(0)
    number, room = 1, _LONGEST_HEAD
    while line := text.readline(room):
        if len(line) == room:
            raise UserError(f"{source}, line {number}: over {room:,} characters long. Give each sample its own line.")
        number += 1
        room = max(room - len(line), _LONGEST_LINE) if number <= _HEAD_ROWS else _LONGEST_LINE
        # A power cut leaves NULs. Those within a line stay, since they must not join the digits on either side.
        yield line.strip("\0\x1a").replace("\0\n", "\n")


def _digits_in_values(lines: list[str], separator: str) -> int:
    """Score a separator. The right one leaves the most digits in cells that are numbers or time stamps."""
    rows = (
        _spaced_cells(line)
        if separator == " "
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        for line in lines
    )
    return sum(sum(map(str.isdigit, cell)) for cells in rows if len(cells) > 1 for cell in cells if is_value(cell))


def _split_at(separator: str, lines: Iterable[str], source: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    # A quoted note may run over several lines, but if one of those looks like a sample, the quote was never closed.
    swallowed_sample = re.compile(rf"\n[^\n{separator}]*\d *[{separator}] *[-+]?\d")
    line = 1
    with suppress(csv.Error):
        for cells in reader:
            if reader.line_num > line and any(map(swallowed_sample.search, cells)):
                break
            yield line, cells
            line = reader.line_num + 1
        else:
            return
    raise UserError(f'{source}, line {line}: a quote (") opens here and takes in the rows below. Close or remove it.')


def _spaced_cells(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]


def _split_at_spaces(lines: Iterable[str], typical: list[str]) -> Iterator[Row]:
    """Split lines whose cells stand between spaces. The `typical` lines show how many cells a row has."""
    width = Counter(len(_spaced_cells(line)) for line in typical).most_common(1)[0][0]
    for number, line in enumerate(lines, 1):
        cells = _spaced_cells(line)
        if len(cells) != width and number <= _HEAD_ROWS and not any(map(is_value, cells)):
            # A header may follow a comment mark, have "date time" over one stamp, or have spaces within its names.
            header = re.sub(r"(?i)\bdate +(?=time)", "date", line.strip().lstrip("#%/").strip())
            splits = _spaced_cells(header), re.split(r"\s{2,}", header)
            cells = next((names for names in splits if len(names) == width), cells)
        yield number, cells


def find_table(
    source: str, rows: Iterator[Row], wanted: Sequence[ColumnChoice], separator: str = "", row_word: str = "line"
) -> Table:
    """Find the table among `rows`. A sheet has no `separator`, so its cells cannot slip into the wrong column."""
    rows = (row for row in rows if "".join(row[1]).strip())
    head = list(islice(rows, _HEAD_ROWS))
    if not head:
        raise UserError(f"{source}: it holds no data. Record or export it again.")
    if len(head) < _HEAD_ROWS and (samples := _transposed(head)):
        table = find_table(source, samples, wanted, row_word="column")
        table.note("each of its rows is read as a signal")
        return table
    for line, cells in head:
        if filled_width(cells) > MOST_COLUMNS:
            raise UserError(f"{source}, {row_word} {line}: over {MOST_COLUMNS} columns. Give each sample its own row.")
        del cells[MOST_COLUMNS:]
    layout = _Layout(loggers.with_plain_header(head), wanted, separator)
    columns = [layout.signal(column) for column in range(layout.width)]
    table = Table(source, columns, header_line=layout.header_line, row_word=row_word)
    table.read = lambda signals: fill_signals(source, _SampleReader(table, layout, signals).read(rows), signals)
    if layout.is_numbered:
        table.note("its header only numbers the columns, so they are chosen by their place, from 1")
    return table


def _transposed(rows: list[Row]) -> Iterator[Row] | None:
    """If each row of a file is a whole signal, return the file's samples. A row may begin with a name and a unit."""
    wide = [cells for _, cells in rows if filled_width(cells) > max(2 * len(rows), _SHORTEST_SIGNAL)]
    first_values = (cell for cells in wide for cell in cells[2:_SHORTEST_SIGNAL])
    if len(wide) < 2 or not all(is_value(cell) or is_missing(cell) for cell in first_values):
        return None
    signals = [cells for _, cells in rows if sum(map(is_value, cells[:PREVIEW_ROWS])) > 2]  # This leaves titles out.
    return enumerate(map(list, zip_longest(*signals, fillvalue="")), 1)


class _Layout:
    """The parts of a table's head: titles, then the header and its units, then the first samples."""

    def __init__(self, head: list[Row], wanted: Sequence[ColumnChoice], separator: str) -> None:
        self.separator = separator
        # A column is numeric if it holds a value in most of the last rows that have two values or more.
        rows = [cells for _, cells in head]
        value_columns = [{i for i, cell in enumerate(cells) if is_value(cell)} for cells in rows]
        typical = [row for row, columns in enumerate(value_columns) if len(columns) >= 2][-_TYPICAL_ROWS:]
        counts = Counter(column for row in typical for column in value_columns[row])
        self.numeric_columns = {column for column, count in counts.items() if 2 * count > len(typical)}

        # The samples begin where two rows in succession look like samples.
        is_sample = [self.is_sample(cells) for cells in rows]
        start = next((row for row in range(len(rows)) if all(is_sample[row : row + 2])), len(rows))
        header = self._find_header(rows[:start], wanted)
        self.is_numbered = header is None and start < len(rows) and _only_numbers_columns(rows[start])
        self.header_line: int | None = None
        self.names: list[str] = []
        self._above_header: list[str] = []
        self._below_header: list[list[str]] = []
        if header is not None:
            start = next((row for row in range(header + 1, start) if value_columns[row] & self.numeric_columns), start)
            self.header_line, self.names = head[header][0], _without_comment_mark(rows[header])
            self._above_header = rows[header - 1] if header else []
            self._below_header = [_without_comment_mark(cells) for cells in rows[header + 1 : start]]
        elif self.is_numbered:
            self.names = [] if rows[start][0].strip() else ["index"]
            start += 1
        elif start == len(rows):
            start = 0
        self.preamble, self.first_samples = head[:start], head[start:]
        widths = Counter(filled_width(rows[row]) for row in typical)
        self.width = self._count_columns(widths.most_common(1)[0][0] if widths else max(map(filled_width, rows)))

    def is_sample(self, cells: list[str]) -> bool:
        return not self._has_words(cells) and sum(map(is_value, cells)) >= 2

    def is_title_or_header(self, cells: list[str]) -> bool:
        return self._has_words(cells) and not any(map(is_value, cells))

    def _has_words(self, cells: list[str]) -> bool:
        """Whether a row has text where the samples have numbers."""
        return any(is_word(_cell(cells, column)) for column in self.numeric_columns)

    def _find_header(self, rows: list[list[str]], wanted: Sequence[ColumnChoice]) -> int | None:
        """Return the row that has the most wanted names, or else the last that has a name over every numeric column."""
        names = [name for name in wanted if isinstance(name, str) and not name.isdecimal()]
        ranks = {}
        for row, cells in enumerate(map(_without_comment_mark, rows)):
            values = [cells[i] for i in self.numeric_columns if i < len(cells) and is_value(cells[i])]
            if values and not (all(map(is_number, values)) and self._has_words(cells)):
                continue  # This is a sample with a value missing, such as a historian's, whose tag looks like a name.
            filled = [cell for cell in cells if cell]
            matches = sum(any(likeness(name, cell) for cell in filled) for name in names)
            names_all = len(filled) > 1 and all(i < len(cells) and cells[i] for i in self.numeric_columns - {0})
            if matches or (names_all and not is_value(filled[0])):
                # Among equals the last row wins, unless the table has no samples for it to stand above.
                ranks[row] = matches, names_all, not _is_row_of_units(filled), row if self.numeric_columns else -row
        return max(ranks, key=lambda row: ranks[row], default=None)

    def _count_columns(self, usual_width: int) -> int:
        """Return the table's width, given the number of cells that most of its samples fill."""
        if self.header_line is None:
            # A column that ends early leaves empty cells below it, so the first row may be fuller than the usual one.
            first, last = (self.first_samples[row][1] for row in (0, -1))
            return max(usual_width, filled_width(first)) if len(first) == len(last) else usual_width
        # Notes with no name may follow the named columns. Numbers there may have slipped from their place.
        named = filled_width(self.names)
        only_notes_follow = len(self.names) >= usual_width and max(self.numeric_columns, default=0) < named
        return max(named, usual_width) if only_notes_follow or not self.separator else named

    def signal(self, column: int) -> Signal:
        """Return a column's name, unit and first cells."""
        name, above = _cell(self.names, column), _cell(self._above_header, column).strip()
        below = [cells[column] for cells in self._below_header if _cell(cells, column)]
        preview = tuple(cells[column] for _, cells in self.first_samples[:PREVIEW_ROWS] if column < len(cells))
        unit_in_cells = next((split_quantity(cell)[1] for cell in preview if is_number(cell)), "")
        # A unit that is not known still counts if it stands in a row of units, so that it does not pass for none.
        unknown_units = [_cell(cells, column).strip("()[]") for cells in self._below_header if _is_row_of_units(cells)]
        unit = next(chain(filter(known_unit, (unit_in_cells, *below, above)), unknown_units), "")
        alias = re.sub(r"(?i)[ ._]Value ?Y?$", "", name)  # WinCC writes "level ValueY" for the level.
        return Signal(name, column, unit, (alias,), preview)


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _without_comment_mark(cells: list[str]) -> list[str]:
    first = re.sub(r"^\s*(?:#+|%+|//)\s*(?=\S)", "", cells[0])
    return [cell.strip() for cell in (first, *cells[1:])]


def _is_row_of_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(bool(known_unit(cell)) or cell[0] in "([-" for cell in filled) > len(filled)


def _only_numbers_columns(cells: list[str]) -> bool:
    """Whether a row is a header such as 0,1,2, which pandas writes for columns that have no names."""
    cells = [cell.strip() for cell in cells[: filled_width(cells)]]
    numbers = cells if cells[0] else cells[1:]
    return any(numbers == [str(first + i) for i in range(len(numbers))] for first in (0, 1))


class _SampleReader:
    """Picks some signals' cells out of the rows below the header, passing over comments, further headers and totals."""

    def __init__(self, table: Table, layout: _Layout, signals: list[Signal]) -> None:
        self._table, self._layout = table, layout
        self._columns = [signal.column for signal in signals]

    def read(self, rows_after_head: Iterator[Row]) -> Iterator[Row]:
        """Yield the chosen cells of each sample, and note in the table where the logger started again."""
        layout = self._layout
        self._refuse_bare_decimal_commas()
        preamble = {tuple(cells[: filled_width(cells)]) for _, cells in layout.preamble}
        # These two serve only to pass an ordinary sample by a look at one cell, which keeps reading quick.
        preamble_starts = {cells[0] for cells in preamble}
        last_numeric = max(layout.numeric_columns, default=0)
        short_widths = self._short_widths()
        for line, cells in self._without_footer(chain(layout.first_samples, rows_after_head)):
            cells[0] = cells[0].removeprefix("\ufeff")  # Each of several joined files may bring its byte-order mark.
            if cells[0] in preamble_starts and tuple(cells[: filled_width(cells)]) in preamble:
                self._table.restarts.append(line)
            elif _COMMENT.match(cells[0]) and (0 in layout.numeric_columns or not layout.is_sample(cells)):
                continue  # A sample that starts with text, such as "#12", is no comment.
            elif not _cell(cells, last_numeric)[:1].isdigit() and layout.is_title_or_header(cells):
                self._check_further_header(line, cells)
                self._table.restarts.append(line)
            elif len(cells) > layout.width and self._overflows(cells):
                raise self._table.refusal(
                    line,
                    f"{filled_width(cells)} cells, where the table has {layout.width} columns. Give every column a "
                    "name, and put quotes round a cell that holds the separator. A file with decimal commas needs "
                    "semicolons between its cells.",
                )
            elif len(cells) in short_widths:
                yield line, [""] * len(self._columns)  # Which cell was lost is unknown, so the whole row is missing.
            else:
                cells += [""] * (layout.width - len(cells))
                yield line, [cells[column] for column in self._columns]

    def _short_widths(self) -> set[int]:
        """Return the numbers of cells at which a row must have lost one."""
        layout = self._layout
        if not layout.separator:
            return set()
        if layout.separator == " ":  # Between spaces, nothing marks an empty cell.
            return set(range(layout.width))
        # A channel that has a time column of its own may end before the others, and leave the row short at that time.
        time_columns = [i for i, name in enumerate(layout.names) if any(map(means_time, words(name)))]
        return set(range(min(max(layout.numeric_columns, default=0) + 1, layout.width))) - set(time_columns[1:])

    def _check_further_header(self, line: int, cells: list[str]) -> None:
        """A logger that starts again writes its header again. The chosen columns must not have moved."""
        layout = self._layout
        if filled_width(cells) < 2 or not all(is_word(_cell(cells, column)) for column in layout.numeric_columns - {0}):
            return  # It is only a title.
        if layout.header_line is None:
            for signal, name in zip(self._table.signals, cells, strict=False):
                signal.name = signal.name or name.strip()  # The name may state the unit of the time.
        elif any(name_key(_cell(cells, i)) != name_key(_cell(layout.names, i)) for i in self._columns):
            cause = "a header with other columns begins here. Put that part in a file of its own."
            raise self._table.refusal(line, cause)

    def _overflows(self, cells: list[str]) -> bool:
        """Whether a row has cells beyond the last column that may have been pushed out of their place."""
        extra, separator = cells[self._layout.width :], self._layout.separator
        if separator in (",", " "):
            return bool("".join(extra).strip())
        return bool(separator) and any(map(is_number, extra))

    def _refuse_bare_decimal_commas(self) -> None:
        """Where no header fixes the number of cells, 12,05 between commas shows only by its leading zero."""
        layout = self._layout
        if layout.separator != "," or any("." in cell for _, cells in layout.first_samples for cell in cells):
            return
        named = 0 if layout.header_line is None else len(layout.names)
        for line, cells in layout.first_samples:
            if named and self._overflows(cells):
                return  # The row is refused in its turn, with a plainer message.
            if len(cells) > named and any(re.fullmatch(r"0\d+", cell) for cell in cells[min(self._columns) + 1 :]):
                cause = "its commas seem to be decimal marks as well as separators."
                raise self._table.refusal(line, f"{cause} Save it with semicolons between its cells.")

    def _without_footer(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Yield all rows but the totals and remarks at the end."""
        last_rows: deque[Row] = deque()
        for row in rows:
            last_rows.append(row)
            if len(last_rows) > _FOOTER_ROWS:
                yield last_rows.popleft()
        footer_lines: list[int] = []
        while last_rows and self._is_footer(last_rows[-1][1]):
            footer_lines.insert(0, last_rows.pop()[0])
        if footer_lines:
            self._table.note(f"left out as a footer: {self._table.name_lines(footer_lines)}")
        yield from last_rows

    def _is_footer(self, cells: list[str]) -> bool:
        """Whether a row is a total, a remark with no values, or a remark with one, such as "Rows: 200"."""
        numeric = self._layout.numeric_columns
        values = sum(map(is_value, cells))
        is_total = any(_SUMMARY.fullmatch(_cell(cells, column).strip()) for column in numeric | {0})
        return is_total or values == 0 or (values == 1 and 0 in numeric and is_word(_cell(cells, 0)))
