"""The docs' commands, configurations, programs and links are real."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from controller.cli.arguments import all_commands, parse_arguments
from controller.config.load import parse_config
from controller.errors import UserError
from tests.daemon.bench import write_rig
from tests.support import ROOT, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    """Return the text of each fenced code block in this language."""
    return re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", page.read_text())


def shell(script, folder):
    """Run a script with bash, which must succeed, and return what it printed."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_command_line_parses():
    examples = [parser.epilog for parser in all_commands().values()]
    scripts = "\n".join(examples + [block for page in PAGES for block in blocks(page, "(?:sh|bash)")])
    # A comment, an & or a redirection at the end of a line is the shell's, and is left out.
    lines = re.findall(r"(?m)^ *wdpc (.*?)(?: +(?:#|&|\|\|?|2?>>?)(?: .*)?)?$", scripts)
    assert len(lines) > 40
    for line in lines:
        assert parse_arguments(shlex.split(line)).handler, line


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")], ids=lambda page: page.stem)
def test_every_configuration_holds_real_keys_and_values(page):
    for block in blocks(page, "toml"):
        assert tomllib.loads(block)
        try:
            parse_config(block, page)
        except UserError as error:
            # An excerpt may leave keys out.
            assert [line for line in str(error).splitlines() if "missing" not in line] == []  # noqa: PT017


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text()


def test_the_readmes_commands_for_a_new_rig_work_as_printed(tmp_path):
    (script,) = [block for block in blocks(ROOT / "README.md", "sh") if "wdpc init" in block]
    first, rest = script.split("\n", 1)
    moved = f"sed -i s/5020/{free_port()}/ */rig.toml"
    shell(f"trap 'kill $(jobs -p) || true' EXIT\n{first}\n{moved}\n{rest}", tmp_path)
    assert list(tmp_path.rglob("*.html"))


def test_the_testing_pages_scenarios_workflow_and_program_work_as_printed(tmp_path):
    page = ROOT / "docs/testing.md"
    write_rig(tmp_path, "".join(blocks(page, "toml")))
    (command,) = re.findall(r"run: (wdpc .*)", *blocks(page, "yaml"))
    assert shell(command, tmp_path).count("PASS") == len(blocks(page, "toml"))
    (tmp_path / "test_rig.py").write_text(*blocks(page, "python"))
    assert "3 passed" in shell("python -m pytest -q test_rig.py", tmp_path)
