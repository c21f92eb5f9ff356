"""LabVIEW measurement files: a file header, then segments that may each have a header of their own."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from controller.data.limits import LARGEST_VALUE, MOST_COLUMNS
from controller.data.numbers import is_number
from controller.data.signals import QUOTED, Row, Signal, Table, gather
from controller.data.stamps import stamp_seconds
from controller.errors import UserError

SIGNATURE = "LabVIEW Measurement"
_TAGS = ("Date", "Time", "X0", "Delta_X", "Y_Unit_Label", "X_Dimension")
_FILE_HEADER = 50  # lines at most


def _number(cell: str) -> float:
    with suppress(ValueError):
        return float(cell.replace(",", "."))
    return math.nan


class LabViewFile:
    def __init__(self, source: str, lines: Iterator[str]) -> None:
        head = list(islice(lines, _FILE_HEADER))
        named = next((line for line in head if line.startswith("Separator")), head[0])
        separator = "\t" if "\t" in named else ";" if ";" in named else "," if "," in named else "\t"
        self._tags: dict[str, list[str]] = {}
        self._rows = self._untagged(chain(head, lines), separator)
        line, self._names = next((row for row in self._rows if row[1][0] == "X_Value"), (0, []))
        if not 1 < len(self._names) <= MOST_COLUMNS:
            raise UserError(f"{source}: a LabVIEW file with no X_Value line to name its channels. Write it again.")
        signals = [
            Signal(name, i, self._tag("Y_Unit_Label", i), clock=Signal("X_Value", i, "s", is_time=True))
            for i, name in enumerate(self._names)
        ]
        self.table = Table(source, signals, self._read, line)

    def _untagged(self, lines: Iterator[str], separator: str) -> Iterator[Row]:
        """The rows of names and of data. The headers' fields go to `_tags` on the way."""
        special = in_header = False
        for number, line in enumerate(lines, 1):
            cells = [cell.strip() for cell in line.split(separator)]
            while cells and not cells[-1]:
                cells.pop()
            if not cells:
                continue
            tag = cells[0]
            if special or tag == "***Start_Special***":
                special = tag != "***End_Special***"
            elif tag in ("***End_of_Header***", "Channels", SIGNATURE):
                in_header = tag != "***End_of_Header***"
            elif tag in _TAGS:
                self._tags[tag] = cells
            elif tag == "X_Value" or not (in_header or (tag[:1].isalpha() and tag != "NaN")):
                in_header = False
                yield number, cells

    def _tag(self, tag: str, column: int) -> str:
        cells = self._tags.get(tag, [])
        return cells[column] if column < len(cells) else ""

    def _read(self, signals: list[Signal]) -> None:
        for signal in signals:
            if (dimension := self._tag("X_Dimension", signal.column)).casefold() not in ("", "time"):
                raise self.table.refusal(None, f"its X_Dimension is {dimension[:QUOTED]!r}. Record against time.")
        gather(self.table.source, self._timed(signals), signals)

    def _segment(self, channel: int) -> tuple[float, float, float]:
        """When the segment was taken, its first X and its step."""
        wall = math.nan
        with suppress(ValueError):
            wall = stamp_seconds(f"{self._tag('Date', channel)} {self._tag('Time', channel)}")
        return wall, _number(self._tag("X0", channel) or "0"), _number(self._tag("Delta_X", channel))

    def _timed(self, signals: list[Signal]) -> Iterator[Row]:
        channels = sorted({signal.column for signal in signals if signal.is_time}) or [1]
        # With X_Columns Multi, each channel follows an X column of its own. With One, that is the first channel's.
        stated = {i: max(x for x in range(i + 1) if self._names[x] == "X_Value") for i in channels}
        segments = {i: self._segment(i) for i in channels}
        steps = {self._tag("Delta_X", i) for i in channels} - {""}
        own = {i for i in channels if len(steps) < 2 or self._tag("Delta_X", i) == self._tag("Delta_X", stated[i] + 1)}
        first_wall, count, shift, last = segments[channels[0]][0], 0, 0.0, -math.inf
        for line, cells in self._rows:
            if cells[0] == "X_Value":
                if cells != self._names:
                    raise self.table.refusal(line, "this segment has other channels. Put it in a file of its own.")
                segments, count = {i: self._segment(i) for i in channels}, 0
                continue
            if len(cells) > len(self._names) and (self._names[-1] != "Comment" or all(map(is_number, cells[1:]))):
                raise self.table.refusal(line, "more cells than channels. Write the file with tabs between its cells.")
            cells += [""] * (len(self._names) - len(cells))
            xs = {
                i: _number(cells[stated[i]]) if i in own and cells[stated[i]] else origin + count * step
                for i, (_, origin, step) in segments.items()
            }
            if count == 0 and xs[channels[0]] <= last and not math.isnan(segments[channels[0]][0] - first_wall):
                shift = segments[channels[0]][0] - first_wall  # X starts again in each segment
            count, last = count + 1, xs[channels[0]] if cells[channels[0]] else last
            # The exponent keeps a time from being taken as proof of the file's decimal mark.
            times = {
                i: f"{round((x + shift) * 1e12)}e-12"
                for i, x in xs.items()
                if abs(x + shift) < LARGEST_VALUE and (cells[i] or len(steps) < 2)
            }
            yield line, [times.get(s.column, "") if s.is_time else cells[s.column] for s in signals]
