"""The limits that a plan must keep, as the daemon's presets receive them from the configuration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array


@dataclass(frozen=True, eq=False)
class Sustained:
    """The inputs' continuous ratings. Each sample, an input's average becomes decay·average + (1 − decay)·u.

    Attributes:
        most: (inputs,). The value that each average may not pass, or infinity.
        decay: (inputs,). The share of itself that each average keeps from one sample to the next.
    """

    most: Array
    decay: Array


@dataclass(frozen=True, eq=False)
class ChannelLimits:
    """Each array has an entry for each input u or output y, which is infinite where there is no limit.

    `u_move` is the most by which an input may change in one sample.
    """

    u_min: Array
    u_max: Array
    u_move: Array
    y_min: Array
    y_max: Array
    sustained: Sustained | None = None


class AverageLimits:
    """The continuous ratings as linear limits on a plan: rows·u ≤ high(average, lowest).

    The plan u holds each input for blocks of `widths` samples, and is ordered by block and then by input. An average
    moves only one way within a block, so it is enough to limit it at the end of each.
    """

    def __init__(self, sustained: Sustained, widths: Sequence[int]) -> None:
        inputs, ends = len(sustained.most), np.cumsum(widths)
        ages = np.subtract.outer(ends, ends)
        rows = np.zeros((len(ends) * inputs,) * 2)
        for i, decay in enumerate(sustained.decay):
            rows[i::inputs, i::inputs] = np.tril(decay ** np.abs(ages)) * (1 - decay ** np.array(widths))
        most = np.tile(sustained.most, len(ends))
        rated = np.isfinite(most)
        self.rows: Array = rows[rated]
        self._most = most[rated]
        self._input_of_row = np.tile(np.arange(inputs), len(ends))[rated]
        self._share_of_present_average = (sustained.decay ** ends[:, None]).ravel()[rated]

    def high(self, average: Array, lowest: Array) -> Array:
        """Return the rows' upper limits, given each input's present `average`.

        They always admit the plan `lowest`, so that there is still a plan when an average is above its rating.
        """
        room = self._most - self._share_of_present_average * average[self._input_of_row]
        return np.asarray(np.maximum(room, self.rows.dot(lowest)))
