"""Rows with their times: puts them in order, finds their step and their gaps, and leaves out those that are faulty.

The difficulty is to tell a lost sample from a logger's jitter. The constants that describe the time between two rows
are multiples of the recording's typical step.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags, Indices
from controller.data.columns import FoundChannel, ReadOptions
from controller.data.dropouts import find_dropouts, find_markers
from controller.data.table import Table, counted
from controller.tank.sensor_properties import find_stuck

JITTER = 0.3  # A time stamp is taken to miss its sample by at most this many steps.
SKIPPED = 1.5  # Rows that are this many steps apart have skipped one between them.
SLOWEST = 1.1  # Rows may be this many of the wanted sample times apart. What happens between slower rows is unknown.
_COARSE_SHARE = 0.15  # If more than this share of the rows repeat a time, the clock is coarser than the rows.
_ALIKE = 0.03  # Sample times that differ by at most this share are the same for control.
_UNEVEN = 0.4  # A step is uneven if it differs from the typical one by more than this.
_CERTAIN_GAP = 2.5  # Rows that are more steps apart than this have a gap between them, whatever the jitter.
_LOST_TIME = 0.6  # If the rows after some point all come this many steps late, a sample was lost there.
_LATENESS_ROWS = 5  # That lateness is the median over this many rows on each side.


@dataclass(eq=False)
class TimeSeries:
    """The rows of one or more channels that share a clock."""

    table: Table  # This is where the rows come from, and where notices about them go.
    values: Array  # The shape is (rows, channels), with the inputs first.
    time: Array  # Each row's time in seconds.
    lines: Indices  # Each row's line in the file.
    breaks: Flags  # True for a row that does not follow on from the one before it.
    step: float = 0.0  # The typical seconds between rows, once that has been found.
    irregular: bool = False  # True if the rows stray too far from `step` to be used without resampling.

    def select(self, rows: Flags | Indices | slice) -> "TimeSeries":
        """Return a series of these rows alone."""
        values, time, lines, breaks = self.values[rows], self.time[rows], self.lines[rows], self.breaks[rows]
        return replace(self, values=values, time=time, lines=lines, breaks=breaks)

    def keep(self, rows: Flags | Indices | slice) -> None:
        """Remove all but these rows."""
        vars(self).update(vars(self.select(rows)))

    def runs(self) -> list["TimeSeries"]:
        """Split the rows wherever their time starts again."""
        restarts = np.flatnonzero(np.diff(self.time) < 0) + 1
        return [self.select(slice(begin, end)) for begin, end in pairwise([0, *restarts, len(self.time)])]

    def leave_out(self, rows: Flags, reason: str) -> None:
        """Remove the flagged rows, mark a break after each, and tell the user."""
        if rows.any():
            places = self.table.name_lines(self.lines[rows])
            self.table.note(f"left out {counted(int(rows.sum()), 'row')} {reason} ({places})")
            self.breaks = self.breaks | np.append(False, rows[:-1])
            self.keep(~rows)

    def leave_out_faults(self, channel: FoundChannel, column: int, inputs: int) -> None:
        """Leave out a channel's markers such as -9999, and also a sensor's frozen readings and dropouts.

        The channel's values are in `column`. The first `inputs` columns are pumps.
        """
        label, dead_zone = channel.signal.label, channel.request.dead_zone
        self.leave_out(find_markers(self.values[:, column]), f"with a dropout in {label}")
        if channel.request.is_input:
            return
        self.leave_out(find_stuck(self.values[:, column], self.values[:, :inputs]), f"in which {label} is frozen")
        readings = self.values[:, column]
        if dead_zone is not None:  # A level that sinks into a dead zone makes no jump, whatever the sensor reads there.
            readings = np.maximum(readings - dead_zone, 0)
        dropped, shifted = find_dropouts(readings, self.values[:, :inputs], self.breaks)
        if shifted.any():
            places = self.table.name_lines(self.lines[shifted])
            self.table.note(f"{label} jumps as no level does, and no prediction spans that (at {places})")
            self.breaks = self.breaks | shifted
        self.leave_out(dropped, f"with a dropout in {label}")

    def put_in_order(self, options: ReadOptions) -> None:
        """Put the oldest row first, and leave out those with no time and those written twice. Raises UserError.

        Time may start again here and there, as it does between runs, but not often.
        """
        self.leave_out(np.isnan(self.time), "with no time")
        steps = np.diff(self.time)
        if np.count_nonzero(steps < 0) > 10 * np.count_nonzero(steps > 0):
            self.table.note("its newest row comes first, so it is read from the bottom up")
            self.keep(slice(None, None, -1))
            self.breaks = np.roll(self.breaks, 1)
        restarts = np.flatnonzero(np.diff(self.time) < 0) + 1
        if len(restarts) > max(2, 0.03 * len(steps)):
            cause = f"time runs backwards here, and at {len(restarts) - 1} more places. Sort the rows by time."
            raise self.table.refusal(self.lines[restarts[0]], cause)
        self._separate_rows_that_share_a_time(options)

    def _separate_rows_that_share_a_time(self, options: ReadOptions) -> None:
        """Rows share a time if one was written twice, or if a logger's jitter was cut to whole ticks of its clock."""
        is_shared = np.diff(self.time) == 0
        if not is_shared.any():
            return
        is_copy = is_shared & (self.values[1:] == self.values[:-1]).all(axis=1)
        tick = typical_step(self.time)
        one_row_a_tick = self.time[0] + tick * np.arange(len(self.time), dtype=np.float64)
        if (is_shared & ~is_copy).any() and np.ptp(self.time - one_row_a_tick) < 1.01 * tick:
            self.time = one_row_a_tick
        elif is_copy.any():
            self.table.note(f"left out rows written twice ({self.table.name_lines(self.lines[1:][is_copy])})")
            self.keep(np.append(True, ~is_copy))
        shared = self.lines[1:][np.diff(self.time) == 0]
        if len(shared) > _COARSE_SHARE * len(self.time):  # The rows' own times are then unknown.
            remedy = (
                f"Log finer times. If the rows are evenly spaced, set {options.setting('--time')} to none and give "
                f"{options.sample_time_setting}."
            )
            raise self.table.refusal(shared[0], f"many rows share a time, as this does. {remedy}")

    def find_step_and_gaps(self, options: ReadOptions) -> None:
        """Set `step` and `irregular`, and mark a break at each gap in time. Raises UserError."""
        self.step = typical_step(self.time) or options.sample_time or 0.0
        if not 1e-9 <= self.step <= 1e9:
            cause = f"it is too short, or too oddly timed, to show a sample time. Give {options.sample_time_setting}."
            raise self.table.refusal(None, cause)
        self.irregular = _is_irregular(self.time, self.step)
        self.breaks = self.breaks | find_gaps(self.time, self.step)
        gaps = (self.breaks & ~self.harmless_gaps(options.expected or self.step))[1:]
        if gaps.any():
            places = self.table.name_lines(self.lines[1:][gaps])
            self.table.note(f"{counted(int(gaps.sum()), 'gap')} in time, which no prediction spans (before {places})")

    def harmless_gaps(self, sample_time: float) -> Flags:
        """Flag the rows that come after missing ones, but soon enough to leave no gap at this slower sample time."""
        steps = np.diff(self.time, prepend=self.time[0])
        return self.breaks & (steps >= SKIPPED * self.step) & (steps <= SLOWEST * sample_time)


def alike(one: float, other: float) -> bool:
    """Whether two sample times are the same for control."""
    return abs(one - other) <= _ALIKE * other


def typical_step(time: Array, quantile: float = 0.5) -> float:
    """Return the step between rows, gaps aside, as the roundest number that the jitter allows.

    It is the mean of the steps that lie near the given quantile of all steps, or 0 if time stands still.
    """
    steps = np.abs(np.diff(time[np.isfinite(time)]))
    steps = steps[steps > 0]
    if not len(steps):
        return 0.0
    usual = float(np.quantile(steps, quantile, method="lower"))
    steps = steps[np.abs(steps - usual) < 0.8 * usual]  # The others are gaps and repeats.
    nearly_usual = np.abs(steps - usual) < 0.05 * usual
    if _jitter(steps / usual) < 0.01 and nearly_usual.mean() > 0.9:
        steps = steps[nearly_usual]  # The clock is precise, so its few odd steps are faults and not jitter.
    # The mean is known to three standard errors, but to no better than a millionth.
    mean = float(steps.mean())
    standard_error = float(steps.std()) / len(steps) ** 0.5
    tolerance = min(max(3 * standard_error, 1e-6 * mean), _ALIKE * mean)
    roundings = (float(f"{mean:.{digits}e}") for digits in range(17))
    return next(rounded for rounded in roundings if abs(rounded - mean) <= tolerance)


def shortest_step(time: Array) -> float:
    """Return the step of a logger that may skip most of its rows."""
    return typical_step(time, quantile=0.1)


def is_even(time: Array, share: float = 0.8) -> bool:
    """Whether more than this share of the steps are near the typical one."""
    step = typical_step(time)
    return bool(step and np.mean(np.abs(np.abs(np.diff(time)) - step) < _UNEVEN * step) > share)


def find_gaps(time: Array, step: float) -> Flags:
    """Flag each row that does not follow on from the one before it, because time leaps or a sample was lost."""
    steps = np.diff(time) / step
    gaps = (steps < 0) | (steps > _CERTAIN_GAP)
    if len(steps) and not _is_irregular(time, step):
        # A step is suspect if it is well beyond the jitter. A late stamp is made up for by the next ones, but after a
        # lost sample all the later rows stay late.
        suspects = np.flatnonzero(~gaps & (np.abs(steps - 1) > np.clip(4 * _jitter(steps), 0.2, _UNEVEN)))
        lateness = np.append(0, np.cumsum(np.where(gaps, 0, steps - 1)))
        windows = sliding_window_view(np.pad(lateness, _LATENESS_ROWS - 1, mode="edge"), _LATENESS_ROWS)
        lost_time = np.median(windows[suspects + _LATENESS_ROWS], axis=1) - np.median(windows[suspects], axis=1)
        # The lost time also shows at a mildly odd step that lies near the real gap, which is the longer step.
        neighbours = sliding_window_view(np.pad(np.where(gaps, 0, steps), _LATENESS_ROWS // 2), _LATENESS_ROWS)
        has_longer_neighbour = neighbours[suspects].max(axis=1) > np.maximum(steps[suspects], 1 + _UNEVEN)
        is_mildly_odd = np.abs(steps[suspects] - 1) < 0.65  # Two stamps' jitter can make a step this odd.
        gaps[suspects] = (np.abs(lost_time) > _LOST_TIME) & ~(is_mildly_odd & has_longer_neighbour)
    return np.append(False, gaps)


def _jitter(steps: Array) -> float:
    """Estimate the standard deviation of steps around 1 from their median deviation, which gaps do not affect."""
    return 1.48 * float(np.median(np.abs(steps - 1)))


def _is_irregular(time: Array, step: float) -> bool:
    """Whether the rows change their rate, scatter widely, or often come at less than half a step."""
    steps = np.diff(time) / step
    steps = steps[(steps > 0) & (steps < 1.9)]  # A longer step may be a gap, which is no irregularity.
    if not len(steps):
        return False
    # Jitter cancels out over 20 rows, so the rate has changed if their mean step is 15 % off in a tenth of the blocks.
    block_means = steps[: len(steps) // 20 * 20].reshape(-1, 20).mean(axis=1)
    changes_rate = np.count_nonzero(np.abs(block_means - 1) > 0.15) > 0.1 * len(block_means)
    return bool(changes_rate or _jitter(steps) > _UNEVEN or np.mean(steps < 0.5) > 0.15)
