"""Rigs with several channels, and the experiment, in which there is no data yet."""

import pytest

from controller.faults import Code
from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.experiment.rigs import experiment, without_table
from tests.guards.cases import judge
from tests.guards.rigs import rig


def under_pi(name, fault, cycles, volts, setpoints, requests=None, **keys):
    sensors = {sensor: {"setpoint": ((0, level),), **keys} for sensor, level in setpoints.items()}
    config = vary(rig(name).config, sensors=sensors, sim={"faults": [fault], "start_input": volts})
    late = dict.fromkeys(range(cycles), "late")
    trace = rollout(config, rig(name).data, cycles, steady=True, requests=requests, solve_faults=late)
    return judge(trace, config.sim.lower_height)


def with_a_dead_pump(pump, **keys):
    fault = ScheduledFault(kind="pump-dead", at=60, channel=pump)
    return under_pi("quadruple-tank", fault, 300, 3, {"level1": 12.4, "level2": 12.9}, **keys)


@pytest.mark.parametrize("pump", ["pump1", "pump2"])
def test_the_dead_one_of_two_pumps_is_named(pump):
    assert f"{pump} is at" in with_a_dead_pump(pump, rim=60.0, trip=None, range=(-1, 62)).reason


def test_a_dead_pump_that_the_filter_keeps_from_showing_itself_is_held_back_and_reported():
    """At the flow that the filter allows, the other pump's share could be a weak pump's in a leaking tank."""
    trace = with_a_dead_pump("pump2").trace
    assert trace.u[-100:].max() < 4.5
    assert any(event.code is Code.HELD_SHORT for _, event in trace.events)


@pytest.mark.parametrize("kind", ["frozen", "blocked", "zero"])
def test_a_sensor_that_is_only_guarded_is_checked_too(kind):
    fault = ScheduledFault(kind=kind, at=40, channel="upper")
    outcome = under_pi("bench-30cm", fault, 150, 4.5, {"level": 5.2}, {50: [Request("set", "level", 22)]})
    assert outcome.by_guard
    assert "upper" in outcome.reason


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["quadruple-tank", "coarse-and-quiet", "noisy", "dead-band", "upper-at-rim"])
def test_a_healthy_experiment_does_not_trip(name):
    *_, trip = experiment(rig(name).config)
    assert trip == ""


@pytest.mark.sweep(2)
@pytest.mark.parametrize("found", [False, True], ids=["levels that would flood", "levels that it finds"])
@pytest.mark.parametrize(("kind", "at"), [("zero", 0), ("blocked", 0), ("frozen", 100), ("blocked", 280)])
def test_a_dead_sensor_ends_an_experiment_below_the_rim(kind, at, found):
    config = vary(
        rig("paper-30cm").config,
        collect={"levels": [5, 10, 15], "amplitude": 2},
        sim={"faults": [ScheduledFault(kind=kind, at=at)]},
    )
    _, _, levels, trip = experiment(without_table(config) if found else config)
    assert "level" in trip
    # While the overflow filter holds a plateau back, a blocked tube can pass for a leak until the pump next falls.
    assert at <= len(levels) < (900 if at == 280 and not found else 500)
    assert levels.max() < 26


@pytest.mark.parametrize("kind", ["frozen", "blocked", "zero"])
def test_a_guarded_tank_whose_sensor_is_dead_from_the_start_ends_the_experiment_below_its_rim(kind):
    config = vary(
        rig("bench-30cm").config,
        sensors={"upper": {"rim": 30.0}, "level": {"upper_rim": 200.0}},
        actuators={"pump": {"range": (0, 22)}},
        collect={"levels": [18.0], "samples": 600},
        sim={"upper_outflow": 0.4, "faults": [ScheduledFault(kind=kind, at=0, channel="upper")]},
    )
    _, _, levels, trip = experiment(config)
    assert (trip.code, "upper" in trip) == (Code.NO_RISE, True)
    assert levels[:, 1].max() < 29
