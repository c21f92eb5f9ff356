import numpy as np
import pytest

from benchmarks.control import catalogue_rig, jitter, offset
from controller.lab.rollout import simulated_rig
from controller.loop.build import build_planner
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.loop.planner import Query
from controller.study import tasks
from sim.settings import Fault
from tests.control.rigs import hold, recorded, with_gaps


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


@pytest.mark.parametrize("setpoint", [6, 25, 50])
def test_the_warm_up_fills_empty_tanks_at_once_and_without_overshoot(setpoint):
    trace = hold(*recorded(), setpoint, 80)
    assert trace.modes[9] is Mode.WARMUP
    assert trace.levels[10, 0] > 0.3 * setpoint
    assert trace.levels.max() < 1.03 * setpoint


@pytest.mark.parametrize(("volts", "level"), [(0.0, 0), (8.8, 20)])
def test_a_rig_that_starts_at_rest_stays_there(volts, level):
    assert np.abs(hold(*recorded(), level, 40, sim={"start_input": volts}).errors).max() < 0.3


@pytest.mark.parametrize(("limit", "sim"), [(20, {}), (45, {}), (20, {"delay": 4.0})])
def test_a_setpoint_above_max_rests_at_the_limit(limit, sim):
    trace = hold(*recorded(**sim), 60, 150, level={"max": limit})
    assert trace.levels.max() < 1.02 * limit
    assert trace.levels[-40:].mean() == pytest.approx(limit, abs=0.1)
    assert jitter(trace) < 0.6


def test_a_setpoint_below_min_rests_at_the_limit():
    trace = hold(*recorded(), 5, 120, level={"min": 15}, sim={"start_input": 12.0}, steady=True)
    assert trace.levels.min() > 0.98 * 15
    assert trace.levels[-40:].mean() == pytest.approx(15, abs=0.1)


def test_starting_above_max_is_no_failure():
    trace = hold(*recorded(), 30, 100, level={"max": 20}, sim={"start_input": 13.0}, steady=True)
    assert not any(row.solve_fault for row in trace.rows)
    assert trace.levels[40:].max() < 20.4


def test_the_max_of_a_tank_without_a_setpoint_holds():
    config = tasks.vary(catalogue_rig("bench-30cm"), sensors={"upper": {"max": 6}})
    upper = hold(config, tasks.standard_data(config), 22, 150).levels[:, 1]
    assert upper.max() < 1.02 * 6
    assert upper[-40:].mean() > 0.97 * 6


@pytest.mark.parametrize("rate", [2.0, 0.3])
def test_the_plan_itself_keeps_a_rate_limit_and_does_not_overshoot(rate):
    config, data = recorded()
    trace = hold(config, data, 25, 200, pump={"max_rate": rate}, sim={"start_input": 5.0}, steady=True)
    assert trace.levels.max() < 26
    assert offset(trace) < 0.05
    planner = build_planner(tasks.vary(config, actuators={"pump": {"max_rate": rate}}), data)
    plan = planner.plan(trace.queries[0]).u[:, 0]
    assert (plan - 5 <= rate * (np.arange(len(plan)) + max(planner.control.blocking.ahead)) + 1e-4).all()


def test_a_pump_far_stronger_than_the_data_fills_gently():
    assert hold(*recorded(levels=(1, 2, 3), amplitude=0.4, pump_gain=1.29), 25, 100).levels.max() < 1.02 * 25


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


def test_minutes_with_a_dead_pump_leave_no_wind_up():
    """The planner alone, since the guards would trip."""
    config, data = recorded()
    planner = build_planner(config, data)
    rig = simulated_rig(tasks.vary(config, sim={"faults": [Fault(kind="pump-dead", at=0, duration=200)]}))
    u, y, memory = [[0.0]] * planner.past, [[0.0]] * planner.past, None
    for _ in range(300):
        y.append([rig.read()["level"]])
        windows = np.array(u[-planner.past :]), np.array(y[-planner.past - 1 :])
        proposal = planner.plan(Query(*windows, np.full((planner.horizon + 1, 1), 25.0), memory, True))
        memory = proposal.memory
        u.append(proposal.u[0].tolist())
        rig.write({"pump": u[-1][0]})
        rig.advance(1)
    assert np.max(y) < 1.1 * 25
    assert y[-1][0] == pytest.approx(25, abs=0.3)


def test_a_leak_learnt_in_manual_gives_no_bump_on_entering_auto():
    volts = 1.2 * 0.508 * 20**0.5 / 0.258
    requests = {1: [Request("mode", "manual"), Request("set", "pump", volts)], 150: [Request("mode", "auto")]}
    sim = {"start_input": volts, "faults": [Fault(kind="leak", at=0)]}
    trace = hold(*recorded(), 20, 200, sim=sim, steady=True, requests=requests)
    assert np.abs(trace.u[150:] - volts).max() < 1.5
    assert np.abs(trace.errors[150:]).max() < 0.2


def test_the_level_stays_put_while_the_pi_controller_takes_over_and_hands_back():
    faults = dict.fromkeys(range(40, 100), "no plan")
    trace = hold(*recorded(), 20, 150, sim={"start_input": 8.8}, steady=True, solve_faults=faults)
    assert np.abs(np.diff(trace.u[:, 0])).max() < 1.5
    assert np.abs(trace.errors).max() < 0.25


@pytest.mark.parametrize(
    ("data_options", "sim", "setpoint"),
    [({}, {"pump_gain": 0.516}, 20), ({}, {"delay": 2.0}, 20), ({"levels": (14, 14, 14)}, {}, 4)],
    ids=["twice the gain", "a new delay", "far below the data"],
)
def test_a_rig_that_is_not_as_its_data_says_stops_swinging(data_options, sim, setpoint):
    trace = hold(*recorded(**data_options), setpoint, 300, sim=sim)
    assert np.abs(trace.errors[-60:]).max() < 0.3
    assert jitter(trace) < 0.45


def test_data_without_noise_or_with_gaps_controls():
    config, data = recorded()
    assert tasks.tour(*recorded(0.0)).cost < 6
    assert tasks.tour(config, with_gaps(data, [120, 333, 500, 501, 502, 860])).cost < 8


def test_a_pump_that_a_poor_predictor_throws_to_and_fro_calms_down():
    """Quiet, slow, sharply curved and late, with bits held too long to show what a quick move does."""
    sim = {"slowdown": 8.0, "delay": 15.0, "cone": 0.35, "dead_band": 3.5, "upper_outflow": 0.5}
    config = tasks.vary(tasks.paper_rig(0.02, 3), collect={"levels": [6, 9, 12], "amplitude": 1.5}, sim=sim)
    trace = hold(config, tasks.standard_data(config, hold=16), 6.3, 1000, sim={"start_input": 10.0}, steady=True)
    assert jitter(trace) < 0.45
    assert offset(trace) < 0.3
