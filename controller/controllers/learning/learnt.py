"""What has been learnt: rows of the rig's own runs, and the evidence of how well they serve."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Flags, Indices

# Data from before a change of the rig keeps this share of its weight.
OUTDATED_WEIGHT = 0.1


class LearntRows(NamedTuple):
    """Cycles of the rig's runs. Row k holds the readings y(k), and the commands u(k) that were written after them.

    Attributes:
        ticks: (rows,). Ascending cycle numbers, counted on from one run to the next. No window spans a hole in them.
        u: (rows, actuators). The commands.
        y: (rows, outputs). The readings of the planner's outputs.
        gains: (rows, actuators). How strong each actuator was at that time, where 1 is its strength in the data file.
    """

    ticks: Indices
    u: Array
    y: Array
    gains: Array

    def take(self, chosen: Flags | Indices) -> "LearntRows":
        return LearntRows(self.ticks[chosen], self.u[chosen], self.y[chosen], self.gains[chosen])

    def joined(self, later: "LearntRows") -> "LearntRows":
        """Return the rows of both. A cycle that both hold is taken once."""
        both = LearntRows(*(np.concatenate(pair) for pair in zip(self, later, strict=True)))
        _, first_of_each_tick = np.unique(both.ticks, return_index=True)
        return both.take(first_of_each_tick)

    def presents(self, past: int, horizon: int) -> Indices:
        """Return the rows that have an unbroken `past` before them and `horizon` after. Each stands for that window."""
        length = past + horizon
        return np.flatnonzero(self.ticks[length:] - self.ticks[:-length] == length) + past

    def recorded_at(self, gain: Array) -> Flags:
        """Flag the rows that were recorded while the actuators had these strengths."""
        return np.asarray((self.gains == gain).all(axis=1))


@dataclass(frozen=True, eq=False)
class Learnt:
    """All that learning carries from one run to the next. It is false if it would change nothing in the controller.

    Attributes:
        rows: The cycles that have joined the data.
        gain: (actuators,). Each actuator's present strength, where 1 is its strength in the data file.
        squares: (2, outputs). Fading sums of the mean squared forecast errors on new batches: first with the learnt
            rows, and then with the data file alone.
        batches: The number of batches in those sums, fading in the same way.
        doubts: How many batches have not fitted these rows, less those that have since.
        outdated: Whether the rig has changed since the data file in a way that no gain explains.
    """

    rows: LearntRows
    gain: Array
    squares: Array
    batches: float = 0.0
    doubts: int = 0
    outdated: bool = False

    @classmethod
    def nothing(cls, inputs: int, outputs: int) -> "Learnt":
        rows = LearntRows(np.zeros(0, np.intp), np.zeros((0, inputs)), np.zeros((0, outputs)), np.zeros((0, inputs)))
        return cls(rows, np.ones(inputs), np.zeros((2, outputs)))

    def __bool__(self) -> bool:
        return bool(len(self.rows.ticks) or (self.gain != 1).any() or self.outdated)

    def cleared(self) -> "Learnt":
        """Return an empty `Learnt` for the same channels."""
        return self.nothing(self.rows.u.shape[1], self.rows.y.shape[1])

    def before(self, tick: int) -> "Learnt":
        """Return what a fault that began at `tick` cannot have touched, which is `self` if that is everything.

        A creeping fault looks like a change of the rig, so every change that was found is dropped too.
        """
        if self.outdated:
            return self.cleared()
        unchanged = np.ones_like(self.gain)
        kept = self.rows.take((self.rows.ticks < tick) & self.rows.recorded_at(unchanged))
        if len(kept.ticks) == len(self.rows.ticks) and (self.gain == 1).all():
            return self
        return replace(self, rows=kept, gain=unchanged) if len(kept.ticks) else self.cleared()
