"""What a sensor's readings show of the sensor itself: noise, quantum, slow updates, spikes, blind zone and clipping."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags, Indices

FEWEST = 12  # readings from which anything is concluded
_SPIKE = 6  # usual steps from the median of five readings: white noise never gets so far
_SMALL = 0.02  # of the readings' span: less is no spike, and no distance from the span's end
_SMOOTH = 2.2  # each doubling of the lag adds twice what the last did to a random walk, and less to any noise
_FELT = 0.2  # of the variance: a smaller rise may be chance
_PINNED = 5  # new values in a row that are exactly the same, as noise does not make them
_RARE = 20  # one value in so many may be a join or a kink, and does not set where `_spread` clips
NOISE_PEAK = 3  # standard deviations: how far noise carries the extreme readings beyond the level
_NEIGHBOURS = 5  # readings in a running median, which two spikes in a row do not move
_SEVERAL_QUANTA = 1.5  # more than one, with room for rounding
_ABRUPT = 2  # times any step before it, and the next: water does not start and stop draining so quickly
_SHORT_WAITS = 0.25  # the quantile of the waits that gives the interval: a level at rest makes some of them longer


class SensorProperties(NamedTuple):
    jitter: float = 0.0  # the standard deviation of the noise from one value to the next
    quantum: float = 0.0  # the smallest change of the reading
    interval: int = 1  # samples from one new value to the next
    lowest: float = math.inf  # this and the next two leave spikes out
    highest: float = -math.inf
    largest_step: float = 0.0
    spikes: float = 0.0  # their share of the readings
    floor: float | None = None  # what it reads at any level under `blind`
    blind: float = -math.inf
    ceiling: float = math.inf  # the reading cannot pass it: the sensor clips, or the tank runs over

    @property
    def blind_below(self) -> float:
        return self[8]

    def without_ceiling(self, blind_below: float) -> "SensorProperties":
        """Return these properties with no ceiling, and with a blind zone that ends at `blind_below`."""
        return self._replace(ceiling=math.inf, blind=blind_below)

    @property
    def span(self) -> float:
        return self.highest - self.lowest

    def reading_at(self, level: float) -> float:
        return self.floor if self.floor is not None and level < self.blind_below else min(level, self.ceiling)


def examine(u: Array, y: Array, dead_zone: float) -> tuple[SensorProperties, Array, Array]:
    """The sensor, and the least and the most that each row says of the level. A row that says nothing has ±∞."""
    low, high = np.full(len(y), -np.inf), np.full(len(y), np.inf)
    steps = np.abs(np.diff(y, prepend=np.nan))
    changed = np.flatnonzero(steps > 0)
    if not len(changed) or np.isfinite(y).sum() < FEWEST:
        return SensorProperties(), low, high
    quantum = float(steps[changed].min())
    # A coarse sensor also stands still, but then moves by a single quantum.
    waits = np.diff(changed)[steps[changed[1:]] > _SEVERAL_QUANTA * quantum]
    interval = int(np.quantile(waits, _SHORT_WAITS)) if len(waits) >= FEWEST / 2 else 1
    rows = np.flatnonzero(np.isfinite(y) & ((steps != 0) | (interval == 1)))
    spikes = find_spikes(y[rows], _usual_step(u, steps, changed, interval))
    odd, rows = rows[2:-2][spikes[2:-2]], rows[~spikes]  # at either end, a steep rise may pass for a spike
    lowest, highest = float(y[rows].min()), float(y[rows].max())
    near = _SMALL * (highest - lowest) + _SPIKE * roughness(y[rows])
    # A coarse sensor stands still on many values, of which only the outermost can be an end.
    pinned = _pinned(y, interval)
    floor = min((value for value in pinned if value <= lowest + near), default=None)
    ceiling = max((value for value in pinned if value >= highest - near), default=None)
    if floor == ceiling:
        floor = ceiling = None
    blind = (y == floor) | (y <= dead_zone + quantum / 2)
    live = rows[~blind[rows] & (y[rows] != ceiling)]
    jitter = roughness(y[live])
    low[live] = high[live] = y[live]
    largest = np.abs(np.diff(y[live]))[np.diff(live) <= interval].max(initial=0)
    # The edge of a blind zone may pass for one too.
    share = np.sum(~(blind[odd - 1] | blind[odd] | blind[odd + 1])) * interval / np.isfinite(y).sum()
    sensor = SensorProperties(jitter, quantum, interval, lowest, highest, float(largest), float(share))
    if blind.any():
        high[blind] = edge = max(float(y[blind].max()), float(y[live].min(initial=highest)) + jitter)
        sensor = sensor._replace(floor=float(np.median(y[blind])), blind=edge)
    if ceiling is not None:
        sensor = sensor._replace(ceiling=ceiling)
        low[y == ceiling] = ceiling
    return sensor, low, high


def _usual_step(u: Array, steps: Array, changed: Indices, interval: int) -> float:
    """That after the pumps have moved, if it is larger: between long rests, a short dose must not pass for a spike."""
    moves = np.nansum(np.diff(u, axis=0, prepend=u[:1]) ** 2, axis=1)
    weights = np.convolve(moves, np.ones(_NEIGHBOURS * interval))[changed]
    return max(float(np.median(steps[changed])), float(steps[changed] @ weights / (weights.sum() or 1)))


def find_spikes(values: Array, usual: float, span: float = 0.0) -> Flags:
    """Those that stand far from their neighbours, where `usual` is the usual step between two."""
    middle = np.median(sliding_window_view(np.pad(values, _NEIGHBOURS // 2, mode="reflect"), _NEIGHBOURS), axis=1)
    return np.asarray(np.abs(values - middle) > max(_SPIKE * usual, _SMALL * (span or np.ptp(middle))))


def abrupt_fall(heights: Array, jitter: float) -> int:
    """The index after the largest lasting fall that no water would make, or 0. Repeated values must be left out."""
    if len(heights) < _NEIGHBOURS:
        return 0
    noise, steady = NOISE_PEAK * jitter, np.median(sliding_window_view(heights, 3), axis=1)
    falls = -np.diff(steady)
    others = np.maximum(np.maximum.accumulate(np.abs(falls[:-2])), falls[2:]).clip(noise)
    falls, before, after = falls[1:-1], heights[2:-3], heights[3:-2]
    # One that ends at nothing may be the edge of a blind zone.
    found = falls * ((falls > _ABRUPT * others) & (before > after) & (after > noise))
    return int(found.argmax()) + 3 if found.any() else 0


def _pinned(y: Array, interval: int) -> list[float]:
    """The value of each long run of equal readings."""
    starts = np.flatnonzero(np.diff(y, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(y))
    return [float(value) for value in y[starts[lengths >= _PINNED * interval]]]


def roughness(values: Array) -> float:
    """Third differences leave little but white noise, at 20 times its variance."""
    return _spread(np.diff(values, 3)) / math.sqrt(20)


def coloured_noise(errors: Array, longest: float) -> float:
    """The standard deviation of the noise among a model's errors, from their differences at lags up to `longest`.

    As the lag grows, noise levels off, while the model's own errors grow ever faster. It is read off before that.
    """
    lags = [2**power for power in range(3 + int(math.log2(max(longest, 1))))]
    variances = np.array([_spread(errors[lag:] - errors[:-lag]) ** 2 / 2 for lag in lags])
    rises = np.diff(variances)
    smooth = rises[1:] > np.maximum(_SMOOTH * rises[:-1], _FELT * variances[1:-1])
    if smooth[0]:
        return roughness(errors)
    return min(math.sqrt(variances[smooth.argmax() if smooth.any() else -3]), _spread(errors))


def _spread(values: Array) -> float:
    """The root mean square, with joins and kinks clipped."""
    sizes, usual = np.sort(np.abs(values)), len(values) * (_RARE - 1) // _RARE
    return float(np.sqrt(np.mean(np.minimum(sizes, 2 * sizes[usual]) ** 2))) if len(sizes) else 0.0


def clipped_ends(y: Array) -> tuple[float, float]:
    """Return the lowest and the highest value at which readings pile up, or −∞ and +∞ where they do not."""
    values, counts = np.unique(y[np.isfinite(y)], return_counts=True)
    if len(values) < 2:
        return -math.inf, math.inf
    fewest = max(0.005 * counts.sum(), _PINNED)
    low = values[0] if counts[0] >= max(4 * counts[1:4].max(), fewest) else -math.inf
    high = values[-1] if counts[-1] >= max(4 * counts[-4:-1].max(), fewest) else math.inf
    return float(low), float(high)


def runs_of_equal_readings(y: Array) -> tuple[Indices, Indices]:
    """Return the first row and the length of each run of equal readings. A reading that differs is a run of one."""
    starts = np.flatnonzero(np.diff(y, prepend=np.nan) != 0)
    return starts, np.diff(starts, append=len(y))


def running_median(values: Array, width: int) -> Array:
    """Return the median of the `width` values around each value. `width` is odd, and the ends are mirrored."""
    padded = np.pad(values, width // 2, mode="reflect")
    return np.asarray(np.median(sliding_window_view(padded, width), axis=1))


def find_stuck(y: Array, u: Array) -> Flags:
    """The rows in which a sensor that otherwise never rests holds one value, short of its ends, as an input moves."""
    stuck = np.zeros(len(y), bool)
    starts, lengths = runs_of_equal_readings(y)
    if len(starts) < 30 or np.mean(lengths > 1) > 0.3:
        return stuck
    low, high, spans = y.min(), y.max(), np.ptp(u, axis=0)
    for start, length in zip(starts[lengths >= 25], lengths[lengths >= 25], strict=True):
        moved = np.ptp(u[start : start + length - 25 // 2], axis=0) > 0.1 * spans
        stuck[start + 1 : start + length] = low < y[start] < high and moved.any()
    return stuck
