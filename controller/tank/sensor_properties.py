"""What a recording shows of the sensor itself: its noise, resolution, update rate, spikes and clipping.

None of this needs a model of the tank. The fit uses it to tell which readings to believe, and the guards use it to
tell a sensor's normal behaviour from a fault. The data readers and `wdpc check` find clipping and stuck readings with
the same functions.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags, Indices

# Nothing is concluded from fewer readings than this.
FEWEST_READINGS = 12
# Noise carries the extreme readings about this many standard deviations beyond the true level.
NOISE_PEAK = 3

# A reading is compared with the median of this many around it, which two spikes in a row do not move.
_MEDIAN_WIDTH = 5
# A spike lies further from that median than this many usual steps, which white noise never does, and also further than
# this share of the readings' span.
_SPIKE_STEPS, _SPIKE_SHARE = 6, 0.02

# A sensor clips at its highest or lowest value if it gives that value this many times as often as any of the three
# values next to it. A coarse sensor repeats all of its values about equally often.
_PILE_RATIO = 4
# The clipped value must also make up this share of the readings, and occur this many times.
_PILE_SHARE, _PILE_READINGS = 0.005, 5

# A sensor is stuck if it gives this many equal readings in a row, while an input moves by this share of its span.
_STUCK_READINGS, _STUCK_INPUT_MOVE = 25, 0.1
# That is judged only for a sensor that changed its value this often, and that repeated at most this share of its
# values. One that repeats more of them is coarse, and may stand still on a level that hardly moves.
_STUCK_FEWEST_CHANGES, _STUCK_MOST_REPEATED = 30, 0.3

# When the lag doubles, the variance of a random walk's differences rises by twice its last rise, and that of any noise
# by less. A rise of this many times the last one therefore comes from a smooth error of the model.
_SMOOTH_RATIO = 2.2
# A rise of less than this share of the variance may be chance.
_LEAST_RISE = 0.2


class SensorProperties(NamedTuple):
    """How a sensor behaved in a recording. The defaults describe a sensor of which nothing is known.

    Attributes:
        jitter: The standard deviation of the white part of its noise, which changes with every new value.
        quantum: The smallest change of its reading.
        interval: The number of samples from one new value to the next.
        lowest, highest: Its extreme readings, without spikes.
        largest_step: Its largest change from one value to the next, without spikes.
        spikes: The share of its readings that were spikes.
        floor: What it reads at any level under `blind_below`, or None if it has no blind zone.
        blind_below: The level under which it cannot see the water.
        ceiling: The value that its reading cannot pass, because it clips or because the tank runs over.
    """

    jitter: float = 0.0
    quantum: float = 0.0
    interval: int = 1
    lowest: float = math.inf
    highest: float = -math.inf
    largest_step: float = 0.0
    spikes: float = 0.0
    floor: float | None = None
    blind_below: float = -math.inf
    ceiling: float = math.inf

    @property
    def span(self) -> float:
        """The distance from its lowest reading to its highest."""
        return self.highest - self.lowest

    def reading_at(self, level: float) -> float:
        """Return what it reads at this level, without noise."""
        if self.floor is not None and level < self.blind_below:
            return self.floor
        return min(level, self.ceiling)

    def without_ceiling(self, blind_below: float) -> "SensorProperties":
        """Return these properties with no ceiling, and with a blind zone that ends at `blind_below`."""
        return self._replace(ceiling=math.inf, blind_below=blind_below)


def examine(u: Array, y: Array, dead_zone: float) -> tuple[SensorProperties, Array, Array]:
    """Find a sensor's properties, and what each of its readings says of the level.

    Args:
        u: [rows, pumps] The inputs.
        y: [rows] The readings, with NaN in gaps.
        dead_zone: The reading up to which the configuration says that the sensor is blind, or −∞.

    Returns:
        The properties, and the least and the greatest level that each row allows. Both equal the reading in an ordinary
        row. A clipped or blind reading bounds the level on one side only. A gap, a spike or a slow sensor's repeat of
        an old value allows anything from −∞ to +∞.
    """
    low, high = np.full(len(y), -np.inf), np.full(len(y), np.inf)
    steps = np.abs(np.diff(y, prepend=np.nan))
    changed_rows = np.flatnonzero(steps > 0)
    if not len(changed_rows) or np.isfinite(y).sum() < FEWEST_READINGS:
        return SensorProperties(), low, high
    quantum = float(steps[changed_rows].min())
    interval = _update_interval(steps, changed_rows, quantum)

    new_rows = np.flatnonzero(np.isfinite(y) & ((steps != 0) | (interval == 1)))
    is_spike = find_spikes(y[new_rows], _usual_step(u, steps, changed_rows, interval))
    sound_rows = new_rows[~is_spike]
    lowest, highest = float(y[sound_rows].min()), float(y[sound_rows].max())

    # At the edge of a blind zone, noise carries a few readings beyond the value at which the others pile up.
    tolerance = _SPIKE_SHARE * (highest - lowest) + _SPIKE_STEPS * roughness(y[sound_rows])
    floor, ceiling = clipped_ends(y[(lowest <= y) & (y <= highest)], tolerance)
    if floor >= ceiling:
        floor, ceiling = -math.inf, math.inf  # The sensor has hardly left one value, so that is not an end.
    is_blind = (y == floor) | (y <= dead_zone + quantum / 2)
    exact_rows = sound_rows[~is_blind[sound_rows] & (y[sound_rows] != ceiling)]
    low[exact_rows] = high[exact_rows] = y[exact_rows]
    low[y == ceiling] = ceiling

    # A steep rise at either end of the recording, or the edge of a blind zone, may look like a spike. Neither counts.
    spike_rows = new_rows[2:-2][is_spike[2:-2]]
    spike_count = np.sum(~(is_blind[spike_rows - 1] | is_blind[spike_rows] | is_blind[spike_rows + 1]))
    successive_steps = np.abs(np.diff(y[exact_rows]))[np.diff(exact_rows) <= interval]
    sensor = SensorProperties(
        jitter=roughness(y[exact_rows]),
        quantum=quantum,
        interval=interval,
        lowest=lowest,
        highest=highest,
        largest_step=float(successive_steps.max(initial=0)),
        spikes=float(spike_count * interval / np.isfinite(y).sum()),
        ceiling=ceiling,
    )
    if is_blind.any():
        edge = max(float(y[is_blind].max()), float(y[exact_rows].min(initial=highest)) + sensor.jitter)
        high[is_blind] = edge
        sensor = sensor._replace(floor=float(np.median(y[is_blind])), blind_below=edge)
    return sensor, low, high


def _update_interval(steps: Array, changed_rows: Indices, quantum: float) -> int:
    """Return the number of samples for which the sensor holds each value."""
    # A coarse sensor also holds its value, but then moves by a single quantum. Only waits for a larger move count.
    waits = np.diff(changed_rows)[steps[changed_rows[1:]] > 1.5 * quantum]
    if len(waits) < FEWEST_READINGS / 2:
        return 1
    # A level at rest makes some waits longer, so the lower quartile is taken.
    return int(np.quantile(waits, 0.25))


def _usual_step(u: Array, steps: Array, changed_rows: Indices, interval: int) -> float:
    """Return the median step of the reading, or its mean step just after the pumps moved, if that is larger.

    In a recording of long rests and short doses, the median is only the noise, and each dose would pass for a spike.
    """
    input_moves = np.nansum(np.diff(u, axis=0, prepend=u[:1]) ** 2, axis=1)
    weights = np.convolve(input_moves, np.ones(_MEDIAN_WIDTH * interval))[changed_rows]
    after_moves = steps[changed_rows] @ weights / (weights.sum() or 1)
    return max(float(np.median(steps[changed_rows])), float(after_moves))


def find_spikes(values: Array, usual_step: float | None = None, span: float = 0.0) -> Flags:
    """Flag the values that stand far from the median of their neighbours.

    Args:
        values: [rows] Readings or a model's errors, with no gaps.
        usual_step: The usual change from one value to the next. By default it is the median change.
        span: The span of the readings. By default it is that of the values, without their spikes.
    """
    if usual_step is None:
        usual_step = float(np.median(np.abs(np.diff(values))))
    padded = np.pad(values, _MEDIAN_WIDTH // 2, mode="reflect")
    medians = np.median(sliding_window_view(padded, _MEDIAN_WIDTH), axis=1)
    threshold = max(_SPIKE_STEPS * usual_step, _SPIKE_SHARE * (span or np.ptp(medians)))
    return np.asarray(np.abs(values - medians) > threshold)


def clipped_ends(y: Array, tolerance: float = 0.0) -> tuple[float, float]:
    """Return the lowest and the highest value at which readings pile up, or −∞ and +∞ where they do not.

    Args:
        y: [rows] One sensor's readings, with NaN in gaps.
        tolerance: How far other readings may lie beyond such a value.
    """
    known = y[np.isfinite(y)]
    return _pile_at_bottom(known, tolerance), -_pile_at_bottom(-known, tolerance)


def _pile_at_bottom(y: Array, tolerance: float) -> float:
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2:
        return -math.inf
    commonest = counts[:-1][values[:-1] <= values[0] + tolerance].argmax()
    next_three = counts[commonest + 1 : commonest + 4]
    is_pile = counts[commonest] >= max(_PILE_RATIO * next_three.max(), _PILE_SHARE * len(y), _PILE_READINGS)
    return float(values[commonest]) if is_pile else -math.inf


def find_stuck(y: Array, u: Array) -> Flags:
    """Flag the rows in which a sensor that otherwise never rests holds one value, although an input moves.

    A sensor that holds its highest or lowest value is clipping, and is not flagged.

    Args:
        y: [rows] One sensor's readings, with no gaps.
        u: [rows, pumps] The inputs.
    """
    stuck = np.zeros(len(y), bool)
    starts = np.flatnonzero(np.diff(y, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(y))
    if len(starts) < _STUCK_FEWEST_CHANGES or np.mean(lengths > 1) > _STUCK_MOST_REPEATED:
        return stuck
    lowest, highest, input_spans = y.min(), y.max(), np.ptp(u, axis=0)
    is_long = lengths >= _STUCK_READINGS
    for start, length in zip(starts[is_long], lengths[is_long], strict=True):
        # A move in the last rows does not count, because a rig at rest answers a step only after its delay.
        inputs = u[start : start + length - _STUCK_READINGS // 2]
        moved = np.any(np.ptp(inputs, axis=0) > _STUCK_INPUT_MOVE * input_spans)
        stuck[start + 1 : start + length] = moved and lowest < y[start] < highest
    return stuck


def roughness(values: Array) -> float:
    """Return the standard deviation of the white noise on a smooth signal.

    The third differences of a smooth signal are nearly zero, and those of white noise have 20 times its variance.
    """
    return _robust_rms(np.diff(values, 3)) / math.sqrt(20)


def coloured_noise(errors: Array, longest_lag: float) -> float:
    """Return the standard deviation of the noise, white or coloured, among a model's errors.

    Half of the mean square of e(k) − e(k − lag) is the variogram of the errors. As the lag grows, the variogram of
    noise levels off at its variance, while that of the model's own smooth error grows ever faster. It is therefore read
    at the last lag before that growth begins, and at no more than `longest_lag` samples.
    """
    # The test of a lag needs the two lags that follow it.
    lags = [2**power for power in range(3 + int(math.log2(max(longest_lag, 1))))]
    variogram = np.array([_robust_rms(errors[lag:] - errors[:-lag]) ** 2 / 2 for lag in lags])
    rises = np.diff(variogram)
    turns_smooth = rises[1:] > np.maximum(_SMOOTH_RATIO * rises[:-1], _LEAST_RISE * variogram[1:-1])
    if turns_smooth[0]:
        return roughness(errors)
    last_of_noise = turns_smooth.argmax() if turns_smooth.any() else len(turns_smooth) - 1
    return min(math.sqrt(variogram[last_of_noise]), _robust_rms(errors))


def _robust_rms(values: Array) -> float:
    """Return the root mean square, with the rare large values cut down to twice the size of the usual large ones."""
    if not len(values):
        return 0.0
    sizes = np.sort(np.abs(values))
    # One value in twenty may be a join between files, or a kink in the level.
    usual_large = sizes[len(sizes) * 19 // 20]
    return float(np.sqrt(np.mean(np.minimum(sizes, 2 * usual_large) ** 2)))
