"""The mode table is complete, and the step reaches every entry in it."""

import itertools

import pytest

from controller.loop.modes import ASKABLE, TRANSITIONS, Mode, Situation, Source
from controller.loop.state import SavedState
from tests.loop.stepper import HORIZON, NAN, Stepper

IN_AUTO = {
    Situation.WINDOW_SHORT: ("warmup", Source.PI),
    Situation.SOLVED: ("auto", Source.NEW_PLAN),
    Situation.UNSOLVED_WITH_PLAN: ("fallback", Source.OLD_PLAN),
    Situation.UNSOLVED: ("fallback", Source.PI),
    Situation.BLIND_WITH_PLAN: ("fallback", Source.OLD_PLAN),
    Situation.HIGH_LEVEL: ("fallback", Source.PAUSE),
    Situation.BLIND: ("fallback", Source.HOLD),
}


def bring_about(stepper, situation):
    if situation is Situation.WINDOW_SHORT:
        return stepper.cycle()
    if situation is Situation.BLIND:
        return stepper.cycle(NAN)
    for _ in range(8):
        stepper.cycle()
    if situation is Situation.UNSOLVED:
        for _ in range(HORIZON):
            stepper.cycle(solve="late")
    if situation is Situation.TRIP:
        stepper.cycle(75.0)
    level = {Situation.TRIP: 75.0, Situation.HIGH_LEVEL: 75.0, Situation.BLIND_WITH_PLAN: NAN}.get(situation, 10.0)
    return stepper.cycle(level, solve="late" if situation.name.startswith("UNSOLVED") else None)


def test_the_table_has_every_case_and_no_other():
    assert set(TRANSITIONS) == set(itertools.product(ASKABLE, Situation))
    assert {mode for mode, _ in TRANSITIONS.values()} == set(Mode)


@pytest.mark.parametrize(("asked", "situation"), list(itertools.product(ASKABLE, Situation)))
def test_the_step_reaches_every_case(asked, situation):
    stepper = Stepper(SavedState(asked), trip_readings=2)
    row = bring_about(stepper, situation)
    if situation is Situation.TRIP:
        expected = ("tripped", Source.SAFE)
    elif (asked, situation) == ("manual", Situation.HIGH_LEVEL):
        expected = ("manual", Source.PAUSE)
    else:
        expected = {"off": ("off", Source.SAFE), "manual": ("manual", Source.OPERATOR), "auto": IN_AUTO[situation]}[
            asked
        ]
    assert (row.mode, stepper.state.source) == expected
    assert row.asked == asked
    assert row.reason
    assert (row.commands == (0,)) or expected[1] not in (Source.SAFE, Source.PAUSE)
