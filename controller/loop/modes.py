"""The mode table, which says who drives the pumps.

In each cycle the step names its `Situation`. The mode that the operator asked for and that situation are looked up in
`TRANSITIONS`, which gives the mode that is shown and the `Source` of the commands.
"""

from enum import Enum, StrEnum, auto


class Mode(StrEnum):
    OFF = "off"
    MANUAL = "manual"
    WARMUP = "warmup"
    AUTO = "auto"
    FALLBACK = "fallback"
    TRIPPED = "tripped"


ASKABLE = (Mode.AUTO, Mode.MANUAL, Mode.OFF)  # The operator can ask for these modes. The others only come about.


class Situation(Enum):
    TRIP = auto()  # The rig has tripped, and stays so until a reset is accepted.
    HIGH_LEVEL = auto()  # A reading is at `trip`, but not yet for `trip_readings` cycles in a row.
    BLIND_WITH_PLAN = auto()  # A reading is bad, and some of the last plan is left to follow.
    BLIND = auto()  # A reading is bad, and no plan is left.
    WINDOW_SHORT = auto()  # There are too few recent readings to ask the controller.
    SOLVED = auto()  # The controller has given a new plan.
    UNSOLVED_WITH_PLAN = auto()  # The controller was late or failed, and some of the last plan is left.
    UNSOLVED = auto()  # The controller was late or failed, and no plan is left.


class Source(Enum):
    """Where a cycle's commands come from."""

    SAFE = auto()  # The actuators get their safe values.
    PAUSE = auto()  # They get their safe values for this cycle only, and control then goes on where it was.
    OPERATOR = auto()
    NEW_PLAN = auto()
    OLD_PLAN = auto()
    PI = auto()
    HOLD = auto()  # The last commands are repeated.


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
    # The trips come last, so that they override the entries above, whichever mode was asked for.
    **{(asked, Situation.TRIP): (Mode.TRIPPED, Source.SAFE) for asked in ASKABLE},
}

# The status and the records give these words as the reason for a mode.
REASONS = {
    Source.SAFE: "switched off",
    Source.PAUSE: "safe while a reading is at its trip level",
    Source.OPERATOR: "following the operator",
    Source.NEW_PLAN: "following the plan",
    Source.OLD_PLAN: "following the last plan",
    Source.PI: "on the PI controller",
    Source.HOLD: "holding the last command",
}


def classify(*, tripped: bool, high: bool, blind: bool, queried: bool, solved: bool, plan_left: bool) -> Situation:
    """Name a cycle's situation. `queried` says whether the controller was asked, and `solved` whether it answered."""
    if tripped:
        return Situation.TRIP
    if high:
        return Situation.HIGH_LEVEL
    if blind:
        return Situation.BLIND_WITH_PLAN if plan_left else Situation.BLIND
    if not queried:
        return Situation.WINDOW_SHORT
    if solved:
        return Situation.SOLVED
    return Situation.UNSOLVED_WITH_PLAN if plan_left else Situation.UNSOLVED
