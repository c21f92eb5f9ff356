"""What has been learnt: rows of the rig's own runs, and how well they have served."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Flags, Indices


class Rows(NamedTuple):
    """Each holds y(k), and the u(k) that was written after it. No window spans a hole in the ticks."""

    ticks: Indices  # ascending, and counted on from one run to the next
    u: Array
    y: Array  # the planner's outputs
    gains: Array  # like u: each actuator's effect at that time, where the data file's is 1

    def take(self, chosen: Flags | Indices) -> "Rows":
        return Rows(self.ticks[chosen], self.u[chosen], self.y[chosen], self.gains[chosen])

    def joined(self, later: "Rows") -> "Rows":
        """A row that both have is taken once."""
        both = Rows._make(map(np.concatenate, zip(self, later, strict=True)))
        return both.take(np.unique(both.ticks, return_index=True)[1])

    def presents(self, past: int, horizon: int) -> Indices:
        """The rows that are the present of a whole window."""
        length = past + horizon
        return np.flatnonzero(self.ticks[length:] - self.ticks[:-length] == length) + past

    def at(self, gain: Array) -> Flags:
        """Which were recorded on the rig as it is with this gain."""
        return np.asarray((self.gains == gain).all(axis=1))


@dataclass(frozen=True, eq=False)
class Learnt:
    rows: Rows
    gain: Array  # each actuator's present effect
    squares: Array  # [with these rows and with the data file alone, output]: squared misses on data that both lacked
    batches: float = 0.0  # that are summed in them
    doubts: int = 0  # batches that these rows did not fit, less those that they did
    outdated: bool = False  # the data file is, by a change of the rig that no gain explains

    @classmethod
    def nothing(cls, inputs: int, outputs: int) -> "Learnt":
        rows = Rows(np.zeros(0, np.intp), np.zeros((0, inputs)), np.zeros((0, outputs)), np.zeros((0, inputs)))
        return cls(rows, np.ones(inputs), np.zeros((2, outputs)))

    def __bool__(self) -> bool:
        return bool(len(self.rows.ticks) or (self.gain != 1).any() or self.outdated)

    def cleared(self) -> "Learnt":
        return self.nothing(self.rows.u.shape[1], self.rows.y.shape[1])

    def before(self, tick: int) -> "Learnt":
        """What a fault from `tick` on cannot have touched. A creeping one looks like a change, so changes go too."""
        if self.outdated:
            return self.cleared()
        unchanged = np.ones_like(self.gain)
        kept = self.rows.take((self.rows.ticks < tick) & self.rows.at(unchanged))
        if len(kept.ticks) == len(self.rows.ticks) and (self.gain == 1).all():
            return self
        return replace(self, rows=kept, gain=unchanged) if len(kept.ticks) else self.cleared()
