"""Chooses which windows of a run to keep: those in which a level moves, and of these the most unlike each other.

A window is one span of unbroken rows. It is named by its present: the row at which its past ends.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.distance import cdist

from controller.arrays import Array, Indices
from controller.controllers.learning.learnt import OUTDATED_WEIGHT, LearntRows
from controller.dpc.rig.control import RigControl

# At most this many spans of rows are kept. That is about ten tours of the rig's range, beyond which nothing is gained.
MOST_SPANS = 60
# A level moves if its range in a window exceeds both this share of its spread in the data file, and this many standard
# deviations of its noise. With less, the pump only answers the noise.
_MOVING_SHARE = 0.1
_MOVING_NOISES = 10.0
# This many windows in each span are candidates for keeping. Their neighbours are kept with them.
_CANDIDATES_PER_SPAN = 3
# Windows are compared by the means of this many equal parts.
_PARTS = 5
# The oldest candidate counts this share of what the newest does.
_WORTH_OF_OLDEST = 0.5


def moving_windows(control: RigControl, rows: LearntRows) -> Indices:
    """Return the presents of the windows in which some level moves."""
    past, horizon = control.windows.past, control.windows.horizon
    presents = rows.presents(past, horizon)
    if not len(presents):
        return presents
    least = np.maximum(_MOVING_SHARE * control.predictor.y_scaling.spread, _MOVING_NOISES * control.response.noise)
    swings = np.ptp(sliding_window_view(rows.y, past + horizon + 1, axis=0)[presents - past], axis=2)
    return presents.compress((swings > least).any(axis=1))


def moving_rows(control: RigControl, rows: LearntRows) -> LearntRows:
    """Return the rows that belong to a window in which some level moves."""
    offsets = np.arange(-control.windows.past, control.windows.horizon + 1)
    return rows.take(np.unique(moving_windows(control, rows)[:, None] + offsets))


def thinned(control: RigControl, rows: LearntRows, gain: Array) -> LearntRows:
    """Return at most `MOST_SPANS` of the rows, preferring recent ones and those recorded at the present `gain`.

    Starting from the newest, it keeps the window that is farthest from all kept so far (farthest-point sampling).
    A move that is repeated for ever therefore pushes out only moves like itself.
    """
    past, horizon = control.windows.past, control.windows.horizon
    span = past + horizon + 1
    if len(rows.ticks) <= MOST_SPANS * span:
        return rows
    presents = moving_windows(control, rows)
    _, spaced = np.unique(rows.ticks[presents] // max(span // _CANDIDATES_PER_SPAN, 1), return_index=True)
    candidates = presents[spaced]

    predictor = control.predictor
    signals = np.hstack([predictor.u_scaling.standardise(rows.u), predictor.y_scaling.standardise(rows.y)])
    parts = np.array_split(np.arange(-past, horizon + 1), min(_PARTS, span))
    points = np.hstack([signals[candidates[:, None] + part].mean(axis=1) for part in parts])
    distances = cdist(points, points)
    worth = np.linspace(_WORTH_OF_OLDEST, 1, len(candidates))
    worth *= np.where(rows.recorded_at(gain)[candidates], 1, OUTDATED_WEIGHT)

    kept = np.zeros(len(rows.ticks), dtype=bool)
    distance_to_kept = np.full(len(candidates), np.inf)
    chosen = len(candidates) - 1
    for _ in candidates:
        if np.count_nonzero(kept) + span > MOST_SPANS * span:
            break
        kept[candidates[chosen] - past : candidates[chosen] + horizon + 1] = True
        distance_to_kept = np.minimum(distance_to_kept, distances[chosen])
        chosen = int((distance_to_kept * worth).argmax())
    return rows.take(kept)
