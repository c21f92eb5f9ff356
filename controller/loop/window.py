"""The rolling window of recent readings and of what was really written."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.loop.cycle import Values

_LONGEST_HOLE = 5  # cycles that a straight line may stand in for


@dataclass(frozen=True, slots=True)
class Window:
    """y(k−n … k) and u(k−n … k−1). A bad or missed reading leaves a hole of NaN, never its value."""

    y: tuple[Values, ...] = ()
    u: tuple[Values, ...] = ()
    hole: int = 0  # how many of the newest rows have one

    def push(self, applied: Values, levels: Values, missed: int, past: int) -> "Window":
        """Add this cycle's reading. `applied` has been in force since the last one."""
        whole = not any(map(math.isnan, levels))
        if not self.y or self.hole + missed > _LONGEST_HOLE:
            return Window((levels,)) if whole else Window()
        y = (*self.y, *[(math.nan,) * len(levels)] * missed, levels)
        u = self.u + (applied,) * (missed + 1)
        # The extra rows give a hole at the window's start a reading on each side.
        length = past + _LONGEST_HOLE
        return Window(y[-length - 1 :], u[-length:], 0 if whole else self.hole + missed + 1)

    def arrays(self, past: int) -> tuple[Array, Array]:
        """u(k−past … k−1) and y(k−past … k), with holes bridged."""
        y = np.array(self.y)
        holes = np.isnan(y)
        if holes.any():
            rows = np.arange(len(y))
            for column, hole in zip(y.T, holes.T, strict=True):
                column[hole] = np.interp(rows[hole], rows[~hole], column[~hole])
        return np.array(self.u[-past:]), y[-past - 1 :]
