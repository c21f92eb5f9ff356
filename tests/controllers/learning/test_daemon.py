"""Learning through `wdpc run`, on a real socket."""

import contextlib
import json
import shutil

import pytest

from controller.controllers.learning.learner import BATCH_SPANS, HELD_BACK
from controller.errors import JobError
from controller.records.history import open_history
from controller.records.learnt_file import learnt_path, unpack_learnt
from tests.daemon.bench import Bench
from tests.support import wait_for

LEARN = "[controller]\nlearn = true\n"
ONE_BATCH = ("--lockstep", "--steps", 85)


def stored(bench):
    path = learnt_path(bench.config)
    return len(unpack_learnt(path.read_bytes(), path)[0].rows.ticks) if path.exists() else 0


def recorded(bench):
    # The first rows may not have reached the disk yet.
    with open_history(bench.config.state_dir) as history, contextlib.suppress(JobError):
        return list(history.rows(history.run()))
    return []


@pytest.fixture
def bench(tmp_path, start):
    made = Bench(tmp_path / "rig", start, LEARN).plug()
    yield made
    made.unplug()


def test_it_survives_a_kill_and_replays_and_the_operator_can_discard_it(bench):
    data = bench.config.data_paths[0].read_bytes()
    daemon = bench.daemon("--lockstep")
    bench.wait(lambda status: status["learning"]["samples"])
    assert "samples learnt from this rig's runs" in bench.wdpc("status").stdout
    wait_for(lambda: stored(bench) and any(row.inputs.refitted for row in recorded(bench)), "the disk")
    daemon.kill()
    daemon.wait()
    assert bench.wdpc("replay").returncode == 0

    samples, daemon = stored(bench), bench.daemon("--lockstep")
    bench.wait_cycles(20)
    assert json.loads(bench.wdpc("status", "--json").stdout)["learning"]["samples"] >= samples
    assert bench.wdpc("mode", "off").returncode == 0
    assert "is discarded" in bench.wdpc("forget").stdout
    assert bench.status()["learning"]["samples"] == 0
    assert bench.wdpc("mode", "auto").returncode == 0
    assert bench.wdpc("forget").returncode == 0
    daemon.terminate()
    assert daemon.wait(60) == 0
    assert bench.events("learnt")[0].text.startswith(f"{samples} samples")
    assert bench.wdpc("replay").returncode == 0
    assert bench.config.data_paths[0].read_bytes() == data


def test_lockstep_runs_learn_at_fixed_cycles_and_other_data_starts_afresh(bench, tmp_path):
    assert bench.wdpc("run", *ONE_BATCH).returncode == 0
    with open_history(bench.config.state_dir) as history:
        span = history.run().settings["past"] + history.run().settings["horizon"] + 1
    assert [row.cycle for row in recorded(bench) if row.inputs.refitted] == [BATCH_SPANS * span + HELD_BACK]
    assert bench.wdpc("report", tmp_path / "run.html").returncode == 0
    assert f"{stored(bench)} samples learnt" in (tmp_path / "run.html").read_text()
    shutil.copy(learnt_path(bench.config), tmp_path / "kept")

    assert "is discarded" in bench.wdpc("forget").stdout
    assert (stored(bench), bench.wdpc("forget").stdout) == (0, "nothing had been learnt\n")

    shutil.copy(tmp_path / "kept", learnt_path(bench.config))
    file = bench.config.data_paths[0]
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:-1]))
    assert "a change of the data file" in bench.wdpc("run", "--lockstep", "--steps", 2).stderr
    assert stored(bench) == 0


@pytest.mark.parametrize("other", ['preset = "paper"', 'preset = "pid"', 'plugin = "mine.py:Mine"'])
def test_other_controllers_refuse_it_by_name(bench, other):
    bench.path.write_text(f"{bench.path.read_text()}{other}\n")
    done = bench.wdpc("run", *ONE_BATCH)
    assert done.returncode == 2
    assert f'controller.learn: only preset = "rig" can learn, and this is {other.split()[-1]}' in done.stderr
