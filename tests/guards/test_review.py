"""A dangerous file is questioned before water moves."""

import pytest

from benchmarks.guard_rigs import rig
from controller.config.load import load_config
from controller.guards.review import dangers
from controller.lab.rollout import simulated_rig
from controller.study.tasks import vary
from tests.support import free_port, wait_for, wdpc


def said(with_data, levels=None, **keys):
    paper = rig("paper")
    keys = {"rim": 80, "trip": 75, "max": None, "setpoint": ((0, 20),)} | keys
    config = vary(paper.config, sensors={"level": keys}, collect={"levels": levels})
    return " | ".join(dangers(config, paper.data if with_data else None))


@pytest.mark.parametrize("with_data", [False, True])
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rim": None}, "sensors.level.rim is not set"),
        ({"trip": None}, "no sensor has a `trip`"),
        ({"trip": 79}, "sensors.level.trip = 79 is too near the rim of 80 cm"),
        ({"trip": 85}, "sensors.level.trip = 85 is too near the rim of 80 cm, or above it"),
        ({"rim": 40, "trip": 30, "levels": [5.0, 15.0]}, "15 settles level at 58"),
    ],
)
def test_each_danger_is_named_alone_with_or_without_data(keys, words, with_data):
    assert words in said(with_data, **keys)
    assert "|" not in said(with_data, **keys)
    assert said(with_data, [5.0, 15.0]) == ""


def test_the_data_shows_what_a_blocked_outlet_would_do():
    assert "outlet of level blocks at 65 cm" in said(True, setpoint=((0, 65),))


@pytest.fixture
def fresh(tmp_path):
    wdpc("init", tmp_path)
    path = tmp_path / "rig.toml"
    path.write_text(path.read_text().replace("5020", str(free_port())))
    return path


def test_init_writes_a_rim_and_levels_that_a_30_cm_tank_holds(fresh):
    config = load_config(fresh)
    assert config.sensors["level"].rim
    assert dangers(config, None) == []
    tanks = simulated_rig(config)
    tanks.write({"pump": max(config.collect.levels)})
    tanks.advance(300)
    assert tanks.true_level("level") < 25


def test_check_probe_collect_and_run_all_warn(fresh, start):
    fresh.write_text(fresh.read_text().replace("rim = 80", "").replace("samples = 1000", "samples = 300"))
    sim = start("sim", fresh, "--lockstep")
    wait_for(lambda: "serving" in sim.output())
    for words in (["collect", "--lockstep"], ["run", "--lockstep", "--steps", 2], ["check"], ["probe"]):
        done = wdpc(words[0], fresh, *words[1:])
        assert "sensors.level.rim is not set" in " ".join((done.stdout + done.stderr).split()), words


def test_a_dead_zone_without_data_says_how_hard_the_pump_may_run_unseen():
    assert "pump may stand at 7 while level shows nothing" in said(False, dead_zone=3)
    assert said(True, dead_zone=3) == ""
