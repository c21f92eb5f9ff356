"""The rig preset in closed loop: the data that it accepts, its observer, its move suppression and its governor."""

from dataclasses import replace

import numpy as np
import pytest

from controller.controllers.fallback import PIController
from controller.controllers.rig_planner import RigPlanner
from controller.dpc import DataError
from controller.loop.cycle import Request
from controller.study import tasks
from controller.study.tasks import final_mean_move, offset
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


def test_minutes_of_saturation_leave_no_wind_up():
    config, data = recorded()
    trace = hold(config, data, 70, 380, pump={"range": (0, 15)}, requests={300: [Request("set", "level", 30)]})
    assert trace.u[100:300].min() == 15
    assert trace.u[301, 0] < 10
    assert np.abs(trace.errors[340:]).max() < 0.5


def test_minutes_with_a_dry_tank_leave_no_wind_up():
    trace = hold(*recorded(), 0, 380, requests={300: [Request("set", "level", 20)]})
    assert trace.u[301, 0] > 10
    assert trace.levels.max() < 21
    assert np.abs(trace.errors[340:]).max() < 0.5


def test_a_leak_learnt_in_manual_gives_no_bump_on_entering_auto():
    volts = 1.2 * 0.508 * 20**0.5 / 0.258
    requests = {1: [Request("mode", "manual"), Request("set", "pump", volts)], 150: [Request("mode", "auto")]}
    sim = {"start_input": volts, "faults": [ScheduledFault(kind="leak", at=0)]}
    trace = hold(*recorded(), 20, 200, sim=sim, steady=True, requests=requests)
    assert np.abs(trace.u[150:] - volts).max() < 1.5
    assert np.abs(trace.errors[150:]).max() < 0.2


@pytest.mark.parametrize(
    ("data_options", "sim", "setpoint"),
    [({}, {"pump_gain": 0.516}, 20), ({}, {"delay": 2.0}, 20), ({"levels": (14, 14, 14)}, {}, 4)],
    ids=["twice the gain", "a new delay", "far below the data"],
)
def test_a_rig_that_is_not_as_its_data_says_stops_swinging(data_options, sim, setpoint):
    """The detuning fades, so on about one seed in ten a brief swing returns within the minute that is judged."""
    traces = [hold(*recorded(**data_options), setpoint, 300, sim=sim | {"seed": seed}) for seed in (99, 100, 101)]
    assert np.median([np.abs(trace.errors[-60:]).max() for trace in traces]) < 0.3
    assert np.median([final_mean_move(trace) for trace in traces]) < 0.45


def test_a_pump_that_a_poor_predictor_throws_to_and_fro_calms_down():
    """Quiet, slow, sharply curved and late, with bits held too long to show what a quick move does."""
    sim = {"slowdown": 8.0, "delay": 15.0, "cone": 0.35, "dead_band": 3.5, "upper_outflow": 0.5}
    config = tasks.vary(tasks.paper_rig(0.02, 3), collect={"levels": [6, 9, 12], "amplitude": 1.5}, sim=sim)
    trace = hold(config, tasks.standard_data(config, hold=16), 6.3, 1000, sim={"start_input": 10.0}, steady=True)
    assert final_mean_move(trace) < 0.45
    assert offset(trace) < 0.3


def test_a_setpoint_far_beyond_the_data_is_reached_and_the_operator_is_told():
    trace = hold(*recorded(levels=(5, 5, 5)), 25, 150)
    assert offset(trace) < 0.03
    assert trace.levels.max() < 1.02 * 25
    assert "outside" in trace.rows[-1].reason
    assert "outside" not in hold(*recorded(), 25, 60).rows[-1].reason


@pytest.mark.parametrize("setpoint", [((0, 40),), ((0, 6), (30, 6), (60, 40))], ids=["step", "ramp"])
def test_a_max_far_beyond_the_data_holds(setpoint):
    trace = hold(*recorded(levels=(5, 5, 5)), 40, 180, level={"max": 25, "setpoint": setpoint})
    assert trace.levels.max() < 1.02 * 25
    assert trace.levels[-40:].mean() == pytest.approx(25, abs=0.1)
