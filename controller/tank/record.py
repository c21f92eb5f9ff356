"""One sensor's data as the fit takes it: unbroken stretches, laid end to end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.arrays import Array, Flags, Indices
from controller.tank.sensor_properties import FEWEST, NOISE_PEAK, SensorProperties, abrupt_fall, examine

_FEW_GAPS = 8  # each of so few may be a join between files, and ends a stretch
_BRIDGED = 3  # rows: with more, the inputs are held over a gap up to this long, if the level carries on across it
_MOST_STRETCHES = 30  # each costs the fit two parameters
_BLOCK = 2000  # rows: of data that is too long, the liveliest blocks are taken
_NEARLY_EMPTY = 0.03  # of the highest level
_MOST_DRAINED = 0.25  # of the rows: a longer fall at the start is a part of the experiment
_BRIEF_DRAIN = 2 * FEWEST  # rows: a shorter one never is, however short the record
_CARRIES_ON = 3  # mean steps for each row of a gap: a larger change across it is a join
_STILL = 1e-12  # a pump at rest must not hide how lively the others are


@dataclass(frozen=True, eq=False)
class FitData:
    sensor: SensorProperties
    rows: Indices  # where each row stood in the data
    u: Array  # [pumps, rows]
    low: Array  # each row puts the sensed level between `low` and `high`, which are equal as a rule
    high: Array
    starts: Indices  # each stretch's first row
    stretch: Indices  # each row's stretch
    zero: float  # the likely reading of an empty tank
    level: Array  # the readings, with holes filled in, and `zero` in a blind zone
    wet: Flags  # the level is known, and the tank is not empty
    drained: int  # rows that were left out at the start, so that it begins as the pumps' water arrives

    @property
    def span(self) -> float:
        return self.sensor.span

    @cached_property
    def fall(self) -> tuple[int, float]:
        """The row in which the readings fell as water does not, and by what share of their height. Or a share of 0."""
        rows = np.flatnonzero(np.isfinite(self.high))
        rows = rows[np.diff(self.high[rows], prepend=np.nan) != 0]
        heights = self.high[rows] - self.zero
        at = abrupt_fall(heights, self.sensor.jitter)
        if not at or self.stretch[rows[at]] != self.stretch[rows[at - 1]]:
            return 0, 0.0
        return int(rows[at]), float(1 - heights[at] / heights[at - 1])


def prepare(u: Array, y: Array, zero: float, dead_zone: float, most_rows: int) -> FitData | SensorProperties:
    """Only the sensor, where there is nothing to fit."""
    y = np.where(np.isfinite(u).all(axis=1) & np.isfinite(y), y, np.nan)
    sensor, low, high = examine(u, y, dead_zone)
    zero = min(zero, sensor.lowest + NOISE_PEAK * sensor.jitter)
    if np.count_nonzero(low == high) < FEWEST or sensor.highest <= max(sensor.lowest, zero):
        return sensor
    every, held = np.arange(len(y)), last_known(y)
    level = np.where(high < np.inf, np.maximum(low, zero), low)
    level = np.interp(every, every[np.isfinite(level)], level[np.isfinite(level)])
    kept = np.zeros(len(y), dtype=bool)
    for stretch in stretches(y):
        kept[stretch] = True
    if drained := _drained(level, sensor, zero):
        kept[:drained] = False
        # The next rows show water that was already in the hose, which a stretch's first state cannot describe.
        low[drained : drained + FEWEST], high[drained : drained + FEWEST] = -np.inf, np.inf
    if kept.sum() > most_rows:
        blocks = np.array_split(np.flatnonzero(kept), kept.sum() // _BLOCK)
        blocks.sort(key=lambda rows: -np.prod(u[held[rows]].std(axis=0) + _STILL) * level[rows].std())
        kept[np.concatenate([[], *blocks[most_rows // _BLOCK :]]).astype(int)] = False
    rows = np.flatnonzero(kept)
    if np.count_nonzero(low[rows] == high[rows]) < FEWEST or not np.ptp(u[held[rows]], axis=0).any():
        return sensor
    first = np.diff(rows, prepend=-2) > 1
    wet = (np.isfinite(low) == np.isfinite(high)) & (level > zero + _NEARLY_EMPTY * (sensor.highest - zero))
    inputs, starts = np.ascontiguousarray(u[held[rows]].T), np.flatnonzero(first)
    stretch = first.cumsum() - 1
    return FitData(sensor, rows, inputs, low[rows], high[rows], starts, stretch, zero, level[rows], wet[rows], drained)


def _drained(level: Array, sensor: SensorProperties, zero: float) -> int:
    """The rows in which water that was there at the start runs off, before the pumps first raise the level.

    They depend on what came before the record, such as an empty hose, and would bend the model.
    """
    noise = NOISE_PEAK * sensor.jitter
    clear = _NEARLY_EMPTY * sensor.span + 2 * noise
    rise = int(np.argmax(level - np.minimum.accumulate(level) > clear))
    if not rise or level[0] - level[:FEWEST].min() < clear:
        return 0
    low = np.flatnonzero(level[:rise] <= level[:rise].min() + noise).tolist()
    lost = low[0] if level[low[0]] < zero + clear else rise  # an empty tank shows nothing, however long it stands
    # Where the tank stood empty, a short dose raised it, and that must stay in the record.
    end = low[-1] - _BRIEF_DRAIN if low[-1] - lost > _BRIEF_DRAIN else low[-1]
    return end + 1 if lost < max(_MOST_DRAINED * len(level), _BRIEF_DRAIN) else 0


def last_known(y: Array) -> Indices:
    return np.maximum.accumulate(np.where(np.isfinite(y), np.arange(len(y)), 0))


def stretches(y: Array) -> list[slice]:
    """The longest runs of rows through which a model can be run."""
    known = np.flatnonzero(np.isfinite(y))
    apart, steps = np.diff(known), np.abs(np.diff(y[known]))
    broken = apart > 1
    if broken.sum() > _FEW_GAPS:
        broken &= (apart > _BRIDGED + 1) | (steps > _CARRIES_ON * apart * np.mean(steps))
    found = sorted(
        map(slice, known[np.r_[True, broken]], known[np.r_[broken, True]] + 1), key=lambda s: s.start - s.stop
    )
    return [stretch for stretch in found[:_MOST_STRETCHES] if stretch.stop - stretch.start >= FEWEST / 2]
