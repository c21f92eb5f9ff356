"""Which windows are kept: those in which a level moves, and of them the most unlike each other."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Array, Flags, Indices
from controller.controllers.learning import limits
from controller.controllers.learning.learnt import Rows
from controller.dpc.rig.control import RigControl

_PARTS = 5  # means by which a window is described


def moving(control: RigControl, rows: Rows) -> Indices:
    """The presents of the whole windows in which a level moves."""
    past, horizon = control.blocking.past, control.blocking.horizon
    presents = rows.presents(past, horizon)
    if not len(presents):
        return presents
    least = limits.MOVING * control.predictor.y_units.spread, limits.MOVING_IN_NOISE * control.response.noise
    swings = np.ptp(sliding_window_view(rows.y, past + horizon + 1, axis=0)[presents - past], axis=2)
    return presents.compress((swings > np.maximum(*least)).any(axis=1))


def covered(control: RigControl, rows: Rows, presents: Indices) -> Rows:
    """The rows that these windows hold."""
    past, horizon = control.blocking.past, control.blocking.horizon
    return rows.take(np.unique(presents[:, None] + np.arange(-past, horizon + 1)))


def thinned(control: RigControl, rows: Rows, gain: Array) -> Rows:
    """At most `MOST_SPANS` of rows, by farthest-point sampling, so that a repeated move pushes out only its like."""
    past, horizon = control.blocking.past, control.blocking.horizon
    span = past + horizon + 1
    if len(rows.ticks) <= limits.MOST_SPANS * span:
        return rows
    presents, hop = moving(control, rows), max(span // limits.ANCHORS, 1)
    anchors = presents[np.unique(rows.ticks[presents] // hop, return_index=True)[1]]
    units = control.predictor.u_units, control.predictor.y_units
    signals = np.hstack([units[0].remove(rows.u), units[1].remove(rows.y)])
    parts = np.array_split(np.arange(-past, horizon + 1), min(_PARTS, span))
    places = np.hstack([signals[anchors[:, None] + part].mean(axis=1) for part in parts])
    worth = np.linspace(limits.OLDEST, 1, len(anchors)) * np.where(rows.at(gain)[anchors], 1, limits.GIVING_WAY)
    kept: Flags = np.zeros(len(rows.ticks), dtype=bool)
    nearest, chosen = np.full(len(anchors), np.inf), len(anchors) - 1
    for _ in anchors:
        if np.count_nonzero(kept) + span > limits.MOST_SPANS * span:
            break
        kept[anchors[chosen] - past : anchors[chosen] + horizon + 1] = True
        nearest = np.minimum(nearest, np.linalg.norm(places - places[chosen], axis=1))
        chosen = int(np.argmax(nearest * worth))
    return rows.take(kept)
