"""What the reader of every format returns: a `Table` of named signals. The limits on a file's size are here too."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Indices
from controller.data.names import Likeness, likeness, name_key, split_unit
from controller.errors import UserError, printable

Row = tuple[int, list[str]]  # A row is its line number in the file, and its cells.
Cells = NDArray[Any]  # One column, either as text or as floats.
ColumnChoice = str | int  # The user chooses a column by its name, or by its number from 1.
TEXT = np.dtypes.StringDType()

# These limits bound the time and memory that a file can take. A week at 1 s is 604,800 rows, or about 50 MB.
MOST_BYTES = 400_000_000  # This holds for one file, both packed and unpacked.
MOST_ROWS = 3_000_000  # This holds for all files together.
MOST_CELLS = 60_000_000
MOST_COLUMNS = 2000

LARGEST_VALUE = 1e15  # Anything larger counts as missing, since instruments write 9.9e37 for "no reading".
PREVIEW_ROWS = 100  # A column is judged by this many of its first cells before the whole file is read.
LONGEST_QUOTE = 60  # A message repeats at most this many characters of a name or a cell.
# This is the remedy for a format whose library is optional.
INSTALL_EXTRA = "run `pip install '.[formats]'` in weight-dpc's clone, with the pip of wdpc's own environment"


@dataclass(eq=False)
class Signal:
    """One column of a table, or one vector of a file such as a MATLAB workspace."""

    name: str  # This is empty in a file with no header.
    column: int = 0  # The signal's place in its table, from 0.
    stated_unit: str = ""  # A unit that the file gives apart from the name, as in a row of units.
    aliases: tuple[str, ...] = ()  # Other names by which the user may choose it.
    preview: tuple[str, ...] = ()  # Its first cells.
    group: tuple[str, ...] = ()  # The names of the structures that hold it, with the outermost first.
    length: int = 0  # This is 0 for a column of text rows, whose length is not known when the columns are chosen.
    clock: "Signal | None" = None  # The signal's time, if the format itself says which that is.
    is_time: bool = False  # True if the format stores it as dates or durations.
    cells: Cells = field(default_factory=lambda: np.empty(0))
    lines: Indices = field(default_factory=lambda: np.empty(0, np.intp))  # The line number of each cell.

    @property
    def unit(self) -> str:
        return split_unit(self.name)[1] or self.stated_unit

    @property
    def label(self) -> str:
        """The signal as a message names it."""
        return f"column {self.name[:LONGEST_QUOTE]!r}" if self.name else f"column {self.column + 1}"

    @property
    def in_matrix(self) -> bool:
        return "(:," in self.name

    def is_called(self, pattern: re.Pattern[str]) -> bool:
        """Whether a pattern matches the name, or its part after the last dot, without case, punctuation or unit."""
        name = split_unit(self.name)[0]
        return any(pattern.fullmatch(name_key(part)) for part in (name, name.rpartition(".")[2]))

    def likeness(self, wanted: str) -> Likeness:
        has_alias = any(likeness(wanted, alias) for alias in self.aliases)
        return likeness(wanted, self.name) or (Likeness.ALIAS if has_alias else Likeness.NONE)

    def holding(self, cells: Cells, lines: Indices | None = None) -> "Signal":
        """Give the signal all its cells at once, and return it."""
        self.cells, self.length = cells, len(cells)
        self.preview = tuple(map(str, cells[:PREVIEW_ROWS]))
        self.lines = np.arange(1, len(cells) + 1) if lines is None else lines
        return self


@dataclass(eq=False)
class Table:
    """The signals of a file or of one sheet of a workbook, and the notices that reading them gives rise to."""

    source: str  # The file and the sheet, as a message names them.
    signals: list[Signal]
    # This fills in the `cells` and `lines` of the given signals. It consumes the file, so it can be called only once.
    read: Callable[[list[Signal]], None] = lambda _: None
    header_line: int | None = None
    row_word: str = "line"  # What a message calls a row of this table.
    sheet: str = ""
    hint: str = ""  # A sentence on the parts of the file that were not read, which may explain a missing column.
    hidden_times: list[Signal] = field(default_factory=list)  # The times of a historian's tags, which are no columns.
    restarts: list[int] = field(default_factory=list)  # The lines at which the logger started again.
    notices: list[str] = field(default_factory=list)
    decimal_marks: set[str] = field(default_factory=set)  # The marks that its numbers have been seen to use.

    def load(self, signals: Iterable[Signal]) -> None:
        """Read the cells of those signals that do not have them yet."""
        if unread := [signal for signal in dict.fromkeys(signals) if not signal.length]:
            self.read(unread)

    def matches(self, wanted: ColumnChoice) -> list[Signal]:
        """Return the signals that `wanted` names best, or else the signal with that number."""
        scores = [signal.likeness(wanted) for signal in self.signals] if isinstance(wanted, str) else []
        if best := max(scores, default=Likeness.NONE):
            return [signal for signal, score in zip(self.signals, scores, strict=True) if score == best]
        return [signal for number, signal in enumerate(self.signals, 1) if str(number) == str(wanted).lstrip("0")]

    def note(self, notice: str) -> None:
        self.notices.append(printable(f"{self.source}: {notice}"))

    def name_lines(self, lines: Iterable[int]) -> str:
        """Name the first few of some rows, as in "lines 4, 9"."""
        first = [str(line) for line in islice(lines, 7)]
        return f"{self.row_word}{'s' if len(first) > 1 else ''} {listed(first, most=6)}"

    def refusal(self, line: int | None, cause: str) -> UserError:
        """Make an error that names the file, the line and the cause, and lists the table's columns."""
        where = f"{self.source}, {self.row_word} {line}" if line else self.source
        named = [f"{i} {signal.name[:LONGEST_QUOTE]!r}" for i, signal in enumerate(self.signals, 1) if signal.name]
        unnamed = f"{len(self.signals)}, with no names; choose them by number, from 1" if self.signals else "none"
        return UserError(f"{where}: {cause}\nColumns found: {listed(named) or unnamed}.")

    def no_such_column(self, wanted: ColumnChoice, remedy: str) -> UserError:
        if str(wanted).lstrip("-").isdecimal():
            cause = f"no column {wanted}; they count from 1 to {len(self.signals)}. {self.hint}"
            return self.refusal(self.header_line, cause.rstrip())
        near = difflib.get_close_matches(str(wanted), [signal.name[:LONGEST_QUOTE] for signal in self.signals], n=1)
        guess = f"; did you mean {near[0]!r}?" if near else "."
        return self.refusal(self.header_line, f"no column {wanted!r}{guess} {self.hint or remedy}")


def fill_signals(source: str, rows: Iterator[Row], signals: list[Signal]) -> None:
    """Give each signal its column of `rows`, which hold one cell for each signal."""
    lines = [np.empty(0, np.intp)]
    columns: list[list[Cells]] = [[np.empty(0, TEXT)] for _ in signals]
    count = 0
    while batch := list(islice(rows, 2000)):  # Python strings take much memory, so few are held at a time.
        count += len(batch)
        if count > MOST_ROWS:
            raise too_large(source, f"over {MOST_ROWS:,} rows")
        batch_lines, batch_rows = zip(*batch, strict=True)
        lines.append(np.array(batch_lines))
        for column, cells in zip(columns, zip(*batch_rows, strict=True), strict=True):
            column.append(np.array(cells, TEXT))
    all_lines = np.concatenate(lines)
    for signal in signals:
        signal.cells, signal.lines = np.concatenate(columns.pop(0)), all_lines


def filled_width(cells: list[str]) -> int:
    """Count a row's cells up to the last one that is not empty."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1].strip()), 0)


def listed(items: Sequence[str], most: int = 40) -> str:
    return ", ".join(items[:most]) + (" and more" if len(items) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def too_large(source: object, what: str) -> UserError:
    return UserError(
        f"{source}: too large: {what}. The limit is {MOST_BYTES // 10**6} MB a file and {MOST_ROWS:,} rows in all. "
        "Keep the part in which the input moves over its range; a few thousand rows are enough."
    )
