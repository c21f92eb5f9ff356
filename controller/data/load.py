"""Loads users' files as one evenly sampled `Dataset`. The package's docstring lists the steps."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from controller.arrays import Array, Flags
from controller.config.model import Config
from controller.data.align import align, fill_unchanged_rows, is_logged_on_change, resample, unlogged_rows
from controller.data.cells import read_numbers
from controller.data.clock import Clock, find_time_columns, read_clocks
from controller.data.columns import ChannelRequest, FoundChannel, ReadOptions, find_channels, is_export
from controller.data.dataset import Dataset
from controller.data.formats import open_tables
from controller.data.origin import check_scaling, read_origin
from controller.data.series import JITTER, SLOWEST, TimeSeries, alike
from controller.data.table import LARGEST_VALUE, MOST_CELLS, MOST_ROWS, Signal, too_large
from controller.errors import UserError

_MOST_MISSING = 0.05  # A sensor that control does not need is dropped if more than this share of it is missing.
_FAR_OUTSIDE = 0.1  # A value is far outside a channel's range if it passes an end by this share of the span.
_SPIKE_SHARE, _SPIKE_ROWS = 0.02, 10  # Such values are mere spikes up to this share of the rows, or this many rows.


@dataclass(frozen=True, eq=False)
class LoadedData:
    """A dataset, with what `wdpc check` reports of how it was read."""

    data: Dataset
    rows: Array  # The inputs and then the outputs of every row that was kept, with no rows of NaN at the gaps.
    clock: str = ""  # Where the sample time came from, in words for the user.


@dataclass(frozen=True, eq=False)
class _Recording:
    """One file's rows, cleaned but still at the file's own sample time."""

    names: list[str]  # The channel of each column of the series.
    series: TimeSeries
    clock: str
    channels: list[FoundChannel]


def load_data(config: Config) -> Dataset:
    """Load the data that a configuration names, at the rig's sample time. Raises UserError."""
    return load_for(config, config.data_paths).data


def load_for(config: Config, paths: Sequence[Path]) -> LoadedData:
    """Load files as data of a configuration's rig, with its channels and its sample time. Raises UserError."""
    rehearsed = False
    for path in paths:
        if path in config.data_paths and not path.exists():
            raise UserError(
                f"{path}: no such data file. Record it with `wdpc collect {config.path}`, "
                "or set controller.data to a recording that you have."
            )
        if origin := read_origin(path, config):
            check_scaling(path, origin, config)
            rehearsed |= origin.rehearsed
    requests = [
        ChannelRequest(
            name,
            name if channel.column is None else channel.column,
            is_input=kind == "actuators",
            remedy=f"Set `column` in [{kind}.{_as_toml_key(name)}] of {config.path}.",
            needed=kind == "actuators" or name in config.controlled,
            unit=channel.unit,
            range=channel.range,
            dead_zone=config.sensors[name].dead_zone if kind == "sensors" else None,
        )
        for kind, channels in (("actuators", config.actuators), ("sensors", config.sensors))
        for name, channel in channels.items()
    ]
    options = ReadOptions(
        sample_time=config.controller.data_sample_time,
        expected=config.rig.sample_time,
        sample_time_setting="controller.data_sample_time",
        time_column=config.controller.data_time,
        time_unit=config.controller.data_time_unit,
        sheet=config.controller.data_sheet,
    )
    loaded = load_files(paths, requests, options)
    return replace(loaded, data=replace(loaded.data.on(config), rehearsed=rehearsed))


def _as_toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def load_files(paths: Sequence[Path], requests: Sequence[ChannelRequest], options: ReadOptions) -> LoadedData:
    """Load files, and join them with a gap between each two. Raises UserError.

    The inputs must come first among `requests`. The result has the expected sample time, or else the slowest file's.
    """
    source = ", ".join(map(str, paths))
    recordings: list[_Recording] = []
    for path in paths:
        recordings.append(_read_recording(path, requests, options))
        if sum(len(recording.series.time) for recording in recordings) > MOST_ROWS:
            raise too_large(source, f"over {MOST_ROWS:,} rows")
    sample_time = options.expected or max(recording.series.step for recording in recordings)
    in_every_file = [request for request in requests if all(request.name in one.names for one in recordings)]
    inputs = tuple(request.name for request in in_every_file if request.is_input)
    outputs = tuple(request.name for request in in_every_file if not request.is_input)

    kept_rows, gapped_rows, clocks = [], [], []
    for recording in recordings:
        series = recording.series
        series.values = series.values[:, [recording.names.index(name) for name in inputs + outputs]]
        if alike(series.step, sample_time) and not series.irregular:
            values, breaks = series.values, series.breaks
            clocks.append(recording.clock)
        else:
            values, breaks = _resampled(series, len(inputs), sample_time, options)
            clocks.append(f"{recording.clock}, resampled from {series.step:g} s")
        kept_rows.append(series.values if alike(series.step, sample_time) else values)
        gapped_rows.append(np.insert(values, np.union1d([0], np.flatnonzero(breaks)), np.nan, axis=0))

    u, y = map(np.ascontiguousarray, np.hsplit(np.concatenate(gapped_rows)[1:], [len(inputs)]))
    notices = (notice for one in recordings for channel in one.channels for notice in channel.table.notices)
    data = Dataset(u, y, inputs, outputs, sample_time, source, tuple(dict.fromkeys(notices)))
    return LoadedData(data, np.concatenate(kept_rows), "; ".join(dict.fromkeys(clocks)))


def _resampled(series: TimeSeries, inputs: int, sample_time: float, options: ReadOptions) -> tuple[Array, Flags]:
    """Return what `resample` does, with a notice. Raises UserError if the series is too slow or too short."""
    table, step = series.table, series.step
    if step > SLOWEST * sample_time:
        raise UserError(
            f"{table.source}: its sample time is {step:g} s, and {sample_time:g} s is needed. Data cannot be resampled "
            f"to a faster rate: record at {sample_time:g} s, or work at {step:g} s (rig.sample_time in a "
            f"configuration). If the file's time is misread, give {options.setting('--time-unit')}."
        )
    values, breaks = resample(series, inputs, sample_time)
    if not len(values):
        raise UserError(f"{table.source}: it is too short to hold one sample of {sample_time:g} s. Record for longer.")
    before = f"uneven steps of about {step:g} s" if series.irregular else f"its sample time of {step:g} s"
    table.note(f"resampled from {before} to {sample_time:g} s")
    return values, breaks


def _read_recording(path: Path, requests: Sequence[ChannelRequest], options: ReadOptions) -> _Recording:
    """Read one file, put its channels on common rows, and leave out the rows that cannot be trusted."""
    channels, signals, clock = _read_signals(path, requests, options)
    inputs = sum(request.is_input for request in requests)
    share_rows = all(np.array_equal(one.time, signals[0].time, equal_nan=True) for one in signals) and not any(
        channel.request.needed and unlogged_rows(channel, one).any()
        for channel, one in zip(channels, signals, strict=True)
    )
    if share_rows:
        series = replace(signals[0], values=np.hstack([one.values for one in signals]))
    else:
        series = align(channels, signals, options)  # This also leaves out the sensors' faults.
    del signals  # A long file's signals take much memory.
    used = _drop_patchy_sensors(series, channels)
    series.put_in_order(options)

    if share_rows and is_logged_on_change(series, inputs):
        _leave_out_bad_rows(series, used, inputs)  # Faults must be found before interpolation smears them.
        series.table.note("a row is logged only when a value changes, so inputs are held and outputs interpolated")
        series = fill_unchanged_rows(series, inputs)
        series.find_step_and_gaps(options)
    else:
        series.find_step_and_gaps(options)
        _leave_out_bad_rows(series, used if share_rows else [], inputs)
    if share_rows and options.sample_time and not series.irregular and not alike(series.step, options.sample_time):
        setting = options.sample_time_setting
        raise series.table.refusal(
            None,
            f"its sample time is {series.step:g} s, but {setting} says {options.sample_time:g} s. The first comes from "
            f"{clock}. Leave out {setting}, give {options.setting('--time-unit')}, or set {options.setting('--time')} "
            "to another column or to none.",
        )
    _check_ranges(series, used)
    if not len(series.time):
        raise series.table.refusal(None, "every row holds a dropout. Check the sensor, and record again.")
    return _Recording([channel.request.name for channel in used], series, clock, channels)


def _read_signals(
    path: Path, requests: Sequence[ChannelRequest], options: ReadOptions
) -> tuple[list[FoundChannel], list[TimeSeries], str]:
    """Return the channels that a file has, each one's values on its own clock, and where those clocks come from."""
    with open_tables(path, [request.column for request in requests]) as tables:
        channels = find_channels(tables, requests, options)
        if is_export(channels[0].table):
            options = replace(options, time_column=None, time_unit=None)  # These settings are meant for other files.
        time_columns = [find_time_columns(channel, channels, options) for channel in channels]
        for table in tables:
            own = [pair for pair in zip(channels, time_columns, strict=True) if pair[0].table is table]
            table.load(signal for channel, times in own for signal in (channel.signal, *times.signals))
    values = _read_values(channels)
    if not all(own.marked or own.rising for own in time_columns) and len(set(map(len, values.values()))) > 1:
        lengths = " and ".join(f"{signal.label} has {len(numbers)} values" for signal, numbers in values.items())
        raise channels[0].table.refusal(None, f"{lengths}. Save them with one length, or each with a time of its own.")
    clocks = read_clocks(channels, time_columns, options)
    signals = [
        _on_its_clock(channel, values[channel.signal], clock, clocks[0])
        for channel, clock in zip(channels, clocks, strict=True)
    ]
    return channels, signals, " and ".join(dict.fromkeys(clock.source for clock in clocks))


def _read_values(channels: list[FoundChannel]) -> dict[Signal, Array]:
    """Return the numbers in each channel's signal, with NaN where one is missing. Raises UserError."""
    size = sum(len(channel.signal.cells) for channel in channels)
    if size > MOST_CELLS:
        raise too_large(channels[0].table.source, f"{size:,} values in {len(channels)} channels")
    values = {}
    for table in dict.fromkeys(channel.table for channel in channels):
        signals = [channel.signal for channel in channels if channel.table is table]
        if not all(len(signal.cells) for signal in signals):
            raise table.refusal(table.header_line, "no rows of data follow. Record or export it again.")
        for signal, numbers in zip(signals, read_numbers(table, signals), strict=True):
            values[signal] = np.where(np.abs(numbers) < LARGEST_VALUE, numbers, np.nan)
    for channel in channels:
        if channel.request.needed and np.isnan(values[channel.signal]).all():
            cause = f"{channel.signal.label} holds no numbers. {channel.request.remedy}"
            raise channel.table.refusal(channel.signal.lines[0], cause)
    return values


def _on_its_clock(channel: FoundChannel, values: Array, clock: Clock, first_clock: Clock) -> TimeSeries:
    """Pair a channel's values with their times, in seconds since the first channel's first row."""
    assert clock.unit
    assert first_clock.unit
    # Subtracting before scaling keeps the digits of a large time, such as Unix time in nanoseconds.
    time = (clock.values - first_clock.known[0] * (first_clock.unit / clock.unit)) * clock.unit
    lines = channel.signal.lines
    restarts = np.diff(np.searchsorted(np.array(channel.table.restarts, int), lines), prepend=0) != 0
    if restarts.any() and clock.signal:
        # A header that is repeated on each page is no restart, since the time takes its usual step across it.
        restarts &= ~(np.abs(np.diff(time, prepend=np.nan) / clock.step - 1) < JITTER)
    return TimeSeries(channel.table, values[:, None], time, lines, restarts)


def _drop_patchy_sensors(series: TimeSeries, channels: list[FoundChannel]) -> list[FoundChannel]:
    """Drop the sensors that control does not need and whose missing values would cost many rows. Return the rest."""
    kept = []
    for channel, missing in zip(channels, np.isnan(series.values).mean(axis=0), strict=True):
        if channel.request.needed or missing <= _MOST_MISSING:
            kept.append(channel)
        else:
            series.table.note(f"{channel.signal.label} is not used, since {missing:.0%} of its values are missing")
    series.values = series.values[:, [channel in kept for channel in channels]]
    return kept


def _leave_out_bad_rows(series: TimeSeries, unchecked: list[FoundChannel], inputs: int) -> None:
    """Leave out the rows with a missing value, and those with a fault in one of the `unchecked` channels."""
    series.leave_out(np.isnan(series.values.sum(axis=1)), "with a missing value")
    if not len(series.time):
        raise series.table.refusal(None, "no row has a value in every chosen column. Log them all in each row.")
    for column, channel in enumerate(unchecked):
        series.leave_out_faults(channel, column, inputs)


def _check_ranges(series: TimeSeries, channels: list[FoundChannel]) -> None:
    """Refuse data in another unit or from another rig, which would make every plan wrong. Mere spikes are left out."""
    for column, channel in enumerate(channels):
        low, high = channel.request.range
        values = series.values[:, column]
        outside = np.maximum(low - values, values - high) > _FAR_OUTSIDE * (high - low)
        if outside.sum() > max(_SPIKE_SHARE * len(values), min(_SPIKE_ROWS, len(values) / 2)):
            raise UserError(
                f"{channel.table.source}: {channel.request.name} runs from {values.min():g} to {values.max():g}, far "
                f"outside its range [{low:g}, {high:g}] in {outside.mean():.0%} of the rows. Data must be from this "
                "rig and in the channel's unit: record it with `wdpc collect`, convert the column, or mend `range`."
            )
        series.leave_out(outside, f"with {channel.signal.label} far outside its range")
