"""A historian's table, in which each row holds one tag's time and value, as a signal for each tag."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.arrays import Flags, Indices
from controller.data.clock_search import is_called, is_stamped, looks_like_time
from controller.data.limits import MOST_COLUMNS, too_large
from controller.data.names import key, known_unit, likeness
from controller.data.numbers import is_missing
from controller.data.signals import TEXT, Cells, Signal, Table, Wanted
from controller.data.stamps import is_value

_TAG = re.compile(r"(tag|var|variable|signal|channel|point|item|sensor|entity)(name|id|path)?|name|field|topic|metric")
_VALUE = re.compile(r"(var|real|float|tag|mess|v)?(values?|val|wert|valeur|valore?|waarde)|state|reading|pv")
_QUALITY = re.compile(r"(opc)?quality(code)?|qualität|validity|status(code)?")
_BAD = re.compile(r"bad.*|uncertain.*|invalid|schlecht", re.IGNORECASE)
_WINCC_STOP = "$RT_OFF$"
_WINCC_TICK = "86.4 ms"  # its Time_ms counts millionths of a day
_WINCC_VALID, _OPC_GOOD = "1", 192
_MOST_TEXT_COLUMNS = 8


def is_value_column(signal: Signal) -> bool:
    return is_called(signal, _VALUE)


def _is_text(signal: Signal) -> bool:
    return 2 * sum(not is_value(cell) and not is_missing(cell) for cell in signal.sample) > len(signal.sample)


def _as_text(signal: Signal) -> Cells:
    return signal.cells if signal.cells.dtype.kind != "f" else np.strings.mod("%.15g", signal.cells).astype(TEXT)


def _short(tag: str) -> str:
    return re.split(r"[./\\:]", tag)[-1]


def by_tag(table: Table, wanted: Sequence[Wanted]) -> Table:
    """`table` itself if it is no such table."""
    if any(map(table.matches, wanted)) or len({signal.length for signal in table.signals} - {1}) != 1:
        return table
    columns = [signal for signal in table.signals if signal.length != 1]
    has_value = any(map(is_value_column, columns))  # beside which tags may be numbers
    texts = [signal for signal in columns if _is_text(signal) or (has_value and is_called(signal, _TAG))]
    texts = sorted(texts, key=lambda signal: not is_called(signal, _TAG))[:_MOST_TEXT_COLUMNS]
    numbers = [signal for signal in columns if signal not in texts and not is_stamped(signal)]
    values = [signal for signal in numbers if is_value_column(signal)]
    values = values or [signal for signal in numbers if not looks_like_time(signal) and not is_called(signal, _QUALITY)]
    if len(values) != 1 or not texts:
        return table
    value = values[0]
    times = [signal for signal in columns if signal is not value and signal not in texts and looks_like_time(signal)]
    qualities = [signal for signal in columns if is_called(signal, _QUALITY)]
    unnamed = [signal for signal in numbers if signal is not value and signal not in qualities]
    clock = value.clock or (unnamed[0] if len(unnamed) == 1 and not times else None)
    table.load([value, *texts, *times, *qualities, *filter(None, [clock])])
    tag = max(texts, key=lambda signal: _count_named(signal, wanted))
    if not (_count_named(tag, wanted) or is_called(tag, _TAG)):
        return table
    if key(tag.name) == "varname" and (ticks := [signal for signal in times if signal.name == "Time_ms"]):
        times = [replace(ticks[0], name=f"Time_ms ({_WINCC_TICK})")]
    cells = value.cells.copy()
    for quality in qualities:
        cells[_is_bad(quality)] = np.nan if cells.dtype.kind == "f" else "bad"
    tags, which = np.unique(np.strings.strip(_as_text(tag)), return_inverse=True)
    if len(tags) > MOST_COLUMNS:
        raise too_large(table.source, f"over {MOST_COLUMNS} tags in {tag.label}")
    signals: list[Signal] = []
    for rows in np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1]) if len(tags) else ():
        name, lines = str(tags[which[rows[0]]]), value.lines[rows]
        if name == _WINCC_STOP:
            table.joins = sorted([*table.joins, *lines])
        elif name:
            unit = next((str(text.cells[rows[0]]) for text in texts if known_unit(str(text.cells[rows[0]]))), "")
            own = [_rows_of(time, name, rows) for time in times]
            signal = Signal(name, 0, unit, (_short(name),), group=(name,)).holding(cells[rows], lines)
            signal.clock = clock and _rows_of(clock, name, rows)
            signals.append(signal)
            table.unlisted += own
    return replace(table, signals=[replace(signal, column=i) for i, signal in enumerate(signals)])


def _rows_of(time: Signal, tag: str, rows: Indices) -> Signal:
    own = replace(time, group=(tag,), clock=None, aliases=(str(time.column + 1),))
    return own.holding(time.cells[rows], time.lines[rows])


def _count_named(signal: Signal, names: Sequence[Wanted]) -> int:
    tags = np.unique(_as_text(signal))[:MOST_COLUMNS]
    return sum(any(likeness(str(name), tag) or likeness(str(name), _short(tag)) for tag in tags) for name in names)


def _is_bad(quality: Signal) -> Flags:
    marks, which = np.unique(np.strings.strip(_as_text(quality)), return_inverse=True)
    if key(quality.name) == "validity" and _WINCC_VALID in marks:
        bad = [mark != _WINCC_VALID for mark in marks]
    elif str(_OPC_GOOD) in marks:
        bad = [mark.isdecimal() and float(mark) < _OPC_GOOD for mark in marks]
    else:
        bad = [bool(_BAD.fullmatch(mark)) for mark in marks]
    return np.array(bad, bool)[which]
