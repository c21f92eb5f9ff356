"""`revision-1` holds runs as release 0.1.0 recorded them: never remake them."""

import re
import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest

from controller.cli.main import main
from controller.loop.step import build_loop
from controller.records.history import open_history
from controller.records.replay import replay
from tests.records.made import make_rig, record
from tests.support import ROOT


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(ROOT / "tests/records/revision-1", tmp_path / "rig")


def change_command(state_dir, cycle, value):
    with closing(sqlite3.connect(state_dir / "records.sqlite")) as database, database:
        (numbers,) = database.execute("SELECT numbers FROM cycles WHERE run = 1 AND cycle = ?", [cycle]).fetchone()
        changed = numbers[:24] + struct.pack("<2d", value, value)
        database.execute("UPDATE cycles SET numbers = ? WHERE run = 1 AND cycle = ?", [changed, cycle])


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_released_run_agrees_or_says_by_how_much_the_controller_has_changed(released, capsys, number):
    if number == 1:
        change_command(released / "state", 99, 21.5)  # so that one differs even while the controller is the same
    with open_history(released / "state") as history:
        run = history.run(number)
        pairs = replay(build_loop(run.config(), history.data(run)), run.saved, history.rows(run))
        gaps = np.array([abs(then.commands[0] - now.commands[0]) for then, now, _ in pairs])
    status, printed = main(["replay", str(released / "rig.toml"), "--run", str(number)]), capsys.readouterr()
    if status == 0:
        assert (number > 1, gaps.max() < 1e-4, "all 100 cycles give the same" in printed.out) == (True, True, True)
    else:
        assert status == 1
        assert "controller has changed: weight-dpc 0.1.0 recorded the run with revision 1" in printed.err
        sizes = re.search(r"100 cycles, pump differs by at most (\S+) V \(root mean square (\S+)\)", printed.err)
        assert [float(size) for size in sizes.groups()] == pytest.approx([gaps.max(), np.mean(gaps**2) ** 0.5], 0.01)


def test_a_spoilt_record_of_this_revision_is_not_blamed_on_the_controller(tmp_path, capsys):
    config = make_rig(tmp_path)
    record(config)
    change_command(config.state_dir, 23, 1.25)
    assert main(["replay", str(config.path)]) == 1
    message = capsys.readouterr().err
    assert "cycle 23 (23 s): pump was 1.25" in message
    assert "changed" not in message
