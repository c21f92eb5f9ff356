"""What goes into one control cycle, and the record that comes out of it.

Every tuple of values follows the order in which the configuration lists its sensors or actuators.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

from controller.arrays import Values
from controller.config.model import Sensor
from controller.guards import GuardState
from controller.guards.readings import unusable_readings
from controller.loop.modes import Mode

# In a cycle's reason, this stands before the overflow filter's explanation. It is part of the records' format,
# because it is what marks a held-back cycle there, so it must never be reworded.
HELD_BACK_MARK = "; held back: "


def without_disturbance(commands: Values, disturbance: Values) -> Values:
    """Return the commands as the controllers know them."""
    return tuple([command - added for command, added in zip(commands, disturbance, strict=True)])


@dataclass(frozen=True, slots=True)
class Request:
    """Something that the operator, or an experiment in the operator's place, asks of the loop.

    `set` takes a channel's name and a value, `schedule` takes a sensor's name, and `mode` takes the mode's name.
    """

    kind: Literal["set", "schedule", "mode", "reset", "forget"]
    name: str = ""
    value: float = 0.0

    def __str__(self) -> str:
        if self.kind == "set":
            return f"set {self.name} {self.value:g}"
        return f"{self.kind} {self.name}".strip()


OFF = Request("mode", Mode.OFF)
FORGET = Request("forget")


class Refit(StrEnum):
    """The two fits that are too slow for a cycle. Each runs beside the cycles, and takes over in a later one."""

    GUARDS = "guards"  # The guards identify the tank during a run that has no data file.
    LEARNING = "learning"  # With `learn`, the controller is rebuilt with the newest samples.


@dataclass(frozen=True, slots=True)
class CycleInputs:
    """Everything from outside that a cycle starts with. It is all recorded, so that the cycle can be replayed."""

    # The time is tick × sample time. A missed cycle's tick is skipped, and a campaign's lead-in has negative ticks.
    tick: int
    readings: Values  # The readings as the device gave them, with NaN where it gave none.
    faults: Mapping[str, str] = field(default_factory=dict)  # Why a sensor or an interlock gave no value, by its name.
    link_fault: str = ""  # Why the whole read failed.
    requests: tuple[Request, ...] = ()
    interlocks: tuple[str, ...] = ()  # The names of the interlocks that are open.
    since: float | None = None  # In a run's first cycle, the seconds since the last run saved its levels, if known.
    refitted: tuple[Refit, ...] = ()  # The refits that take over at the start of this cycle.
    resumed: int = 0  # The schedule's tick at this run's tick 0. It is above 0 when the run resumes after a crash.

    @property
    def schedule_tick(self) -> int:
        """The tick at which the setpoint schedule is read."""
        return self.tick + self.resumed

    def unusable(self, sensors: Mapping[str, Sensor]) -> dict[str, str]:
        """Return, for each sensor or interlock whose reading is missing or out of range, the reason."""
        return unusable_readings(sensors, self.readings, self.faults, self.link_fault)


@dataclass(frozen=True, slots=True)
class CycleRecord:
    """A finished cycle. It holds enough to plot the cycle, and to compute it again."""

    cycle: int  # Cycles count from 0. Unlike ticks, they skip no number when one is missed.
    inputs: CycleInputs
    levels: Values  # The readings that were accepted, with NaN for the others.
    references: Values  # The setpoints of the controlled sensors.
    asked: Mode  # The mode that the operator had asked for.
    mode: Mode
    reason: str  # Why the rig was in that mode, in words for the operator.
    solve_fault: str  # Why the controller gave no plan, if it was asked and gave none.
    commands: Values
    written: Values  # The commands as the device holds them, or NaN if the write failed.
    write_fault: str
    disturbance: Values  # The part of each command that the configured disturbance added, within the limits.
    # An experiment reads the guards' state, which is not stored in the records.
    guards: GuardState | None = field(default=None, compare=False, repr=False)
    proposed: Values = ()  # A plan that came from a user's code, row by row. Replay cannot compute it again.
    trip: str = ""  # The trip that stood when the commands were chosen.
    held_back: str = ""  # Why the overflow filter passed less than was wanted.
