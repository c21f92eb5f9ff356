"""Follows a run cycle by cycle: which rows may be learnt from, when a refit is due, and which planner is in force.

The daemon, the rollout and replay all drive it. They differ only in when a refit is ready, and `Inputs.refitted` says
that, so a run replays.
"""

import math
from collections import deque
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.dpc import DataError, SolveError
from controller.learning import limits
from controller.learning.learnt import Learnt, Rows
from controller.learning.predictions import DataSet
from controller.learning.refit import Refitter, Result
from controller.learning.words import SUMMARY, changes, figures
from controller.loop.cycle import Event, Inputs, Request, Row, Values
from controller.loop.modes import Mode
from controller.loop.rig_planner import RigPlanner
from controller.loop.step import Loop, Seen

FORGET = Request("forget")
_NEWS = 1.5  # the growth of what was learnt that is worth an event


class Job:
    """A refit, which any thread may run. Its result depends on nothing that changes."""

    def __init__(self, refitter: Refitter, learnt: Learnt, data: DataSet | None, batch: Rows) -> None:
        self._refitter, self._learnt, self._data, self._batch = refitter, learnt, data, batch
        self.result: Result | None = None

    def run(self) -> Result:
        if not self.result:
            data = self._data or self._refitter.build(self._learnt)
            try:
                self.result = self._refitter.refit(self._learnt, data, self._batch)
            except (DataError, SolveError, ArithmeticError, np.linalg.LinAlgError):
                self.result = Result(self._learnt, data, refused=True)
        return self.result


class Learner:
    """`planner` is the one to ask in this cycle, and `job` the refit that has yet to take over."""

    def __init__(
        self, config: Config, planner: RigPlanner, learnt: Learnt | None = None, pause: Callable[[], object] = bool
    ) -> None:
        control, sensors = planner.control, [config.sensors[name] for name in planner.outputs]
        self.learnt = learnt or Learnt.nothing(len(config.actuators), len(sensors))
        self.job: Job | None = None
        self._config, self._base = config, planner
        safe = [actuator.safe for actuator in config.actuators.values()]
        self._refitter = Refitter(control, np.maximum(safe, control.response.dead_band.min(axis=0)), pause)
        self._outputs = [list(config.sensors).index(name) for name in planner.outputs]
        self._floors = [
            max(sensor.zero + limits.DRY * noise, -math.inf if sensor.dead_zone is None else sensor.dead_zone)
            for sensor, noise in zip(sensors, control.response.noise.tolist(), strict=True)
        ]
        self._span = planner.past + planner.horizon + 1
        self._creeping = round(limits.CREEPING * float(control.response.time_constant.max()))
        self._waiting: deque[tuple[int, Values, Values]] = deque(maxlen=limits.MOST_WAITING * limits.BATCH * self._span)
        self._now = self._sound_since = self._batched = int(self.learnt.rows.ticks.max(initial=0)) + 1
        self._told = len(self.learnt.rows.ticks)
        self._refused = 0
        self._use(self._refitter.build(self.learnt))

    def begin(self, inputs: Inputs) -> list[Event]:
        """Before the cycle's solve."""
        if FORGET in inputs.requests:
            self._waiting.clear()
            return self._withdraw(self.learnt.cleared(), "the operator has discarded what was learnt")
        return self._take_over() if inputs.refitted else []

    def end(self, seen: Seen, row: Row) -> list[Event]:
        """After the cycle's write."""
        self._now += 1 if seen.before.tick is None else row.inputs.tick - seen.before.tick
        events = []
        levels = tuple(row.levels[i] for i in self._outputs)
        # A link or an interlock fails at once and in the open. Whatever else trips the rig may have crept in.
        plain = row.inputs.link_fault or row.inputs.interlocks or seen.before.write_fault
        tripping = seen.state.saved.trip and not seen.before.saved.trip and not plain
        if tripping or any(kind.startswith("residual") for kind in seen.warnings):
            self._waiting.clear()
            sound = self.learnt.before(max(self._now - self._creeping, self._sound_since))
            if sound is not self.learnt or self.job:
                events = self._withdraw(sound, "a fault may have crept in, so what was learnt before it is discarded")
            self._sound_since = self._now
        elif seen.faults or seen.state.high or row.write_fault or row.mode is Mode.TRIPPED:
            while self._waiting and self._waiting[-1][0] >= self._now - limits.HELD_BACK:
                self._waiting.pop()
        elif row.mode is not Mode.OFF and all(level > low for level, low in zip(levels, self._floors, strict=True)):
            self._waiting.append((self._now, row.written, levels))
        if not self.job and self._now - limits.HELD_BACK >= self._batched + limits.BATCH * self._span:
            self._next_job(self._now - limits.HELD_BACK)
        return events

    def finish(self) -> list[Event]:
        """After the run's last cycle, so that the next run has what this one showed."""
        events = self._take_over()
        self._next_job(self._now)
        return [*events, *self._take_over(), self.summary()]

    def summary(self) -> Event:
        return Event(SUMMARY, "info", self.figures()["text"])

    def figures(self, *, forgotten: bool = False) -> dict[str, Any]:
        learnt = self.learnt.cleared() if forgotten else self.learnt
        return figures(self._config, self._base.outputs, learnt, self._refused)

    def _next_job(self, last: int) -> None:
        ripe = [row for row in self._waiting if row[0] <= last]
        # The next batch begins with the windows that this one holds only in part.
        while self._waiting and self._waiting[0][0] <= last - self._span + 1:
            self._waiting.popleft()
        self._batched = last
        if len(ripe) >= self._span:
            ticks, u, y = map(np.array, zip(*ripe, strict=True))
            batch = Rows(ticks, u, y, np.tile(self.learnt.gain, (len(u), 1)))
            self.job = Job(self._refitter, self.learnt, self._data, batch)

    def _take_over(self) -> list[Event]:
        if not self.job:
            return []
        result, before, self.job = self.job.run(), self.learnt, None
        self.learnt, self._refused = result.learnt, self._refused + result.refused
        self._use(result.data)
        events = changes(self._config, before, result)
        if events or len(self.learnt.rows.ticks) > _NEWS * self._told:
            self._told = len(self.learnt.rows.ticks)
            events.append(self.summary())
        return events

    def _withdraw(self, learnt: Learnt, why: str) -> list[Event]:
        """The data file serves alone until a refit has built the controller on what is left."""
        before, self.learnt, self._told = self.learnt, learnt, len(learnt.rows.ticks)
        self._use(None)
        self.job = Job(self._refitter, learnt, None, learnt.cleared().rows) if learnt else None
        return [Event("learning", "info", why), self.summary()] if before and before is not learnt else []

    def _use(self, data: DataSet | None) -> None:
        self._data, self.planner = data, copy(self._base)
        self.planner.control = data.control if data else self._base.control


def learner_for(loop: Loop, learnt: Learnt | None = None, pause: Callable[[], object] = bool) -> Learner | None:
    """None unless this run learns."""
    planner = loop.automatic.planner if loop.automatic and loop.config.controller.learn else None
    return Learner(loop.config, planner, learnt, pause) if isinstance(planner, RigPlanner) else None
