"""Rows at another step."""

import numpy as np

from controller.arrays import Array, Flags


def resample(time: Array, u: Array, y: Array, breaks: Flags, step: float, target: float) -> tuple[Array, Array, Flags]:
    """Each stretch between breaks at the step `target`: readings as they were then, and inputs as their mean until
    the next reading, which keeps the volume pumped. Nothing is made up across a break.
    """
    elapsed = np.concatenate([[0], np.cumsum(np.where(breaks[1:], step, np.diff(time)))])
    starts = np.union1d([0], np.flatnonzero(breaks))
    lengths = elapsed[np.append(starts[1:], len(time)) - 1] - elapsed[starts]
    counts = np.floor((lengths + min(step - target, 0)) / target + 1 + 1e-6).astype(int)
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    instants = np.repeat(elapsed[starts], counts) + places * target
    edges = np.append(elapsed, elapsed[-1] + step)
    new_u, new_y = np.empty((len(instants), u.shape[1])), np.empty((len(instants), y.shape[1]))
    for i, column in enumerate(u.T):
        # Counted from its first value, a constant input stays exactly constant.
        volume = np.concatenate([[0], np.cumsum((column - column[0]) * np.diff(edges))])
        mean = (np.interp(instants + target, edges, volume) - np.interp(instants, edges, volume)) / target
        new_u[:, i] = np.clip(mean + column[0], column.min(), column.max())
    for i, column in enumerate(y.T):
        new_y[:, i] = np.interp(instants, elapsed, column)
    return new_u, new_y, places == 0
