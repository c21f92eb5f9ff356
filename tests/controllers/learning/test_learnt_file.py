"""The stored form of what was learnt."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from controller.errors import UserError
from controller.records import learnt_file
from controller.records.learnt_file import basis, learnt_path, load_learnt, pack_learnt, save_learnt, unpack_learnt
from controller.study import tasks
from tests.controllers.learning.rigs import runs, toured

OUTPUTS = ("level",)


@pytest.fixture
def saved(tmp_path):
    path, belongs_to = tmp_path / "learnt.npz", basis(runs().config, runs().data, OUTPUTS)
    save_learnt(path, toured(1)[1], belongs_to)
    return path, belongs_to


def test_it_comes_back_to_the_bit(saved):
    before, (after, notice) = toured(1)[1], load_learnt(*saved)
    assert all(
        map(np.array_equal, (*before.rows, before.gain, before.squares), (*after.rows, after.gain, after.squares))
    )
    assert (after.batches, notice) == (before.batches, "")


def test_version_1_opens():
    """The file is as the first release with learning wrote it. Never make it again."""
    learnt, belongs_to = unpack_learnt(Path(__file__).with_name("learnt-1.npz").read_bytes(), "")
    assert (learnt.rows.ticks.tolist(), learnt.rows.y.tolist(), learnt.gain.tolist()) == ([2, 3], [[6], [6.5]], [0.8])
    data = replace(runs().data, u=np.array([[1.0], [np.nan]]), y=np.array([[2.0], [np.nan]]))
    assert belongs_to | {"kind of rig": "real"} == basis(runs().config, data, OUTPUTS)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rig": {"sample_time": 2.0}}, "sample time"),
        ({"sensors": {"level": {"scale": 1.1}}}, "channels"),
        ({"actuators": {"pump": {"unit": "%"}}}, "channels"),
        ({"sensors": {"level": {"trip": 70, "setpoint": ((0, 9),)}}, "controller": {"horizon": 20}}, None),
    ],
)
def test_only_a_change_of_meaning_starts_afresh(saved, change, named):
    learnt, notice = load_learnt(saved[0], basis(tasks.vary(runs().config, **change), runs().data, OUTPUTS))
    assert (learnt is None, f"change of the {named}" in notice) == (bool(named), bool(named))


def test_a_damaged_file_starts_afresh_or_is_read_right(saved):
    path, whole, chance = saved[0], saved[0].read_bytes(), np.random.default_rng(0)
    for place in [0, *chance.integers(len(whole), size=60), *range(len(whole) - 130, len(whole))]:
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            path.write_bytes(content)
            learnt, notice = load_learnt(*saved)
            assert np.array_equal(learnt.rows.y, toured(1)[1].rows.y) if learnt else "is damaged" in notice


def test_a_later_version_is_refused_and_left_alone(saved, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(learnt_file, "VERSION", 2)
        saved[0].write_bytes(pack_learnt(toured(1)[1], saved[1]))
    with pytest.raises(UserError, match=r"version 2.*wdpc forget"):
        load_learnt(*saved)


def test_a_campaigns_controllers_do_not_share_the_rigs_file():
    assert len({learnt_path(replace(runs().config, entrant=name)) for name in (None, "a", "../b")}) == 3
