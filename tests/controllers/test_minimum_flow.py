"""A pump whose hose runs empty in a rest is kept running, unless the tank is to be empty or is full."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.controllers.minimum_flow import MinimumFlow
from controller.controllers.planner import Query
from controller.controllers.rig_planner import RigPlanner
from controller.lab.rollout import rollout
from controller.study.rigs import collect, small_rig
from controller.study.tasks import standard_data, vary
from sim.settings import ScheduledFault
from tests.rigs import resting_query

PRIMING = vary(small_rig(prime_time=15.0), collect={"levels": [6.0, 9.0, 12.0], "samples": 500})
STOPPED = {"rig": 1e-3, "mpc": PRIMING.sim.dead_band + 0.05}  # The mpc goes no lower than its fitted dead band.


@cache
def data():
    return collect(PRIMING)[1]


def step_down(to, *faults, preset="rig"):
    level = {"setpoint": ((0, 15), (100, 15), (100, to))}
    config = vary(PRIMING, sensors={"level": level}, sim={"faults": list(faults)}, controller={"preset": preset})
    return rollout(config, data(), 220)


@pytest.mark.parametrize("preset", STOPPED)
def test_a_step_down_keeps_the_hose_full_and_hardly_undershoots(preset):
    trace = step_down(5, preset=preset)
    assert trace.u[80:].min() > PRIMING.sim.dead_band
    assert trace.levels[100:].min() > 4.3
    assert np.abs(trace.errors[-30:]).mean() < 0.1


@pytest.mark.parametrize(
    ("level", "setpoint", "kept"), [(21, 21, True), (23, 21, False), (24.5, 24, False), (9, 5, True)]
)
def test_the_minimum_flow_is_kept_at_a_setpoint_above_the_data(level, setpoint, kept):
    assert np.nanmax(data().y) < 21
    minimum = MinimumFlow(PRIMING, data(), ["level"])
    query = Query(np.zeros((1, 1)), np.full((2, 1), level), np.full((5, 1), setpoint), None, active=True)
    assert (minimum.limits(query) is not None) == kept


def planned(trace):
    """The commands before any trip: a level that stands still behind a shut outlet may trip the guards."""
    return trace.u[np.array(trace.modes) == "auto"]


@pytest.mark.parametrize(("preset", "stopped"), STOPPED.items())
def test_the_pump_stops_for_a_setpoint_of_zero(preset, stopped):
    assert step_down(0, preset=preset).u[99:105].max() < stopped


@pytest.mark.parametrize(("preset", "stopped"), STOPPED.items())
def test_the_pump_stops_behind_a_shut_outlet(preset, stopped):
    trace = step_down(15, ScheduledFault(kind="valve", at=60, size=0.02, ramp=40), preset=preset)
    assert planned(trace)[60:].min() < stopped
    assert trace.levels.max() < np.nanmax(data().y) + 1


def test_the_mpc_beats_the_pid_on_a_lagging_rig_whose_data_does_not_show_its_priming():
    rig = small_rig(prime_time=7.0, drain_time=2.0, pump_lag=2.0, sensor_lag=2.0, delay=2.0, start_input=7.0)
    recording = standard_data(vary(rig, collect={"levels": [5.5, 8.5, 11.0], "amplitude": 2.0}))
    rig = vary(rig, sensors={"level": {"setpoint": ((0, 5), (30, 5), (30, 12), (90, 12), (90, 6))}})
    mpc, pid = (rollout(vary(rig, controller={"preset": name}), recording, 180, steady=True) for name in ("mpc", "pid"))
    assert mpc.u.min() > rig.sim.dead_band
    assert mpc.cost < pid.cost


def test_a_pump_that_works_in_reverse_keeps_its_minimum_flow_too():
    config = vary(PRIMING, actuators={"pump": {"safe": 22.0}})
    planner = RigPlanner(config, replace(data(), u=22 - data().u))
    falling = planner.plan(resting_query(planner, 13, 15, 5))
    assert 19 < falling.u.max() < 22 - PRIMING.sim.dead_band
