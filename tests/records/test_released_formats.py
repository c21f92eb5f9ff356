"""`v1` holds files as the first release wrote them. Every later release must open them whole: never remake them."""

import shutil
from pathlib import Path

import pytest

from controller.config.load import load_config
from controller.records.history import open_history
from controller.records.state_file import load_state
from tests.daemon.bench import write_rig
from tests.records.made import record
from tests.support import wdpc


@pytest.fixture
def config(tmp_path):
    return load_config(shutil.copytree(Path(__file__).with_name("v1"), tmp_path / "rig") / "rig.toml")


def test_the_saved_state_opens(config):
    saved = load_state(config)
    assert (saved.asked, saved.setpoints) == ("manual", {"level": 12})
    assert "outside its range" in saved.trip


@pytest.mark.parametrize("number", [1, 2])
def test_each_run_exports_as_it_did(config, tmp_path, number):
    assert wdpc("export", config.path, tmp_path / "now.csv", "--run", number).returncode == 0
    assert (tmp_path / "now.csv").read_text() == (config.folder / f"run-{number}.csv").read_text()


def test_a_new_run_joins_the_old_ones_and_their_requests_events_and_data(config):
    write_rig(config.folder)
    record(config, 10)
    with open_history(config.state_dir) as history:
        runs = history.runs()
        old = runs[1]
        assert [run.cycles for run in runs] == [40, 80, 10]
        assert [str(one) for row in history.rows(old) for one in row.inputs.requests] == ["set level 12", "mode manual"]
        assert "trip" in [logged.event.kind for logged in history.events(old)]
        assert history.data(old).u.shape == (1000, 1)
        assert old.config().sensors["level"].trip == 75
    assert wdpc("report", config.path, config.folder / "old.html", "--run", 2).returncode == 0
