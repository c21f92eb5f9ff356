"""Closed loops through the step, on rigs that are harder than the catalogue's, which `wdpc test` covers."""

from dataclasses import replace
from itertools import product

import pytest

from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.study.rigs import RIG_NAMES
from tests.guards.cases import FAULTY, HEALTHY, run
from tests.guards.rigs import rig

RIGS = ["paper", "strong-30cm", "coarse-and-quiet", "upper-at-rim"]
FAULTS = [
    "frozen, from the start, part full",
    "blocked, then a step up",
    "zero, then a step up",
    "pump-dead",
    "pump-dry",
]


def assert_caught(outcome):
    assert outcome.by_guard, outcome.reason
    assert outcome.tripped >= 0
    assert outcome.peak < 0.97
    assert outcome.trace.modes[-1] is Mode.TRIPPED


def assert_left_alone(outcome):
    assert (outcome.reason, outcome.refused) == ("", 0)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", RIGS)
def test_each_fault_trips_each_rig(name, fault):
    assert_caught(run(rig(name), replace(FAULTY[fault], cycles=130), "pi"))


@pytest.mark.sweep(4)
@pytest.mark.parametrize("driver", ["rig", "paper", "manual", "no data"])
@pytest.mark.parametrize("fault", ["blocked, from the start, empty", "blocked, during a rise", "pump-dead"])
def test_a_fault_trips_whatever_drives_the_pump(driver, fault):
    assert_caught(run(rig("paper"), replace(FAULTY[fault], cycles=360 if driver == "no data" else 150), driver))


@pytest.mark.sweep(2)
@pytest.mark.parametrize("driver", ["rig", "pi"])
@pytest.mark.parametrize("fault", ["blocked, just below the setpoint", "blocked, near the trip"])
@pytest.mark.parametrize("name", ["paper", "strong-30cm"])
def test_a_pump_that_creeps_up_is_stopped_below_the_rim(name, fault, driver):
    assert_caught(run(rig(name), FAULTY[fault], driver))


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("name", "case"),
    [*product(RIGS, ["steps", "leak and weak pump"]), *product([*RIGS, *RIG_NAMES], ["empty, then filling"])],
)
def test_no_healthy_rig_trips(name, case):
    outcome = run(rig(name), HEALTHY[case], "rig" if case == "steps" else "pi")
    assert not outcome.by_guard, outcome.reason
    assert outcome.refused == 0


@pytest.mark.sweep(4)
@pytest.mark.parametrize("driver", ["rig", "paper", "manual", "no data"])
@pytest.mark.parametrize("case", ["filling from empty", "leak when high", "large leak", "weak pump"])
def test_a_healthy_rig_is_left_alone_whatever_drives_the_pump(driver, case):
    assert_left_alone(run(rig("paper"), HEALTHY[case], driver))


def test_a_setpoint_beyond_the_pumps_reach_is_no_fault():
    outcome = run(rig("weak-pump"), replace(HEALTHY["filling from empty"], steps=((0, 0.9),), cycles=500))
    assert_left_alone(outcome)
    assert outcome.trace.u[-100:].min() > 21.5


def test_a_pump_inside_its_dead_band_may_leave_the_tank_empty():
    banded = rig("dead-band")
    for data in (banded.data, None):
        trace = rollout(
            banded.config, data, 500, requests={0: [Request("mode", "manual"), Request("set", "pump", 2.9)]}
        )
        assert (trace.modes[-1], trace.u[-1, 0], trace.levels.max()) == (Mode.MANUAL, 2.9, 0)
