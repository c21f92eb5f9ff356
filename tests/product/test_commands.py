"""What holds for the command line as a whole: its help, its templates and its speed of starting."""

import os
import pkgutil
import subprocess
import sys

import pytest

from controller.cli.arguments import LINK_TYPES, all_commands, parse_arguments
from controller.cli.main import main
from controller.config.load import load_config
from drivers.links import LINKS
from tests.support import ROOT, WDPC, wdpc


@pytest.mark.parametrize("command", all_commands())
def test_help_has_an_example(command, capsys):
    assert callable(pkgutil.resolve_name(f"controller.cli.{all_commands()[command].get_default('handler')}"))
    with pytest.raises(SystemExit) as ending:
        main([command, "--help"])
    assert ending.value.code == 0
    assert f"wdpc {command}" in capsys.readouterr().out.partition("example:")[2]


@pytest.mark.parametrize("path", sorted((ROOT / "config").rglob("*.toml")), ids=lambda path: path.stem)
def test_shipped_configurations_load_and_have_a_trip(path):
    assert all(sensor.trip for name, sensor in load_config(path).sensors.items() if sensor.setpoint)


def test_a_flag_may_stand_before_the_words():
    assert parse_arguments(["test", "rig.toml", "--built-in", "leak", "zero"]).names == ["leak", "zero"]
    assert parse_arguments(["calibrate", "rig.toml", "--rim", "30", "level", "0"]).level == 0
    assert parse_arguments(["set", "rig.toml", "pump", "--", "-1e-3"]).value == -0.001


def test_init_offers_every_kind_of_link():
    assert tuple(LINKS) == LINK_TYPES


def test_init_never_overwrites(tmp_path):
    assert wdpc("init", tmp_path).returncode == 0
    (tmp_path / "rig.toml").write_text("mine")
    assert wdpc("init", tmp_path).returncode == 2
    assert (tmp_path / "rig.toml").read_text() == "mine"


@pytest.mark.parametrize("command", ["run", "collect"])
@pytest.mark.parametrize("flags", [["--lockstep"], ["--speed", 2]])
def test_only_a_local_link_may_be_sped_up(tmp_path, command, flags):
    assert wdpc("init", tmp_path, "--link", "modbus-rtu").returncode == 0  # no simulator has made its pty
    done = wdpc(command, tmp_path / "rig.toml", *flags)
    assert (done.returncode, flags[0] in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("command", "heavy"),
    [
        *[(name, "pydantic") for name in ("mode", "sim", "calibrate")],
        ("safe", "scipy"),
        ("safe", "asyncua"),
    ],
)
def test_quick_commands_import_nothing_heavy(command, heavy):
    module = all_commands()[command].get_default("handler").partition(":")[0]
    code = f"import sys, controller.cli.main, controller.cli.{module}; print({heavy!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_letter_that_the_terminal_lacks_does_not_end_a_command(tmp_path):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    output = subprocess.check_output([*WDPC, "init", tmp_path / "Behälter"], env=environment)
    assert rb"Beh\xe4lter" in output
