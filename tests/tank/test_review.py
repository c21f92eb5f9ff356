"""What the guards say of a file and its data before water moves."""

import numpy as np
import pytest

from controller.config.load import load_config
from controller.data.dataset import Dataset
from controller.lab.rollout import rollout
from controller.study.rigs import collect, small_rig
from controller.study.tasks import vary
from controller.tank.review import cautions, problems
from tests.experiment.served import edit, serve
from tests.guards.rigs import rig
from tests.support import wdpc


def said(with_data, **keys):
    paper = rig("paper")
    keys = {"rim": 80, "trip": 75, "max": None, "setpoint": ((0, 20),)} | keys
    return " | ".join(cautions(vary(paper.config, sensors={"level": keys}), paper.data if with_data else None))


@pytest.mark.parametrize("with_data", [False, True])
def test_a_trip_above_the_rim_is_named_and_limits_that_the_filter_makes_safe_are_not(with_data):
    assert "sensors.level.trip = 85 is at or above the rim of 80 cm" in said(with_data, trip=85)
    assert [said(with_data, **keys) for keys in ({}, {"rim": None}, {"trip": None}, {"trip": 79})] == [""] * 4


def test_a_setpoint_that_a_clipping_sensor_cannot_show_is_named():
    data = collect(small_rig())[1]
    clipped = Dataset.recorded(small_rig(), np.c_[np.minimum(data.y, 14.0), data.u])
    assert any("reads no higher than 14, so it cannot" in text for text in problems(small_rig(), clipped))
    assert not list(problems(small_rig(), data))


def test_a_rating_that_cannot_hold_the_setpoint_is_named():
    paper = rig("paper")
    config = vary(paper.config, actuators={"pump": {"sustained": 5}}, sensors={"level": {"setpoint": ((0, 20),)}})
    assert any("short of its setpoint of 20 cm" in caution for caution in cautions(config, paper.data))


def test_data_far_below_the_setpoint_says_how_high_the_filter_lets_the_level_come():
    config = vary(small_rig(), collect={"levels": [3.0, 4.0], "amplitude": 0.5, "samples": 300})
    data, high = collect(config)[1], vary(config, sensors={"level": {"setpoint": ((0, 23),)}})
    assert any("short of its setpoint of 23 cm, on data that reaches" in caution for caution in cautions(high, data))


@pytest.mark.sweep(0)
def test_the_level_that_a_warm_pump_will_be_held_to_is_said_beforehand():
    config = small_rig(pump_gain=0.2126, upper_outflow=0.904, pump_fade=0.2, warming_time=200.0)
    data, high = collect(config)[1], vary(config, sensors={"level": {"setpoint": ((0, 20),)}})
    (caution,) = (caution for caution in cautions(high, data) if "as with a pump that warms up" in caution)
    allowed = float(caution.partition("under about ")[2].partition(",")[0])
    assert rollout(high, data, 900).levels[-1, 0] == pytest.approx(allowed, abs=0.7)


def test_a_setpoint_in_the_dead_zone_is_named_but_an_empty_tank_may_be_asked_for():
    assert "setpoint of 2 cm lies in the dead_zone" in said(True, dead_zone=3, setpoint=((0, 20), (9, 2)))
    assert said(True, dead_zone=3, setpoint=((0, 20), (9, 0))) == ""


@pytest.fixture
def fresh(tmp_path):
    wdpc("init", tmp_path)
    return tmp_path / "rig.toml"


def test_the_file_that_init_writes_draws_no_caution(fresh):
    assert cautions(load_config(fresh), None) == []


def test_check_probe_collect_and_run_all_give_a_caution(fresh, start):
    edit(fresh, trip="85\nrim = 80", samples=300)
    serve(start, fresh)
    for words in (["collect", "--lockstep"], ["run", "--lockstep", "--steps", 2], ["check"], ["probe"]):
        done = wdpc(words[0], fresh, *words[1:])
        assert "sensors.level.trip = 85 is at or above" in " ".join((done.stdout + done.stderr).split()), words
