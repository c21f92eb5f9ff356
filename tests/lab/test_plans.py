"""`read_plans`, on runs that the daemon recorded."""

import shutil
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from controller.cli.main import main
from controller.controllers.build import open_planner
from controller.data.load import load_data
from controller.dpc import Settings, WeightDPC
from controller.errors import UserError
from controller.lab import read_plans, read_run
from controller.lab.rollout import rollout
from tests.records.made import make_rig, record
from tests.records.pin import PINNED
from tests.records.test_replay import change_command
from tests.report import recorded_runs

RIG, PAPER, PID, LEARNING = 1, 2, 3, 5  # These are the numbers of the pinned runs.


@pytest.fixture
def pinned(tmp_path):
    return shutil.copytree(PINNED, tmp_path / "rig") / "rig.toml"


def test_the_paper_presets_plans_are_those_of_the_published_controller(pinned):
    plans, run = read_plans(pinned, PAPER, cycles=[60, 0, 30, 10**9]), read_run(pinned, PAPER)
    assert list(plans["cycle"]) == list(plans["time"]) == [30, 60]
    dpc = WeightDPC(plans["data_u"], plans["data_y"], Settings(u_min=0, u_max=22))
    for i, k in enumerate(plans["cycle"]):
        expected = dpc.solve(run["pump"][k - 5 : k], run["level"][k - 5 : k], run["level_ref"][k : k + 15])
        for name in ("u", "y", "g", "weights"):
            assert_allclose(plans[name][i], getattr(expected, name), atol=1e-6, err_msg=name)


def test_the_columns_of_gapped_and_thinned_data_make_up_each_plan(tmp_path):
    config = make_rig(tmp_path, '[controller]\npreset = "paper"\ndeadline = 0.001\n')
    lines = config.data_paths[0].read_text().splitlines()
    again = [f"{1100 + k},{line.partition(',')[2]}" for k, line in enumerate(lines[1:])]
    config.data_paths[0].write_text("\n".join(lines + again))
    record(config, steps=20)
    plans = read_plans(config.path)
    assert plans["rows"].shape == (1000, 20)
    assert np.isnan(plans["data_u"]).any()
    assert_allclose(plans["g"] @ plans["data_u"][plans["rows"][:, 5:]], plans["u"], atol=1e-6)
    assert_allclose(plans["g"] @ plans["data_y"][plans["rows"][:, 5:]], plans["y"], atol=1e-6)


def test_the_rig_presets_plans_do_not_depend_on_which_are_asked_for(pinned):
    every, late = read_plans(pinned, RIG), read_plans(pinned, RIG, range(90, 10**15))
    assert 40 not in every["cycle"]  # Its reading was missing.
    for name in ("cycle", "u", "y", "g", "weights"):
        assert_array_equal(every[name][-10:], late[name])
    assert_allclose(late["u"][:, 0], read_run(pinned, RIG)["pump"][90:], atol=1e-4)
    assert_allclose((1 / late["weights"]).sum(axis=1), 1)


def test_learnt_columns_hold_cycles_of_the_run_and_count_once_they_have_joined(pinned):
    plans, run = read_plans(pinned, LEARNING), read_run(pinned, LEARNING)
    learnt = plans["learnt"]
    assert np.isinf(plans["weights"][0, learnt]).all()
    assert not plans["g"][0, learnt].any()
    assert plans["g"][-1, learnt].any()
    windows = np.lib.stride_tricks.sliding_window_view(run["level"], plans["rows"].shape[1])
    for rows in plans["rows"][learnt]:
        assert (windows == plans["data_y"][rows + 1]).all(axis=1).any()


def test_memory_follows_the_cycles_that_are_asked_for(pinned):
    peaks = []
    for cycles in ([10], [10], [99]):  # The first call also imports modules.
        tracemalloc.start()
        read_plans(pinned, PAPER, cycles)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 100_000


def test_what_cannot_be_read_is_refused_by_name(pinned):
    change_command(pinned.parent / "state", 23, 1.25)
    for run, cycles, words in ((RIG, None, "run 1 no longer replays.*cycle 23"), (PID, None, "run 3 ran pid")):
        with pytest.raises(UserError, match=words):
            read_plans(pinned, run, cycles)
    with pytest.raises(UserError, match="run 2 made no plan"):
        read_plans(pinned, PAPER, range(500, 600))
    with pytest.raises(ValueError, match="cycles"):
        read_plans(pinned, PAPER, [1.5])


def test_a_run_with_a_function_replays_without_it_and_gives_its_plans_only_with_it(tmp_path):
    source = tmp_path / "mine.py"
    source.write_text("calls = []\ndef bowl(w):\n    calls.append(1)\n    return -w if len(calls) == 9 else 9 + w**2\n")
    config = make_rig(tmp_path, '[controller]\npreset = "paper"\nweighting = "mine.py:bowl"\ndeadline = 0.99\n')
    data = load_data(config)
    with open_planner(config, data, print) as planner:
        trace = rollout(config, data, 25, planner=planner)
    recorder = recorded_runs.recorder_for(config, data)
    for row in trace.rows:
        recorder.add_cycle(row, recorded_runs.Timing(1.0, 1.0, 0.0))
    recorder.close("done")
    assert sum("mine.py:bowl" in row.solve_fault for row in trace.rows) == 1

    source.write_text("def bowl(w):\n    return 9 + w * w\n")
    assert read_plans(config.path)["weights"].min() >= 9
    source.write_text("open('ran', 'w')\ndef bowl(w):\n    return 1 + w\n")
    assert main(["replay", str(config.path)]) == main(["report", str(config.path), str(tmp_path / "run.html")]) == 0
    assert not (tmp_path / "ran").exists()
    for _ in range(2):
        with pytest.raises(UserError, match=r"run 1 no longer replays.*mine\.py:bowl"):
            read_plans(config.path)
        source.unlink(missing_ok=True)
