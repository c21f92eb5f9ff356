"""Readings that the water cannot have made.

A level moves by degrees, so a tank that drains and stays empty is data. A dropout begins or ends with a jump far
beyond the recording's own steps, which the steps beside it do not continue and no change of an input explains.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags, Indices

_FEWEST = 30  # rows, below which nothing is known of the usual step
_BRIEF = 10  # rows; a longer stretch is a dropout only if it holds one value or lies at zero
_BRIEF_AT_END, _LONGEST = 3, 100_000  # rows of a dropout that no jump back confirms
_NEAR_ZERO = 0.1  # of the jump
_TAILS, _USUAL = 0.05, 0.9  # the quantiles that bound a signal's span, and that of its usual step
_JUMP, _JUMP_OF_SPAN = 7, 0.05  # a jump exceeds this many usual steps, and this share of the span
_TO_ZERO, _TO_ZERO_OF_SPAN = 4, 0.02  # less will do at zero, which is what most failing sensors read
_CONTINUED = 1 / 3  # of a jump: a step beside it that is as large and goes the same way makes it a slope
_RARE_MOVE, _ANSWER_ROWS = 5, 3  # an input's move of this many usual ones may show for this many rows
_ANSWERED, _FEWEST_MOVES = 0.25, 5  # the share of such moves with a jump, from which the rig is that fast
_STUCK = 25  # equal readings in a row
_RESTING = 0.3  # of its values: a sensor that repeats more of them is coarse, and may rest
_MOVED = 0.1  # of an input's span
_MARKER, _MARKER_SPANS = 999, 50  # a marker is at least this large, and this many spans from the median


def _span(values: Array) -> float:
    low, high = np.quantile(values, [_TAILS, 1 - _TAILS])
    return float(high - low)


def _usual(steps: Array) -> float:
    """Between new values: a slow sensor repeats each for many rows."""
    return float(np.quantile(steps[steps > 0], _USUAL)) if steps.any() else 0.0


def _jumps(y: Array, u: Array, breaks: Flags) -> Indices:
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
    usual = min(_usual(sizes[~at_zero]), 2 * _usual(np.abs(np.diff(calm))))
    usual, span = max(usual, float(sizes[sizes > 0].min())), _span(calm[~at_zero[1:-1]])
    large = sizes > np.where(
        at_zero, max(_TO_ZERO * usual, _TO_ZERO_OF_SPAN * span), max(_JUMP * usual, _JUMP_OF_SPAN * span)
    )
    for neighbour in (np.roll(steps, 1), np.roll(steps, -1)):
        large &= neighbour * steps < _CONTINUED * steps**2
    for column in u.T:
        # Where the input seldom moves, the usual step says nothing of how fast the rig can answer it.
        moves = np.abs(np.diff(column, prepend=column[0]))
        rare = moves > max(_RARE_MOVE * np.quantile(moves, _USUAL), _JUMP_OF_SPAN * np.ptp(column))
        answers = np.convolve(rare, np.ones(_ANSWER_ROWS))[: len(y)] > 0
        if np.count_nonzero(large & answers) >= _ANSWERED * max(int(rare.sum()), _FEWEST_MOVES):
            large &= ~answers
    return np.flatnonzero(large)


def _is_dropout(inside: Array, jump: float, brief: int) -> bool:
    return len(inside) <= brief or np.ptp(inside) == 0 or np.abs(inside).max() < _NEAR_ZERO * abs(jump)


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
        if side.stop - side.start < _LONGEST and _is_dropout(y[side], jump, _BRIEF_AT_END):
            dropped[side] = True
        else:
            shifted[row] = True
    return dropped, shifted


def find_stuck(y: Array, u: Array) -> Flags:
    """The rows in which a sensor that otherwise never rests holds one value, short of its ends, as an input moves."""
    stuck = np.zeros(len(y), bool)
    starts = np.flatnonzero(np.diff(y, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(y))
    if len(starts) < _FEWEST or np.mean(lengths > 1) > _RESTING:
        return stuck
    low, high, spans = y.min(), y.max(), np.ptp(u, axis=0)
    for start, length in zip(starts[lengths >= _STUCK], lengths[lengths >= _STUCK], strict=True):
        # The last rows are spared from the test: a rig at rest answers a step only after its delay.
        moved = np.ptp(u[start : start + length - _STUCK // 2], axis=0) > _MOVED * spans
        stuck[start + 1 : start + length] = low < y[start] < high and moved.any()
    return stuck


def find_wild(values: Array) -> Flags:
    """Markers such as -9999, which are the only dropouts that can be told in an input: it is free to jump."""
    span = _span(values) if len(values) >= _FEWEST else 0
    distance = np.abs(values - np.median(values)) if len(values) else values
    return (distance > _MARKER_SPANS * span) & (np.abs(values) >= _MARKER) & (span > 0)
