"""`controller.lab.read_plans`, which replays a recorded run to show what each of its plans was made of."""

import os
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import reduce
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from controller.arrays import Array, Indices
from controller.config.load import load_config
from controller.config.model import Config
from controller.controllers.build import build_planner, open_functions
from controller.controllers.learning.learnt import LearntRows
from controller.controllers.paper_planner import PaperPlanner
from controller.controllers.planner import Planner, Proposal, Query, answer
from controller.data.dataset import Dataset
from controller.dpc.arguments import check_count
from controller.errors import UserError
from controller.loop import REVISION
from controller.loop.step import Loop, build_loop
from controller.records.history import History, RecordedRun, open_history
from controller.records.replay import difference, recorded_learner, replay

# No pump waits for a user's function here, so one call is only taken to hang after about this many seconds.
_PATIENCE = 30.0


class _CyclePlan(NamedTuple):
    """One cycle's plan. `g` and `weights` have an entry for each column of the data file, and then each learnt one."""

    u: Array
    y: Array
    g: Array
    weights: Array
    file_columns: Indices  # The future of each column of the data file begins at this row.
    learnt_columns: Indices  # The future of each learnt column begins at this tick of `learnt`.
    learnt: LearntRows | None


def read_plans(
    config: str | os.PathLike[str], run: int | None = None, cycles: Iterable[int] | None = None
) -> dict[str, NDArray[Any]]:
    """Compute the plans of a recorded run of the `rig` or `paper` preset again, exactly as they were.

    The run is replayed from its start to the last cycle that is asked for. If it had a `weighting` or `distance` of
    your own, that function is called from its file as it is now, and must still give the recorded plans.

    Args:
        config: The path of the rig's TOML file.
        run: The run's number, as `wdpc runs` lists it. The default is the latest run.
        cycles: The cycles' numbers. They count the rows of `read_run` from 0, and so skip a campaign's lead-in.
            Those that had no plan are left out. The default is every cycle.

    Returns:
        A dictionary of arrays. Where there is one channel, they have no axis for it.

        cycle, time: (cycles,). Each cycle's number, in ascending order, and its time as `read_run` gives it.
        u: (cycles, horizon, actuators). The planned commands, from u(k) on.
        y: (cycles, horizon, sensors). The forecast: from y(k) on for `paper`, and from y(k+1) on for `rig`.
        g: (cycles, columns). The column selector.
        weights: (cycles, columns). The diagonal of Λ. It is infinite for a column that the cycle could not use.
        rows: (columns, past + horizon). The rows of `data_u` that each column holds. It holds the same rows of
            `data_y` for `paper`, and those one later for `rig`.
        learnt: (columns,). Whether the column was learnt from the rig's runs.
        data_u, data_y: (rows, channels). The data as the run loaded it, and then the rows that it learnt. A row of NaN
            is a gap.

    Raises UserError, which names the run, if it has no such plans or no longer replays.
    """
    if not isinstance(config, str | os.PathLike):
        raise TypeError(f"config must be the path of a rig's TOML file, not {config!r:.60}")
    if run is not None:
        check_count("run", run)
    present = load_config(Path(config))
    with open_history(present.state_dir) as history, threadpool_limits(1):
        chosen = history.run(run)
        lead_in = history.lead_in_cycles(chosen)
        count = chosen.cycles - lead_in
        wanted = _wanted_cycles(cycles, count)
        # The rig's folder may have moved since the run, and the user's functions with it.
        then, data = replace(chosen.config(), path=present.path), history.data(chosen)
        if not (data and then.controller.weighs_data):
            driver = then.controller.name if data else "no controller"
            raise UserError(f"{present.path}: run {chosen.id} ran {driver}. Choose a run of the rig or paper preset.")
        try:
            with open_functions(then, _PATIENCE) as functions:
                planner = build_planner(then, data, functions)
                loop = build_loop(then, data, planner)
                plans = dict(_replayed_plans(history, chosen, loop, wanted, lead_in))
        except UserError as error:
            raise UserError(
                f"{present.path}: run {chosen.id} no longer replays: {error} {_remedy(then, chosen)}"
            ) from None
    if not plans:
        raise UserError(
            f"{present.path}: run {chosen.id} made no plan in those cycles. It has {count}, counted from 0, "
            "and makes none while it warms up, is off or is tripped."
        )
    numbers, ticks = np.array(list(plans)).T
    return {"cycle": numbers, "time": ticks * chosen.sample_time} | _as_arrays(list(plans.values()), data, planner)


def _wanted_cycles(cycles: Any, count: int) -> range | set[int]:
    """Check the argument `cycles`, and return those of them that a run of `count` cycles has."""
    if cycles is None:
        return range(count)
    if isinstance(cycles, range):  # A range may reach far beyond the run, so it is never walked through.
        return {cycle for cycle in range(count) if cycle in cycles}
    numbers = list(cycles) if isinstance(cycles, Iterable) else [cycles]
    for number in numbers:
        if isinstance(number, bool) or not isinstance(number, Integral) or number < 0:
            raise ValueError(f"cycles must hold whole numbers from 0, as range(100, 200) does, not {number!r:.60}")
    return {int(number) for number in numbers if int(number) < count}


def _replayed_plans(
    history: History, run: RecordedRun, loop: Loop, wanted: Collection[int], lead_in: int
) -> Iterator[tuple[tuple[int, int], _CyclePlan]]:
    """Yield the number and tick of each wanted cycle, with its plan. Raises UserError at a cycle that differs."""
    learner = recorded_learner(run, loop)
    last = max(wanted, default=-lead_in)
    cycle, plan = -lead_in, None

    def solve(planner: Planner, query: Query) -> Proposal | str:
        nonlocal plan
        proposal = answer(planner, query)
        if cycle in wanted and isinstance(proposal, Proposal):
            # The learner is read now, because it may drop its columns before the cycle ends.
            learnt_columns = learner.learnt_columns if learner else np.zeros(0, np.intp)
            plan = _explained(planner, query, proposal, learnt_columns, learner.learnt.rows if learner else None)
        return proposal

    for recorded, again, _ in replay(loop, run.saved, history.rows(run), learner, solve):
        if found := difference(loop.config, recorded, again):
            raise UserError(f"it first differs at cycle {again.cycle}: {found}.")
        if plan:
            yield (cycle, recorded.inputs.tick), plan
        if cycle >= last:
            return
        cycle, plan = cycle + 1, None


def _explained(
    planner: Planner, query: Query, proposal: Proposal, learnt_columns: Indices, learnt: LearntRows | None
) -> _CyclePlan:
    if solution := proposal.solution:
        assert isinstance(planner, PaperPlanner)
        return _CyclePlan(solution.u, solution.y, solution.g, solution.weights, planner.rows, learnt_columns, learnt)
    rows, shares, g = planner.explain(query)
    with np.errstate(divide="ignore"):
        weights = 1 / shares
    file_columns = rows[: len(rows) - len(learnt_columns)]
    return _CyclePlan(proposal.u, proposal.y, g, weights, file_columns, learnt_columns, learnt)


def _remedy(config: Config, run: RecordedRun) -> str:
    if run.revision != REVISION:
        return f"The controller has changed, so read it with weight-dpc {run.versions['weight-dpc']}."
    if functions := config.controller.functions:
        return f"It needs {' and '.join(functions.values())} as in the run, with no random numbers: undo any change."
    return "`wdpc replay` checks its records."


def _as_arrays(plans: list[_CyclePlan], data: Dataset, planner: Planner) -> dict[str, NDArray[Any]]:
    """Stack the plans. Learnt columns come and go, so every one that any of the plans had gets a place of its own."""
    file_columns = plans[0].file_columns
    learnt_columns = np.unique(np.concatenate([plan.learnt_columns for plan in plans]))
    first_learnt = len(file_columns)
    g = np.zeros((len(plans), first_learnt + len(learnt_columns)))
    weights = np.full_like(g, np.inf)
    for i, plan in enumerate(plans):
        places = np.r_[:first_learnt, first_learnt + np.searchsorted(learnt_columns, plan.learnt_columns)]
        g[i, places], weights[i, places] = plan.g, plan.weights

    u, y = data.u, data.y[:, [data.outputs.index(name) for name in planner.outputs]]
    presents = file_columns
    if len(learnt_columns):
        versions = {id(plan.learnt): plan.learnt for plan in plans if plan.learnt}
        learnt = reduce(LearntRows.joined, versions.values())
        # A row of NaN goes before each unbroken stretch of learnt rows.
        starts = len(u) + np.flatnonzero(np.diff(learnt.ticks, prepend=-2) != 1)
        places = len(u) + np.searchsorted(learnt.ticks, learnt_columns)
        presents = np.r_[presents, places + np.searchsorted(starts, places, side="right")]
        u, y = (np.insert(np.vstack(pair), starts, np.nan, axis=0) for pair in ((u, learnt.u), (y, learnt.y)))
    return {
        "u": _without_lone_channel(np.array([plan.u for plan in plans])),
        "y": _without_lone_channel(np.array([plan.y for plan in plans])),
        "g": g,
        "weights": weights,
        "rows": presents[:, None] + np.arange(-planner.past, planner.horizon),
        "learnt": np.arange(len(presents)) >= first_learnt,
        "data_u": _without_lone_channel(u),
        "data_y": _without_lone_channel(y),
    }


def _without_lone_channel(values: Array) -> Array:
    return values[..., 0] if values.shape[-1] == 1 else values
