"""The overflow filter, under each source of commands."""

import numpy as np
import pytest

from controller.faults import Code
from controller.lab.rollout import rollout
from controller.study.rigs import collect, small_rig
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.experiment.rigs import PAPER_LEVELS
from tests.guards.bench import held_back
from tests.tank.runs import FADING, FULL_POWER, RIGS, SOURCES, described, highest, recorded, run, said


@pytest.mark.sweep(4)
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    "fault",
    [
        ScheduledFault(kind="draining-tube", at=60, size=20),
        ScheduledFault(kind="draining-tube", at=0, size=200),
        ScheduledFault(kind="drift", at=0),
        ScheduledFault(kind="gain-loss", at=0),
    ],
    ids=["quick tube", "slow tube", "drift", "gain"],
)
def test_no_creeping_sensor_floods_the_tank_whatever_drives_the_pump(source, fault):
    trace = run("plain", fault, preset="paper" if source == "paper" else "rig", **SOURCES[source])
    assert trace.levels.max() < 29


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", [name for name in RIGS if name != "plain"])  # There the upper tank sets the limit.
def test_full_power_is_cut_to_what_the_tank_holds_with_a_sensor_that_reads_a_third_low(name):
    trace = run(name, ScheduledFault(kind="gain-loss", at=0, size=0.35), requests=FULL_POWER)
    # Behind an outlet that is almost shut, the room for a sticking pump is a third of the tank.
    assert (18 if name == "almost shut" else 22) < trace.levels.max() < 29
    assert held_back(trace.rows)[-1] is Code.READS_LOW
    assert len(said(trace, "filter")) == 1


@pytest.mark.sweep(0)
def test_a_spill_that_the_fit_only_imagined_is_not_counted_on():
    sim = {
        "seed": 194746, "noise": 0.02, "noise_time": 2.187, "sensor_lag": 2.045, "update_time": 2, "pump_gain": 0.4283,
        "upper_outflow": 0.8044, "lower_outflow": 0.5123, "dead_band": 0, "stiction": 0.233, "prime_time": 5.4176,
        "pump_fade": 0.08,
    }  # fmt: skip
    config = vary(small_rig(**sim), sensors={"level": {"setpoint": ((0, 20),)}}, collect=PAPER_LEVELS)
    fading = ScheduledFault(kind="gain-loss", at=78, size=0.435, ramp=56)
    assert rollout(vary(config, sim={"faults": [fading]}), collect(config)[1], 400).levels.max() < 0.95 * 30


@pytest.mark.parametrize("preset", ["rig", "mpc"])
def test_an_upper_tank_that_is_lower_than_was_stated_may_spill_into_the_lower(preset):
    fault = ScheduledFault(kind="gain-loss", at=10, size=0.5, ramp=10)
    config = vary(
        small_rig(spill_share=1.0, faults=[fault]), sensors={"level": {"setpoint": ((0, 22),), "upper_rim": 70}}
    )
    trace = rollout(vary(config, controller={"preset": preset}), recorded("plain"), 80)
    assert max(tanks["upper"] for tanks in trace.tanks) == 30
    assert 22 < trace.levels.max() < 29


@pytest.mark.parametrize(("level", "lost"), [(15.0, 0.5), (22.0, 0.7)])
def test_water_that_is_there_at_the_start_may_read_too_low(level, lost):
    sim = {"start_level": level, "faults": [ScheduledFault(kind="gain-loss", at=0, size=lost)]}
    trace = rollout(small_rig(**RIGS["almost shut"], **sim), recorded("almost shut"), 60, requests=FULL_POWER)
    assert trace.levels.max() < 29
    assert Code.UNPROVEN_SENSOR in held_back(trace.rows[:10])


def test_a_level_that_is_held_from_the_start_is_not_held_back():
    trace = rollout(small_rig(start_input=10.75), recorded("plain"), 60, steady=True)
    assert not any(held_back(trace.rows))


def test_a_large_leak_near_the_rim_is_not_made_up_for_and_both_causes_are_named():
    trace = run("tall upper", ScheduledFault(kind="leak", at=60, size=0.4), level={"setpoint": ((0, 22),)})
    assert held_back(trace.rows)[-1] is Code.READS_LOW
    assert (trace.modes[-1], trace.levels[-1, 0] < 20) == ("auto", True)


def test_a_moderate_leak_is_made_up_for_in_full():
    trace = run("tall upper", ScheduledFault(kind="leak", at=100))
    assert abs(trace.errors[-60:].mean()) < 0.03
    assert not any(held_back(trace.rows[50:]))


def test_without_a_rim_full_power_is_cut_short_of_the_trip():
    trace = run("single", level={"rim": None}, requests=FULL_POWER, cycles=80)
    assert 24 < trace.levels.max() < 27
    assert held_back(trace.rows)[-1] is Code.NEAR_RIM


@pytest.mark.parametrize("source", ["rig", "operator"])
def test_without_a_rim_a_fading_sensor_floods_neither_tank(source):
    trace = run("plain", FADING, level={"rim": None, "setpoint": ((0, 22),)}, cycles=500, **SOURCES[source])
    assert 22 < trace.levels.max() < 27
    assert highest(trace, "upper") < 29


@pytest.mark.parametrize("source", ["rig", "pi", "operator"])
def test_no_source_takes_a_pump_beyond_its_sustained_rating(source):
    trace = run(pump={"sustained": 9.0, "sustained_time": 20.0}, level={"rim": None}, **SOURCES[source])
    for weight in (1 / 20, 1 - np.exp(-1 / 20)):
        average = 0.0
        averages = [average := average + weight * (command - average) for command in trace.u[:, 0]]
        assert 8.9 < max(averages) <= 9 + 1e-9
    assert trace.u.max() > 10


def test_a_curved_pump_is_allowed_for_far_above_the_data():
    config = vary(
        described("plain", pump_curve=1.3, upper_height=200.0),
        collect={"levels": [4.0, 6.0], "amplitude": 1.0, "samples": 500},
    )
    data = collect(config)[1]
    assert np.nanmax(data.y) < 4
    drifting = vary(config, sim={"faults": [ScheduledFault(kind="drift", at=0, size=-0.1)]})
    assert 20 < rollout(drifting, data, 300, requests=FULL_POWER).levels.max() < 28.5


def test_the_residual_warns_before_it_trips():
    trace = run("plain", ScheduledFault(kind="pump-dry", at=100))
    kinds = [event.kind for _, event in trace.events]
    assert kinds.index("residual level") < kinds.index("trip")
    assert trace.state.saved.trip.code is Code.MISSING_WATER


@pytest.mark.sweep(1)
@pytest.mark.parametrize("sim", [{}, {"delay": 4.0, "pump_lag": 1.5}])
def test_the_pump_neither_stops_nor_chatters_at_the_limit(sim):
    config = vary(described("tall upper", **sim), sensors={"level": {"trip": None}})
    trace = rollout(config, collect(config)[1], 100, requests=FULL_POWER)
    assert held_back(trace.rows)[-1] is Code.NEAR_RIM
    assert trace.u.min() > 3
    assert np.abs(np.diff(trace.u[60:, 0])).max() < 0.3


@pytest.mark.sweep(1)
@pytest.mark.parametrize("process", ["two-tank", "single-tank"])
def test_a_strong_pump_that_sticks_above_its_command_floods_nothing_when_the_sensor_reads_low(process):
    config = small_rig(process=process, pump_gain=0.6, dead_band=2.5, stiction=0.4, upper_outflow=0.7)
    data = collect(config)[1]
    for at in range(30, 60, 3):
        fault = ScheduledFault(kind="gain-loss", at=at, size=0.35, ramp=2 * at)
        failing = vary(config, sim={"seed": at, "faults": [fault]}, sensors={"level": {"setpoint": ((0, 22),)}})
        assert rollout(failing, data, 250).levels.max() < 29.4
