"""The `pid` and `mpc` presets."""

from dataclasses import replace

import numpy as np
import pytest

from controller.controllers.build import build_planner
from controller.controllers.planner import Query
from controller.errors import UserError
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study import tasks
from controller.study.rigs import catalogue_rig
from controller.study.tasks import final_mean_move, offset
from tests.lab.rigs import paper_data


@pytest.mark.parametrize(("preset", "most"), [("mpc", 1.35), ("pid", 65)])
def test_a_baseline_follows_the_tour_and_removes_an_offset_with_no_tuning(preset, most):
    config = tasks.paper_rig(preset=preset)
    planner = build_planner(config, paper_data())
    tour, leak = tasks.tour(config, paper_data(), planner), tasks.leak(config, paper_data(), planner)
    assert set(tour.modes) == {Mode.AUTO}
    assert tour.cost < most
    assert offset(leak) < 0.05
    assert final_mean_move(leak) < 1


def test_the_mpc_plans_within_every_limit():
    pump = {"max_rate": 2.0, "sustained": 11.0}
    config = tasks.vary(tasks.paper_rig(preset="mpc"), sensors={"level": {"max": 24}}, actuators={"pump": pump})
    trace = rollout(tasks.at_rest(config, ((0, 10), (10, 10), (11, 40))), paper_data(), 80, steady=True)
    assert set(trace.modes) == {Mode.AUTO}
    assert trace.levels[-1, 0] == pytest.approx(24, abs=0.1)
    assert trace.levels.max() < 24.15
    assert not any("held back" in row.reason for row in trace.rows[:10])


def test_the_mpc_holds_the_max_of_a_guarded_tank_that_answers_at_once():
    config = tasks.vary(catalogue_rig("bench-30cm"), controller={"preset": "mpc"}, collect={"samples": 400})
    data = tasks.standard_data(tasks.vary(config, sim={"delay": 0.1}))
    config = tasks.vary(config, sensors={"level": {"setpoint": ((0, 22),)}, "upper": {"max": 5}})
    assert rollout(config, data, 50).levels[20:, 1] == pytest.approx(5, abs=0.25)


@pytest.mark.parametrize("preset", ["mpc", "pid"])
def test_a_baseline_fills_an_empty_tank_behind_a_delay(preset):
    config = tasks.vary(catalogue_rig("delay"), controller={"preset": preset}, collect={"samples": 500})
    trace = rollout(tasks.vary(config, sensors={"level": {"setpoint": ((0, 10),)}}), tasks.standard_data(config), 80)
    assert trace.errors.max() < 1.5
    assert abs(trace.errors[-10:].mean()) < 0.3


@pytest.mark.parametrize(("preset", "words"), [("mpc", "no tank model follows level"), ("pid", "not seen to follow")])
def test_data_that_shows_nothing_is_refused(preset, words):
    data = replace(paper_data(), y=np.full((1000, 1), 5.0))
    with pytest.raises(UserError, match=words):
        build_planner(tasks.paper_rig(preset=preset), data)


def test_settings_that_a_baseline_does_not_use_get_a_notice():
    assert "lambda_w" in build_planner(tasks.paper_rig(preset="mpc", lambda_w=3.0), paper_data()).notices[0]


def test_the_mpc_does_not_take_an_empty_tank_that_reads_low_for_a_leak():
    config = tasks.vary(
        tasks.paper_rig(preset="mpc"),
        sensors={"level": {"setpoint": ((0, -1), (200, -1), (201, 10))}},
        sim={"sensor_offset": -0.5},
    )
    assert rollout(config, paper_data(), 240).levels.max() < 11.5


def test_gains_set_by_hand_are_the_textbooks_in_the_rigs_own_units():
    config = tasks.vary(tasks.paper_rig(preset="pid", kp=2.0, ki=0.05, kd=0.0), rig={"sample_time": 4.0})
    planner = build_planner(config, paper_data())
    assert planner.settings == {"preset": "pid", "kp": 2, "ki": 0.05, "kd": 0}
    u, memory, commands = np.full((planner.past, 1), 5.0), None, []
    for error in (1, 1, 3):
        proposal = planner.plan(Query(u, np.array([[20.0 - error]]), np.array([[20.0], [50.0]]), memory, True))
        u, memory = np.vstack([u[1:], proposal.u]), proposal.memory
        commands.append(proposal.u.item())
    assert commands == pytest.approx([5 + 2 + 0.2, 5 + 2 + 0.4, 5 + 6 + 1.0])


@pytest.mark.parametrize(
    ("kp", "kd", "expected"), [(2.0, 0.0, [2, 6]), (0.0, 3.0, [0, 6]), (1.0, 2.0, [1, 3 + 4 / 1.25])]
)
def test_without_ki_the_command_has_no_bias(kp, kd, expected):
    planner, memory = build_planner(tasks.paper_rig(preset="pid", kp=kp, ki=0.0, kd=kd), paper_data()), None
    for error, command in zip((1, 3), expected, strict=True):
        proposal = planner.plan(
            Query(np.full((9, 1), 5.0), np.array([[20.0 - error]]), np.full((2, 1), 20), memory, True)
        )
        assert proposal.u.item() == pytest.approx(command)
        memory = proposal.memory


def test_the_gains_that_are_left_out_are_tuned_to_suit_the_one_that_is_set():
    config = tasks.paper_rig(preset="pid", kp=0.5)
    planner = build_planner(config, paper_data())
    assert planner.settings["kp"] == 0.5
    assert abs(tasks.offset(tasks.leak(config, paper_data(), planner))) < 0.2
