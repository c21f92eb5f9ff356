"""One file's chosen columns as numbers in time, less the rows that cannot be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array, Flags
from controller.data.clock import Timing, read_time, time_candidates
from controller.data.dropouts import find_dropouts, find_stuck, find_wild
from controller.data.formats import open_table
from controller.data.limits import LARGEST_VALUE, MOST_CELLS, too_large
from controller.data.names import known_unit
from controller.data.numbers import read_numbers
from controller.data.spacing import alike, find_breaks, is_irregular, spread_repeats, typical_step
from controller.data.table import Table, Wanted

_MOST_MISSING = 0.05  # of the rows, for a sensor that control does not need


@dataclass(frozen=True)
class Request:
    """A channel to look for."""

    name: str
    column: Wanted
    is_input: bool
    remedy: str  # for a column that is not there
    needed: bool = True
    unit: str = ""


@dataclass(eq=False)
class Recording:
    table: Table
    columns: dict[str, int]  # by channel, in the order of `values`
    values: Array
    time: Array
    lines: NDArray[np.int64]
    breaks: Flags  # whether each row does not follow on from the one before it
    step: float = 0.0
    irregular: bool = False

    def keep(self, rows: Flags) -> None:
        self.values, self.time, self.lines = self.values[rows], self.time[rows], self.lines[rows]
        self.breaks = self.breaks[rows]

    def leave_out(self, rows: Flags, why: str) -> None:
        if rows.any():
            count = int(rows.sum())
            self.table.note(f"left out {count} row{'s' * (count != 1)} {why} ({self.table.places(self.lines[rows])})")
            self.breaks[1:] |= rows[:-1]
            self.keep(~rows)


def read_recording(path: Path, requests: Sequence[Request], timing: Timing) -> Recording:
    with open_table(path, [request.column for request in requests]) as table:
        columns = _choose(table, requests)
        chosen = list(columns.values())
        ranks = time_candidates(table, chosen)
        body = table.read([*chosen, *ranks])
    if not len(body.lines):
        raise table.refusal(table.header_line, "no rows of data follow. Record or export it again.")
    if len(body.lines) * len(chosen) > MOST_CELLS:
        raise too_large(path, f"{len(body.lines):,} rows of {len(chosen)} channels")
    numbers = read_numbers(table, body, dict(zip(chosen, body.columns, strict=False)))
    for request in requests:
        if (index := columns.get(request.name)) is None:
            continue
        missing = ~(np.abs(numbers[index]) < LARGEST_VALUE)
        if request.needed and missing.all():
            raise table.refusal(body.lines[0], f"{table.label(index)} holds no numbers. {request.remedy}")
        if not request.needed and missing.mean() > _MOST_MISSING:
            table.note(f"{table.label(index)} is not used, since {missing.mean():.0%} of its values are missing")
            del columns[request.name]
    time = read_time(table, body, ranks, dict(zip(ranks, body.columns[len(chosen) :], strict=True)), timing)
    values = np.column_stack([numbers[index] for index in columns.values()])
    joined = np.diff(np.searchsorted(np.array(body.joins, int), body.lines), prepend=0) > 0
    recording = Recording(table, columns, values, time, body.lines, joined)
    del body, numbers
    _space(recording, timing)
    _clean(recording, sum(request.is_input for request in requests))
    return recording


def _choose(table: Table, requests: Sequence[Request]) -> dict[str, int]:
    columns: dict[str, int] = {}
    # An export names its columns after the channels, whatever `column` says of other files.
    exported = all(table.find(name) is not None for name in ("solve_ms", "mode", "reason"))
    for request in requests:
        index = table.find(request.name) if exported else None
        if index is None:
            index = table.find(request.column)
        if index is None:
            if request.needed or request.column != request.name:
                raise table.lacks(request.column, request.remedy)
            continue
        if other := next((name for name, taken in columns.items() if taken == index), None):
            cause = f"{table.label(index)} is chosen for both {other} and {request.name}. Give each its own."
            raise table.refusal(table.header_line, cause)
        columns[request.name] = index
        stated = table.headings[index].unit
        found, wanted = known_unit(stated), known_unit(request.unit)
        if found and wanted and found != wanted:
            clash = f"{table.label(index)} is in {stated}, and {request.name} is configured in {request.unit}"
            if found[0] == wanted[0]:
                raise table.refusal(table.header_line, f"{clash}. Convert the column to {request.unit}.")
            table.note(f"{clash}; its values are used as they are")
    return columns


def _space(recording: Recording, timing: Timing) -> None:
    """Put the rows in order, and find their step and their gaps."""
    table = recording.table
    recording.leave_out(np.isnan(recording.time), "with no time")
    moves = np.diff(recording.time)
    if np.count_nonzero(moves < 0) > 10 * np.count_nonzero(moves > 0):
        table.note("its newest row comes first, so it is read from the bottom up")
        recording.values, recording.time = recording.values[::-1], recording.time[::-1]
        recording.lines, recording.breaks = recording.lines[::-1], np.roll(recording.breaks[::-1], 1)
    back = np.flatnonzero(np.diff(recording.time) < 0) + 1
    if len(back) > max(2, 0.03 * len(moves)):
        cause = f"time runs backwards here, and at {len(back) - 1} more places. Sort the rows by time."
        raise table.refusal(recording.lines[back[0]], cause)
    _part_repeats(recording, timing)
    recording.step = typical_step(recording.time) or timing.given or timing.expected or 0.0
    if not 1e-9 <= recording.step <= 1e9:
        raise table.refusal(None, f"too short, or too oddly timed, to show a sample time. Give {timing.option}.")
    recording.irregular = is_irregular(recording.time, recording.step)
    if timing.given and not recording.irregular and not alike(recording.step, timing.given):
        raise table.refusal(
            None,
            f"its sample time is {recording.step:g} s, but {timing.option} says {timing.given:g} s. "
            f"Leave out {timing.option}, which is for files that do not state their time, or mend the file.",
        )
    recording.breaks |= find_breaks(recording.time, recording.step)
    if count := int(recording.breaks[1:].sum()):
        places = table.places(recording.lines[1:][recording.breaks[1:]])
        table.note(f"{count} gap{'s' * (count != 1)} in time, which no prediction spans (before {places})")


def _part_repeats(recording: Recording, timing: Timing) -> None:
    """Rows that share a time: those of a coarse clock, or one row written twice."""
    same_time = np.diff(recording.time) == 0
    if not same_time.any():
        return
    copies = same_time & (recording.values[1:] == recording.values[:-1]).all(axis=1)
    tick = typical_step(recording.time)
    counted = np.arange(len(recording.time), dtype=np.float64) * tick
    if tick and copies.sum() < same_time.sum() and np.ptp(recording.time - counted) < 1.01 * tick:
        recording.time = counted  # jitter, cut to whole ticks
    elif copies.sum() < 0.9 * same_time.sum() and (spread := spread_repeats(recording.time)) is not None:
        recording.table.note("its clock is coarser than its rows, which are taken to be evenly spaced")
        recording.time = spread
    elif (same_time & ~copies).mean() > 0.15:
        if not timing.given:
            cause = f"many rows share a time, as this one does. Log finer times, or give {timing.option}."
            raise recording.table.refusal(recording.lines[1:][same_time][0], cause)
        recording.time = np.arange(len(recording.time), dtype=np.float64) * timing.given
    elif (copies := copies & ~_makes_up(recording.time)).any():
        recording.table.note(f"left out rows written twice ({recording.table.places(recording.lines[1:][copies])})")
        recording.keep(np.append(True, ~copies))


def _makes_up(time: Array) -> Flags:
    """Whether each step lies beside a double one, as when jitter is rounded to whole seconds."""
    double = np.abs(np.diff(time) / (typical_step(time) or 1) - 2) < 0.1
    return np.roll(double, 1) | np.roll(double, -1)


def _clean(recording: Recording, inputs: int) -> None:
    recording.leave_out(~(np.abs(recording.values).max(axis=1) < LARGEST_VALUE), "with a missing value")
    if not len(recording.lines):
        raise recording.table.refusal(None, "no row has a value in every chosen column. Log them all in each row.")
    for place, index in enumerate(recording.columns.values()):
        label = recording.table.label(index)
        recording.leave_out(find_wild(recording.values[:, place]), f"with a dropout in {label}")
        if place < inputs:
            continue
        stuck = find_stuck(recording.values[:, place], recording.values[:, :inputs])
        recording.leave_out(stuck, f"in which {label} is frozen")
        dropped, shifted = find_dropouts(recording.values[:, place], recording.values[:, :inputs], recording.breaks)
        if shifted.any():
            places = recording.table.places(recording.lines[shifted])
            recording.table.note(f"{label} jumps as no level does, and no prediction spans that (at {places})")
            recording.breaks |= shifted
        recording.leave_out(dropped, f"with a dropout in {label}")
