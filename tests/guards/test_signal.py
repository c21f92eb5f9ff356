import math

import pytest

from controller.faults import Code
from sim.settings import ScheduledFault
from tests.guards.bench import guards_of, levels, noisy, play

REST = 25.8  # cm at 10 V


@pytest.fixture(scope="module", params=[True, False], ids=["with data", "with a model identified in the run"])
def guards(request):
    guards, pumps = guards_of(with_data=request.param), [0] + [5] * 30 + [13] * 30 + [10] * 100
    guards.rested = None if request.param else play(guards, levels(pumps), pumps).state
    return guards


def at_rest(guards, readings):
    return play(guards, readings, [10] * len(readings), guards.rested)


@pytest.mark.sweep(6)
@pytest.mark.parametrize("size", [-25.8, -6, 6, 30])
@pytest.mark.parametrize("cycles", [1, 2, 3])
def test_a_glitch_is_refused_and_the_next_good_reading_is_not(guards, size, cycles):
    played = at_rest(guards, noisy(REST, 40) + noisy(REST + size, cycles) + noisy(REST, 40))
    assert played.rejected == list(range(40, 40 + cycles))
    assert played.trip is None


def test_a_refusal_names_the_sensor_both_values_and_the_remedy(guards):
    verdict = guards.observe(at_rest(guards, [REST] * 20).state, (3.0,), (10,))
    assert verdict.rejected["level"].code is Code.JUMP
    assert all(part in verdict.rejected["level"] for part in ("level", "25.8 cm", "3 cm", "guards.max_jump"))


def test_wild_readings_never_come_to_be_believed(guards):
    assert at_rest(guards, [*noisy(REST, 40), 60, 2, 50, 70, *noisy(REST, 5)]).rejected == [40, 41, 42, 43]


def test_a_glitch_in_the_first_reading_costs_one_cycle():
    assert play(guards_of(), [0, *noisy(REST, 20)], [10] * 21).rejected == [1]


def test_a_lasting_jump_is_refused_for_long_enough_to_trip_and_then_believed(guards):
    readings = noisy(REST, 40) + noisy(REST - 6, 20)
    assert at_rest(guards, readings).rejected == list(range(40, 48))


def test_a_jug_is_doubted_for_less_time_than_would_trip(guards):
    readings = levels([10] * 80, faults=[ScheduledFault(kind="jug", at=40, size=8)])
    assert at_rest(guards, readings)[1:3] == ([40, 41, 42], None)


@pytest.mark.parametrize("rate", [3, 5, 12])
def test_water_that_is_poured_in_is_believed_by_the_second_reading(guards, rate):
    readings = levels([10] * 45, faults=[ScheduledFault(kind="inflow", at=40, size=rate)])
    assert at_rest(guards, readings).rejected in ([], [40])


@pytest.mark.parametrize("gap", [1, 3, 4, 30])
def test_the_level_may_move_while_there_is_no_reading(gap):
    guards, pumps = guards_of(), [3] * 30 + [22] * 40
    readings = levels(pumps)
    readings[33 : 33 + gap] = [math.nan] * gap
    assert play(guards, readings, pumps)[1:3] == ([], None)


def test_a_gap_does_not_excuse_a_fall_to_zero(guards):
    assert at_rest(guards, [*noisy(REST, 40), math.nan, math.nan, 0, 0]).rejected == [42, 43]


def test_one_high_reading_after_a_gap_does_not_make_the_next_ones_look_like_lost_water():
    guards = guards_of()
    state = play(guards, noisy(REST, 40), [10] * 40).state
    before = state.monitors[0].bounds.lower.level
    played = play(guards, [math.nan, REST + 3], [10, 10], state)
    assert played.rejected == []
    assert played.state.monitors[0].bounds.lower.level < before + 0.5
