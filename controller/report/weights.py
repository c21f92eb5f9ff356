"""Which of the data a recorded cycle leaned on. It is worked out here, so that the daemon does nothing extra."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from controller.arrays import Array
from controller.config.model import Config
from controller.controllers.planner import Query
from controller.data.dataset import Dataset
from controller.dpc import SolveError
from controller.loop.cycle import Row
from controller.loop.modes import Mode
from controller.loop.setpoints import Setpoints
from controller.loop.state import SavedState
from controller.loop.step import Loop
from controller.records.history import History, Run
from controller.records.replay import replay

_SETTLING = 40  # plans before the one that is wanted, in which the planner's estimate of the offset settles


@dataclass(frozen=True, eq=False)
class Leaning:
    """One entry per column of the Hankel data."""

    cycle: int
    rows: NDArray[np.intp]
    shares: Array
    g: Array


def leanings(history: History, run: Run, loop: Loop, cycles: Sequence[int]) -> Iterator[Leaning]:
    """For those of the ascending `cycles` that have a plan.

    Cycles that lie close together from the run's start on are exact. After a longer gap the step starts afresh a
    little earlier, so that the work does not grow with the run.
    """
    if not loop.automatic:
        return
    planner, wanted = loop.automatic.planner, set(cycles)
    lead = planner.past + _SETTLING
    passages: list[list[int]] = []
    for cycle in cycles:
        if passages and cycle - lead <= passages[-1][1]:
            passages[-1][1] = cycle
        else:
            passages.append([max(cycle - lead, 0), cycle])
    for first, last in passages:
        for cycle, query in _queries(history, run, loop, first, last):
            if query and cycle in wanted:
                try:
                    yield Leaning(cycle, *planner.explain(query))
                except (SolveError, ArithmeticError, np.linalg.LinAlgError):
                    continue


def operators_setpoints(config: Config, tick: int, references: Sequence[float]) -> dict[str, float]:
    """A reference that is not the schedule's is the operator's."""
    pairs = zip(config.controlled, references, Setpoints(config).now(tick, {}), strict=True)
    return {name: value for name, value, scheduled in pairs if value != scheduled}


def binned(data: Dataset, rows: NDArray[np.intp], values: Array, bins: int) -> tuple[Array, Array]:
    """The time in the data at each bin's middle, and the greatest of the values that fall in it."""
    size = -(-len(data.u) // bins)
    greatest = np.zeros(-(-len(data.u) // size))
    np.maximum.at(greatest, rows // size, values)
    return (np.arange(len(greatest)) * size + (size - 1) / 2) * data.sample_time, greatest


def _queries(history: History, run: Run, loop: Loop, first: int, last: int) -> Iterator[tuple[int, Query | None]]:
    rows = islice(history.rows(run, first), last - first + 1)
    if start := next(rows, None):
        saved = _saved_at(loop, start) if start.cycle else run.saved
        for recorded, _, query in replay(loop, saved, chain([start], rows)):
            yield recorded.cycle, query


def _saved_at(loop: Loop, row: Row) -> SavedState:
    chosen = operators_setpoints(loop.config, row.inputs.schedule_tick, row.references)
    return SavedState(row.asked, row.reason if row.mode is Mode.TRIPPED else "", chosen)
