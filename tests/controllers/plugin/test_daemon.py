import json
import shutil
from pathlib import Path

import pytest

from controller.ui.views import RecordViews
from tests.controllers.plugin.test_planner import alive
from tests.daemon.bench import Bench
from tests.support import wait_for


@pytest.fixture
def bench(tmp_path, start):
    def make(options):
        table = f'[controller]\nplugin = "unruly.py:Unruly"\noptions = {options}\ndeadline = 0.9\n'
        made.append(Bench(tmp_path, start, table).plug())
        return made[0]

    made = []
    shutil.copy(Path(__file__).with_name("unruly.py"), tmp_path)
    yield make
    made[0].unplug()


def test_a_run_with_a_plug_in_falls_back_is_recorded_and_replays_without_its_code(bench, tmp_path):
    rig = bench("{ talk = 5, divide = 20, nan = 25 }")
    daemon = rig.daemon("--lockstep", "--steps", 40)
    assert daemon.wait() == 0
    log = [json.loads(line)["event"] for line in daemon.output().splitlines()]
    assert any("Traceback" in line and "return 1 / 0" in line for line in log)
    rows = rig.rows()
    assert [row["mode"] for row in rows if "ZeroDivisionError" in row["reason"] or "NaN" in row["reason"]] == [
        "fallback"
    ] * 2
    assert all("PI controller" in row["reason"] for row in rows if row["mode"] == "fallback")
    assert (rows[-1]["mode"], rig.writes[-1]) == ("auto", 0)
    (tmp_path / "unruly.py").unlink()
    assert "all 40 cycles give the same commands" in rig.wdpc("replay").stdout
    assert rig.wdpc("report", tmp_path / "run.html").returncode == 0
    assert "unruly.py:Unruly" in RecordViews(rig.config).weights(None)["note"]
    assert "no settings" in rig.wdpc("tune").stderr


def test_no_process_outlives_a_killed_daemon(bench, tmp_path):
    rig = bench("{ hang = 100 }")
    daemon = rig.daemon("--speed", 100)
    status = rig.wait(lambda status: status["plan"] and status["run"])
    assert status["plan"]["sensors"] == {"level": []}
    assert wait_for(lambda: RecordViews(rig.config).trend(120, status).get("live"))
    pids = wait_for(lambda: (tmp_path / "pids").exists() and (tmp_path / "pids").read_text().split())
    assert "PI controller" in rig.wait(lambda status: status["mode"] == "fallback")["reason"]
    daemon.kill()
    wait_for(lambda: not any(map(alive, pids)), "the plug-in's end")


def test_a_run_of_so_many_steps_fails_if_the_plug_in_never_gives_a_plan(bench, tmp_path):
    rig = bench("{}")
    (tmp_path / "unruly.py").write_text("class Unruly:\n  def __init__(*_): pass\n  def step(*_): return 1 / 0\n")
    daemon = rig.daemon("--lockstep", "--steps", 20)
    assert daemon.wait() == 1
    assert "ZeroDivisionError" in daemon.output().splitlines()[-1]
