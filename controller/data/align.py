"""Moves signals to other times: onto one grid if each has its own clock, and to the rig's sample time.

An input is held from one value to the next, and becomes its mean over each new step, which keeps the volume pumped.
An output is interpolated. Nothing is made up across a gap.
"""

from dataclasses import replace

import numpy as np

from controller.arrays import Array, Flags, Indices
from controller.data.columns import FoundChannel, ReadOptions
from controller.data.dropouts import find_markers
from controller.data.series import JITTER, SKIPPED, TimeSeries, alike, find_gaps, is_even, shortest_step, typical_step
from controller.data.table import MOST_ROWS, counted, too_large

_REGULAR_SHARE = 0.9  # A signal is logged by the clock if this share of its steps are even.
_FEWEST_VALUES = 25  # It takes this many values to show how a signal was logged.
_LONGEST_REST = 300  # A reading that is logged on change may rest for this many steps. A longer pause is a gap.
_MOST_INTERPOLATED = 5.5  # The grid has at most this many steps between two readings of an output.


def unlogged_rows(channel: FoundChannel, series: TimeSeries) -> Flags:
    """Flag the rows that are empty because the signal has its own rate or had not changed, and not by a fault."""
    empty = np.isnan(series.values[:, 0])
    if np.count_nonzero(~empty[:-1] & empty[1:]) > max(1, np.count_nonzero(~empty) / 5):
        return empty  # An empty cell follows over a fifth of its values, so it has a slower rate of its own.
    if empty.any() and channel.signal.cells.dtype.kind != "f" and is_logged_on_change(series.select(~empty), 0):
        return np.asarray(empty & (np.strings.strip(channel.signal.cells) == ""))
    return np.zeros_like(empty)


def is_logged_on_change(series: TimeSeries, inputs: int) -> bool:
    """Whether rows were left unwritten because nothing had changed. The first `inputs` columns are inputs.

    That shows in three ways: no row repeats the one before it, many rows differ by the least amount, and the readings
    move no further across a skipped row than across a single step.
    """
    changes = np.abs(np.diff(series.values, axis=0))
    skips = np.diff(series.time) > SKIPPED * shortest_step(series.time)
    output_changes = changes[:, inputs:].max(axis=1, initial=0)
    at_steady_input = output_changes[(changes[:, :inputs] == 0).all(axis=1) & ~np.isnan(output_changes)]
    if len(at_steady_input) < _FEWEST_VALUES or not 0.02 <= skips.mean() < 1:
        return False  # There is too little to go by, or so few rows were skipped that they were more likely lost.
    least = at_steady_input.min()
    is_small = at_steady_input < 2.3 * least  # This is one or two of the least changes, with room for rounding.
    if least == 0 or np.count_nonzero(is_small) < _FEWEST_VALUES:
        return False
    return bool(np.nanmedian(output_changes[skips]) <= SKIPPED * max(np.nanmedian(output_changes[~skips]), least))


def fill_unchanged_rows(series: TimeSeries, inputs: int) -> TimeSeries:
    """Restore the rows that were skipped. The outputs ramp towards the next row, by one least change at most."""
    step = shortest_step(series.time)
    changes = np.abs(np.diff(series.values[:, inputs:], axis=0))
    least_change = changes.min(axis=0, where=changes > 0, initial=np.inf)
    intervals = np.diff(series.time, append=series.time[-1])
    steps = np.round(intervals / step)
    is_gap = (steps > _LONGEST_REST) | np.roll(series.breaks, -1)
    copies = np.where(is_gap | (steps < 1), 1, steps).astype(int)
    if copies.sum() > MOST_ROWS:
        raise too_large(series.table.source, f"{copies.sum():,} rows at {step:g} s")
    rows = np.repeat(np.arange(len(copies)), copies)
    progress = _count_within(copies) / copies[rows]  # This is 0 for an old row, and nears 1 before the next old row.
    is_new = progress > 0
    rises = np.diff(series.values[:, inputs:], axis=0, append=series.values[-1:, inputs:])[rows[is_new]]
    filled = series.select(rows)
    filled.time += progress * intervals[rows]
    filled.breaks &= ~is_new
    filled.values[is_new, inputs:] += progress[is_new, None] * np.clip(rises, -least_change, least_change)
    return filled


def align(channels: list[FoundChannel], signals: list[TimeSeries], options: ReadOptions) -> TimeSeries:
    """Put signals that have clocks of their own on one grid. There is one for each channel, with the inputs first."""
    runs = []
    for channel, series in zip(channels, signals, strict=True):
        has_ended = np.isnan(series.time) & np.isnan(series.values[:, 0])
        series.keep(~(unlogged_rows(channel, series) | has_ended))
        series.put_in_order(options)
        runs.append(series.runs())
        if len(runs[-1]) != len(runs[0]):
            cause = (
                f"the times of {channels[0].signal.label} and {channel.signal.label} start again at different places."
            )
            raise series.table.refusal(None, f"{cause} Sort the rows by time, or give each run a file of its own.")
    parts = [_align_run(channels, list(run), options) for run in zip(*runs, strict=True)]
    arrays = zip(*((part.values, part.time, part.lines, part.breaks) for part in parts), strict=True)
    values, time, lines, breaks = map(np.concatenate, arrays)
    return TimeSeries(parts[0].table, values, time, lines, breaks)


def _align_run(channels: list[FoundChannel], signals: list[TimeSeries], options: ReadOptions) -> TimeSeries:
    """Align signals whose times only rise, and keep the part in which every needed one is logged."""
    inputs = sum(channel.request.is_input for channel in channels)
    for i, series in enumerate(signals):
        if i < inputs:
            known = np.flatnonzero(np.isfinite(series.values[:, 0]))
            series.values[known[find_markers(series.values[known, 0])]] = np.nan
        else:
            signals[i] = _cleaned_output(channels[i], series, signals[:inputs])
        signals[i].step = typical_step(signals[i].time)

    needed = [i for i, channel in enumerate(channels) if channel.request.needed]
    grid = _choose_grid([signals[i] for i in needed], inputs, options)
    columns = [_held(series, grid) for series in signals[:inputs]]
    columns += [_interpolated(series, grid) for series in signals[inputs:]]
    aligned = replace(grid, values=np.column_stack(columns))
    complete = np.flatnonzero(np.isfinite(aligned.values[:, needed]).all(axis=1))
    _check_overlap({channels[i].signal.label: signals[i] for i in needed}, len(complete), options)

    for channel, series in zip(channels, signals, strict=True):
        if len(series.time) and not np.array_equal(series.time, grid.time):
            rate = f"every {series.step:g} s" if is_even(series.time, _REGULAR_SHARE) else "at uneven times"
            method = f"{'held' if channel.request.is_input else 'interpolated'} on a grid of {grid.step:g} s"
            series.table.note(f"{channel.signal.label} is logged {rate} on a clock of its own, and is {method}")
    aligned.keep(slice(complete[0], complete[-1] + 1))
    aligned.breaks[0] = True
    if left_out := len(grid.time) - len(aligned.time):
        grid.table.note(f"left out {counted(left_out, 'row')} at the ends, where not every signal is logged")
    return aligned


def _check_overlap(signals: dict[str, TimeSeries], complete_rows: int, options: ReadOptions) -> None:
    """Raise UserError unless these signals, which are listed by their labels, were logged at the same time."""
    times = {label: series.time for label, series in signals.items() if len(series.time)}
    spans = [float(np.ptp(time)) for time in times.values() if len(time) > _FEWEST_VALUES]
    # If one clock runs fifty times as long as another, they must be in different units.
    if complete_rows < 2 or max(spans, default=0) > 50 * min(spans, default=0):
        zero = min(time[0] for time in times.values())
        extents = ", ".join(f"{label} from {t[0] - zero:g} to {t[-1] - zero:g} s" for label, t in times.items())
        remedy = f"Log them together, or name one time for all with {options.setting('--time')}."
        raise next(iter(signals.values())).table.refusal(
            None, f"its signals' times hardly overlap: {extents}. {remedy}"
        )


def _cleaned_output(channel: FoundChannel, series: TimeSeries, inputs: list[TimeSeries]) -> TimeSeries:
    """Find an output's gaps and faults on its own clock, before interpolation smears them."""
    series.leave_out(np.isnan(series.values[:, 0]), "with a missing value")
    if not len(series.time):
        return series
    on_change = is_logged_on_change(series, 0)
    if not on_change and (step := typical_step(series.time)):
        series.breaks = series.breaks | find_gaps(series.time, step)
    commands = [np.interp(series.time, u.time, np.nan_to_num(u.values[:, 0])) for u in inputs if len(u.time)]
    series.values = np.column_stack([*commands, series.values])
    series.leave_out_faults(channel, len(commands), len(commands))
    series.values = series.values[:, -1:]
    if not on_change:
        return series
    series.table.note(f"{channel.signal.label} is logged only when it changes, and is interpolated in between")
    return fill_unchanged_rows(series, 0)


def _choose_grid(signals: list[TimeSeries], inputs: int, options: ReadOptions) -> TimeSeries:
    """Return the series whose times become the grid.

    That is one at the expected sample time if possible, and else the fastest that the slowest output can follow.
    """
    slowest_output = max(signals[inputs:], key=lambda series: series.step)
    if not slowest_output.step:
        raise slowest_output.table.refusal(None, "an output has under two readings. Log it throughout the run.")
    regular_inputs = [series for series in signals[:inputs] if is_even(series.time, _REGULAR_SHARE)]
    candidates = [
        one for one in signals[inputs:] + regular_inputs if one.step * _MOST_INTERPOLATED >= slowest_output.step
    ]
    fitting = [series for series in candidates if alike(series.step, options.expected or 0)]
    step = min(series.step for series in candidates)
    return (fitting or [series for series in candidates if alike(series.step, step)])[0]


def _snapped_times(series: TimeSeries, grid: TimeSeries) -> Array:
    """Move the times that lie within a logger's jitter of the grid onto it, unless the series is much faster."""
    if 0 < shortest_step(series.time) < (1 - 2 * JITTER) * grid.step:
        return series.time
    nearest = grid.time[np.searchsorted((grid.time[1:] + grid.time[:-1]) / 2, series.time)]
    return np.maximum.accumulate(np.where(np.abs(series.time - nearest) <= JITTER * grid.step, nearest, series.time))


def _held(series: TimeSeries, grid: TimeSeries) -> Array:
    """Return an input's mean over each step of the grid."""
    if not len(series.time):
        return np.full(len(grid.time), np.nan)
    time, values = _snapped_times(series, grid), series.values[:, 0]
    has_repeats = np.count_nonzero(np.diff(values) == 0) > len(values) / 5  # A log of changes would have none.
    keeps_up_with_grid = is_even(series.time, _REGULAR_SHARE) and series.step < SKIPPED * grid.step
    if series.step and (has_repeats or keeps_up_with_grid):
        # An input that is logged by the clock is unknown in its gaps and after its end, so a NaN is put there.
        before_gaps = np.flatnonzero(np.append(find_gaps(series.time, series.step)[1:], True))
        expiry = time[before_gaps] + series.step + JITTER * min(grid.step, series.step)
        expiry = np.minimum(expiry, np.append(time, np.inf)[before_gaps + 1])
        time, values = np.insert(time, before_gaps + 1, expiry), np.insert(values, before_gaps + 1, np.nan)
    next_times = np.append(grid.time[1:], np.inf)
    ends = np.where(next_times - grid.time < 2 * grid.step, next_times, grid.time + grid.step)
    return _held_means(time, values, grid.time, ends)


def _interpolated(series: TimeSeries, grid: TimeSeries) -> Array:
    """Return an output at the times of the grid, with NaN in its gaps and beyond its ends."""
    if not len(series.time):
        return np.full(len(grid.time), np.nan)
    time, gaps = _snapped_times(series, grid), np.flatnonzero(series.breaks[1:]) + 1
    time = np.insert(time, gaps, (time[gaps - 1] + time[gaps]) / 2)
    values = np.insert(series.values[:, 0], gaps, np.nan)
    return np.asarray(np.interp(grid.time, time, values, left=np.nan, right=np.nan))


def resample(series: TimeSeries, inputs: int, sample_time: float) -> tuple[Array, Flags]:
    """Resample each stretch between breaks to a sample time that is no shorter than `series.step`.

    Returns the new rows, of shape (rows, channels), and flags that are true for the first row of each stretch.
    """
    harmless = series.harmless_gaps(sample_time)
    breaks = series.breaks & ~harmless
    time = series.time
    if not series.irregular:
        # Jitter in the stamps says when a row was logged. The even count is the better guide to when it was measured.
        steps = np.round(np.diff(time, prepend=time[0]) / series.step)
        time = np.cumsum(np.where(harmless, steps, 1)) * series.step
    elapsed = np.append(0, np.cumsum(np.where(breaks[1:], series.step, np.diff(time))))

    starts = np.union1d([0], np.flatnonzero(breaks))
    durations = elapsed[np.append(starts[1:], len(elapsed)) - 1] - elapsed[starts]
    # A new row needs the input for one whole sample time after it. The small term allows for rounding.
    counts = np.floor((durations + min(series.step - sample_time, 0)) / sample_time + 1 + 1e-6).astype(int)
    instants = np.repeat(elapsed[starts], counts) + _count_within(counts) * sample_time
    columns = [_held_means(elapsed, u, instants, instants + sample_time) for u in series.values.T[:inputs]]
    columns += [np.interp(instants, elapsed, y) for y in series.values.T[inputs:]]
    return np.column_stack(columns), _count_within(counts) == 0


def _held_means(time: Array, values: Array, begins: Array, ends: Array) -> Array:
    """Average a signal that holds each value until the next over each interval. It is NaN where any part is unknown."""
    first, last = np.searchsorted(time, begins, "right") - 1, np.searchsorted(time, ends, "left") - 1
    known = np.nan_to_num(values)
    excess = known - known[0]  # Counted from its first value, a constant input stays exactly constant.
    integral = np.append(0, np.cumsum(excess[:-1] * np.diff(time)))
    at_begin = integral[first] + excess[first] * (begins - time[first])
    at_end = integral[last] + excess[last] * (ends - time[last])
    changes = last > first
    means = np.where(changes, known[0] + (at_end - at_begin) / np.where(changes, ends - begins, 1), known[first])
    unknown_so_far = np.append(0, np.cumsum(np.isnan(values)))
    is_known = (first >= 0) & (unknown_so_far[np.maximum(first, last) + 1] == unknown_so_far[first])
    return np.where(is_known, np.clip(means, known.min(), known.max()), np.nan)


def _count_within(sizes: Indices) -> Indices:
    """Number the members of consecutive groups from 0: the sizes [2, 3] give [0, 1, 0, 1, 2]."""
    return np.asarray(np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes))
