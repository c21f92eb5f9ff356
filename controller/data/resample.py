"""Rows at another step."""

import numpy as np

from controller.arrays import Array, Flags

_ROUNDING = 1e-6  # of a step


def held_means(time: Array, values: Array, begins: Array, ends: Array) -> Array:
    """The mean from each begin to its end of a signal that holds each value until the next. NaN where it is unknown."""
    first, last = np.searchsorted(time, begins, "right") - 1, np.searchsorted(time, ends, "left") - 1
    known = np.nan_to_num(values)
    # Counted from its first value, a constant input stays exactly constant.
    volume = np.append(0, np.cumsum((known - known[0])[:-1] * np.diff(time)))
    before, after = (volume[i] + (known[i] - known[0]) * (t - time[i]) for i, t in ((first, begins), (last, ends)))
    means = np.where(last > first, known[0] + (after - before) / np.where(last > first, ends - begins, 1), known[first])
    unknown = np.append(0, np.cumsum(np.isnan(values)))
    sound = (first >= 0) & (unknown[np.maximum(first, last) + 1] == unknown[first])
    return np.where(sound, np.clip(means, known.min(), known.max()), np.nan)


def resample(time: Array, u: Array, y: Array, breaks: Flags, step: float, target: float) -> tuple[Array, Array, Flags]:
    """Each stretch between breaks at the step `target`: readings as they were then, and inputs as their mean until
    the next reading, which keeps the volume pumped. Nothing is made up across a break.
    """
    elapsed = np.concatenate([[0], np.cumsum(np.where(breaks[1:], step, np.diff(time)))])
    starts = np.union1d([0], np.flatnonzero(breaks))
    lengths = elapsed[np.append(starts[1:], len(time)) - 1] - elapsed[starts]
    counts = np.floor((lengths + min(step - target, 0)) / target + 1 + _ROUNDING).astype(int)
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    instants = np.repeat(elapsed[starts], counts) + places * target
    new_u = np.column_stack([held_means(elapsed, column, instants, instants + target) for column in u.T])
    new_y = np.column_stack([np.interp(instants, elapsed, column) for column in y.T])
    return new_u, new_y, places == 0
