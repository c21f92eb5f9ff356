"""The paper preset's `weighting` and `distance` as functions in a file, and a plug-in that is given the whole rig."""

import gc
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from controller.cli.main import main
from controller.config.load import load_config
from controller.controllers.build import build_planner, open_planner
from controller.controllers.planner import Proposal, Query, answer
from controller.errors import UserError
from controller.lab import simulate
from controller.lab.rollout import rollout
from controller.loop.state import SavedState
from controller.records.codec import Timing
from controller.records.recorder import Recorder
from controller.study.tasks import paper_rig, standard_data
from tests.controllers.plugin.test_planner import PATIENT, alive
from tests.daemon.bench import Bench, write_rig
from tests.lab.rigs import paper_data
from tests.support import wait_for

QUERY = Query(np.full((5, 1), 8.8), np.full((6, 1), 20.0), np.full((16, 1), 21.0), None, True)
FUNCTIONS = """
import os, numpy as np
open("pid", "w").write(str(os.getpid()))
def published(w): return 0.9 + 1300 * w / np.linalg.norm(w)
def blocks(windows, present): return np.abs(windows - present).sum(axis=1)
deeds = [lambda w: 1 / 0, lambda w: w * np.nan, lambda w: -w, lambda w: w[1:], lambda w: None, published]
def unruly(w): return deeds.pop(0)(w)
calls = []
def spin(w):
    calls.append(1)
    while len(calls) == 10: pass
    return published(w)
"""


def configured(folder, **keys):
    (folder / "mine.py").write_text(FUNCTIONS)
    return replace(paper_rig(preset="paper", **{"deadline": PATIENT} | keys), path=folder / "rig.toml")


@contextmanager
def running(folder, **keys):
    with open_planner(configured(folder, **keys), paper_data(), lambda *_, **__: None) as planner:
        yield planner


def test_functions_in_a_file_give_the_plan_of_the_same_built_in_ones_and_end_with_their_planner(tmp_path):
    own = build_planner(configured(tmp_path, weighting="mine.py:published", distance="mine.py:blocks"), paper_data())
    built_in = build_planner(configured(tmp_path, distance="manhattan"), paper_data())
    assert_allclose(own.plan(QUERY).u, built_in.plan(QUERY).u, atol=1e-6)
    del own
    gc.collect()
    wait_for(lambda: not alive((tmp_path / "pid").read_text()))


def test_each_bad_result_costs_one_plan_and_names_the_function(tmp_path):
    with running(tmp_path, weighting="mine.py:unruly") as planner:
        for words in ("ZeroDivisionError", "nan", "not -", "shape", "shape"):
            reason = answer(planner, QUERY)
            assert "mine.py:unruly" in reason
            assert words in reason
        assert isinstance(answer(planner, QUERY), Proposal)


@pytest.mark.parametrize(("key", "name"), [("weighting", "mine.py:absent"), ("distance", "gone.py:blocks")])
def test_a_function_that_is_not_there_is_refused_at_the_start(tmp_path, key, name):
    with pytest.raises(UserError, match=f"controller.{key}: {name}"), running(tmp_path, **{key: name}):
        pass


def test_check_warns_of_a_function_that_fails_in_its_rehearsal(tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def negative(w): return -w")
    main(["check", str(write_rig(tmp_path, '[controller]\npreset = "paper"\nweighting = "mine.py:negative"\n'))])
    assert "mine.py:negative" in capsys.readouterr().out


def test_a_function_that_hangs_is_a_late_solve_in_the_daemon_and_the_run_replays(tmp_path, start):
    (tmp_path / "mine.py").write_text(FUNCTIONS)
    rig = Bench(tmp_path, start, '[controller]\npreset = "paper"\nweighting = "mine.py:spin"\n').plug()
    try:
        assert rig.daemon("--lockstep", "--steps", 40).wait() == 0
    finally:
        rig.unplug()
    late = [row["reason"] for row in rig.rows() if "mine.py:spin was late" in row["reason"]]
    assert "PI controller" not in late[0]  # The last plan is followed first, as after any late solve.
    assert "PI controller" in late[-1]
    assert not alive((tmp_path / "pid").read_text())
    (tmp_path / "mine.py").unlink()
    assert main(["replay", str(tmp_path / "rig.toml")]) == 0


WATCHER = """
import numpy as np
class Watcher:
    def __init__(self, u, y, rig, volts):
        assert (rig.sample_time, rig.sensors, rig.actuators) == (1, ("level", "upper"), ("pump",))
        assert np.array_equal([rig.u_min, rig.u_max], [[0], [22]])
        assert np.array_equal([rig.y_min, rig.y_max], [[-np.inf, -np.inf], [np.inf, 30]])
        assert y.shape == (len(u), 2)
        self.volts = volts
    def step(self, u_past, y_past, reference):
        assert y_past.shape == (6, 2) and (reference[:, 0] == 20).all() and np.isnan(reference[:, 1]).all()
        return self.volts + y_past[-1, 1] / 100
"""
UPPER = """
[sensors.upper]
range = [-1, 90]
max = 30
register = { table = "input", address = 2, type = "float32" }
[controller]
plugin = "mine.py:Watcher"
options = { volts = 8 }
deadline = 0.99
[collect]
levels = [5, 10, 15]
amplitude = 2
[sim]
tanks = { level = "lower", upper = "upper" }
"""


def test_a_plug_in_that_asks_for_the_rig_sees_a_tank_without_a_setpoint(tmp_path):
    (tmp_path / "mine.py").write_text(WATCHER)
    config = load_config(write_rig(tmp_path, UPPER))
    data = standard_data(config)
    table = np.column_stack([np.arange(len(data.u)), data.y, data.u])
    np.savetxt(tmp_path / "data.csv", table, delimiter=",", header="time,level,upper,pump", comments="")
    run = simulate(config.path, 20)
    assert_allclose(run["pump"][-5:], 8 + run["upper"][-5:] / 100, atol=1e-4)

    config.state_dir.mkdir()
    with open_planner(config, data, print) as planner:
        recorder = Recorder(config, "run", data, SavedState(), 1.0, planner.settings)
        for row in rollout(config, data, 20, planner=planner).rows:
            recorder.add_cycle(row, Timing(1.0, 1.0, 0.0))
    recorder.close("done")
    assert main(["replay", str(config.path)]) == 0
