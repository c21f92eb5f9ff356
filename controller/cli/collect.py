"""The command `wdpc collect`, which records the data that the controller is made from."""

import argparse

from controller.cli.options import add_config, add_pace
from controller.cli.pumping import load_for_pumping
from controller.errors import JobError


def define_collect(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "wdpc collect rig.toml\nwdpc collect rig.toml --lockstep   # against `wdpc sim --lockstep`"
    add_config(parser)
    add_pace(parser)
    parser.set_defaults(run=_collect)


def _collect(args: argparse.Namespace) -> int:
    config, speed = load_for_pumping(args, has_data=lambda _: False)

    from controller.daemon.logs import log, logging_to_stderr

    with logging_to_stderr():
        log("info", f"starting {config.name}: loading the experiment", kind="start")

    # These imports take a second or more, so the user has been told first.
    from controller.daemon.run import run_rig
    from controller.experiment import Tripped, how_to_reset, refuse_if_tripped
    from controller.experiment.collect import Collector

    collector = Collector(config)
    refuse_if_tripped(config)
    outcome = run_rig(config, None, speed=speed, sequencer=collector)
    if collector.unsaved:
        stored = f"{collector.file.path} could not be written: {collector.unsaved}; {collector.rescue}."
    elif collector.stored:
        print(*collector.summary(), sep="\n", flush=True)
        stored = f"What it recorded is in {collector.file.path}."
    else:
        stored = "Nothing was recorded, and no data file was changed."
    if outcome.trip and not outcome.failure:
        raise Tripped(f"the experiment {outcome}. {stored} {how_to_reset(config)}")
    if collector.doubt and not outcome.failure:
        raise JobError(f"{collector.doubt}. {stored}")
    if outcome.failure or not collector.complete:
        raise JobError(f"the experiment {'' if outcome.failure else 'was '}{outcome}. {stored}")
    if collector.unsaved:
        raise JobError(stored)
    print(f"next: `wdpc check {config.path}` says whether the data will do")
    return 0
