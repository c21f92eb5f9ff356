"""Data that wdpc recorded belongs to the scaling, and the kind of rig, that it was recorded on."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from controller.data.load import load_data
from controller.errors import UserError
from controller.experiment.collect import DataFile
from controller.study.tasks import vary
from tests.data.files import RIG, assert_twin, clean, configured, text, write

pytestmark = pytest.mark.usefixtures("in_process")
U, Y = clean()
ROWS = np.column_stack([np.arange(len(U)), Y, U]).tolist()


def rig(folder, data="data.csv", **tables):
    return vary(configured(folder), controller={"data": data}, **tables)


def rescaled(folder, data="data.csv"):
    return rig(folder, data, sensors={"level": {"scale": 1.1}})


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"sensors": {"level": {"scale": 1.1}}}, "scale.*level.*1.0.*1.1"),
        ({"sensors": {"level": {"offset": -2.0}}}, "offset.*level.*0.0.*-2.0"),
        ({"sensors": {"level": {"calibration": ((0, 0), (9, 90))}}}, "calibration.*level"),
        ({"actuators": {"pump": {"unit": "%"}}}, "unit.*pump.*'V'.*'%'"),
    ],
)
def test_a_change_of_scaling_is_refused_by_name(tmp_path, change, said):
    DataFile(rig(tmp_path)).write(ROWS)
    with pytest.raises(UserError, match=f"{said}.*wdpc collect"):
        load_data(rig(tmp_path, **change))


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".dat", ".mat"])
def test_a_copy_keeps_its_origin(tmp_path, suffix):
    DataFile(replace(rig(tmp_path, f"data{suffix}"), rehearsal=True)).write(ROWS)
    (tmp_path / "kept").mkdir()
    shutil.copy(tmp_path / f"data{suffix}", tmp_path / "kept/monday")
    assert load_data(rig(tmp_path, "kept/monday")).rehearsed
    with pytest.raises(UserError, match=r"monday.*scale"):
        load_data(rescaled(tmp_path, "kept/monday"))


def test_a_renamed_channel_is_known_by_its_column(tmp_path):
    DataFile(rig(tmp_path)).write(ROWS)
    renamed = RIG.replace("[sensors.level]", '[sensors.lower]\ncolumn = "level"\nscale = 2')
    with pytest.raises(UserError, match=r"scale.*lower"):
        load_data(configured(tmp_path, rig=renamed))


def test_another_range_is_no_other_scaling(tmp_path):
    DataFile(rig(tmp_path)).write(ROWS)
    data = load_data(rig(tmp_path, sensors={"level": {"range": (-2, 80)}}))
    assert_twin(data, U, Y)
    assert not data.rehearsed


def test_another_recording_under_the_same_name_is_not_condemned(tmp_path):
    DataFile(replace(rig(tmp_path), rehearsal=True)).write(ROWS)
    write(tmp_path, text(U, Y))
    assert not load_data(rescaled(tmp_path)).rehearsed


def test_each_of_several_files_answers_for_itself(tmp_path):
    DataFile(replace(rig(tmp_path), rehearsal=True)).write(ROWS[:100])
    DataFile(rig(tmp_path)).write(ROWS)
    assert not load_data(rig(tmp_path)).rehearsed
    assert load_data(rig(tmp_path, ["data.earlier-1.csv", "data.csv"])).rehearsed


@pytest.mark.parametrize("spoil", [lambda note: note[:40], lambda note: note.replace('"version": 1', '"version": 2')])
def test_a_note_that_cannot_be_read_is_not_passed_over(tmp_path, spoil):
    DataFile(rig(tmp_path)).write(ROWS)
    (note,) = (tmp_path / "wdpc-origins").iterdir()
    note.write_text(spoil(note.read_text()))
    with pytest.raises(UserError, match=f"{note.name}.*wdpc collect"):
        load_data(rig(tmp_path))
