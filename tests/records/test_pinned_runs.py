"""Any change to a command fails here. If the change is meant, see REVISION in controller/loop/__init__.py."""

import shutil

import pytest

from controller.loop import REVISION
from controller.records.history import open_history
from controller.records.replay import disagreement
from tests.records.pin import PINNED, RUNS


@pytest.mark.parametrize("number", range(1, len(RUNS) + 1))
def test_this_revisions_runs_replay_exactly(tmp_path, number):
    with open_history(shutil.copytree(PINNED / "state", tmp_path / "state")) as history:
        run = history.run(number)
        assert (run.revision, run.cycles) == (REVISION, RUNS[number - 1].cycles)
        assert disagreement(history, run) == ""
