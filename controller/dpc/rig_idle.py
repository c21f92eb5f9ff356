"""Finds the stretches of a recording that show nothing of how the rig responds: dry tanks and long rests."""

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array

Mask = NDArray[np.bool_]

_SMOOTH = 9  # rows in a running median
_FLAT = 0.01  # of a channel's range: a smaller change is none
_NEAR_ZERO = 0.05  # of a level's range: a lowest reading within this of zero is an empty tank
_SHORTEST_DRY, _SHORTEST_STILL = 10, 30  # rows
_LEAST_LEFT = 60  # rows


def without_idle(u: Array, y: Array, margin: int = 0) -> tuple[Array, Array]:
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
    noise = np.quantile(np.abs(np.diff(levels, 2, axis=0)), 0.68, axis=0) / np.sqrt(6)
    band = np.maximum(_FLAT * np.ptp(smooth, axis=0), 3 * noise)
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


def _dry(u: Array, y: Array, smooth: Array, noise: Array, band: Array) -> Mask:
    floor = smooth.min(axis=0)
    empty = (np.abs(floor) <= _NEAR_ZERO * np.ptp(smooth, axis=0)).all()
    low = (smooth <= floor + band).all(axis=1)
    dry = np.zeros(len(y), dtype=bool)
    for start, end in np.flatnonzero(np.diff(low, prepend=False, append=False)).reshape(-1, 2):
        if empty:
            dry[start:end] = end - start >= _SHORTEST_DRY
        elif _SHORTEST_STILL <= end - start < len(y):
            # A sensor need not read zero in an empty tank, which then shows as noise alone under a pump that moves.
            middle = slice(start + (end - start) // 5, end - (end - start) // 5)
            still = (y[middle].std(axis=0) <= 1.2 * noise).all() and np.ptp(u[middle], axis=0).any()
            dry[start:end] = still and (u[middle].mean(axis=0) < np.quantile(u[~low], 0.25, axis=0)).all()
    return dry
