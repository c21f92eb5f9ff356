"""An actuator's `disturbance` reaches the pump and the guards, and is hidden from the controllers."""

import numpy as np
import pytest

from controller.lab.rollout import rollout
from controller.loop.cycle import CycleInputs, Request
from controller.loop.runner import Learner
from controller.study.tasks import at_rest, paper_rig, standard_data, vary
from tests.loop.stepper import NAN, Stepper


def disturbed(value, planned, **pump):
    stepper = Stepper(disturbance=((0, value),), **pump)
    stepper.planned = planned
    for _ in range(30):
        stepper.cycle()
    return stepper


@pytest.mark.parametrize(("value", "planned", "pumped"), [(-2, 5, 3), (2, 5, 7), (-2, 1, 0), (5, 20, 22)])
def test_the_pump_and_the_guards_get_it_and_the_controllers_see_their_own_command(value, planned, pumped):
    stepper, seen_by_pi = disturbed(value, planned, range=(0, 22)), []
    stepper.loop.automatic.pi.observe = lambda _, applied, levels: seen_by_pi.append(applied[0]) or True
    row = stepper.cycle()
    assert (row.commands, row.disturbance) == ((pumped,), (pumped - planned,))
    assert stepper.state.guards.averages == (pumped,)
    assert {*stepper.query.u.ravel(), *seen_by_pi} == {planned}


def test_learning_is_given_the_controllers_own_command():
    stepper, learner = disturbed(-2, 5), Learner.__new__(Learner)
    learner.end_cycle = lambda elapsed, health, commands, levels: commands
    observation = stepper.loop.observe(stepper.state, CycleInputs(stepper.tick + 1, (10.0,)))
    assert learner.end(observation, stepper.cycle()) == (5,)


def test_it_never_moves_a_pump_that_is_off_tripped_paused_or_set_by_hand():
    assert disturbed(3, 5).cycle(10.0, Request("mode", "off")).commands == (0,)
    assert disturbed(3, 5).cycle(80.0).commands == (0,)
    paused = disturbed(3, 5, trip_readings=3).cycle(80.0)
    assert (paused.mode, paused.commands, paused.disturbance) == ("fallback", (0,), (0,))
    assert disturbed(3, 5).cycle(10.0, Request("mode", "manual"), Request("set", "pump", 0)).commands == (0,)
    assert Stepper(disturbance=((0, 3),)).cycle(NAN).commands == (0,)


def test_it_keeps_to_the_rate_limit_and_the_minimum():
    stepper = Stepper(disturbance=((0, 0), (30, 0), (30, 6)), max_rate=1)
    stepper.planned = 5
    commands = [stepper.cycle().commands[0] for _ in range(40)]
    assert (np.abs(np.diff(commands)).max(), commands[29], commands[-1]) == (pytest.approx(1), 5, 11)

    stepper = disturbed(-4, 7, minimum=6)
    commands = [stepper.cycle().commands[0] for _ in range(100)]
    assert (set(commands), np.mean(commands)) == ({0, 6}, pytest.approx(3, abs=0.1))
    assert set(stepper.query.u.ravel()) == {7}


def test_the_overflow_filter_holds_back_a_disturbance_that_would_flood_the_tank():
    config = vary(
        at_rest(paper_rig(), ((0, 20),)),
        sensors={"level": {"rim": 40, "trip": None}},
        actuators={"pump": {"disturbance": ((0, 20),)}},
        sim={"lower_height": 40},
    )
    trace = rollout(config, standard_data(paper_rig()), 150, steady=True)
    assert any(row.held_back for row in trace.rows)
    assert (trace.spilled, trace.levels.max() > 25) == (False, True)
    assert min(row.commands[0] - row.disturbance[0] for row in trace.rows) >= -1e-9
