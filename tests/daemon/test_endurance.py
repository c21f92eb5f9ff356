"""Short forms of the benchmarks `week` and `kills`."""

import pytest

from benchmarks.kills import kill_often
from benchmarks.week import soak
from controller.cli import child
from controller.records.history import open_history
from tests.forkserver import Forked


@pytest.fixture(autouse=True)
def _forked(monkeypatch):
    class Child(child.Child):
        def __init__(self, words, log):
            self._name, self._log = words[0], log
            with log.open("wb") as sink:
                self.process = Forked(words, sink, sink)

    monkeypatch.setattr(child, "Child", Child)


@pytest.mark.sweep(0)
def test_setpoint_changes_and_brief_faults(tmp_path):
    status, series, changes, _ = soak(tmp_path, 1000, 5, hold=200)
    assert status == 0
    assert series.time.tolist() == list(range(1000))
    assert set(series.mode) == {"warmup", "auto", "fallback"}
    assert changes >= 3


def test_kills_at_random_moments(tmp_path):
    kill_often(tmp_path, 6, longest=0.6)
    with open_history(tmp_path / "state") as history:
        assert [run.outcome for run in history.runs()].count("") >= 4
