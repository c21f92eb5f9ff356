"""Prepares one sensor's recording for the fit.

A model can only be run through rows whose inputs are all known. The recording is therefore cut at its gaps into
stretches, each of which begins from a state of its own, and the stretches are laid end to end.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Array, Flags, Indices
from controller.tank.sensor_properties import FEWEST_READINGS, NOISE_PEAK, SensorProperties, examine

# If a recording has at most this many gaps, each may be a join between files, so each ends a stretch.
_FEW_GAPS = 8
# If it has more, the inputs are held over any gap of up to this many rows, provided that the level carries on.
_LONGEST_BRIDGED_GAP = 3
# The level carries on across a gap if it changes by at most this many of its mean steps for each row of the gap.
_MOST_STEPS_PER_ROW = 3
# Only this many of the longest stretches are fitted, because each adds two or three unknowns.
_MOST_STRETCHES = 30
# A recording that is too long is cut into blocks of about this many rows, and those with the most movement are kept.
_BLOCK_ROWS = 2000
# This is added to each pump's movement in a block, so that one pump at rest does not hide the movement of the others.
_TINY_MOVEMENT = 1e-12
# A tank counts as empty while its level is under this share of the highest level.
_NEARLY_EMPTY = 0.03
# A fall at the start is left out only if it is shorter than this share of the recording, or than this many rows.
# A longer fall is a part of the experiment.
_DRAINING_SHARE, _DRAINING_ROWS = 0.25, 2 * FEWEST_READINGS


@dataclass(frozen=True, eq=False)
class FitData:
    """The rows of a recording that the fit uses.

    Attributes:
        sensor: The sensor's properties, as the readings alone show them.
        zero: The likely reading of an empty tank.
        rows: [rows] The index that each row has in the recording.
        u: [pumps, rows] The inputs.
        low, high: [rows] The least and the greatest level that each reading allows. See `examine`.
        level: [rows] A rough level for every row: the readings with their holes filled in, and `zero` in a blind zone.
        wet: [rows] Whether the tank holds water, and the reading is neither blind nor clipped.
        starts: [stretches] The first row of each stretch.
        stretch: [rows] The stretch to which each row belongs.
        skipped_rows: The number of rows that were left out at the start, while old water drained away.
    """

    sensor: SensorProperties
    zero: float
    rows: Indices
    u: Array
    low: Array
    high: Array
    level: Array
    wet: Flags
    starts: Indices
    stretch: Indices
    skipped_rows: int

    @property
    def span(self) -> float:
        """The distance from the lowest reading to the highest."""
        return self.sensor.span

    @cached_property
    def exact(self) -> Flags:
        """[rows] Whether the reading gives the level, and does not only bound it."""
        return np.asarray(self.low == self.high)


def prepare(u: Array, y: Array, zero: float, dead_zone: float, most_rows: int) -> FitData | SensorProperties:
    """Choose the rows to fit. If there is nothing to fit, return only the sensor's properties.

    Args:
        u: [rows, pumps] The inputs, with NaN in gaps.
        y: [rows] One sensor's readings, with NaN in gaps.
        zero: The likely reading of an empty tank.
        dead_zone: The reading up to which the sensor is blind, or −∞.
        most_rows: The number of rows to which a long recording is cut down.
    """
    y = np.where(np.isfinite(u).all(axis=1) & np.isfinite(y), y, np.nan)
    sensor, low, high = examine(u, y, dead_zone)
    zero = min(zero, sensor.lowest + NOISE_PEAK * sensor.jitter)
    if np.count_nonzero(low == high) < FEWEST_READINGS or sensor.highest <= max(sensor.lowest, zero):
        return sensor
    u = u[last_known_rows(y)]
    level = _rough_level(low, high, zero)

    kept = np.zeros(len(y), dtype=bool)
    for stretch in find_stretches(y):
        kept[stretch] = True
    skipped_rows = _rows_of_draining(level, sensor, zero)
    if skipped_rows:
        kept[:skipped_rows] = False
        # The next rows show water that was already in the hose, which a stretch's first state cannot describe.
        unreliable = slice(skipped_rows, skipped_rows + FEWEST_READINGS)
        low[unreliable], high[unreliable] = -np.inf, np.inf
    rows = _liveliest(np.flatnonzero(kept), u, level, most_rows)
    if np.count_nonzero(low[rows] == high[rows]) < FEWEST_READINGS or not np.ptp(u[rows], axis=0).any():
        return sensor

    is_one_sided = np.isfinite(low) != np.isfinite(high)
    wet = ~is_one_sided & (level > zero + _NEARLY_EMPTY * (sensor.highest - zero))
    begins_stretch = np.diff(rows, prepend=-2) > 1
    return FitData(
        sensor=sensor,
        zero=zero,
        rows=rows,
        u=np.ascontiguousarray(u[rows].T),
        low=low[rows],
        high=high[rows],
        level=level[rows],
        wet=wet[rows],
        starts=np.flatnonzero(begins_stretch),
        stretch=begins_stretch.cumsum() - 1,
        skipped_rows=skipped_rows,
    )


def _rough_level(low: Array, high: Array, zero: float) -> Array:
    level = np.where(high < np.inf, np.maximum(low, zero), low)
    known = np.flatnonzero(np.isfinite(level))
    return np.asarray(np.interp(np.arange(len(level)), known, level[known]))


def _rows_of_draining(level: Array, sensor: SensorProperties, zero: float) -> int:
    """Count the rows at the start in which old water runs off, before the pumps first raise the level.

    Those rows depend on what happened before the recording, such as an empty hose, and would bend the model.
    """
    noise = NOISE_PEAK * sensor.jitter
    clear_change = _NEARLY_EMPTY * sensor.span + 2 * noise
    first_rise = int(np.argmax(level - np.minimum.accumulate(level) > clear_change))
    if not first_rise or level[0] - level[:FEWEST_READINGS].min() < clear_change:
        return 0
    rows_at_lowest = np.flatnonzero(level[:first_rise] <= level[:first_rise].min() + noise).tolist()
    # Nothing is lost with the rows in which the tank stands empty, so only those of the fall itself count.
    ran_empty = level[rows_at_lowest[0]] < zero + clear_change
    rows_of_fall = rows_at_lowest[0] if ran_empty else first_rise
    if rows_of_fall >= max(_DRAINING_SHARE * len(level), _DRAINING_ROWS):
        return 0
    return int(rows_at_lowest[-1]) + 1


def _liveliest(rows: Indices, u: Array, level: Array, most_rows: int) -> Indices:
    """Cut the rows down to about `most_rows`, keeping the blocks in which the inputs and the level move most."""
    if len(rows) <= most_rows:
        return rows

    def movement(block: Indices) -> float:
        return float(np.prod(u[block].std(axis=0) + _TINY_MOVEMENT) * level[block].std())

    blocks = sorted(np.array_split(rows, len(rows) // _BLOCK_ROWS), key=movement, reverse=True)
    return np.sort(np.concatenate(blocks[: most_rows // _BLOCK_ROWS]))


def last_known_rows(y: Array) -> Indices:
    """Return, for each row, the latest row up to it that is not a gap."""
    return np.maximum.accumulate(np.where(np.isfinite(y), np.arange(len(y)), 0))


def find_stretches(y: Array) -> list[slice]:
    """Return the runs of rows through which a model can be run, longest first. `y` has NaN in its gaps."""
    known = np.flatnonzero(np.isfinite(y))
    rows_apart, steps = np.diff(known), np.abs(np.diff(y[known]))
    is_break = rows_apart > 1
    if is_break.sum() > _FEW_GAPS:
        is_long = rows_apart > _LONGEST_BRIDGED_GAP + 1
        is_jump = steps > _MOST_STEPS_PER_ROW * rows_apart * np.mean(steps)
        is_break &= is_long | is_jump
    starts, ends = known[np.r_[True, is_break]], known[np.r_[is_break, True]] + 1
    stretches = sorted(map(slice, starts, ends), key=lambda rows: rows.stop - rows.start, reverse=True)
    return [rows for rows in stretches[:_MOST_STRETCHES] if rows.stop - rows.start >= FEWEST_READINGS / 2]
