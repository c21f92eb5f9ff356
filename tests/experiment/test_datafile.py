import math
from dataclasses import replace

import numpy as np
import pytest

from controller.data.load import load_data
from controller.errors import UserError
from controller.experiment.collect import DataFile
from controller.study.tasks import vary
from tests.experiment.rigs import PAPER

ROWS = [(float(k), 10 + math.sin(k / 9) / 3, 5.0 + k * k % 7 % 2) for k in range(200)]


def rig(folder, data="data.csv", **tables):
    return vary(replace(PAPER, path=folder / "rig.toml"), controller={"data": data}, **tables)


@pytest.mark.parametrize("name", ["data.csv", "DATA.CSV", "data.tsv", "data.txt", "data.dat", "data.mat"])
def test_it_reads_back_exactly_under_the_configured_column_names(tmp_path, name):
    config = rig(tmp_path, name, sensors={"level": {"column": "Füllstand, unten"}})
    assert DataFile(config).write(ROWS) is None
    data = load_data(config)
    assert np.array_equal(np.hstack([data.y, data.u]), np.array(ROWS)[:, 1:])
    assert {path.name for path in tmp_path.iterdir()} == {name, "wdpc-origins"}


def test_no_earlier_file_is_ever_lost(tmp_path):
    file = DataFile(rig(tmp_path))
    for count in (1, 2, 3):
        file.write(ROWS[:count])
    rows = {path.name: len(path.read_text().splitlines()) - 1 for path in tmp_path.glob("*.csv")}
    assert rows == {"data.earlier-1.csv": 1, "data.earlier-2.csv": 2, "data.csv": 3}


def test_an_unfinished_recording_is_never_the_data_file(tmp_path):
    file = DataFile(rig(tmp_path))
    file.step_aside()
    file.write(ROWS)
    assert [path.name for path in tmp_path.glob("*.csv")] == [file.path.name] == ["data.partial-1.csv"]


def test_a_place_where_the_origin_cannot_be_noted_is_refused(tmp_path):
    (tmp_path / "wdpc-origins").touch()
    with pytest.raises(UserError, match="wdpc-origins: Not a directory"):
        DataFile(rig(tmp_path))


def test_of_several_files_the_last_is_recorded(tmp_path):
    assert DataFile(rig(tmp_path, ["old.xlsx", "new.csv"])).path == tmp_path / "new.csv"


@pytest.mark.parametrize(
    ("data", "column", "cause"),
    [
        ("data.xlsx", None, "cannot write the format of data.xlsx"),
        ("absent/data.csv", None, "No such file or directory"),
        ("folder.csv", None, "is a folder"),
        ([], None, "names no file"),
        ("data.csv", 2, "sensors.level.column is a number"),
        ("data.csv", "Time", "two columns called 'Time'"),
    ],
)
def test_what_could_not_be_stored_is_refused(tmp_path, data, column, cause):
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(UserError, match=cause):
        DataFile(rig(tmp_path, data, sensors={"level": {"column": column}}))
