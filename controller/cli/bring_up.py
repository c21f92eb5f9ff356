"""The commands that bring a new rig up: `init` writes its files, `calibrate` sets up its sensors, and `hil` tries it.

docs/bring-up.md shows them in their order, with `probe`, `collect` and `check` in between.
"""

import argparse
import logging
import math
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from controller.cli.options import add_config, add_pace, add_result_formats, finite_number, positive_number
from controller.errors import JobError, UserError
from controller.files import holds_nothing, replacing, shipped_text

if TYPE_CHECKING:
    from controller.config.model import Config


def define_init(parser: argparse.ArgumentParser) -> None:
    from drivers.links import LINKS

    parser.epilog = "wdpc init my-rig\nwdpc init my-plc --link opcua"
    parser.add_argument("folder", metavar="DIR", type=Path, help="where the files go; it is made if need be")
    parser.add_argument(
        "--link",
        metavar="TYPE",
        choices=list(LINKS),
        default="modbus-tcp",
        help=f"{', '.join(LINKS)} (default: the first)",
    )
    parser.set_defaults(run=_write_new_rig)


def _write_new_rig(args: argparse.Namespace) -> int:
    folder: Path = args.folder
    config_path = folder / "rig.toml"
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder}: is a file. Name a folder.")
    if not holds_nothing(config_path):
        raise UserError(
            f"{config_path}: exists already, and is left as it is. Choose another folder, or remove the file."
        )
    folder.mkdir(parents=True, exist_ok=True)
    # The configuration is written last, because a second try after a failure is refused once that file is there.
    _copy_template("systemd/wdpc@.service", folder / "wdpc@.service")
    _copy_template(f"config/{args.link}.toml", config_path)

    quoted_path = shlex.quote(str(config_path))
    print(
        "\nTo try it on a simulated rig:\n"
        f"  wdpc sim {quoted_path} --speed 20 &\n"
        f"  wdpc collect {quoted_path} --speed 20\n"
        f"  wdpc run {quoted_path} --speed 20 --steps 240\n"
        "For a real rig, edit the file and start with:\n"
        f"  wdpc probe {quoted_path}\n"
        f"  wdpc calibrate {quoted_path}"
    )
    return 0


def _copy_template(name: str, path: Path) -> None:
    if holds_nothing(path):
        with replacing(path) as partial:
            partial.write_text(shipped_text(name), encoding="utf-8")
        print(f"wrote {path}")
    else:
        print(f"kept the existing {path}")


def define_calibrate(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "wdpc calibrate rig.toml\n"
        "wdpc calibrate rig.toml level 0 --rim 30   # with no questions: the tank is empty\n"
        "wdpc calibrate rig.toml level 16           # and now the ruler shows 16"
    )
    add_config(parser)
    parser.add_argument(
        "name", metavar="NAME", nargs="?", help="a sensor, to store one point with no questions and no pumping"
    )
    parser.add_argument(
        "level", metavar="LEVEL", nargs="?", type=finite_number, help="what the ruler shows now, in the sensor's unit"
    )
    parser.add_argument(
        "--rim", metavar="RIM", type=positive_number, help="the level at which that sensor's tank runs over"
    )
    parser.set_defaults(run=_calibrate)


def _calibrate(args: argparse.Namespace) -> int:
    # The user has just read the ruler, and the level may move while the imports below take their time.
    ruler_time = time.monotonic()

    from controller.cli.pumping import data_exists, stop_forgotten_pump
    from controller.config.load import load_config
    from controller.experiment.calibrate.job import TypedPoint, calibrate, next_step
    from controller.experiment.calibrate.rewrite import describe_changes

    if args.level is None and (args.name is not None or args.rim is not None):
        raise UserError("give both NAME and LEVEL, as in `wdpc calibrate CONFIG level 12`, or CONFIG alone.")
    old = load_config(args.config)
    # The protocols' libraries would otherwise write their logs between the questions.
    logging.disable(logging.CRITICAL)
    if notice := stop_forgotten_pump(old):
        print(notice, file=sys.stderr)

    point = None if args.name is None else TypedPoint(args.name, args.level, args.rim, ruler_time)
    new, backup = calibrate(old, point)

    for line in describe_changes(old, new):
        print(line)
    print(f"wrote {old.path}, and kept the old file as {backup}" if backup else f"{old.path} needed no change")
    print(f"next: {next_step(new, args.name, has_data=data_exists(new))}")
    return 0


def define_hil(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "wdpc hil rig.toml\nwdpc hil rig.toml --yes --lockstep --junit hil.xml   # against `wdpc sim --lockstep`"
    )
    add_config(parser)
    parser.add_argument("--yes", action="store_true", help="run the pumps without asking first")
    add_result_formats(parser)
    add_pace(parser)
    parser.set_defaults(run=_run_acceptance_trial)


def _run_acceptance_trial(args: argparse.Namespace) -> int:
    from controller.cli.pumping import load_for_pumping

    config, speed = load_for_pumping(args, has_data=_trial_has_data)

    from controller.daemon.run import run_rig
    from controller.experiment import how_to_reset, refuse_if_tripped
    from controller.experiment.hil.parts import AcceptanceTest
    from controller.experiment.hil.report import conclusion, trial_facts, write_report
    from controller.experiment.hil.terminal import Terminal, agrees_to_trial
    from controller.study.check import checked_data
    from controller.verdicts import as_json, claim_junit, write_junit

    refuse_if_tripped(config)
    if args.junit:
        claim_junit(args.junit, "hil")
    data = checked_data(config) if _trial_has_data(config) else None
    if not (args.yes or agrees_to_trial(config)):
        raise JobError('the answer was not "yes", so nothing was run. A script can pass --yes.')

    facts = trial_facts(config)
    trial = AcceptanceTest(config, data, Terminal(), lockstep=speed == math.inf)
    outcome = run_rig(config, data, speed=speed, sequencer=trial)
    results = trial.conclude(str(outcome) if outcome.exit_status or not trial.done else "")

    # A full disk must not cost the results on the screen, nor a closed terminal those in the files.
    report = None
    try:
        report = write_report(config, facts, results)
        if args.junit:
            write_junit(args.junit, "hil", results)
    finally:
        lines = "\n".join(map(str, results))
        print(as_json(results, **facts, report=report and str(report)) if args.json else lines, flush=True)
    print(f"{conclusion(results)}\nwrote {report}", file=sys.stderr)
    if outcome.trip:
        print(how_to_reset(config), file=sys.stderr)
    return outcome.exit_status or int(any(result.verdict == "FAIL" for result in results))


def _trial_has_data(config: "Config") -> bool:
    """Whether the trial can close the loop, for which it needs a setpoint and a data file."""
    return bool(config.controlled) and any(path.exists() for path in config.data_paths)
