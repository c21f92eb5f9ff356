"""One sensor's data as the fit takes it: unbroken stretches, laid end to end."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Array, Flags, Indices
from controller.plant.sensor import FEWEST, Sensor, examine

_BRIDGED = 3  # rows: the inputs are held over a gap up to this long, if the level carries on across it
_MOST_STRETCHES = 30  # each costs the fit two parameters
_BLOCK = 2000  # rows: of data that is too long, the liveliest blocks are taken
_NEARLY_EMPTY = 0.03  # of the highest level


@dataclass(frozen=True, eq=False)
class Record:
    sensor: Sensor
    rows: Indices  # where each row stood in the data
    u: Array  # [pumps, rows]
    low: Array  # each row puts the sensed level between `low` and `high`, which are equal as a rule
    high: Array
    starts: Indices  # each stretch's first row
    stretch: Indices  # each row's stretch
    zero: float  # the likely reading of an empty tank
    level: Array  # the readings, with holes filled in, and `zero` in a blind zone
    wet: Flags  # the level is known, and the tank is not empty

    @property
    def span(self) -> float:
        return self.sensor.highest - self.sensor.lowest


def prepare(u: Array, y: Array, zero: float, dead_zone: float, most_rows: int) -> Record | Sensor:
    """Only the sensor, where there is nothing to fit."""
    y = np.where(np.isfinite(u).all(axis=1) & np.isfinite(y), y, np.nan)
    sensor, low, high = examine(y, dead_zone)
    known, live = np.flatnonzero(np.isfinite(y)), np.flatnonzero(low == high)
    if len(live) < FEWEST or sensor.highest <= sensor.lowest:
        return sensor
    zero = min(zero, sensor.lowest + 3 * sensor.jitter)
    every = np.arange(len(y))
    held = known[np.maximum(np.searchsorted(known, every, side="right") - 1, 0)]
    level = np.where(high < np.inf, np.maximum(low, zero), low)
    level = np.interp(every, every[np.isfinite(level)], level[np.isfinite(level)])
    apart, usual = np.diff(known), np.median(np.abs(np.diff(y[live])))
    broken = (apart > _BRIDGED + 1) | ((apart > 1) & (np.abs(np.diff(y[known])) > 3 * apart * usual))
    kept = np.zeros(len(y), dtype=bool)
    stretches = zip(known[np.r_[True, broken]], known[np.r_[broken, True]] + 1, strict=True)
    joins = []
    for first, end in sorted(stretches, key=lambda ends: ends[0] - ends[1])[:_MOST_STRETCHES]:
        kept[first:end] = end - first >= FEWEST / 2
        joins.append(first)
    if kept.sum() > most_rows:
        blocks = np.array_split(np.flatnonzero(kept), kept.sum() // _BLOCK)
        blocks.sort(key=lambda rows: -np.prod(u[held[rows]].std(axis=0) + 1e-12) * level[rows].std())
        kept[np.concatenate([[], *blocks[most_rows // _BLOCK :]]).astype(int)] = False
    rows = np.flatnonzero(kept)
    if np.count_nonzero(low[rows] == high[rows]) < FEWEST or not np.ptp(u[held[rows]], axis=0).any():
        return sensor
    first = (np.diff(rows, prepend=-2) > 1) | np.isin(rows, joins)
    wet = (np.isfinite(low) == np.isfinite(high)) & (level > zero + _NEARLY_EMPTY * (sensor.highest - zero))
    inputs, starts = np.ascontiguousarray(u[held[rows]].T), np.flatnonzero(first)
    return Record(sensor, rows, inputs, low[rows], high[rows], starts, first.cumsum() - 1, zero, level[rows], wet[rows])
