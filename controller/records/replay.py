"""Feeds a recorded run through the step again, with its requests, faults and solver time-outs."""

from collections.abc import Iterable, Iterator

import numpy as np

from controller.controllers.planner import Query, answer
from controller.controllers.step_planner import StepPlanner
from controller.loop.build import build_loop
from controller.loop.cycle import Row
from controller.loop.learning import Learner, learner_for
from controller.loop.revision import REVISION
from controller.loop.state import SavedState
from controller.loop.step import Loop
from controller.records.history import History, Run
from controller.records.learnt_file import unpack_learnt

# Of an actuator's range. One computer repeats to the bit; another's arithmetic may differ in the last digits.
TOLERANCE = 1e-6


def replay(
    loop: Loop, saved: SavedState, rows: Iterable[Row], learner: Learner | None = None
) -> Iterator[tuple[Row, Row, Query | None]]:
    """Each cycle as recorded and as computed again. The window gets what was written then."""
    state = loop.start(saved)
    for row in rows:
        if learner:
            learner.begin(row.inputs)
        seen = loop.observe(state, row.inputs)
        proposal = None
        if loop.automatic and seen.query and isinstance(planner := loop.automatic.planner, StepPlanner):
            proposal = (
                planner.proposal(np.array(row.proposed)) if row.proposed else row.solve_fault or "it was not asked"
            )
        elif loop.automatic and seen.query:
            proposal = row.solve_fault or answer((learner or loop.automatic).planner, seen.query)
        state, again, _ = loop.confirm(loop.decide(seen, proposal), row.write_fault or row.written)
        if learner:
            learner.end(seen, again)
        yield row, again, seen.query


def difference(loop: Loop, recorded: Row, again: Row) -> str:
    """How the two differ; empty if they do not."""
    if recorded.cycle != again.cycle:
        return f"cycles {again.cycle} to {recorded.cycle - 1} are missing from the records"
    if recorded.mode != again.mode:
        return f"the mode was {recorded.mode} ({recorded.reason}), and replay gives {again.mode} ({again.reason})"
    for (name, actuator), then, now in zip(
        loop.config.actuators.items(), recorded.commands, again.commands, strict=True
    ):
        if not abs(then - now) <= TOLERANCE * (actuator.range[1] - actuator.range[0]):
            return f"{name} was {then:.9g}, and replay gives {now:.9g}"
    return ""


def disagreement(history: History, run: Run) -> str:
    """Where replay first departs from the run, and for another revision's run by how much; empty if it does not."""
    config = run.config()
    # No code is run from the records: a plug-in's answers are inputs, as the readings are.
    own = (
        StepPlanner(config, lambda *_: None, run.settings["past"], run.settings["horizon"])
        if "plugin" in run.settings
        else None
    )
    loop = build_loop(config, history.data(run), own)
    learner = learner_for(loop, unpack_learnt(run.learnt, f"run {run.id}")[0] if run.learnt else None)
    first, count, other_modes = "", 0, 0
    largest, squares = np.zeros((2, len(run.actuators)))
    for recorded, again, _ in replay(loop, run.saved, history.rows(run), learner):
        if not first and (how := difference(loop, recorded, again)):
            first = f"run {run.id} first differs at cycle {again.cycle} ({recorded.inputs.tick * run.sample_time:g} s)"
            first += f": {how}."
            if run.revision == REVISION or recorded.cycle != again.cycle:
                return first
        gaps = np.abs(np.subtract(recorded.commands, again.commands))
        largest, squares = np.maximum(largest, gaps), squares + gaps**2
        count, other_modes = count + 1, other_modes + (recorded.mode != again.mode)
    if not first:
        return ""
    sizes = "; ".join(
        f"{name} differs by at most {most:.3g} {actuator.unit}".rstrip() + f" (root mean square {rms:.3g})"
        for (name, actuator), most, rms in zip(
            loop.config.actuators.items(), largest, np.sqrt(squares / count), strict=True
        )
    )
    then = run.versions["weight-dpc"]
    return (
        f"{first} The controller has changed: weight-dpc {then} recorded the run with revision {run.revision}, and "
        f"this is revision {REVISION}. Over its {count} cycles, {sizes}, and the mode differs in {other_modes}. "
        f"To repeat it exactly, replay it with weight-dpc {then}."
    )
