"""A pump's continuous rating, as linear limits on a plan."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array


@dataclass(frozen=True, eq=False)
class Sustained:
    """Per input: its exponential average may not pass `most`, and keeps the share `decay` of itself each sample."""

    most: Array
    decay: Array


class AverageLimits:
    """rows·u ≤ high(average), for inputs held over blocks of these widths, and ordered by block and then by channel.

    The average moves one way within a block, so a limit at each block's end is enough.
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
        self._most, self._channel = most[rated], np.tile(np.arange(inputs), len(ends))[rated]
        self._left = (sustained.decay ** ends[:, None]).ravel()[rated]

    def high(self, average: Array, lowest: Array) -> Array:
        """Widened to let the plan `lowest` through, so that an average above its limit still leaves a plan."""
        return np.asarray(np.maximum(self._most - self._left * average[self._channel], self.rows.dot(lowest)))
