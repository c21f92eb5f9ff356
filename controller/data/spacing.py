"""The step between rows, and where a recording breaks off, told apart from a logger's jitter.

Sizes of steps and of jitter are in units of the usual step.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags

JITTER = 0.3  # the most by which a logger's stamp is taken to miss its sample
SLOWEST = 1.1  # of the wanted sample time: what happened between the rows of slower data is unknown
_ALIKE = 0.03  # sample times this close are the same for control
_SIGMA = 1.48  # a normal distribution's standard deviation, in median absolute deviations
_ORDINARY = 0.8  # a step further than this from the usual one is a gap or a repeat
_PRECISE = 0.01  # with less jitter than this, and nearly all steps nearly right, the other steps are faults
_NEARLY, _NEARLY_ALL = 0.05, 0.9
_SURE, _FINEST = 3, 1e-6  # a mean step is known to this many standard errors, and no better than this
_UNEVEN, _MOSTLY = 0.4, 0.8  # a step further off than this is uneven; a clock is even if this share is not
_SHORT = 0.1  # the quantile of the steps at which a logger that skips rows looks at its values
_COARSE, _FEWEST_TICKS = 0.85, 4  # a coarse clock has fewer ticks than this share of its rows
_RUN, _OTHER_RATE, _MOST_RUNS = 20, 0.15, 0.1  # jitter cancels over a run of rows; this share may be off by more
_HASTY, _MOST_HASTY = 0.5, 0.15  # steps this short, and the share of them that jitter explains
_DOUBLE, _GAP = 1.9, 2.5  # from here a step may have lost a sample, and from here it has
_DOUBTFUL, _LEAST_DOUBT = 4, 0.2  # a step is looked into if it is off by this many deviations, and by this at least
_SIDE = 5  # rows on each side of a doubtful step that say whether time was lost there
_LOST = 0.6  # lateness that stays, from which a sample was lost
_BESIDE = 0.65  # a step less far off than this, beside a longer one, is not the gap


def alike(one: float, other: float) -> bool:
    return abs(one - other) <= _ALIKE * other


def _steps(time: Array) -> Array:
    steps = np.abs(np.diff(time[np.isfinite(time)]))
    return steps[steps > 0]


def _roundest(steps: Array, usual: float) -> float:
    """The mean of the steps near the usual one, as the roundest number that their jitter allows."""
    ordinary = steps[np.abs(steps - usual) < _ORDINARY * usual]
    nearly = np.abs(ordinary - usual) < _NEARLY * usual
    if _spread(ordinary / usual) < _PRECISE and nearly.mean() > _NEARLY_ALL:
        ordinary = ordinary[nearly]
    mean = float(ordinary.mean())
    doubt = min(max(_SURE * float(ordinary.std()) / len(ordinary) ** 0.5, _FINEST * mean), _ALIKE * mean)
    return next(rounded for digits in range(17) if abs((rounded := float(f"{mean:.{digits}e}")) - mean) <= doubt)


def typical_step(time: Array) -> float:
    """The step between rows, gaps aside. 0 if time stands still."""
    return _roundest(steps, float(np.quantile(steps, 0.5, method="lower"))) if len(steps := _steps(time)) else 0.0


def shortest_step(time: Array) -> float:
    """The step of a clock that may skip most of its rows. 0 if time stands still."""
    return _roundest(steps, float(np.quantile(steps, _SHORT, method="lower"))) if len(steps := _steps(time)) else 0.0


def is_even(time: Array, share: float = _MOSTLY) -> bool:
    step = typical_step(time)
    return bool(step and np.mean(np.abs(np.abs(np.diff(time)) - step) < _UNEVEN * step) > share)


def makes_up(time: Array) -> Flags:
    """Whether each step lies beside a double one, as when jitter is rounded to whole seconds."""
    double = np.abs(np.diff(time) / (typical_step(time) or 1) - 2) < 2 - _DOUBLE
    return np.roll(double, 1) | np.roll(double, -1)


def keeps_step(time: Array) -> Flags:
    """Whether the step to each row is like the steps on both sides of it."""
    steps = np.diff(time, prepend=np.nan)
    return np.asarray(np.maximum(*(np.abs(np.roll(steps, side) - steps) for side in (1, -1))) < JITTER * steps)


def spread_repeats(time: Array) -> Array | None:
    """Even times for rows whose clock is coarser than their rate. None if it is not, or the rate is not steady."""
    firsts = np.flatnonzero(np.diff(time, prepend=-np.inf))
    counts = np.diff(firsts, append=len(time))
    if len(firsts) < _FEWEST_TICKS or len(firsts) > _COARSE * len(time):
        return None
    tick, usual = typical_step(time[firsts]), float(np.median(counts[1:-1]))
    steady = np.abs(counts - usual) <= 1
    if steady[1:-1].mean() < _MOSTLY:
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
    return _SIGMA * float(np.median(np.abs(steps - 1)))


def is_irregular(time: Array, step: float) -> bool:
    """Whether the rows stray too far from an even step to be taken as they come."""
    steps = np.diff(time) / step
    steps = steps[(steps > 0) & (steps < _DOUBLE)]
    rates = steps[: len(steps) // _RUN * _RUN].reshape(-1, _RUN).mean(axis=1)
    if np.count_nonzero(np.abs(rates - 1) > _OTHER_RATE) > _MOST_RUNS * len(rates):
        return True
    return len(steps) > 0 and (_spread(steps) > _UNEVEN or float(np.mean(steps < _HASTY)) > _MOST_HASTY)


def find_breaks(time: Array, step: float) -> Flags:
    """Whether each row does not follow on from the one before it."""
    steps = np.diff(time) / step
    breaks = (steps < 0) | (steps > _GAP)
    if len(steps) and not is_irregular(time, step):
        # A late stamp is made up for by the next ones. After a lost sample, all the later rows stay late.
        doubtful = np.flatnonzero(
            ~breaks & (np.abs(steps - 1) > np.clip(_DOUBTFUL * _spread(steps), _LEAST_DOUBT, _UNEVEN))
        )
        lateness = np.concatenate([[0], np.cumsum(np.where(breaks, 0, steps - 1))])
        windows = sliding_window_view(np.pad(lateness, _SIDE - 1, mode="edge"), _SIDE)
        shift = np.median(windows[doubtful + _SIDE], axis=1) - np.median(windows[doubtful], axis=1)
        # The shift also shows beside a gap, where it is not the smaller step's doing.
        longest = sliding_window_view(np.pad(np.where(breaks, 0, steps), _SIDE // 2), _SIDE)[doubtful].max(axis=1)
        beside = (np.abs(steps[doubtful] - 1) < _BESIDE) & (longest > np.maximum(steps[doubtful], 1 + _UNEVEN))
        breaks[doubtful] = (np.abs(shift) > _LOST) & ~beside
    return np.concatenate([[False], breaks])
