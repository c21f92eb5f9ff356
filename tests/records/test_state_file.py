"""What state.json carries across a restart, and what an edit of the configuration drops from it."""

from dataclasses import replace

import pytest

from controller.errors import UserError
from controller.faults import Code, Fault
from controller.guards import Handover
from controller.loop.modes import Mode
from controller.loop.state import SavedState
from controller.records.state_file import load_state, save_state
from controller.study.tasks import vary
from tests.records.made import make_rig

HANDOVER = Handover({"level": (18.0, 21.5)}, {"pump": (8.75, 8.5)}, 1.7e9)
SAVED = SavedState(Mode.MANUAL, Fault(Code.HIGH_LEVEL, "too high"), {"level": 30.0}, {"level": 0.0}, HANDOVER)


def test_the_saved_state_comes_back(tmp_path):
    config = make_rig(tmp_path)
    assert load_state(config) == SavedState(Mode.AUTO)
    save_state(config, SAVED)
    assert load_state(config) == SAVED
    assert load_state(config).trip.code is Code.HIGH_LEVEL


@pytest.mark.parametrize("edit", [{"setpoint": ((0, 11),)}, {"trip": 28}])
def test_an_edited_configuration_outranks_the_operators_setpoint(tmp_path, edit):
    config = make_rig(tmp_path)
    save_state(config, SAVED)
    assert load_state(vary(config, sensors={"level": edit})) == replace(SAVED, setpoints={})


@pytest.mark.parametrize("edit", [{"offset": -5.0}, {"unit": "mm"}])
def test_levels_are_forgotten_when_their_scaling_has_changed(tmp_path, edit):
    config = make_rig(tmp_path)
    save_state(config, SAVED)
    assert load_state(vary(config, sensors={"level": edit})) == replace(SAVED, handover=None)


@pytest.mark.parametrize("content", [b"", b"\0" * 4096, b"[]", b'{"version": 1}', b'{"version": 1, "asked": "warmup"}'])
def test_a_damaged_file_counts_as_a_trip(tmp_path, content):
    config = make_rig(tmp_path)
    (config.state_dir / "state.json").write_bytes(content)
    assert load_state(config).trip.code is Code.STATE_UNREADABLE


def test_a_newer_format_is_refused(tmp_path):
    config = make_rig(tmp_path)
    (config.state_dir / "state.json").write_text('{"version": 2}')
    with pytest.raises(UserError, match=r"state\.json"):
        load_state(config)
