"""What trips the rig, and the table from the mode asked for and the situation to who drives the pump."""

from collections.abc import Iterable
from enum import Enum, StrEnum, auto
from typing import NamedTuple

MOST_BAD_CYCLES = 3  # in a row that are ridden through: enough for a retry, and short of what a tank can take


class Mode(StrEnum):
    OFF = "off"
    MANUAL = "manual"
    WARMUP = "warmup"
    AUTO = "auto"
    FALLBACK = "fallback"
    TRIPPED = "tripped"


class Situation(Enum):
    TRIP = auto()  # latched: only an accepted reset ends it
    HIGH_LEVEL = auto()  # a reading at `trip`, not yet for `trip_readings` in a row
    BLIND_WITH_PLAN = auto()  # a bad reading, and some of the last plan is left
    BLIND = auto()
    WINDOW_SHORT = auto()
    SOLVED = auto()
    UNSOLVED_WITH_PLAN = auto()
    UNSOLVED = auto()


class Source(Enum):
    SAFE = auto()
    PAUSE = auto()  # the safe values, for this cycle
    OPERATOR = auto()
    NEW_PLAN = auto()
    OLD_PLAN = auto()
    PI = auto()
    HOLD = auto()


class Hazard(NamedTuple):
    """An open interlock, a level at `trip`, a guard's objection, or a bad reading or write."""

    why: str
    cycles: int = 1  # in a row, this one included
    tolerated: int = 0


def bad_cycle(fault: str, cycles: int) -> Hazard:
    return Hazard(fault and f"more than {MOST_BAD_CYCLES} bad cycles in a row: {fault}", cycles, MOST_BAD_CYCLES)


def latch(trip: str, hazards: Iterable[Hazard]) -> str:
    """The trip that stands, or else the first hazard that has lasted too long."""
    return trip or next((why for why, cycles, tolerated in hazards if why and cycles > tolerated), "")


def situation(*, tripped: bool, high: bool, blind: bool, asked: bool, solved: bool, plan_left: bool) -> Situation:
    """`asked` says whether the solver was."""
    if tripped or high:
        return Situation.TRIP if tripped else Situation.HIGH_LEVEL
    if blind:
        return Situation.BLIND_WITH_PLAN if plan_left else Situation.BLIND
    if not asked or solved:
        return Situation.SOLVED if asked else Situation.WINDOW_SHORT
    return Situation.UNSOLVED_WITH_PLAN if plan_left else Situation.UNSOLVED


ASKABLE = (Mode.AUTO, Mode.MANUAL, Mode.OFF)

TRANSITIONS: dict[tuple[Mode, Situation], tuple[Mode, Source]] = {
    **{(Mode.OFF, situation): (Mode.OFF, Source.SAFE) for situation in Situation},
    **{(Mode.MANUAL, situation): (Mode.MANUAL, Source.OPERATOR) for situation in Situation},
    (Mode.AUTO, Situation.SOLVED): (Mode.AUTO, Source.NEW_PLAN),
    (Mode.AUTO, Situation.WINDOW_SHORT): (Mode.WARMUP, Source.PI),
    (Mode.AUTO, Situation.UNSOLVED_WITH_PLAN): (Mode.FALLBACK, Source.OLD_PLAN),
    (Mode.AUTO, Situation.UNSOLVED): (Mode.FALLBACK, Source.PI),
    (Mode.AUTO, Situation.BLIND_WITH_PLAN): (Mode.FALLBACK, Source.OLD_PLAN),
    (Mode.AUTO, Situation.BLIND): (Mode.FALLBACK, Source.HOLD),
    (Mode.AUTO, Situation.HIGH_LEVEL): (Mode.FALLBACK, Source.PAUSE),
    (Mode.MANUAL, Situation.HIGH_LEVEL): (Mode.MANUAL, Source.PAUSE),
    # Last, so that a trip overrides whatever was asked.
    **{(asked, Situation.TRIP): (Mode.TRIPPED, Source.SAFE) for asked in ASKABLE},
}

REASONS = {
    Source.SAFE: "switched off",
    Source.PAUSE: "safe while a reading is at its trip level",
    Source.OPERATOR: "following the operator",
    Source.NEW_PLAN: "following the plan",
    Source.OLD_PLAN: "following the last plan",
    Source.PI: "on the PI controller",
    Source.HOLD: "holding the last command",
}
