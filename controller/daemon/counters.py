"""Counts of a run, in constant memory."""

import math
from bisect import bisect_left
from typing import Any

from controller.loop.cycle import Row
from controller.records.codec import Timing

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5)  # seconds


class Counters:
    def __init__(self) -> None:
        self.timing = Timing(math.nan, math.nan, math.nan)  # of the latest cycle
        self._counts = dict.fromkeys(("missed_cycles", "missed_deadlines", "failed_solves", "bad_cycles"), 0)
        self._buckets = [0] * (len(_BUCKETS) + 1)
        self._seconds = 0.0

    def add(self, row: Row, timing: Timing) -> None:
        self.timing = timing
        self._counts["missed_cycles"] = row.inputs.tick - row.cycle
        self._counts["missed_deadlines"] += "deadline" in row.solve_fault
        self._counts["failed_solves"] += bool(row.solve_fault)
        self._counts["bad_cycles"] += bool(row.write_fault) or any(map(math.isnan, row.levels))
        self._buckets[bisect_left(_BUCKETS, timing.cycle_ms / 1e3)] += 1
        self._seconds += timing.cycle_ms / 1e3

    def counts(self) -> dict[str, int]:
        return dict(self._counts)

    def cycle_seconds(self) -> dict[str, Any]:
        """A histogram: `counts` has one more entry than `bounds`, for longer cycles."""
        return {"bounds": _BUCKETS, "counts": self._buckets, "sum": self._seconds}
