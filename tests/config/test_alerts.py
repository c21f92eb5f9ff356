"""The secrets in `[alerts]` reach neither the records nor a message."""

import tomllib
from pathlib import Path

import pytest

from controller.config.load import parse_config
from controller.config.source import without_secrets
from controller.errors import UserError
from tests.daemon.bench import CONFIG

RIG = CONFIG.format(port=1)


@pytest.mark.parametrize(
    "table",
    [
        '[alerts]\nurl = "https://chat.example/SECRET#x" # was "https://chat.example/OLD-SECRET"',
        "alerts.url = 'http://lab:SECRET@chat.example/'",
        'alerts = { url = "https://chat.example/\\u0053ECRET", command = ["mail", "cm", "SECRET", "url"] }',
        '[alerts]\n"url" = """\nhttps://a/\\\n  SECRET"""\ncommand = [\n"a", # it\'s\n"url", \'\'\'SECRET\'\'\']',
        '# [alerts]\n# url = "https://chat.example/SECRET"',
        '[alerts]\ncommand = ["mail"]\n# command = ["mail", "--password", "SECRET"]',
    ],
)
def test_the_recorded_text_has_no_secret_and_the_same_rig(table):
    parse_config(table + RIG, Path("rig.toml"))
    text = without_secrets(table + RIG)
    assert "ECRET" not in text
    assert tomllib.loads(text) | {"alerts": 0} == tomllib.loads(RIG) | {"alerts": 0}
    parse_config(text, Path("rig.toml"))


def test_redaction_keeps_tables_that_are_split_up():
    text = "[sim]\n[a]\n[[sim.faults]]\nat = 1\n[b]\n[[sim.faults]]\nat = 2\n[alerts]\n"
    assert tomllib.loads(without_secrets(text)) == tomllib.loads(text)


def test_redaction_keeps_a_value_that_holds_a_hash_and_an_address():
    text = 'alerts.command = ["mail"]\nnode = "nsu=urn:plc#2;s=http://plc/level"\n'
    assert tomllib.loads(without_secrets(text)) == tomllib.loads(text)


def test_redaction_keeps_the_order_of_the_channels():
    text = "[sensors.z]\nregister.address = 1\n[alerts]\n[sensors.a]\nunit = 'cm'\n[sensors.m]"
    assert list(tomllib.loads(without_secrets(text))["sensors"]) == ["z", "a", "m"]


def test_redaction_keeps_any_options_of_a_plug_in():
    text = r'controller.options = { a = "\u001b\u007f\n", "b.c" = [{ d = 1e-9 }, 2], e = 2024-01-31 }' + "\n[alerts]"
    assert tomllib.loads(without_secrets(text)) == tomllib.loads(text)


@pytest.mark.parametrize(
    "line",
    [
        *(
            f'url = "{url}"'
            for url in ("chat.example/SECRET", "file:///SECRET", "http://a:SECRET/", "http://a/S ECRET")
        ),
        'url = ["https://chat.example/SECRET"]',
        'ulr = "https://chat.example/SECRET"',
        'command = "mail SECRET"',
        'command = ["mail", ["SECRET"]]',
        "command = []",
    ],
)
def test_a_mistake_is_named_without_its_value(line):
    with pytest.raises(UserError, match=f"alerts.{line.split()[0]}: ") as error:
        parse_config(f"{RIG}[alerts]\n{line}", Path("rig.toml"))
    assert "ECRET" not in str(error.value)
