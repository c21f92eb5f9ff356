"""The `[controller]` table, and the `[campaign.NAME]` tables that override it."""

from pathlib import Path

import pytest

from controller.config.load import parse_config
from controller.errors import UserError
from tests.daemon.bench import CONFIG


def parsed(text):
    return parse_config(CONFIG.format(port=5020) + text, Path("rig.toml"))


def test_a_campaigns_keys_override_the_controllers_and_a_preset_replaces_a_plug_in():
    config = parsed("""
        [controller]
        plugin = "a.py:A"
        options = { gain = 1 }
        data = "x.csv"
        [campaign.same]
        [campaign.bolder]
        options = { gain = 2 }
        [campaign.ours]
        preset = "rig"
    """)
    found = {name: (table.name, table.options, table.data) for name, table in config.campaign.items()}
    assert found == {
        "same": ("a.py:A", {"gain": 1}, "x.csv"),
        "bolder": ("a.py:A", {"gain": 2}, "x.csv"),
        "ours": ("rig", None, "x.csv"),
    }


def test_a_presets_own_keys_are_inherited_by_that_preset_alone():
    config = parsed("""
        [controller]
        preset = "paper"
        distance = "mine.py:near"
        kp = 2
        [campaign.same]
        [campaign.classic]
        preset = "pid"
    """)
    found = {name: (table.distance, table.kp) for name, table in config.campaign.items()}
    assert found == {"same": ("mine.py:near", None), "classic": (None, 2)}


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ('[controller]\nplugin = "mine.py"', "controller.plugin"),
        ('[controller]\npreset = "paper"\nweighting = "gauss"', "controller.weighting"),
        ('[controller]\npreset = "paper"\ndistance = "nearest"', "controller.distance"),
        ('[controller]\nregulariser = "l1"', "controller.regulariser"),
        ('[controller]\npreset = "pid"\nkp = -1', "controller.kp"),
        ("[campaign.a]\nki = 1", "campaign.a.ki"),
        ("[controller]\noptions = { gain = 2 }", "controller.options"),
        ('[campaign.a]\nprset = "pid"', "campaign.a.prset"),
        ("[campaign.a]\ndeadline = 2", "campaign.a.deadline"),
        ('[campaign]\npreset = "pid"', "campaign.preset"),
        ('[campaign." "]', "campaign. "),
    ],
)
def test_a_mistake_names_its_key(text, key):
    with pytest.raises(UserError, match=f"^rig.toml: {key}: "):
        parsed(text)
