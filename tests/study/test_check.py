"""`check` rehearses the controller, and the commands that pump share its verdict."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import controller.study.check
from controller.cli.campaign import open_campaign
from controller.cli.main import main
from controller.config.load import load_config
from controller.controllers.planner import Proposal
from controller.controllers.rig_planner import RigPlanner
from controller.errors import UserError
from controller.lab.rollout import simulated_rig
from controller.study.check import checked_data
from controller.study.tasks import paper_rig, vary
from tests.data.files import RIG, clean, levels, text, write

U, Y = clean(600)
ON_OFF = """
from pathlib import Path

class OnOff:
    past, horizon = 1, 1

    def __init__(self, *_, **__):
        with Path(__file__).with_name("starts").open("a") as file:
            file.write("x")

    def step(self, u_past, y_past, reference):
        return 22.0 if y_past.ravel()[-1] < reference.ravel()[0] else 0.0
"""


@pytest.fixture
def rig(tmp_path):
    write(tmp_path, text(U, Y))
    return lambda more="": write(tmp_path, RIG + more, "rig.toml")


@pytest.fixture
def check(capsys):
    def run(*words):
        status = main(["check", *map(str, words), "--json"])
        result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
        (finding,) = (found for found in result["findings"] if found["topic"] == "rehearsal")
        return status, result["rehearsal"], finding

    return run


@pytest.fixture
def hunting(monkeypatch):
    """The default preset swings the pump from stop to stop, whatever its data."""

    def plan(self, query, time_limit=None):
        return Proposal(np.array([[14.0 * (query.y[-4, 0] < query.reference[0, 0] - 3)]]), np.zeros((0, 1)))

    monkeypatch.setattr(RigPlanner, "plan", plan)


def test_the_error_and_the_travel_stand_beside_the_pids_and_repeat(rig, check):
    status, figures, finding = check(rig())
    assert (status, finding["status"], figures["controller"]["name"]) == (0, "ok", "rig")
    assert 0.01 < figures["controller"]["rms_error"]["level"] < figures["pid"]["rms_error"]["level"] < 1
    assert f"{figures['pid']['travel']['pump']:.0f} V" in finding["text"]
    assert check(rig()) == (status, figures, finding)


@pytest.mark.usefixtures("hunting")
def test_a_default_preset_that_hunts_is_refused_by_check_and_run_alike_and_the_remedy_works(rig, check):
    status, _, finding = check(rig())
    assert (status, finding["status"]) == (2, "problem")
    with pytest.raises(UserError, match=r'data\.csv.*`wdpc collect`.*preset = "pid"'):
        checked_data(load_config(rig()))
    assert check(rig('[controller]\npreset = "pid"'))[0] == 0
    assert len(checked_data(load_config(rig('[controller]\npreset = "pid"'))).u) == len(U)


@pytest.mark.usefixtures("hunting")
def test_each_controller_of_a_campaign_is_judged(rig, tmp_path):
    path = rig('[campaign.first]\npreset = "pid"\n[campaign.second]\npreset = "rig"')
    path.write_text(path.read_text().replace("setpoint = 20", "setpoint = [[0, 10], [30, 20]]"))
    with pytest.raises(UserError, match='preset = "pid"'):
        open_campaign(load_config(path), 1, tmp_path / "out")


@pytest.mark.parametrize("limit", ["sustained = 10", "max_rate = 0.1"])
def test_the_tour_asks_for_no_more_than_the_pump_may_give(rig, check, limit):
    _, figures, finding = check(rig(limit))
    assert finding["status"] == "ok"
    assert figures["controller"]["rms_error"]["level"] < 1


def test_poor_settings_on_good_data_are_the_users_choice(rig, check):
    status, _, finding = check(rig("[controller]\nr = 1000"))
    assert (status, finding["status"]) == (0, "warning")
    assert "wdpc tune" in finding["remedy"]


def test_a_plug_in_is_reported_by_check_and_never_started_for_a_runs_verdict(rig, check, tmp_path):
    write(tmp_path, ON_OFF, "mine.py")
    path = rig('[controller]\nplugin = "mine.py:OnOff"')
    checked_data(load_config(path))
    assert not (tmp_path / "starts").exists()
    status, figures, finding = check(path)
    assert (status, finding["status"], (tmp_path / "starts").read_text()) == (0, "warning", "x")
    assert figures["controller"]["rms_error"]["level"] > figures["pid"]["rms_error"]["level"]


def test_a_slow_controller_is_cut_short_and_the_pid_with_it(rig, check, monkeypatch):
    monkeypatch.setattr("controller.study.check._REHEARSAL_TIME_LIMIT", 0)
    status, figures, _ = check(rig('[controller]\npreset = "mpc"'))
    assert (status, figures["seconds"], figures["pid"]["travel"]) == (0, 1, {"pump": 0})


def test_check_makes_no_state_folder_and_a_restart_judges_nothing_again(rig, check, tmp_path, monkeypatch):
    check(rig())
    assert not (tmp_path / "state").exists()
    first = checked_data(load_config(rig()))
    monkeypatch.setattr(controller.study.check, "judge", pytest.fail)
    monkeypatch.setattr("controller.data.dataset.identify", pytest.fail)
    assert checked_data(load_config(rig())).plant.models == first.plant.models


def test_data_without_a_configuration_is_rehearsed_within_its_own_ranges(tmp_path, check):
    status, figures, _ = check(write(tmp_path, text(U, Y)), "--input", "pump", "--output", "level")
    assert status == 0
    assert figures["controller"]["rms_error"]["level"] < 1


def test_data_with_more_outputs_than_inputs_is_said_not_to_be_rehearsed(tmp_path, check):
    rows = [f"{a},{b}" for a, b in zip(Y, levels(U, seed=2, slowdown=2.0), strict=True)]
    path = write(tmp_path, text(U, rows, header="time,pump,level,other"))
    status, figures, finding = check(path, "--input", "pump", "--output", "level", "--output", "other")
    assert (status, figures) == (0, None)
    assert finding["status"] == "warning"


def test_sensors_that_the_data_lacks_or_that_no_model_follows_do_not_hinder_it(rig, check, tmp_path):
    others = "".join(
        f'[sensors.{name}]\nrange = [0, 50]\nregister = {{ table = "input", address = {address}, type = "float32" }}\n'
        for name, address in (("room", 10), ("absent", 12))
    )
    path, room = rig(others), np.random.default_rng(0).normal(21, 0.1, len(Y))
    write(tmp_path, text(U, [f"{a},{b}" for a, b in zip(Y, room, strict=True)], header="time,pump,level,room"))
    status, _, finding = check(path)
    assert (status, finding["status"]) == (0, "ok")


def test_a_pi_loops_log_at_one_setpoint_is_refused_with_and_without_a_configuration(tmp_path, capsys):
    """Only a wandering outlet moves the level, so the log does not show what the pump does."""
    simulator = simulated_rig(vary(paper_rig(seed=1), sim={"start_input": 8.8}))
    wander = lfilter([0.004], [1, -0.99], np.random.default_rng(1).standard_normal(1000))
    commands, readings, integral = [], [], 8.8
    for extra_outflow in wander:
        readings.append(round(simulator.read()["level"], 3))
        integral += 0.03 * (20 - readings[-1])
        commands.append(round(integral + 0.5 * (20 - readings[-1]), 3))
        simulator.write({"pump": commands[-1]})
        simulator.plant.leak["lower"] = extra_outflow
        simulator.advance(1)
    log = write(tmp_path, text(np.array(commands), np.array(readings)))
    for words in ([log, "--input", "pump", "--output", "level"], [write(tmp_path, RIG, "rig.toml")]):
        assert main(["check", *map(str, words)]) == 2
        assert log.name in capsys.readouterr().err
