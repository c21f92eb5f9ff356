"""What the user asks of a data file, and which of its sheets and columns hold the channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from controller.data.names import known_unit, may_be_no_unit, name_key
from controller.data.table import ColumnChoice, Signal, Table, listed
from controller.errors import UserError

_SHORTEST_RECORDING = 70  # Fewer rows than this never pass `wdpc check`.


@dataclass(frozen=True)
class ChannelRequest:
    """A channel to look for in a file."""

    name: str
    column: ColumnChoice
    is_input: bool
    remedy: str  # This sentence tells the user how to choose another column.
    needed: bool = True  # False for a sensor that control can do without.
    unit: str = ""
    range: tuple[float, float] = (-math.inf, math.inf)
    dead_zone: float | None = None


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said of a file's time and sheet, either by flags or in the configuration."""

    sample_time: float | None  # The seconds between the file's rows.
    expected: float | None  # The sample time that the result must have, such as the rig's.
    sample_time_setting: str  # Either "--sample-time" or "controller.data_sample_time", for use in messages.
    time_column: ColumnChoice | None = None
    time_unit: str | None = None
    sheet: str | None = None

    def setting(self, flag: str) -> str:
        """Return a flag such as "--time-unit" as it is, or as its key if these options come from a configuration."""
        if self.sample_time_setting.startswith("--"):
            return flag
        return "controller.data_" + flag.removeprefix("--").replace("-", "_")


@dataclass(frozen=True, eq=False)
class FoundChannel:
    request: ChannelRequest
    table: Table
    signal: Signal


def is_export(table: Table) -> bool:
    """Whether `wdpc export` wrote this table."""
    return all(table.matches(name) for name in ("solve_ms", "time"))


def find_channels(tables: list[Table], requests: Sequence[ChannelRequest], options: ReadOptions) -> list[FoundChannel]:
    """Find each request's signal. A channel that is not needed may be absent. Raises UserError."""
    found: list[FoundChannel] = []
    for request, table in zip(requests, _choose_sheets(tables, requests, options), strict=True):
        # An export names its columns after the channels, whatever `column` says of other files.
        signal = find_signal(table, request.name, options) if is_export(table) else None
        signal = signal or find_signal(table, request.column, options)
        if signal is None:
            if not request.needed and request.column == request.name:
                continue
            remedy = request.remedy
            if other_sheets := [repr(other.sheet) for other in tables if other is not table]:
                remedy += f" Other sheets, for {options.setting('--sheet')}: {listed(other_sheets)}."
            raise table.no_such_column(request.column, remedy)
        for earlier in found:
            if earlier.signal is signal:
                cause = f"{signal.label} is chosen for both {earlier.request.name} and {request.name}."
                raise table.refusal(table.header_line, f"{cause} Give each its own.")
        _check_unit(table, signal, request)
        found.append(FoundChannel(request, table, signal))
    return found


def find_signal(table: Table, wanted: ColumnChoice, options: ReadOptions) -> Signal | None:
    """Return the one signal that `wanted` names, or None. Raises UserError if it names several.

    In a file that is no workbook, `options.sheet` names a run: a structure, a MATLAB table or a TDMS group.
    """
    found = table.matches(wanted)
    if options.sheet is not None and not table.sheet and any(signal.group for signal in table.signals):
        in_run = [signal for signal in table.signals if _lies_in(signal, options.sheet)]
        if not in_run:
            remedy = f"Give {options.setting('--sheet')} one of {listed(_run_names(table.signals))}."
            raise table.refusal(None, f"it has no run {options.sheet!r}. {remedy}")
        outside_all_runs = [signal for signal in found if not signal.group and not str(wanted).isdecimal()]
        found = Table(table.source, in_run).matches(wanted) or outside_all_runs
    if len(found) > 1:
        numbers = " and ".join(str(signal.column + 1) for signal in found)
        remedy = "Choose one by its whole name or its number"
        if len(runs := _run_names(found)) > 1:
            remedy += f", or a run with {options.setting('--sheet')}: {listed(runs)}"
        raise table.refusal(table.header_line, f"{wanted!r} could be columns {numbers}. {remedy}.")
    return found[0] if found else None


def _lies_in(signal: Signal, run: str) -> bool:
    """Whether `run` names a structure around the signal, either alone ("b") or with those around it ("log.b")."""
    return name_key(run) in map(name_key, (*signal.group, *accumulate(signal.group)))


def _run_names(signals: list[Signal]) -> list[str]:
    """Name the outermost structures that tell the signals apart."""
    groups = [signal.group for signal in signals if signal.group]
    depth = next((depth for depth, names in enumerate(zip(*groups, strict=False), 1) if len(set(names)) > 1), 1)
    return list(dict.fromkeys(repr(".".join(group[:depth])) for group in groups))


def _choose_sheets(tables: list[Table], requests: Sequence[ChannelRequest], options: ReadOptions) -> list[Table]:
    """Return the table for each request: the one sheet that has every needed channel, or else a sheet for each."""
    if options.sheet is not None and tables[0].sheet:
        exact = [table for table in tables if table.sheet == options.sheet]
        similar = [table for table in tables if name_key(table.sheet) == name_key(options.sheet)]
        if not similar:
            raise _ask_for_sheet(tables, f"no sheet {options.sheet!r} holds data", options)
        tables = exact or similar
    holders = {request: _sheets_with(tables, request.column) for request in requests}
    needed_holders = [holders[request] for request in requests if request.needed]
    complete = [table for table in tables if all(table in sheets for sheets in needed_holders)]
    contenders = complete or max(needed_holders, key=len)
    if len(contenders) > 1:
        raise _ask_for_sheet(contenders, "several of its sheets could be the recording", options)
    return [(complete or holders[request] or contenders or tables)[0] for request in requests]


def _sheets_with(tables: list[Table], column: ColumnChoice) -> list[Table]:
    """A sheet that is too short to be a recording, such as a calibration, gives way to a longer one."""
    holders = [table for table in tables if table.matches(column)]
    return [table for table in holders if len(table.matches(column)[0].preview) >= _SHORTEST_RECORDING] or holders


def _ask_for_sheet(tables: list[Table], cause: str, options: ReadOptions) -> UserError:
    file = tables[0].source.removesuffix(f", sheet {tables[0].sheet!r}")
    titles = listed([repr(table.sheet) for table in tables])
    return UserError(f"{file}: {cause}. Give {options.setting('--sheet')} one of {titles}.")


def _check_unit(table: Table, signal: Signal, request: ChannelRequest) -> None:
    found, wanted = known_unit(signal.unit), known_unit(request.unit)
    if found and wanted and found != wanted and (found.quantity == wanted.quantity or not may_be_no_unit(signal.name)):
        cause = f"{signal.label} is in {signal.unit}, and {request.name} is configured in {request.unit}."
        remedy = f"Convert the column to {request.unit}, or mend its heading or the channel's `unit`."
        raise table.refusal(table.header_line, f"{cause} {remedy}")
