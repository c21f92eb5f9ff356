"""Finds the stretches of a recording that show nothing of how the rig responds: dry tanks and long rests."""

import numpy as np

from controller.arrays import Array, Flags

_SMOOTH = 9  # rows in a running median: enough to drop a burst of spikes
_FLAT, _NOISES = 0.01, 3  # a change is none below this share of a channel's range, or this many standard deviations
_NEAR_ZERO = 0.05  # of a level's range: a lowest reading within this of zero is an empty tank
_SHORTEST_DRY, _SHORTEST_STILL = 10, 30  # rows; lively data touches its lowest level, or pauses, for fewer
_LEAST_LEFT = 60  # rows: about the least that gives a predictor
_ONLY_NOISE = 1.2  # standard deviations of the noise, with room for the error of their estimate
_EDGE = 0.2  # of a low stretch at either end, where the tank is still draining or filling
_LOW_INPUT = 0.25  # the quantile of the other inputs, under which a pump may well give no flow


def without_idle(u: Array, y: Array, noise: Array, margin: int = 0) -> tuple[Array, Array]:
    """Copies with gaps in place of dry tanks, and of each rest but for at least `margin` rows at either end.

    A dry tank ignores its pump, and a rest repeats one point until it outweighs the rest of the data.
    Data that would have next to nothing left stays whole, so that what it lacks can be named.
    """
    from scipy.ndimage import median_filter

    good = np.flatnonzero(np.isfinite(u).all(axis=1) & np.isfinite(y).all(axis=1))
    if len(good) < _LEAST_LEFT:
        return u, y
    inputs, levels = u[good], y[good]
    smooth = median_filter(levels, (_SMOOTH, 1), mode="mirror")
    band = np.maximum(_FLAT * np.ptp(smooth, axis=0), _NOISES * noise)
    length = 2 * max(margin, _SHORTEST_STILL) + 1
    resting = (_swing(inputs, length) <= _FLAT * np.ptp(inputs, axis=0)).all(axis=1)
    resting &= (_swing(smooth, length) <= band).all(axis=1)
    idle = resting | _dry(inputs, levels, smooth, noise, band)
    if np.count_nonzero(~idle) < _LEAST_LEFT:
        return u, y
    u, y = u.copy(), y.copy()
    u[good[idle]] = y[good[idle]] = np.nan
    return u, y


def _swing(signal: Array, length: int) -> Array:
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    return np.asarray(maximum_filter1d(signal, length, axis=0) - minimum_filter1d(signal, length, axis=0))


def _dry(u: Array, y: Array, smooth: Array, noise: Array, band: Array) -> Flags:
    floor = smooth.min(axis=0)
    empty = (np.abs(floor) <= _NEAR_ZERO * np.ptp(smooth, axis=0)).all()
    low = (smooth <= floor + band).all(axis=1)
    dry = np.zeros(len(y), dtype=bool)
    for start, end in np.flatnonzero(np.diff(low, prepend=False, append=False)).reshape(-1, 2):
        if empty:
            dry[start:end] = end - start >= _SHORTEST_DRY
        elif _SHORTEST_STILL <= end - start < len(y):
            # A sensor need not read zero in an empty tank, which then shows as noise alone under a pump that moves.
            middle = slice(start + (edge := int(_EDGE * (end - start))), end - edge)
            still = (y[middle].std(axis=0) <= _ONLY_NOISE * noise).all() and np.ptp(u[middle], axis=0).any()
            dry[start:end] = still and (u[middle].mean(axis=0) < np.quantile(u[~low], _LOW_INPUT, axis=0)).all()
    return dry
