"""Takes a loop through the cycles of one run. The daemon, the simulations and replay all wire a cycle through here.

The runner holds the state between cycles, feeds the learner, and lets slow refits take over. It never decides when a
refit is ready: the caller says so in `CycleInputs.refitted`. That field is recorded, so a replay switches to each new
model in the same cycle as the run did, however long the fit took.
"""

from collections.abc import Callable
from functools import cache

from controller.arrays import Values
from controller.controllers.learning.learner import CycleHealth, RunLearner
from controller.controllers.learning.learnt import Learnt
from controller.controllers.planner import Planner, Proposal, Query
from controller.controllers.rig_planner import RigPlanner
from controller.faults import Code, Event, code_of
from controller.guards import Fits
from controller.loop.cycle import FORGET, CycleInputs, CycleRecord, Refit, without_disturbance
from controller.loop.modes import Mode
from controller.loop.state import LoopState
from controller.loop.step import Decision, Loop, Observation

# A refit may be run on any thread. It keeps its result, so that calling it a second time costs nothing.
RefitJob = Callable[[], object]


class Learner(RunLearner):
    """The controller's learner, fed with the loop's own records of a cycle."""

    def begin(self, inputs: CycleInputs) -> list[Event]:
        """Call this before the cycle's solve."""
        return self.begin_cycle(forget=FORGET in inputs.requests, refitted=Refit.LEARNING in inputs.refitted)

    def end(self, observation: Observation, row: CycleRecord) -> list[Event]:
        """Call this after the cycle's write."""
        last_tick = observation.before.tick
        elapsed = 1 if last_tick is None else row.inputs.tick - last_tick
        own_commands = without_disturbance(row.written, row.disturbance)
        return self.end_cycle(elapsed, _health(observation, row), own_commands, row.levels)

    def finish(self) -> list[Event]:
        """Call this after the run's last cycle."""
        return self.finish_run()


def learner_for(loop: Loop, learnt: Learnt | None = None, pause: Callable[[], object] = bool) -> Learner | None:
    """Return a learner for this loop, or None if its configuration does not learn.

    `learnt` is what earlier runs left. A refit calls `pause` between small pieces of work.
    """
    if loop.config.controller.learn and loop.automatic and isinstance(loop.automatic.planner, RigPlanner):
        return Learner(loop.config, loop.automatic.planner, learnt, pause)
    return None


class CycleRunner:
    """One run of a loop.

    A caller that may block uses `run_cycle`. The daemon must await the solver and the link, so it calls `observe`,
    `loop.decide` and `confirm` itself.
    """

    def __init__(self, loop: Loop, state: LoopState, learner: Learner | None = None) -> None:
        self.loop = loop
        self.state = state
        self._learner = learner
        self._guards_job: Callable[[], Fits] | None = None
        self._opening_events: list[Event] = []  # What the learner said at the start of the present cycle.

    @property
    def planner(self) -> Planner:
        """The planner to ask in this cycle. Only a loop that makes queries has one."""
        assert self.loop.automatic
        return self._learner.planner if self._learner else self.loop.automatic.planner

    def due_refits(self) -> dict[Refit, RefitJob]:
        """Return the refits that have yet to take over. One that has not been run by then is run when it does."""
        jobs: dict[Refit, RefitJob] = {}
        if self._guards_job:
            jobs[Refit.GUARDS] = self._guards_job
        if self._learner and self._learner.job:
            jobs[Refit.LEARNING] = self._learner.job.run
        return jobs

    def observe(self, inputs: CycleInputs) -> Observation:
        """Begin a cycle. The refits that `inputs.refitted` names take over first."""
        if self._guards_job and Refit.GUARDS in inputs.refitted:
            guards = self.loop.guards.adopt(self.state.guards, self._guards_job())
            self.state, self._guards_job = self.state._replace(guards=guards), None
        self._opening_events = self._learner.begin(inputs) if self._learner else []
        return self.loop.observe(self.state, inputs)

    def confirm(self, decision: Decision, written: Values | str) -> tuple[CycleRecord, list[Event]]:
        """Finish a cycle, and return its record and events. `written` is what the device holds, or why it failed."""
        self.state, row, events = self.loop.confirm(decision, written)
        if not self._guards_job and (job := self.loop.guards.fit_due(self.state.guards)):
            self._guards_job = cache(job)
        if self._learner:
            events = self._opening_events + events + self._learner.end(decision.observation, row)
        return row, events

    def run_cycle(
        self,
        inputs: CycleInputs,
        solve: Callable[[Planner, Query], Proposal | str],
        write: Callable[[Values], Values | str],
    ) -> tuple[CycleRecord, list[Event], Query | None]:
        """Run one whole cycle.

        Args:
            inputs: What was read from the rig.
            solve: Returns the planner's proposal, or why it has none. It is called only if the cycle has a query.
            write: Takes the commands, and returns what the device holds, or why the write failed.

        Returns:
            The cycle's record, its events, and its query.
        """
        observation = self.observe(inputs)
        answer = solve(self.planner, observation.query) if observation.query else None
        decision = self.loop.decide(observation, answer)
        row, events = self.confirm(decision, write(decision.commands))
        return row, events, observation.query


def _health(observation: Observation, row: CycleRecord) -> CycleHealth:
    """Judge whether a finished cycle may be learnt from."""
    just_tripped = observation.state.saved.trip and not observation.before.saved.trip
    # A link or an interlock fails suddenly and visibly. Any other cause of a trip may have grown unnoticed.
    sudden = row.inputs.link_fault or row.inputs.interlocks or observation.before.write_fault
    water_is_missing = any(code_of(warning) is Code.MISSING_WATER for warning in observation.warnings.values())
    if (just_tripped and not sudden) or water_is_missing:
        return CycleHealth.CREEPING_FAULT
    if observation.faults or observation.state.high_counts or row.write_fault or row.mode is Mode.TRIPPED:
        return CycleHealth.FAULT
    return CycleHealth.OFF if row.mode is Mode.OFF else CycleHealth.SOUND
