"""Finds the rows of a recording in which a sensor dropped out, or a logger wrote a marker for "no value".

A level moves by degrees, so a tank that drains and stays empty is good data. A dropout, in contrast, begins or ends
with a jump that is far larger than the recording's usual step, that the steps beside it do not continue, and that no
move of a pump explains. These functions look at a whole recording. The checks on live readings are in `guards`.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags, Indices

_FEWEST_ROWS = 30  # A shorter recording does not show its usual step, and is left as it is.
_USUAL_QUANTILE = 0.9  # The usual step is this quantile of the sizes of all steps.

_JUMP = 7  # A step is a jump if it exceeds this many usual steps.
_JUMP_AT_ZERO = 4  # A smaller step counts if it goes to or from exactly zero, which is what most failing sensors read.
_CONTINUING_SHARE = 1 / 3  # A jump is part of a slope if a step beside it goes the same way and is this share as large.

# An input's move is rare if it is this many times its usual move, and also this share of its span.
_RARE_MOVE, _RARE_MOVE_SHARE = 5, 0.05
_RESPONSE_ROWS = 3  # A quick rig responds to a move within this many rows.
# The rig counts as that quick if a jump follows this share of the rare moves. Fewer than five moves count as five.
_RESPONDING_SHARE, _FEWEST_MOVES = 0.25, 5

_BRIEF_ROWS = 10  # Up to this many rows between a jump and a jump back are a dropout, whatever they hold.
_BRIEF_ROWS_AT_END = 3  # The same limit for the rows at either end of a stretch, where there is no jump back.
_LONGEST_DROPOUT = 100_000  # No more rows than this are examined for one jump, which bounds the time taken.
_NEAR_ZERO = 0.1  # Readings lie at zero if they are smaller than this share of the jump.

# A marker such as -9999 is at least this large, and lies this many spans from the median.
_SMALLEST_MARKER, _MARKER_IN_SPANS = 999, 50


def find_dropouts(readings: Array, inputs: Array, breaks: Flags) -> tuple[Flags, Flags]:
    """Find where one sensor dropped out, and where its reading jumped and never came back.

    Args:
        readings: (rows,). The sensor's readings, with no NaN.
        inputs: (rows, inputs). The pumps' commands.
        breaks: (rows,). True for a row that does not follow on from the one before it.

    Returns:
        Two (rows,) arrays of flags. The first marks each row of a dropout, and the second marks the first row after a
        jump that lasts.
    """
    dropped, shifted = np.zeros(len(readings), bool), np.zeros(len(readings), bool)
    if len(readings) < _FEWEST_ROWS:
        return dropped, shifted
    jumps = _find_jumps(readings, inputs, breaks).tolist()
    stretch_bounds = np.union1d([0, len(readings)], np.flatnonzero(breaks))
    median = np.median(readings)
    while jumps:
        row = jumps.pop()
        stretch = np.searchsorted(stretch_bounds, row, side="right")
        begin, end = stretch_bounds[stretch - 1], stretch_bounds[stretch]
        if jumps and jumps[-1] > begin and _enclose_a_dropout(readings, jumps[-1], row):
            dropped[jumps.pop() : row] = True
            continue
        # This jump has no partner, so a dropout could only reach from it to one end of the stretch.
        before, after = readings[row - 1], readings[row]
        jumps_away = after == 0 or (before != 0 and abs(after - median) > abs(before - median))
        side = slice(row, end) if jumps_away else slice(begin, row)
        is_in_reach = side.stop - side.start < _LONGEST_DROPOUT
        if is_in_reach and _is_dropout(readings[side], after - before, _BRIEF_ROWS_AT_END):
            dropped[side] = True
        else:
            shifted[row] = True
    return dropped, shifted


def find_markers(values: Array) -> Flags:
    """Flag markers such as -9999. They are the only failures that show in an input, which is free to jump."""
    if len(values) < _FEWEST_ROWS:
        return np.zeros(len(values), bool)
    low, median, high = np.quantile(values, (0.05, 0.5, 0.95))  # The markers themselves must not widen the span.
    is_far = np.abs(values - median) > _MARKER_IN_SPANS * (high - low)
    return np.asarray(is_far & (high > low) & (np.abs(values) >= _SMALLEST_MARKER))


def _find_jumps(readings: Array, inputs: Array, breaks: Flags) -> Indices:
    """Return the rows that a reading reaches by a jump."""
    steps = np.where(breaks, 0, np.diff(readings, prepend=readings[0]))
    sizes = np.abs(steps)
    touches_zero = (readings == 0) | np.append(False, readings[:-1] == 0)
    if not sizes.any():
        return np.empty(0, np.intp)

    # Frequent dropouts must not pass for the usual step, so that step is also measured on a running median.
    smoothed = np.median(sliding_window_view(readings, 3), axis=1)
    usual = min(_usual_step(sizes[~touches_zero]), 2 * _usual_step(np.abs(np.diff(smoothed))))
    usual = max(usual, float(sizes[sizes > 0].min()))  # A coarse sensor's least step is never a jump.
    is_jump = sizes > usual * np.where(touches_zero, _JUMP_AT_ZERO, _JUMP)

    for neighbour in (np.roll(steps, 1), np.roll(steps, -1)):
        is_jump &= neighbour * steps < _CONTINUING_SHARE * steps**2
    for commands in inputs.T:
        is_jump = _without_responses(is_jump, commands)
    return np.flatnonzero(is_jump)


def _without_responses(is_jump: Flags, commands: Array) -> Flags:
    """Unflag the jumps that answer a rare move of this pump, if the rig has shown that it answers so quickly.

    Where a pump seldom moves, the usual step says nothing of how fast the level can respond to it.
    """
    moves = np.abs(np.diff(commands, prepend=commands[0]))
    is_rare = moves > max(_RARE_MOVE * np.quantile(moves, _USUAL_QUANTILE), _RARE_MOVE_SHARE * np.ptp(commands))
    follows_a_move = np.convolve(is_rare, np.ones(_RESPONSE_ROWS))[: len(commands)] > 0
    if np.count_nonzero(is_jump & follows_a_move) >= _RESPONDING_SHARE * max(int(is_rare.sum()), _FEWEST_MOVES):
        return is_jump & ~follows_a_move
    return is_jump


def _enclose_a_dropout(readings: Array, first: int, second: int) -> bool:
    """Whether the jumps to the rows `first` and `second` lead into a dropout and out of it again."""
    jump_in, jump_out = readings[first] - readings[first - 1], readings[second] - readings[second - 1]
    between_two_dropouts = readings[first - 1] == 0 and readings[second] == 0
    if jump_in * jump_out >= 0 or between_two_dropouts:
        return False
    return _is_dropout(readings[first:second], jump_out, _BRIEF_ROWS)


def _is_dropout(stretch: Array, jump: float, brief_rows: int) -> bool:
    """Whether the readings beside a jump are brief, constant or at zero."""
    return len(stretch) <= brief_rows or np.ptp(stretch) == 0 or np.abs(stretch).max() < _NEAR_ZERO * abs(jump)


def _usual_step(sizes: Array) -> float:
    """Return the size of a usual step. Steps of zero do not count, since a slow sensor repeats each value."""
    return float(np.quantile(sizes[sizes > 0], _USUAL_QUANTILE)) if sizes.any() else 0.0
