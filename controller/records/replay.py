"""Computes a recorded run again, from its readings, requests and faults, and compares the commands.

`wdpc replay` reports the comparison. The page and the reports use `replay` to get back a cycle's query.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from controller.config.model import Config
from controller.controllers.planner import Planner, Proposal, Query, answer
from controller.controllers.step_planner import StepPlanner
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


def replay(
    loop: Loop, saved: SavedState, rows: Iterable[CycleRecord], learner: Learner | None = None
) -> Iterator[Replayed]:
    """Feed recorded cycles through the loop, starting from the `saved` state.

    The loop is told what the device really held in each cycle, so one command that differs does not spoil the next.
    """
    runner = CycleRunner(loop, loop.start(saved), learner)
    for recorded in rows:
        yield _replay_cycle(runner, recorded)


def _replay_cycle(runner: CycleRunner, recorded: CycleRecord) -> Replayed:
    def solve(planner: Planner, query: Query) -> Proposal | str:
        # No code is ever run from the records, so a plug-in's answers are inputs, as the readings are.
        if isinstance(planner, StepPlanner):
            if recorded.proposed:
                return planner.proposal(np.array(recorded.proposed))
            return recorded.solve_fault or "the plug-in was not asked in the recorded run"
        return recorded.solve_fault or answer(planner, query)

    again, _, query = runner.run_cycle(recorded.inputs, solve, lambda _: recorded.write_fault or recorded.written)
    return recorded, again, query


def disagreement(history: History, run: RecordedRun) -> str:
    """Replay a whole run, and say where it first departs from the records. Returns an empty string if it never does.

    If another revision of the controller recorded the run, the message also says how large the differences are.
    """
    config = run.config()
    first_difference = ""
    gaps, other_modes = [], 0
    for recorded, again, _ in _replay_run(history, run, config):
        if not first_difference and (difference := _difference(config, recorded, again)):
            seconds = recorded.inputs.tick * run.sample_time
            first_difference = f"run {run.id} first differs at cycle {again.cycle} ({seconds:g} s): {difference}."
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
    planner = None
    if "plugin" in run.settings:
        planner = StepPlanner(config, lambda *_: None, run.settings["past"], run.settings["horizon"])
    loop = build_loop(config, history.data(run), planner)
    learnt = unpack_learnt(run.learnt, f"run {run.id}")[0] if run.learnt else None
    return replay(loop, run.saved, history.rows(run), learner_for(loop, learnt))


def _difference(config: Config, recorded: CycleRecord, again: CycleRecord) -> str:
    """Say how the two versions of a cycle differ, or return an empty string if they agree."""
    if recorded.cycle != again.cycle:
        return f"cycles {again.cycle} to {recorded.cycle - 1} are missing from the records"
    if recorded.mode != again.mode:
        return f"the mode was {recorded.mode} ({recorded.reason}), and replay gives {again.mode} ({again.reason})"
    for (name, actuator), then, now in zip(config.actuators.items(), recorded.commands, again.commands, strict=True):
        low, high = actuator.range
        if not abs(then - now) <= _TOLERANCE * (high - low):
            return f"{name} was {then:.9g}, and replay gives {now:.9g}"
    return ""
