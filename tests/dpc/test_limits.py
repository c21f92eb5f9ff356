import numpy as np
import pytest

from controller.controllers.build import build_planner
from controller.dpc.limits import AverageLimits, Sustained
from controller.study import tasks
from tests.rigs import hold, recorded, resting_query

RATED = {"sustained": 12, "sustained_time": 10}


def averages(u, start):
    return [start := 0.9 * start + 0.1 * value for value in u]


def test_the_rows_are_the_exponential_average_at_the_end_of_each_block():
    limits, u = AverageLimits(Sustained(np.array([12.0]), np.array([0.9])), (1, 2, 4)), np.array([20.0, 3, 15])
    room = limits.high(np.array([8.0]), np.zeros(3)) - limits.rows @ u
    assert 12 - room == pytest.approx(np.take(averages(np.repeat(u, (1, 2, 4)), 8), [0, 2, 6]))


@pytest.mark.parametrize("preset", ["rig", "paper"])
def test_a_plan_uses_the_rating_in_full_and_keeps_it(preset):
    config, data = recorded(0.01)
    planner = build_planner(
        tasks.vary(config, actuators={"pump": {"sustained": 10}}, controller={"preset": preset}), data
    )
    plan = planner.plan(resting_query(planner, 8, 16.5, 50)).u[:, 0]
    assert plan.max() > 12
    assert max(averages(plan, 8)) == pytest.approx(10, abs=1e-3)
    assert np.isfinite(planner.plan(resting_query(planner, 22, 16.5, 50)).u).all()


def test_a_run_at_the_rating_reaches_its_setpoint_without_overshoot():
    trace = hold(*recorded(), 33, 120, pump=RATED)
    assert max(averages(trace.u[:, 0], 0)) == pytest.approx(12, abs=1e-6)
    assert trace.levels.max() < 33.5
    assert abs(trace.errors[-1, 0]) < 0.2
