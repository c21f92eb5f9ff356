"""The fallback PI controller, when it has to control a rig by itself."""

import numpy as np
import pytest

from controller.controllers.fallback import PIController
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study import tasks
from controller.study.rigs import RIG_NAMES
from sim.settings import ScheduledFault
from tests.rigs import catalogued, recorded


def run_alone(config, data, steps, setpoint=None, **options):
    """Run with the main controller failing in every cycle, so that the fallback does all the work."""
    if setpoint:
        held = {name: {"setpoint": ((0, level),)} for name, level in zip(config.controlled, setpoint, strict=True)}
        config = tasks.vary(config, sensors=held)
    trace = rollout(config, data, steps, solve_faults=dict.fromkeys(range(steps), "no plan"), **options)
    assert set(trace.modes) <= {Mode.WARMUP, Mode.FALLBACK}, trace.rows[-1].reason
    return trace


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", RIG_NAMES)
def test_the_fallback_fills_and_holds_every_catalogue_rig_alone(name):
    config, data = catalogued(name)
    setpoint = [config.sensors[sensor].setpoint[3][1] for sensor in config.controlled]
    first_move = config.sensors[config.controlled[0]].setpoint[1][0] / config.rig.sample_time
    shares = run_alone(config, data, 2 * round(first_move), setpoint).levels[:, : len(setpoint)] / setpoint
    assert shares.max() < 1.05
    assert np.abs(shares[-50:] - 1).max() < 0.02


def test_the_fallback_keeps_to_the_limits_of_both_tanks():
    bench, data = catalogued("bench-30cm")
    assert run_alone(tasks.vary(bench, sensors={"level": {"max": 12}}), data, 150, [20]).levels[:, 0].max() < 12.24
    assert run_alone(tasks.vary(bench, sensors={"upper": {"max": 5}}), data, 150, [22]).levels[:, 1].max() < 5.5


def test_the_fallback_takes_over_without_a_bump_and_ignores_a_missing_reading():
    config, data = recorded()
    pi, nine, level = PIController(config, data), np.array([9.0]), np.array([20.0])
    state, reference = None, np.full((pi.horizon + 1, 1), 20.0)
    for _ in range(200):
        state = pi.observe(state, nine, level)
    assert pi.command(state, nine, reference) == pytest.approx(9, abs=0.01)
    assert pi.command(pi.observe(state, nine, np.array([np.nan])), nine, reference) == pytest.approx(9, abs=0.01)


def test_the_feed_forward_follows_the_tour():
    config, data = recorded()
    assert run_alone(tasks.at_rest(config, tasks.TOUR), data, tasks.TOUR_SECONDS).cost < 40


def test_the_fallback_removes_the_offset_of_a_leak():
    config, data = recorded()
    trace = run_alone(tasks.at_rest(config, ((0, 20),), ScheduledFault(kind="leak", at=20)), data, 250)
    assert np.abs(trace.errors[-40:]).max() < 0.1


def test_the_fill_from_empty_is_near_what_the_plant_allows():
    config, data = recorded()
    assert rollout(config, data, 60).cost < 95


def test_a_fill_does_not_spill_an_upper_tank_that_nothing_measures():
    sim = {"upper_outflow": 0.508, "upper_height": 30.0, "lower_height": 30.0}
    config, data = recorded(levels=(4, 6.5, 9), amplitude=1.5, **sim)
    assert max(tanks["upper"] for tanks in run_alone(config, data, 60, [22]).tanks) < 29


@pytest.mark.parametrize("rate", [2.0, 0.3])
def test_a_rate_limit_causes_no_overshoot(rate):
    config, data = recorded()
    assert run_alone(tasks.vary(config, actuators={"pump": {"max_rate": rate}}), data, 150, [25]).levels.max() < 26


def test_coupled_tanks_are_filled_by_their_own_pumps_at_once():
    trace = run_alone(*catalogued("quadruple-tank"), 30)
    assert (trace.u[:3] == 10).all()
    assert np.abs(trace.errors[10:]).max() < 0.3
