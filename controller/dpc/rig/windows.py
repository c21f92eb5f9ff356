"""Prepares a recording for the rig preset: it drops the rows that show nothing, and chooses the windows' lengths.

The past window and the horizon are both averaged over blocks that widen away from the present (move blocking). A slow
rig therefore costs no more to solve than a quick one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from controller.arrays import Array, Flags, Indices

# Neither window may hold more samples than this, which is also the configuration's limit.
LONGEST = 200
# A move's first effect is judged this many strides after the dead time.
FIRST_EFFECT = 4
# The windows' usual lengths, in strides beyond the dead time. A short past keeps the predictor local.
PAST = 7
_HORIZON = 15
# It takes this many strides of the past to tell several inputs apart.
_PAST_OF_SEVERAL_INPUTS = 11
# It takes this many strides of the past to average out heavy noise.
_PAST_WITH_NOISE = 13
# The past grows to that length as the noise rises between these shares of the first effect of the data's moves.
_NOISE_SHARES = (0.035, 0.09)
# This many blocks on either side of the present are one stride wide, because detail there decides the next move.
_FINE_BLOCKS_BEHIND = 4
_FINE_BLOCKS_AHEAD = 5
# A time constant of this many samples, as the paper's plant has, gets a stride of one sample.
_TIME_CONSTANT_OF_UNIT_STRIDE = 32
# The dead time may span at most this many strides, because each of them adds a variable to the problem.
_MOST_DELAY_STRIDES = 10
# If the outputs first move the wrong way, the horizon spans this many time constants, to see them turn.
_INVERSE_RESPONSE_SPAN = 2.5
# Within the horizon, a rate limit must let an input travel this many of its standard deviations in the data.
_RATE_LIMITED_TRAVEL = 3.0
# The windows are kept so short that this share of the rows still begins a column.
_LEAST_USABLE_SHARE = 0.6

# A channel is flat while it stays within this share of its range, or within this many standard deviations of noise.
_FLAT_SHARE = 0.01
_FLAT_NOISES = 3
# Flatness is judged on a running median of this many rows, which a burst of spikes does not move.
_MEDIAN_ROWS = 9
# An output whose lowest value is within this share of its range from zero has a hard floor there.
_NEAR_ZERO = 0.05
# Outputs that lie on a floor of zero for this many rows are idle. In lively data they only touch it.
_SHORTEST_FLOOR = 10
# It takes this many flat rows to make a rest. Lively data pauses for fewer.
_SHORTEST_REST = 30
# An output shows only noise while its standard deviation is below this many times the noise's.
_ONLY_NOISE = 1.2
# About this many rows are the fewest that give a predictor.
_FEWEST_ROWS = 60


class StepResponse(Protocol):
    """A rough linear model of the plant: two lags and a dead time. It sets scales, and is never used to predict.

    Times are in samples. `gain` is (outputs, inputs), and the other arrays are (outputs,). `noise` is a reading's
    standard deviation, and `interval` is the time from one new reading to the next.
    """

    @property
    def gain(self) -> Array: ...
    @property
    def time_constant(self) -> Array: ...
    @property
    def lag(self) -> Array: ...
    @property
    def dead_time(self) -> Array: ...
    @property
    def noise(self) -> Array: ...
    @property
    def interval(self) -> Array: ...
    @property
    def has_inverse_response(self) -> bool: ...

    def share_arrived(self, samples: float) -> Array:
        """Return the share of each output's step response that has arrived this long after the dead time."""

    def of(self, outputs: list[int]) -> "StepResponse":
        """Return the model of these outputs alone."""


@dataclass(frozen=True)
class Windows:
    """How the past window and the horizon are cut into blocks. Everything is counted in samples.

    Attributes:
        stride: The width of the narrowest block.
        delay: The dead time that the windows allow for.
        behind: The widths of the past window's blocks, oldest first.
        ahead: The widths of the horizon's blocks, nearest first.
        interval: The time from one new reading to the next, for a sensor that holds its value in between.
    """

    stride: int
    delay: int
    behind: tuple[int, ...]
    ahead: tuple[int, ...]
    interval: int = 1

    @classmethod
    def of(cls, past: int, horizon: int, stride: int = 1, delay: int = 0, interval: int = 1) -> "Windows":
        """Cut windows of these lengths into blocks. The dead time is covered by narrow blocks too."""
        stride = max(1, min(stride, min(past, horizon) // _FINE_BLOCKS_BEHIND))
        delay_blocks = math.ceil(delay / stride)
        behind = _block_widths(past, stride, _FINE_BLOCKS_BEHIND + delay_blocks)
        ahead = _block_widths(horizon, stride, _FINE_BLOCKS_AHEAD + delay_blocks)
        return cls(stride, delay, behind[::-1], ahead, interval)

    @property
    def past(self) -> int:
        return sum(self.behind)

    @property
    def horizon(self) -> int:
        return sum(self.ahead)

    def undo_hold(self) -> Array:
        """Return the moving average that turns a slow sensor's held readings into the line between its new ones."""
        window = np.tri(self.horizon, k=self.interval - 1) - np.tri(self.horizon, k=-1)
        return np.asarray(window / window.sum(axis=1, keepdims=True))


def block_means(widths: Sequence[int]) -> Array:
    """Return the (blocks, samples) matrix that takes samples to the means of their blocks."""
    return np.repeat(np.diag(1 / np.array(widths)), widths, axis=1)


def choose_windows(
    response: StepResponse,
    u: Array,
    y: Array,
    past: int | None = None,
    horizon: int | None = None,
    u_move: Array | float = np.inf,
) -> Windows:
    """Choose windows that suit the plant and fit into the recording.

    Args:
        response: The rough model of the controlled outputs.
        u: (samples, inputs). The recorded inputs. A row with NaN is a gap.
        y: (samples, outputs). The recorded outputs.
        past: The past window's length in samples, if the user has set it.
        horizon: The horizon in samples, if the user has set it.
        u_move: (inputs,). The inputs' rate limits, per sample.
    """
    usable = _whole_rows(u, y)
    inputs = u[usable] if usable.any() else np.zeros((1, u.shape[1]))
    delay = int(response.dead_time.max())
    slowness = float(np.max(response.time_constant + response.lag))

    # A slower plant leaves more samples to average, so its stride need only grow with the root of its slowness.
    # Each further input must be told from the others, which takes as much averaging again.
    for_averaging = round(math.sqrt(slowness * u.shape[1] / _TIME_CONSTANT_OF_UNIT_STRIDE))
    least_horizon = _RATE_LIMITED_TRAVEL * float(np.max(inputs.std(axis=0) / u_move))
    if response.has_inverse_response:
        least_horizon = max(least_horizon, _INVERSE_RESPONSE_SPAN * slowness)
    stride = max(for_averaging, math.ceil(delay / _MOST_DELAY_STRIDES), round(least_horizon / _HORIZON))

    # A short or broken recording leaves less room than that. The stride gives way first, and then the dead time.
    room = min(_longest_column(usable, u.shape[1] + y.shape[1]), LONGEST * (PAST + _HORIZON) // _HORIZON)
    stride = max(1, min(stride, (room - 2 * delay) // (PAST + _HORIZON)))
    delay = max(0, min(delay, (room - (PAST + _HORIZON) * stride) // 2))

    horizon = horizon or min(_HORIZON * stride + delay, LONGEST)
    wanted_past = round(_past_strides(response, inputs, stride) * stride) + delay
    past = past or min(wanted_past, max(room - horizon, PAST * stride + delay), LONGEST)
    # At least a third of the horizon must lie beyond the dead time, or the plan would see no effect of its own.
    return Windows.of(past, horizon, stride, min(delay, 2 * horizon // 3), int(response.interval.max()))


def _past_strides(response: StepResponse, inputs: Array, stride: int) -> float:
    """Return how many strides of the past it takes to see the effect of the data's usual move through the noise."""
    usual_move = np.sqrt(np.sum(np.diff(inputs, axis=0) ** 2, axis=0) / len(inputs))
    effect = np.linalg.norm(response.gain * usual_move, axis=1) * response.share_arrived(FIRST_EFFECT * stride)
    noise_share = np.max(response.noise / np.where(effect > 0, effect * math.sqrt(stride), np.inf))
    without_noise = PAST if inputs.shape[1] == 1 else _PAST_OF_SEVERAL_INPUTS
    return float(np.interp(noise_share, _NOISE_SHARES, (without_noise, _PAST_WITH_NOISE)))


def _block_widths(length: int, stride: int, fine_blocks: int) -> tuple[int, ...]:
    """Cut `length` samples, from the present outwards, into `fine_blocks` of one stride, and then 2, 2, 3, 3 …."""
    widths: list[int] = []
    while sum(widths) < length:
        strides = 1 if len(widths) < fine_blocks else 2 + (len(widths) - fine_blocks) // 2
        widths.append(min(strides * stride, length - sum(widths)))
    return tuple(widths)


def _longest_column(usable: Flags, channels: int) -> int:
    """Return the longest column, in samples, that uses most of the data and leaves more columns than matrix rows."""
    lengths = np.diff(_stretches(usable)).ravel()
    for span in range(2 * LONGEST, 1, -1):
        if np.maximum(lengths - span, 0).sum() >= max(_LEAST_USABLE_SHARE * lengths.sum(), span * channels):
            return span
    return 1


def without_idle(u: Array, y: Array, noise: Array, margin: int = 0) -> tuple[Array, Array]:
    """Return copies of a recording, with gaps (NaN) in place of the rows that show nothing of how the plant responds.

    An output that lies on its floor, as an empty tank's level does, ignores the inputs. A long rest repeats one point
    until it outweighs all other data, so only its ends are kept: at least `margin` rows of each.
    Data that would have almost nothing left is returned whole, so that later checks can name what it lacks.
    """
    from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d  # This import is slow.

    rows = np.flatnonzero(_whole_rows(u, y))
    if len(rows) < _FEWEST_ROWS:
        return u, y
    smooth = median_filter(y[rows], (_MEDIAN_ROWS, 1), mode="mirror")
    y_band = np.maximum(_FLAT_SHARE * np.ptp(smooth, axis=0), _FLAT_NOISES * noise)
    bands = np.r_[_FLAT_SHARE * np.ptp(u[rows], axis=0), y_band]
    channels, length = np.hstack([u[rows], smooth]), 2 * max(margin, _SHORTEST_REST) + 1
    swings = maximum_filter1d(channels, length, axis=0) - minimum_filter1d(channels, length, axis=0)
    idle = (swings <= bands).all(axis=1)

    floor = smooth.min(axis=0)
    floor_is_zero = (np.abs(floor) <= _NEAR_ZERO * np.ptp(smooth, axis=0)).all()
    for start, end in _stretches((smooth <= floor + y_band).all(axis=1)):
        if floor_is_zero:
            idle[start:end] |= end - start >= _SHORTEST_FLOOR
        elif end - start >= _SHORTEST_REST:
            # A floor that is not at zero counts if the outputs show only noise while an input moves. The first and
            # last fifth of the stretch are not judged, because the outputs are still settling there.
            middle = rows[start + (end - start) // 5 : end - (end - start) // 5]
            idle[start:end] |= (y[middle].std(axis=0) <= _ONLY_NOISE * noise).all() and np.ptp(u[middle], axis=0).any()

    if np.count_nonzero(~idle) < _FEWEST_ROWS:
        return u, y
    u, y = u.copy(), y.copy()
    u[rows[idle]] = y[rows[idle]] = np.nan
    return u, y


def _whole_rows(u: Array, y: Array) -> Flags:
    """Flag the rows in which no channel has a gap."""
    return np.asarray(np.isfinite(u).all(axis=1) & np.isfinite(y).all(axis=1))


def _stretches(flags: Flags) -> Indices:
    """Return a row of (start, end) for each unbroken stretch of true flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
