"""Follows a run cycle by cycle: which rows may be learnt from, when a refit is due, and which planner is in force.

The daemon, the rollout and replay all drive it. They differ only in when a refit is ready, and `Inputs.refitted` says
that, so a run replays.
"""

import math
from collections import deque
from collections.abc import Callable
from copy import copy
from enum import Enum, auto
from typing import Any

import numpy as np

from controller.config.model import Config
from controller.controllers.learning import limits
from controller.controllers.learning.learnt import Learnt, Rows
from controller.controllers.learning.predictions import DataSet
from controller.controllers.learning.refit import Refitter, Result
from controller.controllers.learning.words import SUMMARY, Notice, changes, figures
from controller.controllers.rig_planner import RigPlanner
from controller.dpc import DataError, SolveError

Values = tuple[float, ...]
_NEWS = 1.5  # the growth of what was learnt that is worth an event


class CycleHealth(Enum):
    """What the loop thinks of a finished cycle, which decides whether it may be learnt from."""

    SOUND = auto()  # The rig was running, and nothing was wrong.
    OFF = auto()  # The pumps were switched off.
    FAULT = auto()  # A reading or a write failed, or the rig stands tripped. The last few cycles are suspect too.
    CREEPING_FAULT = auto()  # A guard has found a fault that may have grown unnoticed for a long time.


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


class RunLearner:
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

    def begin_cycle(self, *, forget: bool, refitted: bool) -> list[Notice]:
        """Before the cycle's solve."""
        if forget:
            self._waiting.clear()
            return self._withdraw(self.learnt.cleared(), "the operator has discarded what was learnt")
        return self._take_over() if refitted else []

    def end_cycle(self, elapsed: int, health: CycleHealth, written: Values, readings: Values) -> list[Notice]:
        """After the cycle's write."""
        self._now += elapsed
        events = []
        levels = tuple(readings[i] for i in self._outputs)
        if health is CycleHealth.CREEPING_FAULT:
            self._waiting.clear()
            sound = self.learnt.before(max(self._now - self._creeping, self._sound_since))
            if sound is not self.learnt or self.job:
                events = self._withdraw(sound, "a fault may have crept in, so what was learnt before it is discarded")
            self._sound_since = self._now
        elif health is CycleHealth.FAULT:
            while self._waiting and self._waiting[-1][0] >= self._now - limits.HELD_BACK:
                self._waiting.pop()
        elif health is CycleHealth.SOUND and all(level > low for level, low in zip(levels, self._floors, strict=True)):
            self._waiting.append((self._now, written, levels))
        if not self.job and self._now - limits.HELD_BACK >= self._batched + limits.BATCH * self._span:
            self._next_job(self._now - limits.HELD_BACK)
        return events

    def finish_run(self) -> list[Notice]:
        """After the run's last cycle, so that the next run has what this one showed."""
        events = self._take_over()
        self._next_job(self._now)
        return [*events, *self._take_over(), self.summary_notice()]

    def summary_notice(self) -> Notice:
        return Notice(SUMMARY, "info", self.figures()["text"])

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

    def _take_over(self) -> list[Notice]:
        if not self.job:
            return []
        result, before, self.job = self.job.run(), self.learnt, None
        self.learnt, self._refused = result.learnt, self._refused + result.refused
        self._use(result.data)
        events = changes(self._config, before, result)
        if events or len(self.learnt.rows.ticks) > _NEWS * self._told:
            self._told = len(self.learnt.rows.ticks)
            events.append(self.summary_notice())
        return events

    def _withdraw(self, learnt: Learnt, why: str) -> list[Notice]:
        """The data file serves alone until a refit has built the controller on what is left."""
        before, self.learnt, self._told = self.learnt, learnt, len(learnt.rows.ticks)
        self._use(None)
        self.job = Job(self._refitter, learnt, None, learnt.cleared().rows) if learnt else None
        return [Notice("learning", "info", why), self.summary_notice()] if before and before is not learnt else []

    def _use(self, data: DataSet | None) -> None:
        self._data, self.planner = data, copy(self._base)
        self.planner.control = data.control if data else self._base.control
