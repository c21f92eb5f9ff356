"""Connects the learner, which takes plain values, to the loop's cycles."""

from collections.abc import Callable

from controller.controllers.learning.learner import CycleHealth, RunLearner
from controller.controllers.learning.learnt import Learnt
from controller.controllers.rig_planner import RigPlanner
from controller.faults import Event
from controller.loop.cycle import Inputs, Request, Row
from controller.loop.modes import Mode
from controller.loop.step import Loop, Seen

FORGET = Request("forget")


class Learner(RunLearner):
    """A learner that is driven with the loop's own records of a cycle, and answers with the loop's events."""

    def begin(self, inputs: Inputs) -> list[Event]:
        """Call this before the cycle's solve."""
        notices = self.begin_cycle(forget=FORGET in inputs.requests, refitted=inputs.refitted)
        return [Event(*notice) for notice in notices]

    def end(self, seen: Seen, row: Row) -> list[Event]:
        """Call this after the cycle's write."""
        elapsed = 1 if seen.before.tick is None else row.inputs.tick - seen.before.tick
        return [Event(*notice) for notice in self.end_cycle(elapsed, _health(seen, row), row.written, row.levels)]

    def finish(self) -> list[Event]:
        """Call this after the run's last cycle."""
        return [Event(*notice) for notice in self.finish_run()]

    def summary(self) -> Event:
        """Say what has been learnt so far."""
        return Event(*self.summary_notice())


def _health(seen: Seen, row: Row) -> CycleHealth:
    # A link or an interlock fails at once and in the open. Whatever else trips the rig may have crept in.
    sudden = row.inputs.link_fault or row.inputs.interlocks or seen.before.write_fault
    just_tripped = seen.state.saved.trip and not seen.before.saved.trip
    if (just_tripped and not sudden) or any(kind.startswith("residual") for kind in seen.warnings):
        return CycleHealth.CREEPING_FAULT
    if seen.faults or seen.state.high or row.write_fault or row.mode is Mode.TRIPPED:
        return CycleHealth.FAULT
    return CycleHealth.OFF if row.mode is Mode.OFF else CycleHealth.SOUND


def learner_for(loop: Loop, learnt: Learnt | None = None, pause: Callable[[], object] = bool) -> Learner | None:
    """Return a learner for this loop, or None if its configuration does not learn."""
    planner = loop.automatic.planner if loop.automatic and loop.config.controller.learn else None
    return Learner(loop.config, planner, learnt, pause) if isinstance(planner, RigPlanner) else None
