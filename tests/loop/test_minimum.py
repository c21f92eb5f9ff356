"""A pump with a `minimum` gets its safe value or at least that, whoever commands it."""

import numpy as np
import pytest

from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.study.rigs import collect
from controller.study.tasks import paper_rig, standard_data, vary
from tests.experiment.rigs import CRAMPED, without_table
from tests.loop.stepper import Stepper


def by_hand(stepper, value, cycles):
    stepper.cycle(10.0, Request("mode", "manual"), Request("set", "pump", value))
    return [stepper.cycle().commands[0] for _ in range(cycles)]


def in_the_gap(u):
    return ((u > 0) & (u < 6)).any()


@pytest.mark.parametrize("value", [0, 0.6, 3, 5.4, 6])
def test_less_than_the_minimum_is_given_as_pulses_with_that_average(value):
    commands = by_hand(Stepper(minimum=6), value, 100)
    assert set(commands) <= {0, 6}
    assert np.mean(commands) == pytest.approx(value, abs=0.07)


def test_the_rate_limit_lets_the_pump_cross_the_gap_and_holds_above_it():
    stepper = Stepper(minimum=6, max_rate=0.5)
    assert by_hand(stepper, 7.5, 4) == [6.5, 7, 7.5, 7.5]
    assert by_hand(stepper, 0, 4) == [6.5, 6, 0, 0]


@pytest.mark.parametrize(("passed", "written"), [(5.99, 0), (6, 6), (7, 7)])
def test_what_the_filter_cuts_is_never_rounded_up(passed, written):
    stepper = Stepper(minimum=6)
    stepper.guards.limit = lambda state, wanted: ((min(wanted[0], passed),), "the rim")
    assert by_hand(stepper, 22, 2) == [written] * 2


@pytest.mark.parametrize("preset", ["rig", "pid"])
def test_a_setpoint_that_needs_less_than_the_minimum_is_held(preset):
    config = vary(
        paper_rig(),
        actuators={"pump": {"minimum": 6}},
        sensors={"level": {"setpoint": ((0, 5),)}},
        controller={"preset": preset},
    )
    trace = rollout(config, standard_data(paper_rig()), 200, solve_faults=dict.fromkeys(range(60, 90), "late"))
    assert (in_the_gap(trace.u), trace.state.saved.trip) == (False, "")
    assert np.abs(trace.errors[100:]).max() < 1


def test_collect_gets_going_on_such_a_pump():
    config = vary(without_table(CRAMPED["rate limit"]), actuators={"pump": {"minimum": 6}})
    excitation, data, trace = collect(config)
    assert (in_the_gap(trace.u), trace.spilled, trace.state.saved.trip) == (False, False, "")
    assert (excitation.doubt(data), trace.levels.max() > 15) == ("", True)
