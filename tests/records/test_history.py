"""What is recorded comes back whole, and can be listed and exported."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from controller.config.load import load_config
from controller.data.load import load_data
from controller.faults import Code, Fault
from controller.loop.cycle import Request
from controller.records import schema
from controller.records.history import open_history
from tests.records.made import edit, make_rig, record
from tests.support import wdpc

GLITCH = '[[sim.faults]]\nkind = "nan"\nat = 20\nduration = 2\n'


def test_rows_events_and_data_come_back_whole(tmp_path):
    config = make_rig(tmp_path, GLITCH)
    trace = record(config, requests={25: [Request("set", "level", 9.0)]}, solve_faults={30: "late"})
    with open_history(config.state_dir) as history:
        run = history.run()
        assert repr(list(history.rows(run))) == repr(trace.rows)
        assert [(logged.time, logged.event) for logged in history.events(run)] == trace.events
        np.testing.assert_array_equal(history.data(run).y, load_data(config).y)
        assert (run.config_text, run.cycles, run.outcome) == (config.text, 40, "done")


def test_the_codes_of_faults_come_back_with_the_rows(tmp_path):
    config = make_rig(tmp_path, '[[sim.faults]]\nkind = "nan"\nat = 30\n')
    record(config, solve_faults={20: Fault(Code.SOLVE_LATE, "late")})
    with open_history(config.state_dir) as history:
        rows = list(history.rows(history.run()))
    assert (rows[20].solve_fault.code, rows[-1].trip.code) == (Code.SOLVE_LATE, Code.NO_READING)


def test_exports_agree_and_serve_as_data(tmp_path):
    config = make_rig(tmp_path, GLITCH)
    trace = record(config, 200)
    levels = np.array([row.levels for row in trace.rows])
    for name in ("run.csv", "run.mat"):
        assert wdpc("export", config.path, tmp_path / name).returncode == 0
        (tmp_path / "again.toml").write_text(f'{config.text}[controller]\ndata = "{name}"\n')
        np.testing.assert_array_equal(load_data(load_config(tmp_path / "again.toml")).y[-150:], levels[-150:])
    with (tmp_path / "run.csv").open() as file:
        assert next(csv.reader(file)) == ["time", "mode", "reason", "solve_ms", "level", "pump", "level_ref"]
    matlab = loadmat(tmp_path / "run.mat")
    np.testing.assert_array_equal(matlab["level"], levels)
    assert [cell[0][0] for cell in matlab["mode"]] == trace.modes


@pytest.mark.parametrize("rehearsal", [False, True])
def test_an_export_that_serves_as_data_says_whether_it_was_a_rehearsal(tmp_path, rehearsal):
    config = make_rig(tmp_path)
    record(replace(config, rehearsal=rehearsal), 60)
    assert wdpc("export", config.path, tmp_path / "run.csv").returncode == 0
    config.path.write_text(f'{config.text}[controller]\ndata = "run.csv"\n')
    assert load_data(load_config(config.path)).rehearsed == rehearsal


def test_no_cell_of_an_export_is_a_formula(tmp_path):
    config = make_rig(tmp_path)
    record(config)
    edit(config, "UPDATE cycles SET reason = '=1+1'")
    edit(config, "UPDATE runs SET about = replace(about, '\"pump\"', '\"@pump\"')")
    assert wdpc("export", config.path, tmp_path / "run.csv").returncode == 0
    header, first = list(csv.reader((tmp_path / "run.csv").read_text().splitlines()))[:2]
    assert (header[5], first[2]) == ("'@pump", "'=1+1")


@pytest.mark.parametrize(("name", "words"), [("a.txt", ".csv or .mat"), ("no/a.csv", "folder"), ("data.csv", "lost")])
def test_an_export_to_an_unusable_name_is_refused(tmp_path, name, words):
    config = make_rig(tmp_path)
    record(config)
    done = wdpc("export", config.path, tmp_path / name)
    assert (done.returncode, words in done.stderr) == (2, True)


def test_earlier_runs_are_listed_and_chosen(tmp_path):
    config = make_rig(tmp_path)
    assert "no run has been recorded" in wdpc("runs", config.path).stderr
    record(config, 12)
    record(config, 15)
    assert [line.split()[4] for line in wdpc("runs", config.path).stdout.splitlines()[1:]] == ["12", "15"]
    assert "15 cycles" in wdpc("replay", config.path).stdout
    assert "12 cycles" in wdpc("replay", config.path, "--run", 1).stdout
    assert wdpc("replay", config.path, "--run", 3).returncode == 2
    assert edit(config, "SELECT count(*) FROM datasets") == [(1,)]


def test_a_later_releases_file_is_left_alone(tmp_path):
    config = make_rig(tmp_path)
    record(config)
    path = config.state_dir / schema.FILE_NAME
    edit(config, "PRAGMA user_version = 99")
    content = path.read_bytes()
    for command in (["runs"], ["run", "--steps", 1, "--lockstep"]):
        done = wdpc(command[0], config.path, *command[1:])
        assert (done.returncode, str(path) in done.stderr) == (2, True)
    assert path.read_bytes() == content


@pytest.mark.parametrize("column", ['"motor"', "3"])
def test_an_export_serves_as_data_whatever_column_says(tmp_path, column):
    config = make_rig(tmp_path)
    trace = record(config, 60)
    assert wdpc("export", config.path, tmp_path / "run.csv").returncode == 0
    config.path.write_text(f'{config.text}column = {column}\n[controller]\ndata = "run.csv"\n')
    np.testing.assert_array_equal(load_data(load_config(config.path)).u, trace.u)
