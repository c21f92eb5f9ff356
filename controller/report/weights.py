"""Works out, from the records, which parts of the data a plan was made of.

The daemon records neither the weights nor g, so that it does no work for the sake of a figure. The report and the
operator's page get them by replaying the recorded cycles and solving the chosen ones again.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Query
from controller.data.dataset import Dataset
from controller.dpc import SolveError
from controller.loop.modes import Mode
from controller.loop.setpoints import Setpoints
from controller.loop.state import SavedState
from controller.loop.step import Loop
from controller.records.history import History, RecordedRun
from controller.records.replay import replay

# A replay that begins in mid-run first makes this many plans, so that the controller's estimate of the offset settles.
_SETTLING_PLANS = 40


@dataclass(frozen=True, eq=False)
class ColumnWeights:
    """How one cycle's plan used the data. Each array has an entry for each column of the Hankel matrix."""

    cycle: int
    rows: NDArray[np.intp]  # The column's future begins at this row of the data.
    weights: Array  # The controller gave the column this weight. The weights sum to 1.
    g: Array  # The column has this coefficient in the plan.


class DataBins(NamedTuple):
    """The data's time cut into equal bins, with the time at each one's middle in seconds and its largest value."""

    times: Array
    largest: Array


def recompute_weights(history: History, run: RecordedRun, loop: Loop, cycles: Sequence[int]) -> Iterator[ColumnWeights]:
    """Solve some cycles of a recorded run again, and yield the weights of those that have a plan.

    The result is exact as long as the cycles lie close together from the start of the run. After a longer gap the
    replay starts afresh shortly before the next cycle. That is approximate, but the work does not grow with the run.

    `loop` is built from the run's configuration and data, and `cycles` are in ascending order.
    """
    if not loop.automatic:
        return
    planner = loop.automatic.planner
    for first, last in _stretches_to_replay(cycles, lead=planner.past + _SETTLING_PLANS):
        for cycle, query in _replayed_queries(history, run, loop, first, last):
            if query and cycle in cycles:
                try:
                    yield ColumnWeights(cycle, *planner.explain(query))
                except (SolveError, ArithmeticError, np.linalg.LinAlgError):
                    continue


def bin_over_data(data: Dataset, rows: NDArray[np.intp], values: Array, bins: int) -> DataBins:
    """Gather values that belong to `rows` of the data into at most `bins` bins, and keep the largest of each."""
    rows_per_bin = math.ceil(len(data.u) / bins)
    largest = np.zeros(math.ceil(len(data.u) / rows_per_bin))
    np.maximum.at(largest, rows // rows_per_bin, values)
    middle_rows = np.arange(len(largest)) * rows_per_bin + (rows_per_bin - 1) / 2
    return DataBins(middle_rows * data.sample_time, largest)


def operator_setpoints(config: Config, tick: int, references: Sequence[float]) -> dict[str, float]:
    """Return the setpoints that the operator had set at a tick, which are those that differ from the schedule's."""
    scheduled = Setpoints(config).now(tick, {})
    return {
        name: reference
        for name, reference, in_schedule in zip(config.controlled, references, scheduled, strict=True)
        if reference != in_schedule
    }


def _stretches_to_replay(cycles: Sequence[int], lead: int) -> list[tuple[int, int]]:
    """Return the first and last cycle of each stretch, such that `lead` cycles are replayed before each of `cycles`."""
    stretches: list[tuple[int, int]] = []
    for cycle in cycles:
        first = max(cycle - lead, 0)
        if stretches and first <= stretches[-1][1]:
            first, _ = stretches.pop()
        stretches.append((first, cycle))
    return stretches


def _replayed_queries(
    history: History, run: RecordedRun, loop: Loop, first: int, last: int
) -> Iterator[tuple[int, Query | None]]:
    """Yield the number of each cycle from `first` to `last`, with what the planner was asked in it."""
    rows = islice(history.rows(run, first), last - first + 1)
    first_row = next(rows, None)
    if first_row is None:
        return
    saved = run.saved
    if first_row.cycle > 0:
        # The mode, the trip and the operator's setpoints that were in force in mid-run follow from the cycle itself.
        trip = first_row.reason if first_row.mode is Mode.TRIPPED else ""
        setpoints = operator_setpoints(loop.config, first_row.inputs.schedule_tick, first_row.references)
        saved = SavedState(first_row.asked, trip, setpoints)
    for recorded, _, query in replay(loop, saved, chain([first_row], rows)):
        yield recorded.cycle, query
