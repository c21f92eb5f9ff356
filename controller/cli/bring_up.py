"""The commands that bring a new rig up: `init` writes its files, `calibrate` its scaling, and `collect` its data."""

import argparse
import logging
import shlex
import time
from pathlib import Path

from controller.cli import say
from controller.errors import JobError, UserError
from controller.files import holds_nothing, replacing, shipped_text


def write_new_rig(args: argparse.Namespace) -> int:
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


def calibrate_sensors(args: argparse.Namespace) -> int:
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
        say(notice)

    point = None if args.name is None else TypedPoint(args.name, args.level, args.rim, ruler_time)
    new, backup = calibrate(old, point)

    for line in describe_changes(old, new):
        print(line)
    print(f"wrote {old.path}, and kept the old file as {backup}" if backup else f"{old.path} needed no change")
    print(f"next: {next_step(new, args.name, has_data=data_exists(new))}")
    return 0


def collect(args: argparse.Namespace) -> int:
    """Run the experiment, and return 0 if it gave a data file. Any other ending raises an error with its cause."""
    from controller.cli.pumping import load_for_pumping
    from controller.daemon.logs import log, logging_to_stderr

    config, speed = load_for_pumping(args, has_data=lambda _: False)
    with logging_to_stderr():
        log("info", f"starting {config.name}: loading the experiment", kind="start")

    # These imports take a second or more, so the user has been told first.
    from controller.daemon.run import run_rig
    from controller.experiment import Tripped, how_to_reset, refuse_if_tripped
    from controller.experiment.collect import Collector

    collector = Collector(config)
    refuse_if_tripped(config)
    outcome = run_rig(config, None, speed=speed, sequencer=collector)
    if collector.write_error:
        where_it_is = f"{collector.file.path} could not be written: {collector.write_error}; {collector.rescue_advice}."
    elif collector.stored:
        print(*collector.summary(), sep="\n", flush=True)
        where_it_is = f"What it recorded is in {collector.file.path}."
    else:
        where_it_is = "Nothing was recorded, and no data file was changed."

    # A failure of the daemon itself, such as a safe value that was not confirmed, outranks a trip and poor data.
    # As text, `outcome` says how the run ended, in words that continue the sentence.
    if outcome.trip and not outcome.failure:
        raise Tripped(f"the experiment {outcome}. {where_it_is} {how_to_reset(config)}")
    if collector.objection and not outcome.failure:
        raise JobError(f"{collector.objection}. {where_it_is}")
    if outcome.failure or not collector.complete:
        raise JobError(f"the experiment {'' if outcome.failure else 'was '}{outcome}. {where_it_is}")
    if collector.write_error:
        raise JobError(where_it_is)
    print(f"next: `wdpc check {config.path}` says whether the data will do")
    return 0
