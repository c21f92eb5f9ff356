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


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            '[controller]\nplugin = "mine.py"',
            "controller.plugin: must name a file or a module, and a class",
        ),
        ("[controller]\noptions = { gain = 2 }", "controller.options: these are a plug-in's arguments"),
        ('[campaign.a]\nprset = "pid"', "campaign.a.prset: unknown key; did you mean preset"),
        ("[campaign.a]\ndeadline = 2", "campaign.a.deadline: 2 s leaves no time"),
        ('[campaign]\npreset = "pid"', r"campaign.preset: must be a table of keys; .*\[campaign.NAME\]"),
    ],
)
def test_a_mistake_names_its_table(text, words):
    with pytest.raises(UserError, match=words):
        parsed(text)
