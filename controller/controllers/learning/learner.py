"""Follows a run cycle by cycle: which cycles may be learnt from, when a refit is due, and which planner is in force.

The daemon, simulations and replay all drive the same learner. They differ only in the cycle at which a refit takes
over, and that is recorded, so a run replays exactly.
"""

import math
from collections import deque
from collections.abc import Callable
from copy import copy
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Indices
from controller.config.model import Config
from controller.controllers.learning.learnt import Learnt, LearntRows
from controller.controllers.learning.refit import CombinedData, RefitResult, Refitter
from controller.controllers.rig_planner import RigPlanner
from controller.dpc import DataError, SolveError
from controller.faults import Event, amount

# This is the kind of the events that sum up what has been learnt.
SUMMARY = "learnt"
# A cycle is learnt from only after this many more without a fault, because the guards need 10 to find a frozen sensor.
HELD_BACK = 12
# A creeping fault may have begun this many time constants before a guard found it.
_CREEPING_TIME_CONSTANTS = 40
# A tank that reads within this many standard deviations of noise from empty ignores its pump, and teaches nothing.
_EMPTY_NOISES = 4.0
# A refit is due after this many spans. If one takes long, at most this many batches wait for the next.
BATCH_SPANS = 2
_MOST_WAITING_BATCHES = 10
# The operator is told whenever the number of learnt rows has grown by this factor.
_NEWSWORTHY_GROWTH = 1.5


class CycleHealth(Enum):
    """What the loop thinks of a finished cycle, which decides whether it may be learnt from."""

    SOUND = auto()  # The rig was running, and nothing was wrong.
    OFF = auto()  # The pumps were switched off.
    FAULT = auto()  # A reading or a write failed, or the rig stands tripped. The last few cycles are suspect too.
    CREEPING_FAULT = auto()  # A guard has found a fault that may have grown unnoticed for a long time.


class _SoundCycle(NamedTuple):
    tick: int
    written: tuple[float, ...]
    levels: tuple[float, ...]


class RefitJob:
    """A refit that is due. Any thread may run it, because its result depends on nothing that changes."""

    def __init__(self, refitter: Refitter, learnt: Learnt, data: CombinedData | None, batch: LearntRows) -> None:
        self._refitter, self._learnt, self._data, self._batch = refitter, learnt, data, batch
        self.result: RefitResult | None = None

    def run(self) -> RefitResult:
        """Do the refit, unless it has been done already."""
        if not self.result:
            data = self._data or self._refitter.build(self._learnt)
            try:
                self.result = self._refitter.refit(self._learnt, data, self._batch)
            except (DataError, SolveError, ArithmeticError, np.linalg.LinAlgError):
                self.result = RefitResult(self._learnt, data, refused=True)
        return self.result


class RunLearner:
    """Learns from one run. Call `begin_cycle` and `end_cycle` around each cycle, and `finish_run` after the last.

    Args:
        config: The rig's configuration.
        planner: The `rig` preset on the data file alone.
        learnt: What earlier runs have learnt.
        pause: Called between small pieces of a refit's work, so that the caller can let a cycle go first.
            The default does nothing.

    Attributes:
        planner: The planner to ask in this cycle.
        learnt: What has been learnt so far.
        job: The refit that has yet to take over, if there is one.
    """

    def __init__(
        self, config: Config, planner: RigPlanner, learnt: Learnt | None = None, pause: Callable[[], object] = bool
    ) -> None:
        response, sensors = planner.control.response, [config.sensors[name] for name in planner.outputs]
        self.learnt = learnt or Learnt.nothing(len(config.actuators), len(sensors))
        self.job: RefitJob | None = None
        self._config, self._base = config, planner
        safe = [actuator.safe for actuator in config.actuators.values()]
        self._refitter = Refitter(planner.control, np.maximum(safe, planner.dead_bands), pause)
        self._output_indices = [list(config.sensors).index(name) for name in planner.outputs]
        self._empty_levels = [
            max(sensor.zero + _EMPTY_NOISES * noise, -math.inf if sensor.dead_zone is None else sensor.dead_zone)
            for sensor, noise in zip(sensors, response.noise.tolist(), strict=True)
        ]
        self._span = planner.past + planner.horizon + 1
        self._creeping_ticks = round(_CREEPING_TIME_CONSTANTS * float(response.time_constant.max()))
        self._waiting: deque[_SoundCycle] = deque(maxlen=_MOST_WAITING_BATCHES * BATCH_SPANS * self._span)
        # Ticks count on from those of earlier runs, with a hole between, so that no window spans two runs.
        self._tick = int(self.learnt.rows.ticks.max(initial=0)) + 1
        # A creeping fault cannot have begun before `_sound_since`, which is the run's start or the last such fault.
        self._sound_since = self._last_batch_end = self._tick
        self._rows_at_last_summary = len(self.learnt.rows.ticks)
        self._refused_refits = 0
        self._use(self._refitter.build(self.learnt))

    def begin_cycle(self, *, forget: bool, refitted: bool) -> list[Event]:
        """Call this before the solve. `forget` discards all that was learnt, and `refitted` lets the job take over."""
        if forget:
            self._waiting.clear()
            return self._fall_back_to(self.learnt.cleared(), "the operator has discarded what was learnt")
        return self._take_over() if refitted else []

    def end_cycle(
        self, elapsed: int, health: CycleHealth, written: tuple[float, ...], readings: tuple[float, ...]
    ) -> list[Event]:
        """Call this after the write.

        Args:
            elapsed: The ticks since the last cycle, which is 1 unless cycles were missed.
            health: Whether anything was wrong.
            written: Each actuator's command, as the device holds it.
            readings: Each sensor's reading.
        """
        self._tick += elapsed
        confirmed_until = self._tick - HELD_BACK
        events = []
        if health is CycleHealth.CREEPING_FAULT:
            events = self._discard_recent()
        elif health is CycleHealth.FAULT:
            while self._waiting and self._waiting[-1].tick >= confirmed_until:
                self._waiting.pop()
        elif health is CycleHealth.SOUND:
            levels = tuple(readings[i] for i in self._output_indices)
            if all(level > empty for level, empty in zip(levels, self._empty_levels, strict=True)):
                self._waiting.append(_SoundCycle(self._tick, written, levels))
        if not self.job and confirmed_until >= self._last_batch_end + BATCH_SPANS * self._span:
            self._start_job(confirmed_until)
        return events

    def finish_run(self) -> list[Event]:
        """Learn from the cycles that are still waiting, but for the last few, in which a fault may have begun."""
        events = self._take_over()
        self._start_job(self._tick - HELD_BACK)
        return [*events, *self._take_over(), self.summary_notice()]

    @property
    def learnt_columns(self) -> Indices:
        """The tick at which the future of each learnt column begins. In `planner`, they follow the file's columns."""
        ticks = self._data.column_ticks if self._data else np.zeros(0)
        return ticks[np.isfinite(ticks)].astype(np.intp)

    def summary_notice(self) -> Event:
        """Return an event that says what has been learnt so far."""
        return Event(SUMMARY, "info", self.figures()["text"])

    def figures(self, *, forgotten: bool = False) -> dict[str, Any]:
        """Return the `learning` table of `wdpc status --json`. With `forgotten`, a pending `forget` counts as done."""
        learnt = self.learnt.cleared() if forgotten else self.learnt
        errors, errors_without = {}, {}
        if learnt.batches:
            with_rows, without_rows = np.sqrt(learnt.squares / learnt.batches).tolist()
            errors = dict(zip(self._base.outputs, with_rows, strict=True))
            errors_without = dict(zip(self._base.outputs, without_rows, strict=True))
        samples = len(learnt.rows.ticks)
        gains = dict(zip(self._config.actuators, learnt.gain.tolist(), strict=True))

        parts = [f"{samples:,} samples learnt from this rig's runs" if samples else "no samples learnt yet"]
        for name in errors:
            unit = self._config.sensors[name].unit
            now, alone = (amount(float(f"{each[name]:.2g}"), unit) for each in (errors, errors_without))
            parts.append(f"forecasts of {name} miss by {now}, against {alone} on the data file alone")
        parts += [f"{name} has {gain:.0%} of its recorded effect" for name, gain in gains.items() if gain != 1]
        if learnt.outdated:
            parts.append("the data file is out of date, and `wdpc collect` would renew it")
        if self._refused_refits:
            parts.append(f"refits refused in this run: {self._refused_refits}")
        return {
            "samples": samples,
            "error": errors,
            "error_without": errors_without,
            "gains": gains,
            "refused": self._refused_refits,
            "text": "; ".join(parts),
        }

    def _start_job(self, last_tick: int) -> None:
        """Make a job of the waiting cycles up to `last_tick`, if they hold a whole window."""
        cycles = [cycle for cycle in self._waiting if cycle.tick <= last_tick]
        # The last span stays, because the next batch begins with the windows that this one holds only in part.
        while self._waiting and self._waiting[0].tick <= last_tick - self._span + 1:
            self._waiting.popleft()
        self._last_batch_end = last_tick
        if len(cycles) >= self._span:
            ticks, u, y = (np.array(column) for column in zip(*cycles, strict=True))
            batch = LearntRows(ticks, u, y, np.tile(self.learnt.gain, (len(u), 1)))
            self.job = RefitJob(self._refitter, self.learnt, self._data, batch)

    def _take_over(self) -> list[Event]:
        """Put the job's result in force. If no thread has run the job yet, it runs here."""
        if not self.job:
            return []
        result = self.job.run()
        events = self._describe_change(result)
        self.job = None
        self.learnt = result.learnt
        if result.refused:
            self._refused_refits += 1
        self._use(result.data)
        if events or len(self.learnt.rows.ticks) > _NEWSWORTHY_GROWTH * self._rows_at_last_summary:
            self._rows_at_last_summary = len(self.learnt.rows.ticks)
            events.append(self.summary_notice())
        return events

    def _describe_change(self, result: RefitResult) -> list[Event]:
        """Return what the operator must be told of a result that has not taken over yet."""
        if result.afresh:
            text = "what was learnt does not fit the rig any more, so learning starts afresh"
            return [Event("learning", "warning", text)]
        if (result.learnt.gain == self.learnt.gain).all():
            return []
        if (result.learnt.gain == 1).all():
            return [Event("learning", "info", "the rig responds as in its data file again")]
        text = (
            f"the rig responds differently to {' or '.join(self._config.actuators)}, so older data gives way. "
            "If nobody changed it, look for a worn pump, a leak or a sensor that drifts"
        )
        return [Event("learning", "warning", text)]

    def _discard_recent(self) -> list[Event]:
        """Discard all that a creeping fault may have touched."""
        self._waiting.clear()
        untouched = self.learnt.before(max(self._tick - self._creeping_ticks, self._sound_since))
        self._sound_since = self._tick
        if untouched is self.learnt and not self.job:
            return []
        return self._fall_back_to(untouched, "a fault may have crept in, so what was learnt before it is discarded")

    def _fall_back_to(self, learnt: Learnt, why: str) -> list[Event]:
        """Keep only `learnt`. The data file serves alone until a job has built the controller on what is left."""
        lost_something = bool(self.learnt) and learnt is not self.learnt
        self.learnt = learnt
        self._rows_at_last_summary = len(learnt.rows.ticks)
        self._use(None)
        self.job = RefitJob(self._refitter, learnt, None, learnt.cleared().rows) if learnt else None
        return [Event("learning", "info", why), self.summary_notice()] if lost_something else []

    def _use(self, data: CombinedData | None) -> None:
        """Put a planner on this data in force, or one on the data file alone if `data` is None."""
        # The planner is copied, because the solver's thread may still be using the old one.
        self._data = data
        self.planner = copy(self._base)
        self.planner.control = data.control if data else self._base.control
