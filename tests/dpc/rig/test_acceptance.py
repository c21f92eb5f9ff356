from dataclasses import replace

import numpy as np
import pytest

from controller.controllers.fallback import PIController
from controller.controllers.rig_planner import RigPlanner
from controller.dpc import DataError
from controller.study import tasks
from sim.settings import ScheduledFault
from tests.rigs import hold, recorded, resting_query
from tests.support import shared_data


def exported(trace, data):
    return replace(data, u=trace.u, y=np.array([row.levels for row in trace.rows]))


def test_an_export_of_a_tour_serves_as_data():
    config, data = recorded()
    assert tasks.tour(config, exported(tasks.tour(config, data), data)).cost < 40


@pytest.mark.parametrize(
    "faults", [[], [ScheduledFault(kind="leak", at=200, duration=200, size=0.2)]], ids=["still", "leak"]
)
def test_an_export_of_a_run_at_one_setpoint_is_refused(faults):
    config, data = recorded()
    with pytest.raises(DataError, match="does not show how level responds to pump"):
        RigPlanner(config, exported(hold(config, data, 20, 600, sim={"faults": faults}), data))


def test_a_level_that_ignores_the_pump_drives_nothing():
    config, data = recorded()
    unrelated = replace(data, y=20 + 5 * np.sin(np.arange(1000)[:, None] / 9))
    with pytest.raises(DataError, match="does not show how"):
        RigPlanner(config, unrelated)
    pi, (nine, before, now) = PIController(config, unrelated), np.array([[9.0], [20], [21]])
    assert pi.command(pi.observe(pi.observe(None, nine, before), nine, now), nine, np.array([[30.0]])) == 9


def test_a_few_steps_serve_as_data():
    config = recorded()[0]
    data = tasks.record(config, np.repeat([0.0, 5, 10, 15, 10, 5, 0, 10], 125))
    trace = hold(config, data, 25, 150)
    assert trace.levels.max() < 27.5
    assert np.abs(trace.errors[100:]).max() < 0.3


def test_the_smooth_input_of_a_real_recording_gives_a_plan_that_pushes_the_right_way():
    table = np.genfromtxt(shared_data("cascaded_tanks.csv"), delimiter=",", skip_header=1, usecols=(0, 2))
    config, data = recorded()
    planner = RigPlanner(config, replace(data, u=table[:, :1], y=table[:, 1:]))
    hold_at, raise_to = (planner.plan(resting_query(planner, 2.8, 5.5, setpoint)).u[0, 0] for setpoint in (5.5, 6.5))
    assert raise_to > hold_at + 0.5
