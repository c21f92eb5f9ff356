"""What the step does with bad readings, failed solves and writes, trips and requests, one cycle at a time."""

import math

import numpy as np
import pytest

from controller.controllers.planner import Proposal
from controller.faults import Code, Fault
from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.loop.requests import Refused
from controller.loop.state import SavedState
from controller.study.tasks import TOUR, at_rest, paper_rig, standard_data, vary
from sim.settings import ScheduledFault
from tests.loop.stepper import HORIZON, NAN, PAST, Stepper

RESET, MANUAL, AUTO = Request("reset"), Request("mode", "manual"), Request("mode", "auto")


def refusal_of_reset(stepper):
    with pytest.raises(Refused) as refused:
        stepper.loop.grant(stepper.state, RESET)
    return refused.value


def test_the_pi_drives_until_the_window_is_full():
    stepper = Stepper()
    assert [stepper.cycle().mode for _ in range(PAST + 1)] == ["warmup"] * PAST + ["auto"]


def test_the_window_holds_what_the_device_holds():
    stepper = Stepper().warm()
    stepper.cycle(11.0, write=(0.25,))
    stepper.cycle(12.0, write="refused")
    stepper.cycle(13.0)
    assert stepper.query.u[-2:, 0].tolist() == [0.25, 0.25]
    assert stepper.query.y[-3:, 0].tolist() == [11, 12, 13]
    assert stepper.query.reference[:, 0] == pytest.approx(10 + 0.1 * (stepper.tick + np.arange(HORIZON + 1)))


@pytest.mark.parametrize("bad", [NAN, math.inf, -5.0, 500.0, 55.5])
def test_three_bad_readings_ride_on_the_plan_and_stay_out_of_the_window(bad):
    stepper = Stepper().warm()
    stepper.guards.rejects = 55.5
    rows = [stepper.cycle(bad) for _ in range(3)]
    assert [row.commands[0] for row in rows] == pytest.approx([0.51, 0.52, 0.53])
    assert all(math.isnan(row.levels[0]) for row in rows)
    assert stepper.cycle(14.0).mode == "auto"
    assert stepper.query.y[:, 0].tolist() == [11, 12, 13, 14]


@pytest.mark.parametrize(
    ("level", "link", "code"),
    [
        (NAN, "", Code.NO_READING),
        (NAN, "no reply", Code.READ_FAILED),
        (-5.0, "", Code.OUT_OF_RANGE),
        (55.5, "", Code.JUMP),
    ],
)
def test_the_fourth_bad_reading_trips_with_the_code_of_its_fault(level, link, code):
    stepper = Stepper().warm()
    stepper.guards.rejects = 55.5
    rows = [stepper.cycle(level, link=link) for _ in range(4)]
    assert rows[-1].trip.code is code
    assert [(event.level, event.code) for event in stepper.events] == [("warning", code), ("error", code)]
    assert [row.mode for row in rows] == ["fallback"] * 3 + ["tripped"]
    assert rows[-1].commands == (0,)


def test_lasting_write_failures_trip():
    stepper = Stepper().warm()
    assert [stepper.cycle(write="refused").mode for _ in range(5)] == ["auto"] * 4 + ["tripped"]
    assert stepper.state.saved.trip.code is Code.WRITE_FAILED


def test_a_level_that_leaps_over_its_trip_and_out_of_range_trips_at_once():
    stepper = Stepper().warm()
    assert [stepper.cycle(level).mode for level in (60.0, 74.0, 91.0)] == ["auto", "auto", "tripped"]


def test_the_level_trip_believes_a_reading_that_a_guard_rejects():
    stepper = Stepper().warm()
    stepper.guards.rejects = 80.0
    row = stepper.cycle(80.0)
    assert (row.mode, row.commands) == ("tripped", (0,))
    assert (row.levels, row.trip.code) == ((80,), Code.HIGH_LEVEL)
    assert "80 cm" in row.reason
    assert "75 cm" in row.reason


def test_a_trip_stands_until_a_reset_with_its_cause_gone():
    stepper = Stepper().warm()
    stepper.cycle(76.0)
    assert stepper.cycle(76.0, RESET, AUTO).mode == "tripped"
    assert stepper.cycle(NAN).mode == stepper.cycle(10.0, RESET).mode == "tripped"
    stepper.guards.cause = Fault(Code.FROZEN, "the sensor is frozen")
    assert refusal_of_reset(stepper).code is Code.FROZEN
    stepper.guards.cause = ""
    assert {stepper.cycle(10.0, AUTO).mode for _ in range(10)} == {"tripped"}
    assert stepper.cycle(10.0, RESET).mode == "auto"


def test_a_saved_trip_stands_from_the_first_cycle():
    stepper = Stepper(SavedState(trip="earlier"))
    assert not refusal_of_reset(stepper).mistake
    assert (stepper.cycle().mode, stepper.state.commands) == ("tripped", (0,))


def test_a_failed_solver_gets_the_plan_then_the_pi_then_auto_without_a_bump():
    stepper = Stepper().warm()
    commands = [stepper.cycle(solve="late").commands[0] for _ in range(8)]
    assert commands == pytest.approx([0.51, 0.52, 0.53, 0.54, 0.55, 0.65, 0.75, 0.85])
    stepper.planned = 20
    rows = [stepper.cycle() for _ in range(6)]
    assert {row.mode for row in rows} == {"auto"}
    assert rows[0].commands[0] - 0.85 <= 0.45
    assert rows[-1].commands == (20,)


def test_a_plan_with_nan_is_a_failed_solve():
    row = Stepper().warm().cycle(solve=Proposal(np.full((HORIZON, 1), NAN), np.zeros((HORIZON, 1))))
    assert (row.mode, row.commands, row.solve_fault.code) == ("fallback", (0.51,), Code.SOLVE_FAILED)


@pytest.mark.parametrize(("planned", "limit"), [(22.00001, 22), (-1e-9, 0), (2.1e9, 22)])
def test_commands_are_in_range_exactly(planned, limit):
    stepper = Stepper().warm()
    stepper.planned = planned
    assert stepper.cycle().commands == (limit,)


def test_the_rate_limit_holds_everything_but_a_trip():
    stepper = Stepper(max_rate=1.0).warm()
    stepper.planned = 20
    assert [stepper.cycle().commands[0] for _ in range(3)] == [1.5, 2.5, 3.5]
    assert stepper.cycle(10.0, MANUAL, Request("set", "pump", 9)).commands == (4.5,)
    assert stepper.cycle(75.0).commands == (0,)


def test_manual_begins_where_the_pump_stands_and_auto_returns_gently():
    stepper = Stepper().warm()
    stepper.planned = 15
    assert stepper.cycle(10.0, MANUAL).commands == (0.5,)
    assert stepper.query is not None
    assert stepper.cycle(10.0, Request("set", "pump", 7)).commands == (7,)
    assert 7 < stepper.cycle(10.0, AUTO).commands[0] < 7.5


def test_a_reset_in_manual_does_not_restart_the_pump():
    stepper = Stepper(SavedState(Mode.MANUAL))
    stepper.cycle(10.0, Request("set", "pump", 20))
    stepper.cycle(75.0)
    stepper.cycle()
    row = stepper.cycle(10.0, RESET)
    assert (row.mode, row.commands) == ("manual", (0,))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("level", NAN, "finite"),
        ("level", 75, "trip"),
        ("level", -2, "range"),
        ("pump", 23, "range"),
        ("pump", 5, "manual"),
        ("levle", 5, "level, pump"),
    ],
)
def test_a_value_that_cannot_be_set_is_refused_by_its_cause(name, value, words):
    stepper = Stepper().warm()
    with pytest.raises(Refused, match=words):
        stepper.loop.grant(stepper.state, Request("set", name, value))


def test_a_short_pause_is_bridged_and_a_long_one_warms_up_again():
    stepper = Stepper().warm()
    assert stepper.cycle(13.0, skip=2).mode == "auto"
    assert stepper.query.y[:, 0].tolist() == [10, 11, 12, 13]
    assert (stepper.events[0].code, "3 s" in stepper.events[0].text) == (Code.MISSED_CYCLES, True)
    assert stepper.cycle(skip=60).mode == "warmup"


def test_a_lasting_fault_makes_one_event_as_it_begins_and_one_as_it_ends():
    stepper = Stepper().warm()
    for _ in range(60):
        stepper.cycle(NAN, link="no reply", write="no reply")
    for _ in range(20):
        stepper.cycle()
    assert [(event.kind, event.level) for event in stepper.events] == [
        ("link", "warning"),
        ("trip", "error"),
        ("link", "info"),
    ]
    assert "60 cycles" in stepper.events[-1].text


def test_a_run_that_starts_on_a_rig_at_rest_leaves_it_at_rest():
    config = paper_rig()
    trace = rollout(at_rest(config, TOUR), standard_data(config), 15)
    assert abs(trace.errors).max() < 0.5


def test_the_pi_controller_keeps_to_max_too():
    config = paper_rig()
    limited = vary(at_rest(config, ((0, 15), (1, 40))), sensors={"level": {"max": 20}})
    trace = rollout(limited, standard_data(config), 150, solve_faults=dict.fromkeys(range(150), "late"))
    assert trace.levels[-1, 0] == pytest.approx(20, abs=0.3)


def test_bad_readings_and_failed_writes_count_together():
    stepper = Stepper().warm()
    for _ in range(3):
        stepper.cycle(NAN)
    stepper.cycle(write="refused")
    assert stepper.state.saved.trip.code is Code.WRITE_FAILED
    assert [event.kind for event in stepper.events].count("trip") == 1


@pytest.mark.parametrize("kind", ["nan", "write-refused"])
def test_a_bad_first_cycle_does_not_drain_a_rig_at_rest(kind):
    config = paper_rig()
    trace = rollout(at_rest(config, ((0, 20),), ScheduledFault(kind=kind, at=0, duration=1)), standard_data(config), 30)
    assert abs(trace.errors).max() < 2


def test_no_reset_while_a_sensor_stays_where_it_jumped_to_even_after_a_restart():
    stepper = Stepper().warm()
    stepper.guards.rejects = 0.0
    for _ in range(5):
        stepper.cycle(0.0)
    restarted = Stepper(stepper.state.saved)
    for level in (0.0, NAN, 0.0):
        restarted.cycle(level)
    assert refusal_of_reset(restarted).code is Code.STILL_STUCK
    restarted.cycle(0.03)
    assert restarted.cycle(0.0, RESET).mode != "tripped"


def test_a_stray_high_reading_stops_the_pump_for_its_own_cycle_and_control_goes_on_without_a_ramp():
    stepper = Stepper(trip_readings=2).warm()
    stepper.planned, stepper.guards.rejects = 10, 80.0
    rows = [stepper.cycle(level) for level in (10.0, 80.0, 10.0, 80.0, 80.0)]
    assert [row.commands[0] for row in rows] == [10, 0, 10, 0, 0]
    assert [row.mode for row in rows] == ["auto", "fallback", "auto", "fallback", "tripped"]
    assert math.isnan(rows[1].levels[0])


def test_a_trip_on_one_stray_reading_names_the_key_to_set():
    assert "sensors.level.trip_readings = 2" in Stepper().warm().cycle(80.0).reason


@pytest.mark.parametrize("asked", [Mode.AUTO, Mode.MANUAL, Mode.OFF])
def test_an_open_interlock_trips_in_its_own_cycle_and_bars_a_reset(asked):
    stepper = Stepper(SavedState(asked))
    row = stepper.cycle(interlocks=("float",))
    assert (row.mode, row.commands, "float" in row.reason) == ("tripped", (0,), True)
    assert refusal_of_reset(stepper).code is Code.INTERLOCK
    stepper.cycle()
    assert stepper.cycle(10.0, RESET).mode != "tripped"


def test_an_interlock_that_cannot_be_read_is_a_bad_reading():
    stepper = Stepper().warm()
    rows = [stepper.cycle(faults={"float": "no reply"}) for _ in range(4)]
    assert [row.mode for row in rows] == ["fallback"] * 3 + ["tripped"]
    assert (rows[-1].trip.code, "float" in rows[-1].trip) == (Code.NO_READING, True)


def test_a_stray_high_reading_may_last_for_as_long_as_trip_readings_allows():
    stepper = Stepper(trip_readings=7).warm()
    stepper.guards.rejects = 80.0
    rows = [stepper.cycle(80.0) for _ in range(7)]
    assert [row.mode == "tripped" for row in rows] == [False] * 6 + [True]
    assert {row.commands for row in rows} == {(0,)}
    assert rows[-1].trip.code is Code.HIGH_LEVEL
