import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from controller.controllers.paper_planner import PaperPlanner
from controller.controllers.planner import Query
from controller.dpc import DataError, Settings, SolveError, WeightDPC
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study.tasks import at_rest, paper_rig, standard_data, tour, vary

CONFIG = paper_rig(0.01, preset="paper")


@pytest.fixture(scope="module")
def data():
    return standard_data(CONFIG)


def query(data, k=500, level=30.0):
    return Query(data.u[k - 5 : k], data.y[k - 5 : k + 1], level + np.arange(16.0)[:, None], None, True)


def test_it_asks_the_published_problem(data):
    asked, planner = query(data), PaperPlanner(CONFIG, data)
    plan = WeightDPC(data.u, data.y, Settings(u_min=0, u_max=22)).solve(asked.u, asked.y[:-1], asked.reference[:-1])
    proposal = planner.plan(asked)
    assert_array_equal(proposal.u, plan.u)
    assert_array_equal(proposal.y, plan.y[1:])
    rows, shares, g = planner.explain(asked)
    assert (rows[shares.argmax()], shares.sum()) == (500, pytest.approx(1))
    assert_array_equal(g, plan.g)
    assert (planner.settings["lambda_w"], planner.notices) == (1300, ())


def test_the_tour_with_a_quiet_sensor(data):
    trace = tour(CONFIG, data)
    assert set(trace.modes) == {Mode.AUTO}
    assert trace.cost < 45


@pytest.mark.parametrize(("start", "setpoint", "rest"), [(30, 15, 15), (10, 20, 20), (10, 50, 20)])
def test_a_level_or_a_setpoint_above_max_floods_nothing(data, start, setpoint, rest):
    config = at_rest(vary(CONFIG, sensors={"level": {"max": 20}}), ((0, start), (1, setpoint)))
    trace = rollout(config, data, 100, steady=True)
    assert set(trace.modes) == {Mode.AUTO}
    assert trace.levels.max() < max(start, 20) + 2.5
    assert trace.levels[-30:].mean() == pytest.approx(rest, abs=0.3)


def test_a_sensor_with_only_a_limit_is_predicted_but_not_tracked():
    upper = CONFIG.sensors["level"].model_copy(update={"setpoint": None, "max": 90})
    config = vary(replace(CONFIG, sensors={**CONFIG.sensors, "upper": upper}), sim={"tanks": {"upper": "upper"}})
    data = standard_data(config)
    planner = PaperPlanner(config, data)
    proposal = planner.plan(replace(query(data), reference=np.tile([28, np.nan], (16, 1))))
    assert planner.outputs == ("level", "upper")
    assert_allclose(proposal.y[8], [28, 8.8], atol=1)
    assert "upper" in planner.notices[0]


def test_long_data_with_gaps_is_thinned_by_the_deadline_with_a_notice(data):
    gap = np.full((1, 1), np.nan)
    long = replace(data, u=np.vstack([data.u, gap] * 8), y=np.vstack([data.y, gap] * 8))
    planner = PaperPlanner(vary(CONFIG, controller={"deadline": 0.008}), long)
    assert len(planner.explain(query(data))[0]) == 2500
    assert "7848 columns; 2500 of them" in planner.notices[0]
    assert not any("columns" in notice for notice in PaperPlanner(CONFIG, long).notices)


def test_it_says_when_the_rig_is_outside_its_data(data):
    planner = PaperPlanner(CONFIG, data)
    assert not planner.plan(query(data)).outside
    assert planner.plan(replace(query(data), y=np.full((6, 1), 80.0))).outside


def test_refusals_name_their_cause(data):
    with pytest.raises(DataError, match="pump stays at 5"):
        PaperPlanner(CONFIG, replace(data, u=np.full_like(data.u, 5)))
    with pytest.raises(ValueError, match="q has shape"):
        PaperPlanner(vary(CONFIG, controller={"q": [1, 2]}), data)
    with pytest.raises(SolveError, match="not finite"):
        PaperPlanner(CONFIG, data).plan(query(data, level=np.nan))


def test_noisy_data_gets_a_warning_unless_the_penalties_suit_it():
    config = paper_rig(0.05, preset="paper")
    noisy = standard_data(config)
    (notice,) = PaperPlanner(config, noisy).notices
    assert re.search(r'level has noise of 0\.0[45]\d* cm.*preset = "rig".*wdpc tune --sim', notice)
    assert PaperPlanner(vary(config, controller={"lambda_w": 13_000}), noisy).notices == ()


def test_the_distance_key_reaches_the_problem(data):
    asked, settings = query(data), Settings(u_min=0, u_max=22, distance="cosine")
    plan = WeightDPC(data.u, data.y, settings).solve(asked.u, asked.y[:-1], asked.reference[:-1])
    assert_array_equal(PaperPlanner(vary(CONFIG, controller={"distance": "cosine"}), data).plan(asked).u, plan.u)
