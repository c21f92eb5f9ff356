"""The manual has a row for every key, command, flag and trip message, and none for what does not exist."""

import ast
import re
import typing

import pytest
from pydantic import BaseModel

from controller.cli.arguments import all_commands
from controller.config.load import TABLE_MODELS
from drivers.links import LINKS
from tests.support import ROOT

COMMANDS = all_commands()
TABLES = TABLE_MODELS | {f"[link] of type {kind}": link for kind, link in LINKS.items()}
OWN_PAGES = {
    "[link]": "links",
    "[interlocks.NAME]": "links",
    "[sim]": "simulator",
    "[test.NAME]": "testing",
    "[controller]": "control",
    "[campaign.NAME]": "control",
}


def quoted(*pages):
    """Return each text that stands between backticks in the first cell of a row, in any table of these pages."""
    text = "".join((ROOT / f"docs/{page}.md").read_text() for page in pages)
    return [word for cell in re.findall(r"(?m)^\|(.*?)\|", text) for word in re.findall(r"`(.+?)`", cell)]


def tables_in(annotation):
    if isinstance(annotation, type) and not typing.get_origin(annotation) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in typing.get_args(annotation) for table in tables_in(part)]


def keys(table):
    """Return the keys of a table's model, with those of the tables within it."""
    own = {field.alias or name for name, field in table.model_fields.items()}
    inner = {key for field in table.model_fields.values() for each in tables_in(field.annotation) for key in keys(each)}
    return own | inner


@pytest.mark.parametrize("title", TABLES)
def test_every_key_has_a_row(title):
    page = OWN_PAGES.get(title.split()[0], "links" if title.startswith(("[sensors", "[actuators")) else "configuration")
    listed = {word for cell in quoted("configuration", page) for word in re.findall(r"\w+", cell)}
    missing = sorted(keys(TABLES[title]) - listed)
    assert not missing, f"{title}: put `key` in a row's first cell, in docs/{page}.md or configuration.md: {missing}"


def test_every_row_of_the_configuration_is_a_key():
    assert set(quoted("configuration")) - {key for table in TABLES.values() for key in keys(table)} == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_a_row_with_exactly_its_flags(command):
    rows = [row for row in quoted("commands") if row.split()[1] == command]
    assert rows, f"add a row for `wdpc {command}` to docs/commands.md"
    parser = COMMANDS[command]
    flags = {flag for action in parser._actions for flag in action.option_strings} - {"-h", "--help"}
    assert set(re.findall(r"--[\w-]+", " ".join(rows))) == flags, (
        f"mend the row of `wdpc {command}` in docs/commands.md"
    )


def test_every_row_of_the_commands_is_a_command():
    assert {row.split()[1] for row in quoted("commands")} <= set(COMMANDS)


def strings_in(node):
    """Yield each string within a piece of source code. In an f-string, … stands for each value."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        for child in ast.iter_child_nodes(node):
            yield from strings_in(child)


def strings_in_files(*patterns):
    files = [file for pattern in patterns for file in ROOT.glob(pattern)]
    return [text for file in files for text in strings_in(ast.parse(file.read_text()))]


def trip_page_patterns():
    """Return a regular expression for each phrase that docs/trips.md quotes from a message."""
    return {phrase: ".*".join(map(re.escape, phrase.split(" … "))) for phrase in quoted("trips")}


def test_every_phrase_on_the_trips_page_comes_from_a_message():
    texts = "\n".join(strings_in_files("controller/**/*.py", "drivers/**/*.py"))
    stale = [phrase for phrase, pattern in trip_page_patterns().items() if not re.search(pattern, texts)]
    assert not stale, f"no message says {stale} any more; mend docs/trips.md"


def test_every_message_of_a_guard_that_gives_advice_is_on_the_trips_page():
    # A guard's message has the form "cause; remedy", and holds a value.
    texts = strings_in_files("controller/guards/*.py", "controller/tank/*.py", "controller/records/state_file.py")
    advice = [text for text in texts if "…" in text and re.search(r"\w.*; ", text)]
    assert len(advice) > 8
    patterns = trip_page_patterns().values()
    unlisted = [text for text in advice if not any(re.search(pattern, text) for pattern in patterns)]
    assert not unlisted, f"add a row to docs/trips.md, with some of its words in backticks, for each of {unlisted}"
