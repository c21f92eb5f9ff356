"""The step between rows, and where a recording breaks off, told apart from a logger's jitter."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags

_ALIKE = 0.03  # sample times this close are the same for control
_RUN = 20
_SIDE = 5  # rows on each side of a doubtful step that say whether time was lost there


def alike(one: float, other: float) -> bool:
    return abs(one - other) <= _ALIKE * other


def typical_step(time: Array) -> float:
    """The mean step between rows, gaps aside, as the roundest number that its jitter allows. 0 if time stands still."""
    steps = np.abs(np.diff(time[np.isfinite(time)]))
    if not (steps > 0).any():
        return 0.0
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    ordinary = steps[(steps > 0.2 * usual) & (steps < 1.8 * usual)]
    spread = 1.48 * float(np.median(np.abs(ordinary - usual)))
    if spread < 0.01 * usual and np.mean(np.abs(ordinary - usual) < 0.05 * usual) > 0.9:
        ordinary = ordinary[np.abs(ordinary - usual) < 0.05 * usual]
    mean = float(ordinary.mean())
    doubt = min(max(3 * float(ordinary.std()) / len(ordinary) ** 0.5, 1e-6 * mean), _ALIKE * mean)
    return next(rounded for digits in range(17) if abs((rounded := float(f"{mean:.{digits}e}")) - mean) <= doubt)


def spread_repeats(time: Array) -> Array | None:
    """Even times for rows whose clock is coarser than their rate. None if it is not, or the rate is not steady."""
    firsts = np.flatnonzero(np.diff(time, prepend=-np.inf))
    counts = np.diff(firsts, append=len(time))
    if len(firsts) < 4 or len(firsts) > 0.85 * len(time):
        return None
    tick, usual = typical_step(time[firsts]), float(np.median(counts[1:-1]))
    steady = np.abs(counts - usual) <= 1
    if steady[1:-1].mean() < 0.8:
        return None
    step = tick / float(counts[1:-1][steady[1:-1]].mean())
    # Within a steady stretch the rows are counted; the clock only places each stretch.
    fresh = np.abs(np.diff(time[firsts], prepend=-np.inf) - tick) > tick / 2
    fresh[2:] |= ~steady[1:-1]
    fresh[1:-1] |= ~steady[1:-1]
    stretch = np.repeat(np.cumsum(fresh) - 1, counts)
    begins = firsts[fresh][stretch]
    return np.asarray(time[begins] + stretch * 2 * tick + (np.arange(len(time)) - begins) * step)


def _spread(steps: Array) -> float:
    return 1.48 * float(np.median(np.abs(steps - 1)))


def is_irregular(time: Array, step: float) -> bool:
    """Whether the rows stray too far from an even step to be taken as they come."""
    steps = np.diff(time) / step
    steps = steps[(steps > 0) & (steps < 1.9)]
    # Jitter cancels over a few rows; a change of rate does not.
    rates = steps[: len(steps) // _RUN * _RUN].reshape(-1, _RUN).mean(axis=1)
    if np.count_nonzero(np.abs(rates - 1) > 0.15) > 0.1 * len(rates):
        return True
    return len(steps) > 0 and (_spread(steps) > 0.4 or float(np.mean(steps < 0.5)) > 0.15)


def find_breaks(time: Array, step: float) -> Flags:
    """Whether each row does not follow on from the one before it."""
    steps = np.diff(time) / step
    breaks = (steps < 0) | (steps > 2.5)
    if len(steps) and not is_irregular(time, step):
        # A late stamp is made up for by the next ones. After a lost sample, all the later rows stay late.
        doubtful = np.flatnonzero(~breaks & (np.abs(steps - 1) > np.clip(4 * _spread(steps), 0.2, 0.4)))
        lateness = np.concatenate([[0], np.cumsum(np.where(breaks, 0, steps - 1))])
        windows = sliding_window_view(np.pad(lateness, _SIDE - 1, mode="edge"), _SIDE)
        shift = np.median(windows[doubtful + _SIDE], axis=1) - np.median(windows[doubtful], axis=1)
        # The shift also shows beside a gap, where it is not the smaller step's doing.
        longest = sliding_window_view(np.pad(np.where(breaks, 0, steps), 2), 5)[doubtful].max(axis=1)
        beside = (np.abs(steps[doubtful] - 1) < 0.65) & (longest > np.maximum(steps[doubtful], 1.4))
        breaks[doubtful] = (np.abs(shift) > 0.6) & ~beside
    return np.concatenate([[False], breaks])
