"""The operator's commands, against a running daemon."""

import json
import re

import pytest

from controller.faults import code_of
from controller.records.history import open_history
from controller.records.state_file import load_state


def test_an_operator_steers_and_the_run_replays_without_its_files(benches):
    bench = benches(folder="a folder whose name is far too long for a socket " * 3).plug()
    daemon = bench.pumping()
    assert (bench.config.state_dir / "control.sock").stat().st_mode & 0o777 == 0o660
    assert bench.wdpc("set", "level", 30).returncode == 0
    bench.wait(lambda status: abs(status["sensors"]["level"] - 30) < 0.2)
    for name, value in [("level", 75), ("level", "nan"), ("level", -5), ("pump", 3), ("tank", 3)]:
        assert bench.wdpc("set", name, value).returncode == 2
    assert bench.wdpc("mode", "manual").returncode == bench.wdpc("set", "pump", 9).returncode == 0
    bench.wait(lambda status: status["actuators"] == {"pump": 9} and status["suggested"])
    status = json.loads(bench.wdpc("status", "--json").stdout)
    assert (status["mode"], status["setpoints"]) == ("manual", {"level": 30})
    assert re.search(r"(?m)^pump +9 V \(.*\d V\)", bench.wdpc("status").stdout)
    assert bench.wdpc("mode", "off").returncode == 0
    bench.wait(lambda status: status["actuators"] == {"pump": 0})
    daemon.terminate()
    assert daemon.wait(60) == 0
    assert [event.text.split(":")[0] for event in bench.events("request")] == [
        "accepted",
        *["refused"] * 4,
        *["accepted"] * 3,
    ]
    bench.path.with_name("data.csv").unlink()
    bench.path.write_text(bench.path.read_text().replace("[0, 22]", "[0, 5]"))
    assert bench.wdpc("replay").returncode == 0
    bench.path.unlink()
    assert bench.wdpc("replay").returncode == 0


@pytest.mark.parametrize("words", [["status"], ["set", "level", 5], ["mode", "off"], ["reset"]])
def test_each_command_says_so_when_no_daemon_runs(benches, words):
    done = benches().wdpc(*words)
    assert done.returncode == 1
    assert "`wdpc run" in done.stderr


def test_an_override_is_shown_outlives_a_restart_and_is_given_back(bench):
    daemon = bench.pumping()
    assert f"`wdpc set {bench.path} level schedule`" in bench.wdpc("set", "level", 12).stdout
    daemon.terminate()
    daemon.wait(60)
    daemon = bench.pumping()
    assert json.loads(bench.wdpc("status", "--json").stdout)["overridden"] == {"level": 20}
    assert f"`wdpc set {bench.path} level schedule`" in bench.wdpc("status").stdout
    assert f"`wdpc mode {bench.path} manual`" in bench.wdpc("set", "pump", 3).stderr
    assert bench.wdpc("set", "pump", "schedule").returncode == 2
    assert bench.wdpc("set", "level", "schedule").returncode == 0
    status = bench.wait_cycles(2)
    assert (status["setpoints"], status["overridden"]) == ({"level": 20}, {})
    daemon.terminate()
    daemon.wait(60)
    assert "level schedule`" in bench.events("start")[-1].text
    assert load_state(bench.config).setpoints == {}
    assert bench.wdpc("replay").returncode == 0


def test_a_setpoint_above_max_is_not_accepted_in_silence(bench):
    bench.rewrite("trip = 75", "trip = 75\nmax = 30")
    bench.pumping()
    said = bench.wdpc("set", "level", 40).stdout
    note = bench.status()["beyond"]["level"]
    assert ("max" in note, "30" in note, note in said, note in bench.wdpc("status").stdout) == (True,) * 4
    assert note not in bench.wdpc("set", "level", "schedule").stdout


def test_the_pump_can_be_tried_by_hand_before_there_is_data(bench):
    bench.path.with_name("data.csv").unlink()
    daemon = bench.daemon("--mode", "manual", "--speed", 50)
    bench.wait_cycles(1)
    assert bench.wdpc("set", "pump", 22).returncode == 0
    held = bench.wait(lambda status: status["held_back"] and status["sensors"]["level"] > 2)
    assert (held["held_back"] in held["reason"], held["actuators"]["pump"] < 22) == (True, True)
    assert (bench.wdpc("mode", "auto").returncode != 0, bench.status()["asked"]) == (True, "manual")
    assert bench.wdpc("mode", "off").returncode == 0
    daemon.terminate()
    assert daemon.wait(60) == 0
    assert str(bench.config.data_paths[0]) in bench.events("data")[0].text
    with open_history(bench.config.state_dir) as history:
        codes = [code_of(row.held_back) for row in history.rows(history.run())]
        assert history.series(history.run()).held_back.tolist() == [code is not None for code in codes]
    assert held["codes"]["held_back"] in set(codes) - {None}
    assert bench.wdpc("replay").returncode == bench.wdpc("run", "--lockstep", "--steps", 2).returncode == 0
    assert bench.wdpc("run", "--mode", "auto", "--steps", 2, "--speed", 1).returncode == 2


def test_a_run_may_begin_in_manual_and_the_next_stays_there(bench):
    for flags in (["--mode", "manual"], []):
        assert bench.wdpc("run", "--lockstep", "--steps", 20, *flags).returncode == 0
        assert {row["mode"] for row in bench.rows()} == {"manual"}
    assert set(bench.writes) == {0}
