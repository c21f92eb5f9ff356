from dataclasses import replace

import numpy as np
import pytest

from controller.controllers.rig_planner import RigPlanner
from controller.dpc import DataError, SolveError
from controller.dpc.rig.control import RigControl
from controller.study import tasks
from tests.rigs import catalogued, recorded, resting_query, with_gaps


def planner_with(**settings):
    config, data = recorded()
    return RigPlanner(tasks.vary(config, controller=settings), data)


def test_a_plan_depends_on_its_query_alone_even_after_a_failure():
    used, fresh = planner_with(), planner_with()
    used.plan(resting_query(used, 15, 58, 3))
    with pytest.raises(SolveError, match="not finite"):
        used.plan(resting_query(used, 5, np.nan, 25))
    query = resting_query(used, 5, 6.4, 40)
    assert np.array_equal(used.plan(query).u, fresh.plan(query).u)


@pytest.mark.parametrize(("level", "reference"), [(0, 150), (150, 0), (26, 26)])
def test_a_plan_has_its_shape_and_keeps_the_range_exactly(level, reference):
    planner = planner_with()
    proposal = planner.plan(resting_query(planner, 10, level, reference))
    assert proposal.u.shape == proposal.y.shape == (planner.horizon, 1)
    assert 0 <= proposal.u.min() <= proposal.u.max() <= 22


def test_units_change_nothing():
    config, data = recorded()
    other = RigPlanner(
        tasks.vary(config, actuators={"pump": {"range": (0, 2200)}}), replace(data, u=100 * data.u, y=data.y / 1000)
    )
    planner = planner_with()
    expected = planner.plan(resting_query(planner, 10, 25.8, 27)).u
    assert other.plan(resting_query(other, 1000, 0.0258, 0.027)).u / 100 == pytest.approx(expected, abs=0.01)


def test_the_direction_of_action_changes_nothing():
    data, control = recorded()[1], planner_with().control
    response = replace(control.response, gain=-control.response.gain, early=-control.response.early)
    mirrored = RigControl(data.u, 4 - data.y, response, control.settings, (data.inputs, data.outputs))
    query = resting_query(control.windows, 10, 25.8, 27)
    expected = control.solve(query.u, query.y[1:], query.reference, None, True).u
    plan = mirrored.solve(query.u, 4 - query.y[1:], 4 - query.reference, None, True).u
    assert plan == pytest.approx(expected, abs=0.01)


def test_a_sensor_that_reads_less_as_the_tank_fills_controls_too():
    config, data = recorded()
    planner = RigPlanner(config, replace(data, y=80 - data.y))
    assert planner.plan(resting_query(planner, 10, 80 - 25.8, 80 - 25.8)).u[0] == pytest.approx(10, abs=0.3)
    assert planner.plan(resting_query(planner, 10, 80 - 25.8, 80 - 27)).u[0] > 11


def test_the_weights_prefer_near_columns_unless_told_otherwise():
    query = resting_query(planner_with(), 10, 25.8, 25.8)
    rows, weights, g = planner_with().explain(query)
    assert weights[(rows > 340) & (rows < 660)].sum() > 0.95
    assert weights.sum() == pytest.approx(1)
    assert g.sum() == pytest.approx(1, abs=1e-3)
    assert np.ptp(planner_with(lambda_w=0).explain(query)[1]) == 0
    assert np.count_nonzero(planner_with(keep=300).explain(query)[1]) == 300


def test_the_settings_in_force_give_the_same_planner_again():
    config, data = catalogued("slow")
    first = RigPlanner(config, data)
    assert first.control.windows.stride > 1
    assert RigPlanner(tasks.vary(config, controller=first.settings), data).control.windows == first.control.windows


@pytest.mark.parametrize("settings", [{"past": 1, "horizon": 1}, {"past": 60, "horizon": 100}, {"r": 0}])
def test_extreme_settings_still_give_a_plan(settings):
    planner = planner_with(**settings)
    assert np.isfinite(planner.plan(resting_query(planner, 10, 25.8, 30)).u).all()


@pytest.mark.parametrize(
    ("settings", "words"), [({"q": 0}, "q is 0"), ({"r": [1, 2]}, "r has shape"), ({"keep": 5}, "keep = 5 is too few")]
)
def test_unusable_settings_are_explained(settings, words):
    with pytest.raises(ValueError, match=words):
        planner_with(**settings)


def test_a_horizon_within_the_delay_is_refused():
    config, data = recorded(delay=4.0)
    with pytest.raises(ValueError, match="ends before the rig responds"):
        RigPlanner(tasks.vary(config, controller={"horizon": 3}), data)


def test_unusable_data_is_explained():
    config, data = recorded()
    for broken, words in (
        (replace(data, u=data.u[:40], y=data.y[:40]), "too short"),
        (replace(data, u=0 * data.u + 5), "pump stays at 5"),
        (replace(data, y=np.random.default_rng(0).normal(9, 0.05, data.y.shape)), "no more than its noise"),
        (with_gaps(data, slice(None, None, 9)), "no unbroken stretch"),
        (with_gaps(data, slice(None)), "no unbroken stretch"),
    ):
        with pytest.raises(DataError, match=words):
            RigPlanner(config, broken)


def test_a_limit_that_the_data_does_not_cover_gets_a_notice():
    config, data = catalogued("bench-30cm")
    planner = RigPlanner(config, replace(data, y=data.y[:, :1], outputs=("level",)))
    assert planner.outputs == ("level",)
    assert "upper" in planner.notices[0]


def test_long_data_is_thinned_with_a_notice_and_still_controls():
    config = tasks.vary(recorded()[0], collect={"samples": 8000}, controller={"deadline": 0.01})
    data = tasks.standard_data(config)
    planner = RigPlanner(config, data)
    assert "deadline" in planner.notices[0]
    assert len(planner.explain(resting_query(planner, 10, 26, 26))[0]) < 2500
    assert tasks.tour(config, data, planner).cost < 6
