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
    ],
)
def test_the_recorded_text_has_no_secret_and_the_same_rig(table):
    parse_config(table + RIG, Path("rig.toml"))
    text = without_secrets(table + RIG)
    assert "ECRET" not in text
    assert tomllib.loads(text) | {"alerts": 0} == tomllib.loads(RIG) | {"alerts": 0}
    parse_config(text, Path("rig.toml"))


def test_tables_may_come_in_any_order():
    text = "[sim]\n[a]\n[[sim.faults]]\nat = 1\n[b]\n[[sim.faults]]\nat = 2\n[alerts]\n"
    assert tomllib.loads(without_secrets(text)) == tomllib.loads(text)


def test_an_address_within_a_value_is_no_comment():
    text = 'alerts.command = ["mail"]\nnode = "nsu=urn:plc#2;s=http://plc/level"\n'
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
