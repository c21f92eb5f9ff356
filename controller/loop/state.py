"""Everything that one cycle hands to the next. A state is never changed, only replaced."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller import guards
from controller.controllers.fallback import PIState
from controller.controllers.planner import Proposal
from controller.loop.alarms import Alarm
from controller.loop.cycle import Values
from controller.loop.modes import Mode, Source
from controller.loop.window import Window


@dataclass(frozen=True, slots=True)
class Bookmark:
    """How far a running daemon has come in the schedule. Only an unclean end leaves one behind."""

    seconds: float
    clock: float | None  # the Unix time at that point; None in lockstep


@dataclass(frozen=True, slots=True)
class SavedState:
    """The part that outlives a restart."""

    asked: Mode = Mode.AUTO
    trip: str = ""
    setpoints: Mapping[str, float] = field(default_factory=dict)  # the operator's, in place of the configured ones
    stuck: Mapping[str, float] = field(default_factory=dict)  # suspect sensors that have not moved since the trip
    handover: guards.Handover | None = None
    bookmark: Bookmark | None = None


@dataclass(frozen=True, slots=True)
class State:
    saved: SavedState
    guards: guards.GuardState
    readings: Values  # the last, as the device gave them
    levels: Values  # the last believed reading of each sensor
    rises: Values  # its change from the one before
    commands: Values  # the last that were written, before rounding
    applied: Values  # the same, as the device holds them
    manual: Values
    cycle: int = 0  # cycles finished
    tick: int | None = None
    mode: Mode = Mode.OFF
    reason: str = "starting"
    source: Source | None = None
    window: Window = field(default_factory=Window)
    plan: Proposal | None = None
    pi: PIState | None = None
    plan_tick: int = 0
    eased: int = 0  # cycles since plans took over the pump
    on_pi: int = 0  # cycles since the PI controller did
    cold: bool = True  # nothing has driven the pump yet, so where it stood is unknown
    bad_cycles: int = 0  # in a row, with a bad reading or a failed write
    high: Mapping[str, int] = field(default_factory=dict)  # by sensor: readings in a row at `trip`
    following: bool = False  # the pump follows plans, a pause aside
    hazard: str = "no reading has arrived yet"  # what the last readings showed that bars a reset
    held_back: str = ""  # why the overflow filter passed less than was wanted
    write_fault: str = ""
    owed: Values = ()  # by actuator: what was wanted below its `minimum`, and has not yet been given as a pulse
    alarms: Mapping[str, Alarm] = field(default_factory=dict)
