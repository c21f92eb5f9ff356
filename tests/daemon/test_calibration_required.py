"""No pump moves on a real rig that has not been calibrated. The bench's server is no `wdpc sim`, so it is real."""

import shlex
from pathlib import Path

import pytest

from controller.config.load import parse_config
from controller.tank.ruler import unchecked
from tests.daemon.bench import CONFIG
from tests.experiment.served import write_config
from tests.support import wdpc

SOUND = "rim = 30\nscale = 0.01\nruler = [[0, 0], [1000, 10]]\n"


def problems(keys, extra="", has_data=False):
    text = CONFIG.format(port=1).replace("setpoint = 20\n", f"setpoint = 20\n{keys}") + extra
    return unchecked(parse_config(text, Path("rig.toml")), has_data=has_data)


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        (SOUND, None),
        ("rim = 30\nruler = [[0.6, 0], [19.4, 20]]\n", None),
        ("rim = 30\ncalibration = [[0, 0], [1, 5], [2, 30]]\nruler = [[0, 0], [1, 5], [1.5, 17.5]]\n", None),
        ("", "no rim"),
        ("rim = 30\n", "no ruler"),
        ("ruler = [[0, 0], [20, 20]]\n", "no rim"),
        ("rim = 30\nruler = [[20, 20]]\n", "sensors.level.ruler"),
        ("rim = 80\nruler = [[0, 0], [20, 20]]\n", "rim = 80"),
        ("rim = 30\nruler = [[0, 0], [19.3, 20]]\n", "reads 19.3 cm where its ruler showed 20 cm"),
        ("rim = 30\nruler = [[0, 0], [8, 10], [20, 20]]\n", "reads 8 cm"),
        ("rim = 30\ncalibration = [[0, 0], [1, 5], [2, 30]]\nruler = [[0, 0], [1, 15]]\n", "calibration is wrong"),
    ],
)
def test_a_tank_needs_a_rim_and_a_ruler_that_agrees(keys, says):
    assert [says in problem for problem in problems(keys)] == ([True] if says else [])


def test_a_dead_zone_needs_data_or_a_fill_time():
    blind = SOUND + "dead_zone = 2\n"
    assert ["fill_time" in problem for problem in problems(blind)] == [True]
    assert problems(blind, has_data=True) == problems(blind, "[guards]\nfill_time = 3\n") == []


def test_every_tank_counts_and_no_other_sensor():
    other = '[sensors.other]\nrange = [0, 50]\nregister = { table = "input", address = 2, type = "int16" }\n'
    assert problems(SOUND, other) == []
    assert ["sensors.other" in problem for problem in problems(SOUND, other + "trip = 40\n")] == [True]


@pytest.mark.parametrize("words", [["run"], ["run", "--mode", "off"], ["collect"], ["hil"], ["campaign"]])
def test_each_pumping_command_refuses_and_writes_nothing(bench, words):
    path = bench.path.rename(bench.path.with_name("Olga's rig.toml"))
    done = wdpc(words[0], path, *words[1:], input="yes\n")
    assert (done.returncode, bench.writes, "yes" in done.stderr) == (2, [], False)
    assert shlex.split(done.stderr.splitlines()[-1]) == ["wdpc", "calibrate", str(path)]


def test_safe_and_probe_need_no_calibration(bench):
    assert bench.wdpc("probe").returncode == bench.wdpc("safe").returncode == 0


def test_a_refused_start_leaves_a_running_daemon_alone_and_stops_the_pump_of_a_killed_one(bench):
    daemon = bench.pumping()
    assert bench.wdpc("run").returncode == 2
    assert bench.wait_cycles(2)["asked"] == "auto"
    daemon.kill()
    daemon.wait()
    bench.device.write("pump", 9.0)
    done = bench.wdpc("run")
    assert (done.returncode, bench.writes[-1]) == (2, 0)


def test_a_simulator_that_is_started_at_the_same_moment_makes_it_a_rehearsal(tmp_path, start):
    path = write_config(tmp_path, "serial")
    fresh = {"start_new_session": True}  # Each command then loads its own libraries, as it does from a shell.
    start("sim", path, **fresh)
    done = wdpc("run", path, "--mode", "off", "--steps", 1, **fresh)
    assert done.returncode == 0, done.stderr
