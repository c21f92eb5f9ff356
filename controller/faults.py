"""The messages that a running rig gives its operator, and the codes by which programs tell them apart.

Logic and tests compare codes, so a message can be reworded freely. Codes are stored in the records and in state.json,
so a code's value must never change.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, Self

Severity = Literal["info", "warning", "error"]


class Code(StrEnum):
    # These say why a reading is not used.
    NO_READING = "no-reading"  # The device gave no value for one sensor or interlock.
    OUT_OF_RANGE = "out-of-range"  # The reading lies outside the sensor's `range`.
    JUMP = "jump"  # The reading has changed faster than the water can.

    # These say that the device could not be reached.
    READ_FAILED = "read-failed"
    WRITE_FAILED = "write-failed"
    SAFE_WRITE_FAILED = "safe-write-failed"  # The pumps may still be running, although they should have stopped.

    # These trip the rig. A trip after too many bad cycles has the code of the last bad reading or write.
    HIGH_LEVEL = "high-level"  # A reading is at or above the sensor's `trip`.
    INTERLOCK = "interlock"  # An interlock is open.
    FROZEN = "frozen"  # The reading repeats one value exactly.
    NO_RISE = "no-rise"  # The reading does not rise although the pumps run.
    NO_FALL = "no-fall"  # The reading does not fall although the pumps have stopped.
    MISSING_WATER = "missing-water"  # The reading is far lower than the pumped water should have made it.
    STATE_UNREADABLE = "state-unreadable"  # The saved state cannot be read, and may have held a trip.

    # These say why the overflow filter passes less than was wanted.
    NEAR_RIM = "near-rim"
    READS_LOW = "reads-low"
    UNPROVEN_SENSOR = "unproven-sensor"
    SENSOR_TEST = "sensor-test"  # The pumps are stopped to see whether the reading falls.
    UPPER_TANK = "upper-tank"
    SLOW_TO_RISE = "slow-to-rise"
    NO_MODEL = "no-model"
    SUSTAINED = "sustained"
    TIGHTENED = "tightened"

    # These say why recorded data will not do.
    RAN_OVER = "ran-over"
    GAIN_LOST = "gain-lost"  # The sensor came to read too low.
    NOT_DRAINING = "not-draining"  # The level stays high with the pumps off.

    # These say why the controller gave no plan.
    SOLVE_LATE = "solve-late"
    SOLVE_FAILED = "solve-failed"

    # These are warnings, under which control goes on.
    HELD_SHORT = "held-short"  # The overflow filter has kept the level below its setpoint for a long time.
    OUTSIDE_DATA = "outside-data"  # The level is outside the range that the data file covers.
    MISSED_CYCLES = "missed-cycles"
    SUSPENDED = "suspended"  # The computer was suspended during the run.
    CANNOT_SAVE = "cannot-save"  # The disk does not take the records, the saved state or what was learnt.
    RECORDS_DAMAGED = "records-damaged"
    LEARNING_STOPPED = "learning-stopped"

    # These say why a reset is refused, where no code above does.
    STILL_STUCK = "still-stuck"  # A suspect sensor has not moved since the trip.


class Fault(str):
    """A message for the operator, with its code. It is a string, so that it is logged, shown and stored as one."""

    code: Code

    def __new__(cls, code: Code, message: str) -> Self:
        fault = super().__new__(cls, message)
        fault.code = code
        return fault

    def __reduce__(self) -> tuple[type[Self], tuple[Code, str]]:
        return type(self), (self.code, str(self))


def code_of(message: str) -> Code | None:
    """Return the message's code, or None if it is a plain string."""
    return message.code if isinstance(message, Fault) else None


def reworded(message: str, text: str) -> str:
    """Return `text` with the code of `message`, if that has one. Use it to quote a fault in a longer sentence."""
    return Fault(message.code, text) if isinstance(message, Fault) else text


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened during a run. It goes to the log and into the records."""

    kind: str  # The subject, such as "trip", "link" or "sensor level".
    level: Severity
    text: str

    @property
    def code(self) -> Code | None:
        """The code of the fault that the event reports, if it reports one."""
        return code_of(self.text)


def amount(value: float, unit: str) -> str:
    """Write a value with its unit for a message, such as "12.35 cm"."""
    return f"{value:.4g} {unit}".strip()
