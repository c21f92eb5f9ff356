"""Computes a recorded run again, from its readings, requests and faults, and compares the commands.

`wdpc replay` reports the comparison. The page and the reports use `replay` to get back a cycle's query.
No code is ever run from the records. A plan that came from a user's code is an input here, as the readings are.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from controller.config.model import Config
from controller.controllers.planner import NoPlan, Planner, Proposal, Query, Unweighted, answer
from controller.faults import amount
from controller.loop import REVISION
from controller.loop.cycle import CycleRecord
from controller.loop.runner import CycleRunner, Learner, learner_for
from controller.loop.state import SavedState
from controller.loop.step import Loop, build_loop
from controller.records.history import History, RecordedRun
from controller.records.learnt_file import unpack_learnt

# Commands count as equal within this share of the actuator's range. One computer repeats itself to the bit, but
# another's arithmetic may differ in the last digits.
_TOLERANCE = 1e-6

Replayed = tuple[CycleRecord, CycleRecord, Query | None]  # A cycle as recorded, as computed again, and its query.
Solve = Callable[[Planner, Query], Proposal | str]


class _RecordedPlanner(Unweighted):
    """Stands in for a controller that ran a user's code. It has that one's windows, and the records have its plans."""

    def __init__(self, config: Config, run: RecordedRun) -> None:
        self.settings = run.settings
        self.past: int = run.settings["past"]
        self.horizon: int = run.settings["horizon"]
        self.outputs: tuple[str, ...] = tuple(run.settings.get("outputs", config.controlled))
        self.notices: tuple[str, ...] = ()

    def plan(self, query: Query, time_limit: float | None = None) -> Proposal:
        raise NoPlan("the user's code was not asked in the recorded run")


def replay(
    loop: Loop, saved: SavedState, rows: Iterable[CycleRecord], learner: Learner | None = None, solve: Solve = answer
) -> Iterator[Replayed]:
    """Feed recorded cycles through the loop, starting from the `saved` state.

    The loop is told what the device really held in each cycle, so one command that differs does not spoil the next.
    `solve` asks the planner, in each cycle whose solve did not fail in the run.
    """
    runner = CycleRunner(loop, loop.start(saved), learner)
    for recorded in rows:
        yield _replay_cycle(runner, recorded, solve)


def _replay_cycle(runner: CycleRunner, recorded: CycleRecord, solve: Solve) -> Replayed:
    def ask(planner: Planner, query: Query) -> Proposal | str:
        if isinstance(planner, _RecordedPlanner) and recorded.proposed:
            plan = np.reshape(recorded.proposed, (-1, len(recorded.commands)))
            return Proposal(plan, np.zeros((0, len(planner.outputs))), recorded=True)
        return recorded.solve_fault or solve(planner, query)

    again, _, query = runner.run_cycle(recorded.inputs, ask, lambda _: recorded.write_fault or recorded.written)
    return recorded, again, query


def disagreement(history: History, run: RecordedRun) -> str:
    """Replay a whole run, and say where it first departs from the records. Returns an empty string if it never does.

    If another revision of the controller recorded the run, the message also says how large the differences are.
    """
    config = run.config()
    first_difference = ""
    gaps, other_modes = [], 0
    for recorded, again, _ in _replay_run(history, run, config):
        if not first_difference and (found := difference(config, recorded, again)):
            seconds = recorded.inputs.tick * run.sample_time
            first_difference = f"run {run.id} first differs at cycle {again.cycle} ({seconds:g} s): {found}."
            if run.revision == REVISION or recorded.cycle != again.cycle:
                return first_difference
        if run.revision != REVISION:
            gaps.append(np.subtract(recorded.commands, again.commands))
            if recorded.mode != again.mode:
                other_modes += 1
    if not first_difference:
        return ""
    sizes = "; ".join(
        f"{name} differs by at most {amount(gap.max(), actuator.unit)} "
        f"(root mean square {np.sqrt(np.mean(gap**2)):.3g})"
        for (name, actuator), gap in zip(config.actuators.items(), np.abs(gaps).T, strict=True)
    )
    release = run.versions["weight-dpc"]
    return (
        f"{first_difference} The controller has changed: weight-dpc {release} recorded the run with revision "
        f"{run.revision}, and this is revision {REVISION}. "
        f"Over its {len(gaps)} cycles, {sizes}, and the mode differs in {other_modes}. "
        f"To repeat it exactly, replay it with weight-dpc {release}."
    )


def _replay_run(history: History, run: RecordedRun, config: Config) -> Iterator[Replayed]:
    """Build the run's loop from the records alone, and replay all of its cycles."""
    runs_user_code = "plugin" in run.settings or config.controller.functions
    loop = build_loop(config, history.data(run), _RecordedPlanner(config, run) if runs_user_code else None)
    return replay(loop, run.saved, history.rows(run), recorded_learner(run, loop))


def recorded_learner(run: RecordedRun, loop: Loop) -> Learner | None:
    """Return the learner as it was when the run began, or None if the run did not learn."""
    return learner_for(loop, unpack_learnt(run.learnt, f"run {run.id}")[0] if run.learnt else None)


def difference(config: Config, recorded: CycleRecord, again: CycleRecord) -> str:
    """Say how the two versions of a cycle differ, or return an empty string if they agree."""
    if recorded.cycle != again.cycle:
        return f"cycles {again.cycle} to {recorded.cycle - 1} are missing from the records"
    if recorded.mode != again.mode:
        return f"the mode was {recorded.mode} ({recorded.reason}), and replay gives {again.mode} ({again.reason})"
    for (name, actuator), then, now in zip(config.actuators.items(), recorded.commands, again.commands, strict=True):
        low, high = actuator.range
        if not abs(then - now) <= _TOLERANCE * (high - low):
            return f"{name} was {then:.9g}, and replay gives {now:.9g}"
    if recorded.proposed:
        widths = [actuator.range[1] - actuator.range[0] for actuator in config.actuators.values()]
        tolerances = _TOLERANCE * np.resize(widths, len(recorded.proposed))
        if not again.proposed or (np.abs(np.subtract(recorded.proposed, again.proposed)) > tolerances).any():
            return again.solve_fault or "the plan is not the one that was recorded"
    return ""
