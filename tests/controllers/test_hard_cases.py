"""The default preset in closed loop at its limits: empty tanks, setpoints out of bounds, rate limits and poor data."""

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.controllers.build import build_planner
from controller.loop.modes import Mode
from controller.study import tasks
from controller.study.rigs import catalogue_rig
from controller.study.tasks import final_mean_move, offset
from controller.tank import identify
from tests.rigs import hold, recorded, with_gaps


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
    assert final_mean_move(trace) < 0.6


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
    assert (plan - 5 <= rate * (np.arange(len(plan)) + max(planner.control.windows.ahead)) + 1e-4).all()


def test_a_pump_far_stronger_than_the_data_fills_gently():
    assert hold(*recorded(levels=(1, 2, 3), amplitude=0.4, pump_gain=1.29), 25, 100).levels.max() < 1.02 * 25


def test_the_level_stays_put_while_the_pi_controller_takes_over_and_hands_back():
    faults = dict.fromkeys(range(40, 100), "no plan")
    trace = hold(*recorded(), 20, 150, sim={"start_input": 8.8}, steady=True, solve_faults=faults)
    assert np.abs(np.diff(trace.u[:, 0])).max() < 1.5
    assert np.abs(trace.errors).max() < 0.25


def test_data_without_noise_or_with_gaps_controls():
    config, data = recorded()
    assert tasks.tour(*recorded(0.0)).cost < 6
    assert tasks.tour(config, with_gaps(data, [120, 333, 500, 501, 502, 860])).cost < 8


def test_a_dead_band_within_the_data_is_found_and_a_curve_is_not_taken_for_one():
    config, data = recorded(dead_band=6.0, levels=(5, 8, 10))
    data = tasks.standard_data(config, hold=3)
    assert data.plant.response.dead_band[0, 0] == pytest.approx(6, abs=0.6)
    assert np.abs(hold(config, data, 6, 100).errors[50:]).max() < 0.25
    plain = recorded()[1]
    assert plain.plant.response.dead_band[0, 0] == -np.inf


def test_smoothed_noise_shows_in_full_on_a_slow_rig():
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(2, 8, 60), 50)
    noise = lfilter([0.6], [1, -0.8], random.normal(0, 0.1, len(u)))
    level = lfilter([0, 1 / 300], [1, 1 / 300 - 1], u - u[0])
    assert identify(u, 9 + 3 * level + noise).response.noise[0] == pytest.approx(0.1, rel=0.25)
