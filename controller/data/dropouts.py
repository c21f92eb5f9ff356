"""Readings that the water cannot have made.

A level moves by degrees, so a tank that drains and stays empty is data. A dropout begins or ends with a jump far
beyond the recording's own steps, which the steps beside it do not continue and no change of an input explains.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from controller.arrays import Array, Flags

_FEWEST = 30  # rows, below which nothing is known of the usual step
_BRIEF = 10  # rows; a longer stretch is a dropout only if it holds one value or lies at zero
_STUCK = 25  # equal readings in a row


def _span(values: Array) -> float:
    low, high = np.quantile(values, [0.05, 0.95])
    return float(high - low)


def _jumps(y: Array, u: Array, breaks: Flags) -> NDArray[np.intp]:
    """The rows that a reading jumps to."""
    steps = np.where(breaks, 0, np.diff(y, prepend=y[0]))
    sizes = np.abs(steps)
    if not sizes.any():
        return np.empty(0, np.intp)
    at_zero = (y == 0) | np.append(False, y[:-1] == 0)
    if at_zero[1:-1].all():
        return np.empty(0, np.intp)
    # Frequent dropouts must not pass for the usual step, so it is also taken from a running median.
    calm = np.median(sliding_window_view(y, 3), axis=1)
    usual = min(float(np.quantile(sizes[~at_zero], 0.9)), 2 * float(np.quantile(np.abs(np.diff(calm)), 0.9)))
    usual, span = max(usual, float(sizes[sizes > 0].min())), _span(calm[~at_zero[1:-1]])
    large = sizes > np.where(at_zero, max(4 * usual, 0.02 * span), max(7 * usual, 0.05 * span))
    for neighbour in (np.roll(steps, 1), np.roll(steps, -1)):
        large &= neighbour * steps < steps**2 / 3
    for column in u.T:
        # Where the input seldom moves, the usual step says nothing of how fast the rig can answer it.
        moves = np.abs(np.diff(column, prepend=column[0]))
        rare = moves > max(5 * np.quantile(moves, 0.9), 0.05 * np.ptp(column))
        answers = np.convolve(rare, np.ones(3))[: len(y)] > 0
        if 4 * np.count_nonzero(large & answers) >= max(int(rare.sum()), 5):
            large &= ~answers
    return np.flatnonzero(large)


def _is_dropout(inside: Array, jump: float, brief: int) -> bool:
    return len(inside) <= brief or np.ptp(inside) == 0 or np.abs(inside).max() < 0.1 * abs(jump)


def find_dropouts(y: Array, u: Array, breaks: Flags) -> tuple[Flags, Flags]:
    """Of one sensor: the rows that dropped out, and the rows at which it jumped for good."""
    dropped, shifted = np.zeros(len(y), bool), np.zeros(len(y), bool)
    if len(y) < _FEWEST:
        return dropped, shifted
    jumps = _jumps(y, u, breaks).tolist()
    bounds = np.union1d([0, len(y)], np.flatnonzero(breaks))
    middle = np.median(y)
    while jumps:
        row = jumps.pop()
        stretch = np.searchsorted(bounds, row, side="right")
        begin, end = bounds[stretch - 1], bounds[stretch]
        jump = y[row] - y[row - 1]
        if jumps and jumps[-1] > begin and not dropped[row]:
            earlier = jumps[-1]
            inside, into = y[earlier:row], y[earlier] - y[earlier - 1]
            # Between two dropouts lie good readings; they are the ones that are not at zero.
            between = y[row] == 0 and y[earlier - 1] == 0
            if into * jump < 0 and not between and _is_dropout(inside, jump, _BRIEF):
                dropped[jumps.pop() : row] = True
                continue
        # With no jump back, the dropout reaches an end of the stretch.
        leaves = y[row] == 0 or (y[row - 1] != 0 and abs(y[row] - middle) > abs(y[row - 1] - middle))
        side = slice(row, end) if leaves else slice(begin, row)
        if side.stop - side.start < 100_000 and _is_dropout(y[side], jump, 3):
            dropped[side] = True
        else:
            shifted[row] = True
    return dropped, shifted


def find_stuck(y: Array, u: Array) -> Flags:
    """The rows in which a sensor that otherwise never rests holds one value, short of its ends, as an input moves."""
    stuck = np.zeros(len(y), bool)
    starts = np.flatnonzero(np.diff(y, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(y))
    if len(starts) < _FEWEST or np.mean(lengths > 1) > 0.3:
        return stuck
    low, high, spans = y.min(), y.max(), np.ptp(u, axis=0)
    for start, length in zip(starts[lengths >= _STUCK], lengths[lengths >= _STUCK], strict=True):
        # The last rows are spared from the test: a rig at rest answers a step only after its delay.
        moved = np.ptp(u[start : start + length - _STUCK // 2], axis=0) > 0.1 * spans
        stuck[start + 1 : start + length] = low < y[start] < high and moved.any()
    return stuck


def find_wild(values: Array) -> Flags:
    """Markers such as -9999, which are the only dropouts that can be told in an input: it is free to jump."""
    span = _span(values) if len(values) >= _FEWEST else 0
    distance = np.abs(values - np.median(values)) if len(values) else values
    return (distance > 50 * span) & (np.abs(values) >= 999) & (span > 0)
