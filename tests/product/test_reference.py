"""The manual has a row for every key, command, flag and trip message, and none for what does not exist."""

import ast
import re
import typing

import pytest
from pydantic import BaseModel

from controller.cli.main import COMMANDS, build_parser
from controller.config.load import TABLE_MODELS
from drivers.links import LINKS
from tests.support import ROOT

TABLES = TABLE_MODELS | {f"[link] of type {kind}": link for kind, link in LINKS.items()}
OWN_PAGES = {"[link]": "links", "[interlocks.NAME]": "links", "[sim]": "simulator", "[controller]": "control"}
# Here, text of the form "cause; remedy" is a trip, the reason for a refused reset, or a warning.
TRIP_SOURCES = ("guards/*.py", "loop/readings.py", "loop/modes.py", "records/state_file.py")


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
    parser = build_parser(command)._subparsers._group_actions[0].choices[command]
    flags = {flag for action in parser._actions for flag in action.option_strings} - {"-h", "--help"}
    assert set(re.findall(r"--[\w-]+", " ".join(rows))) == flags, (
        f"mend the row of `wdpc {command}` in docs/commands.md"
    )


def test_every_row_of_the_commands_is_a_command():
    assert {row.split()[1] for row in quoted("commands")} <= set(COMMANDS)


def messages(node):
    """Its f-strings, with … for each value."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    else:
        for child in ast.iter_child_nodes(node):
            yield from messages(child)


def test_every_trip_message_has_a_remedy_and_every_remedy_a_message():
    files = [file for pattern in TRIP_SOURCES for file in (ROOT / "controller").glob(pattern)]
    files.remove(review := ROOT / "controller/guards/review.py")  # most of its advice comes before anything runs
    texts = [text for file in files for text in messages(ast.parse(file.read_text()))]
    patterns = {row: ".*".join(map(re.escape, row.split(" … "))) for row in quoted("trips")}
    advised = [text for text in texts if re.search(r"\w.*; ", text)]
    assert len(advised) > 8
    unlisted = [text for text in advised if not any(re.search(pattern, text) for pattern in patterns.values())]
    assert not unlisted, f"add a row to docs/trips.md, with some of its words in backticks, for each of {unlisted}"
    others = [review, ROOT / "controller/loop/events.py", *(ROOT / "drivers").rglob("*.py")]
    texts += [text for file in others for text in messages(ast.parse(file.read_text()))]
    texts += [file.read_text() for file in others]
    stale = [row for row, pattern in patterns.items() if not any(re.search(pattern, text) for text in texts)]
    assert not stale, f"no message says {stale} any more; mend docs/trips.md"
