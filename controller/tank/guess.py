"""A first tank for the free-run fit to start from: linear least squares on the water balance, over a grid."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Indices
from controller.tank.equations import Tank
from controller.tank.record import FitData
from controller.tank.sensor_properties import FEWEST

_DELAYS = np.unique(np.r_[0, np.geomspace(1, 400, 28).round()]).astype(int)
_LAGS = np.r_[0.01, np.geomspace(0.7, 700, 13)]
_DEAD_BANDS = np.linspace(0, 0.6, 9)  # of the inputs' span, from the end that gives least
_PLAINLY = 0.9  # of the misfit: what a dead band within the data may leave
_LONGEST = 0.2  # of the data: a longer delay or lag cannot be told from a trend
_CLEAR = 20  # times the noise: the level's usual change over a window
_FEWEST_WINDOWS, _MOST_WINDOWS = 40, 300  # with few that do not overlap, a long delay may fit by chance
_SLOWEST = 10  # lengths of the data: the time constant that stands for an outlet which shows no flow
_WIDTHS = [2**power for power in range(1, 10)]  # of a window, in samples: the first that is clear of the noise is taken
_RIDGE, _TINY = 1e-9, 1e-30  # relative and absolute: they keep a pump that never moved from making a division by zero


class _Balance(NamedTuple):
    misfit: float
    tank: Tank
    lag: float


def guess(record: FitData) -> Tank | None:
    """The balance is summed over windows, since the difference of two readings in a row is mostly noise."""
    count, breaks = len(record.level), np.cumsum(~record.wet | (np.diff(record.stretch, prepend=0) > 0))
    width, starts = 0, np.arange(0)
    for wider in _WIDTHS:
        whole = np.flatnonzero((breaks[wider:] == breaks[:-wider]) & record.wet[:-wider])
        if len(whole) < max(FEWEST / 2, _FEWEST_WINDOWS * width):
            break
        width, starts = wider, whole[:: len(whole) // _MOST_WINDOWS + 1]
        if np.std(record.level[starts + width] - record.level[starts]) > _CLEAR * record.sensor.jitter:
            break
    if not width:
        return None
    delays, lags = (grid[grid <= _LONGEST * count] for grid in (_DELAYS, _LAGS))
    plain = _balance(record, record.u, starts, width, lags, delays)
    # While no input lies in the dead band, the free-run fit cannot feel that one should.
    signs, timing = np.sign(plain.tank.gains)[:, None], (np.array([plain.lag]), np.array([int(plain.tank.delay)]))
    drives = signs * record.u
    edges = drives.min(axis=1, keepdims=True) + _DEAD_BANDS[1:, None, None] * np.ptp(drives, axis=1, keepdims=True)
    tried = [signs * np.maximum(drives, edge) for edge in edges]
    misfits = [_balance(record, u, starts, width, *timing).misfit for u in tried]
    if min(misfits) < _PLAINLY * plain.misfit:
        return _balance(record, tried[np.argmin(misfits)], starts, width, lags, delays).tank
    return plain.tank


def _balance(record: FitData, u: Array, starts: Indices, width: int, lags: Array, delays: Indices) -> _Balance:
    (pumps, count), ends = u.shape, starts + width
    size = 1 << (2 * count).bit_length()
    pulses = -np.diff(np.exp(-np.arange(count + 1) / lags[:, None]))
    lagged = np.fft.irfft(np.fft.rfft(pulses, size)[:, None] * np.fft.rfft(u - u[:, :1], size), size)[..., :count]
    if pumps > 1:  # each may also feed the lower tank directly
        lagged = np.concatenate([lagged, np.broadcast_to(u - u[:, :1], lagged.shape)], axis=1)
    total = np.cumsum(lagged, axis=2) - lagged
    first, last = (np.maximum(rows - delays[:, None], 0) for rows in (starts, ends))
    pumped = np.moveaxis(total[..., last] - total[..., first], 2, 1) / width  # [lags, delays, feeds, windows]
    root = np.sqrt(np.maximum(record.level - record.zero, 0))
    rise, drained = ((sums[ends] - sums[starts]) / width for sums in (record.level, np.cumsum(root) - root / 2))

    causes = np.concatenate([pumped, np.broadcast_to(-drained, pumped[..., :1, :].shape)], axis=2)
    causes -= causes.mean(axis=3, keepdims=True)
    moments, effect = causes @ causes.swapaxes(2, 3), rise - rise.mean()
    moments += (_RIDGE * moments + _TINY) * np.eye(causes.shape[2])
    weights = np.linalg.solve(moments, (causes @ effect)[..., None])[..., 0]
    # Where the outflow comes out as less than any, the gains are found again without it.
    least = 2 * drained.mean() / (_SLOWEST * count)
    shut = np.linalg.solve(moments[..., :-1, :-1], (causes[..., :-1, :] @ effect)[..., None])[..., 0]
    weights = np.where(weights[..., -1:] < least, np.insert(shut, shut.shape[2], least, axis=2), weights)
    misfit = ((effect - (weights[..., None, :] @ causes)[..., 0, :]) ** 2).sum(axis=2)
    lag, delay = np.unravel_index(misfit.argmin(), misfit.shape)
    feeds, outflow = weights[lag, delay, :-1].reshape(-1, pumps), float(weights[lag, delay, -1])
    gains = feeds.sum(axis=0)
    gains[gains == 0] = _RIDGE * record.span
    # The dead bands take up the constant, in step with each pump's value.
    inflow = max(outflow * drained.mean() + rise.mean(), least * drained.mean())
    mean = u[:, 0] + pumped[lag, delay, :pumps].mean(axis=1)
    shares = np.abs(gains) * (np.abs(mean) + u.std(axis=1)) + _TINY
    pumping = (gains, mean - inflow * shares / shares.sum() / gains, np.clip(1 - feeds[0] / gains, 0, 1))
    gain, dead_bands, direct = (tuple(values.tolist()) for values in pumping)
    storage = float(lags[lag] / (2 * outflow * drained.mean()))
    tank = Tank(gain, dead_bands, direct, outflow, record.zero, storage, delay=float(delays[delay]))
    return _Balance(float(misfit.min()), tank, float(lags[lag]))
