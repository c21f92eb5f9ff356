"""Everything that one cycle hands to the next. A state is never changed: each part of the step returns a new one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, Values
from controller.controllers.fallback import PIState
from controller.controllers.planner import Proposal
from controller.guards import GuardState, Handover
from controller.loop.alarms import Alarm
from controller.loop.modes import Mode, Source

_LONGEST_GAP = 5  # A straight line may stand in for this many missing readings. After more, the window starts afresh.


@dataclass(frozen=True, slots=True)
class Bookmark:
    """How far a running daemon has come in the setpoint schedule. Only a crash leaves one behind."""

    seconds: float
    clock: float | None  # The Unix time at that point. A run in lockstep has none.


@dataclass(frozen=True, slots=True)
class SavedState:
    """The part of the state that outlives a restart."""

    asked: Mode = Mode.AUTO  # The mode that the operator asked for.
    trip: str = ""  # Why the rig is tripped, or an empty string.
    setpoints: Mapping[str, float] = field(default_factory=dict)  # The operator's values, in place of the schedules.
    stuck: Mapping[str, float] = field(default_factory=dict)  # The readings of sensors unmoved since the trip.
    handover: Handover | None = None  # What the last run's guards knew of the levels.
    bookmark: Bookmark | None = None


class Window(NamedTuple):
    """The recent past that a plan starts from. A rejected or missed reading is held as NaN, never as its value."""

    y: tuple[Values, ...] = ()  # The levels y(k−n … k).
    u: tuple[Values, ...] = ()  # The commands u(k−n … k−1), as the device held them, less any disturbance.
    gap: int = 0  # How many of the newest rows lack a reading.

    def push(self, applied: Values, levels: Values, missed: int, past: int) -> "Window":
        """Add this cycle's `levels`, after `missed` missed cycles. `applied` has been in force since the last row."""
        complete = not any(map(math.isnan, levels))
        if not self.y or self.gap + missed > _LONGEST_GAP:
            return Window((levels,)) if complete else Window()
        missing_row = (math.nan,) * len(levels)
        y = self.y + (missing_row,) * missed + (levels,)
        u = self.u + (applied,) * (missed + 1)
        # More than `past` rows are kept, so that a gap at the window's start has a reading on each side.
        length = past + _LONGEST_GAP
        return Window(y[-length - 1 :], u[-length:], 0 if complete else self.gap + missed + 1)

    def arrays(self, past: int) -> tuple[Array, Array]:
        """Return u(k−past … k−1) and y(k−past … k), with straight lines across any gaps."""
        y = np.array(self.y)
        missing = np.isnan(y)
        if missing.any():
            rows = np.arange(len(y))
            for column, gaps in zip(y.T, missing.T, strict=True):
                column[gaps] = np.interp(rows[gaps], rows[~gaps], column[~gaps])
        return np.array(self.u[-past:]), y[-past - 1 :]


class LoopState(NamedTuple):
    """The whole state of the loop. `Loop.start` makes the first one."""

    saved: SavedState
    guards: GuardState

    # These describe the sensors.
    readings: Values  # The latest readings, as the device gave them.
    levels: Values  # The last accepted reading of each sensor.
    rises: Values  # The change of each of those from the one before.
    high_counts: Mapping[str, int]  # For each sensor that reads at its `trip`, how many readings in a row have.
    window: Window

    # These describe the actuators.
    commands: Values  # The last commands that were written, before the device rounded them.
    applied: Values  # The same commands, as the device holds them.
    manual: Values  # The operator's values for manual mode.
    pulse_debts: Values  # What was wanted below each pump's `minimum`, and has not yet been given as a pulse.
    disturbance: Values  # The part of `commands` that is hidden from the controllers.
    disturbance_debts: Values  # The same as `pulse_debts`, for the commands with their disturbance.

    alarms: Mapping[str, Alarm]  # The lasting conditions that the operator has been told of, by their kind.

    cycle: int = 0  # The number of finished cycles.
    tick: int | None = None  # The latest cycle's tick, or None before the first.
    mode: Mode = Mode.OFF
    reason: str = "starting"
    source: Source | None = None

    # These describe the controllers.
    plan: Proposal | None = None  # The latest plan.
    plan_tick: int = 0  # The tick at which it was made.
    follows_plans: bool = False  # Whether the pumps follow plans. A pause at the trip level does not end that.
    cycles_on_plans: int = 0  # Cycles since plans took over the pumps.
    pi: PIState | None = None
    cycles_on_pi: int = 0  # Cycles since the PI controller took over the pumps.
    never_driven: bool = True  # Whether this run has yet to drive the pumps, so that their values are unknown.

    # These describe what is wrong.
    bad_cycles: int = 0  # Cycles in a row with a bad reading or a failed write.
    reading_fault: str = "no reading has arrived yet"  # What the latest readings showed that forbids a reset.
    write_fault: str = ""  # Why the latest write failed.
    held_back: str = ""  # Why the overflow filter passed less than was wanted.
