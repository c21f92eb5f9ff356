"""Every command of `wdpc`: its summary, its examples, its arguments, and the function that runs it.

That function is named as text, so that `main` need import only the chosen command's module.
"""

import argparse
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from controller.loop.modes import ASKABLE

# `wdpc init` has a template in config/ for each of these. `drivers.links` lists them too, but is slow to import.
LINK_TYPES = ("modbus-tcp", "modbus-rtu", "opcua", "serial")

_MODES = [mode.value for mode in ASKABLE]
_EPILOG = """\
example:
  wdpc demo

exit status:
  0 done; 1 the job failed; 2 wrong usage, configuration or data; 3 ended tripped"""

_Parser = partial(argparse.ArgumentParser, formatter_class=argparse.RawDescriptionHelpFormatter)


class Commands(dict[str, argparse.ArgumentParser]):
    """The parser of each command by its name, in the order in which `wdpc --help` lists them."""

    def define(
        self, name: str, handler: str, summary: str, *examples: str, takes_config: bool = True
    ) -> argparse.ArgumentParser:
        """Add a command, and return its parser.

        Args:
            name: The word after `wdpc`.
            handler: "module:function" in this package. The function takes the arguments, and returns the exit status.
            summary: What the command does, in one line.
            examples: For each example in the help, the words after the command's name.
            takes_config: Whether the first argument is the rig's file, which becomes `args.config`.
        """
        epilog = "example:" + "".join(f"\n  wdpc {name} {words}".rstrip() for words in examples or ["rig.toml"])
        parser = self[name] = _Parser(prog=f"wdpc {name}", description=summary, epilog=epilog)
        parser.set_defaults(handler=handler)
        if takes_config:
            parser.add_argument("config", metavar="CONFIG", type=Path, help="the rig's TOML file")
        return parser


def all_commands() -> Commands:
    commands = Commands()
    _define_bringing_up(commands)
    _define_data_commands(commands)
    _define_trials(commands)
    _define_operating(commands)
    _define_results(commands)
    return commands


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """Parse the words after `wdpc`. Raises SystemExit once it has shown the help, the version or a mistake."""
    commands = all_commands()
    if not words or words[0] not in commands:
        _answer_without_command(commands, words)
    # Plain parsing would refuse a flag before an optional word, as in `wdpc test rig.toml --built-in leak`.
    return commands[words[0]].parse_intermixed_args(words[1:])


def _answer_without_command(commands: Commands, words: Sequence[str]) -> NoReturn:
    """Show the list of commands, the version, or what is wrong with the first word."""
    from importlib.metadata import version  # This would slow every command down.

    parser = _Parser(prog="wdpc", description="Control a tank rig from recorded data, by weight-DPC.", epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"wdpc {version('weight-dpc')}")
    listing = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, command in commands.items():
        listing.add_parser(name, help=command.description)
    parser.parse_args(words)
    parser.error("the command must come first")


def _define_bringing_up(commands: Commands) -> None:
    summary = "Run the whole job against a simulated rig"
    add = commands.define(
        "demo", "demo:demo", summary, "", "--out results --speed 100", takes_config=False
    ).add_argument
    add("--out", metavar="DIR", type=Path, default=Path("wdpc-demo"), help="where the results go (default: wdpc-demo)")
    add("--speed", metavar="N", type=_positive_number, default=10.0, help="run the tour N times faster (default: 10)")

    summary, examples = "Write a commented configuration and a service file", ["my-rig", "my-plc --link opcua"]
    add = commands.define("init", "bring_up:write_new_rig", summary, *examples, takes_config=False).add_argument
    add("folder", metavar="DIR", type=Path, help="where the files go; it is made if need be")
    add("--link", metavar="TYPE", choices=LINK_TYPES, default="modbus-tcp", help="%(choices)s (default: the first)")

    summary = "Serve a simulated rig at the configuration's address"
    _add_pace(commands.define("sim", "sim:simulate", summary, "rig.toml", "rig.toml --lockstep"))

    commands.define("probe", "probe:probe", "Read every channel and diagnose the link, without writing")

    add = commands.define(
        "calibrate",
        "bring_up:calibrate_sensors",
        "Set each tank's sensor up against a ruler",
        "rig.toml",
        "rig.toml level 0 --rim 30   # with no questions: the tank is empty",
        "rig.toml level 16           # and now the ruler shows 16",
    ).add_argument
    add("name", metavar="NAME", nargs="?", help="a sensor, to store one point with no questions and no pumping")
    add("level", metavar="LEVEL", nargs="?", type=_finite_number, help="what the ruler shows now, in the sensor's unit")
    add("--rim", metavar="RIM", type=_positive_number, help="the level at which that sensor's tank runs over")


def _define_data_commands(commands: Commands) -> None:
    examples = ["rig.toml", "rig.toml --lockstep   # against `wdpc sim --lockstep`"]
    _add_pace(commands.define("collect", "bring_up:collect", "Excite the rig and record the data file", *examples))

    add = commands.define(
        "check",
        "study:check_data",
        "Say whether data will do for control",
        "rig.toml",
        "log.xlsx --input pump --output level --validate monday.csv",
        "tanks.csv --input uEst --output yEst --validate-input uVal --validate-output yVal",
        takes_config=False,
    ).add_argument
    add("data", metavar="DATA", type=Path, nargs="+", help="recordings, as they were saved; or a rig's TOML file")
    add_columns = partial(add, metavar="NAME", action="append", default=[])
    add_columns("--input", help="an actuator's column, by name or by number from 1; may repeat")
    add_columns("--output", help="a sensor's column, by name or by number from 1; may repeat")
    add_columns("--validate-input", help="the column to validate on in place of each --input")
    add_columns("--validate-output", help="the column to validate on in place of each --output")
    add("--validate", metavar="FILE", type=Path, help="measure prediction on this file (default: held-out rows)")
    add("--sample-time", metavar="S", type=_positive_number, help="seconds between rows, if there is no time column")
    add("--time", metavar="COLUMN", help="the time's column, by name or by number from 1; or none")
    add("--time-unit", choices=("ms", "s", "min", "h"), help="the unit of the time's column")
    add("--sheet", metavar="NAME", help="a workbook's sheet, or one run of several in a .mat or TDMS file")
    add("--json", action="store_true", help="print the result as JSON")

    summary = "Fit the simulator to the data, and print its [sim] table"
    examples = ["rig.toml >> rig.toml", "rig.toml --validate monday.csv --json"]
    add = commands.define("fit", "study:fit_sim_table", summary, *examples).add_argument
    add("--validate", metavar="FILE", type=Path, help="judge the fit on this file (default: the end of the data)")
    add("--json", action="store_true", help="print the table, the errors and the warnings as JSON")

    examples = ["rig.toml", "rig.toml --prefer calm", "rig.toml --sim --scheduler tcp://127.0.0.1:8786"]
    parser = commands.define("tune", "study:tune_controller", "Pick the controller's settings", *examples)
    add = parser.add_argument
    add("--prefer", choices=("tight", "calm"), default="tight", help="tight tracking (the default) or a calm pump")
    add("--sim", action="store_true", help="search on the rig of [sim], and not on the model fitted to the data")
    _add_scheduler(parser)


def _define_trials(commands: Commands) -> None:
    summary = "Run scenarios on the simulator, and pass or fail each"
    parser = commands.define("test", "scenarios:run_tests", summary, "rig.toml", "rig.toml leak --junit results.xml")
    add = parser.add_argument
    add("names", metavar="NAME", nargs="*", default=[], help="the scenarios to run (default: all of them)")
    add("--built-in", action="store_true", help="run the built-in scenarios, even if CONFIG has its own")
    add("--out", metavar="DIR", type=Path, help="for reports of failures (default: wdpc-test, beside CONFIG)")
    _add_result_formats(parser)

    examples = ["rig.toml", "rig.toml --yes --lockstep --junit hil.xml   # against `wdpc sim --lockstep`"]
    parser = commands.define("hil", "hil:run_trial", "Run an acceptance trial on a device, after asking", *examples)
    parser.add_argument("--yes", action="store_true", help="run the pumps without asking first")
    _add_result_formats(parser)
    _add_pace(parser)


def _define_operating(commands: Commands) -> None:
    examples = ["rig.toml --mode manual", "rig.toml --lockstep --steps 240   # against `wdpc sim --lockstep`"]
    parser = commands.define("run", "operate:run_daemon", "Control the rig", *examples)
    add = parser.add_argument
    add("--steps", metavar="N", type=_positive_integer, help="stop after N cycles")
    add("--mode", choices=_MODES, help="begin in this mode (default: as last asked, or auto); only auto needs data")
    _add_pace(parser)

    add = commands.define("status", "operate:show_status", "Show what the daemon is doing, and why").add_argument
    add("--json", action="store_true", help="print JSON, for scripts")

    add = commands.define(
        "set",
        "operate:set_value",
        "Change a setpoint, give it back to the schedule, or set an actuator",
        "rig.toml level 20",
        "rig.toml level schedule   # back to the configured setpoint",
        "rig.toml pump 6.5   # in manual mode",
    ).add_argument
    add("name", metavar="NAME", help="a controlled sensor, or an actuator")
    add("value", metavar="VALUE", type=_number_or_schedule, help='in the channel\'s unit, or "schedule"')

    add = commands.define("mode", "operate:ask_for_mode", "Ask for auto, manual or off", "rig.toml manual").add_argument
    add("mode", choices=_MODES, help="auto controls; manual holds the pump, for `wdpc set`; off writes the safe values")

    commands.define("reset", "operate:reset_trip", "Clear a trip whose cause has gone")
    commands.define("forget", "operate:forget_learnt_data", "Discard what the controller has learnt from its runs")
    commands.define("safe", "safe:stop_pumps", "Write every actuator's safe value")
    commands.define("alert", "operate:send_trial_alert", "Send a trial alert")

    example = "rig.toml   # then open the address that it prints"
    add = commands.define("ui", "records:serve_page", "Serve the operator's page", example).add_argument
    add("--port", metavar="N", type=_port, default=8350, help="on 127.0.0.1; 0 picks a free one (default: 8350)")


def _define_results(commands: Commands) -> None:
    add = commands.define("runs", "records:list_runs", "List the recorded runs").add_argument
    add("--json", action="store_true", help="print JSON, for scripts")

    examples = ["rig.toml run.csv", "rig.toml second.mat --run 2"]
    export = commands.define("export", "records:export_run", "Write a run as .csv or .mat", *examples)
    export.add_argument("file", metavar="FILE", type=Path, help="its name ends in .csv or .mat")
    examples = ["rig.toml report.html", "rig.toml second.html --run 2"]
    report = commands.define("report", "records:write_report", "Write a run as one HTML file", *examples)
    report.add_argument("file", metavar="FILE", type=Path, help="its name ends in .html")
    replay = commands.define("replay", "records:replay_run", "Compute a run again and compare the commands")
    for add in (export.add_argument, report.add_argument, replay.add_argument):
        add("--run", metavar="N", type=_positive_integer, help="a run from `wdpc runs` (default: the latest)")

    summary = "Run several controllers through the schedule, and compare them"
    examples = ["rig.toml --repeats 4 --out tuesday", "rig.toml --lockstep   # against `wdpc sim --lockstep`"]
    parser = commands.define("campaign", "campaign:run_campaign", summary, *examples)
    add = parser.add_argument
    add("--repeats", metavar="N", type=_positive_integer, default=3, help="runs of each controller (default: 3)")
    add("--out", metavar="DIR", type=Path, help="for the results, or to go on with (default: campaign, beside CONFIG)")
    _add_pace(parser)

    summary = "Run the paper's study of DeePC, select-DPC and weight-DPC"
    examples = ["--out study", "--noise 0.05 --seeds 3 --no-search"]
    parser = commands.define("compare", "study:compare_methods", summary, *examples, takes_config=False)
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, default=Path("compare"), help="for tables and figures (default: compare)")
    noise_help = "the sensor's noise; may repeat, and the figures show the least (default: 0.01, 0.05 and 0.2)"
    add("--noise", metavar="CM", type=_positive_number, action="append", help=noise_help)
    add("--seeds", metavar="N", type=_positive_integer, default=10, help="how many seeds judge a method (default: 10)")
    add("--no-search", action="store_true", help="leave out the grid searches, which take most of the time")
    _add_scheduler(parser)


def _add_pace(parser: argparse.ArgumentParser) -> None:
    pace = parser.add_mutually_exclusive_group()
    pace.add_argument("--speed", metavar="N", type=_positive_number, help="run the clock N times faster")
    pace.add_argument("--lockstep", action="store_true", help="let cycles follow each other at once")


def _add_result_formats(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--junit", metavar="FILE", type=Path, help="also write the results to FILE as JUnit XML")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")


def _add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers, and not here")


def _finite_number(text: str) -> float:
    """Read a number. Unlike `float`, this refuses "nan" and "inf"."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number, such as 12.5")
    return value


def _positive_number(text: str) -> float:
    value = _finite_number(text)
    if value <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def _positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _number_or_schedule(text: str) -> float | None:
    """Return None for the word "schedule", which gives a setpoint back to the configuration."""
    return None if text == "schedule" else _finite_number(text)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)
