"""The command `wdpc collect`, which records the data that the controller is made from."""

import argparse

from controller.cli.options import add_config, add_pace
from controller.cli.pumping import load_for_pumping
from controller.errors import JobError


def define_collect(parser: argparse.ArgumentParser) -> None:
    """Give the parser this command's arguments, its examples, and the function that runs it."""
    parser.epilog = "wdpc collect rig.toml\nwdpc collect rig.toml --lockstep   # against `wdpc sim --lockstep`"
    add_config(parser)
    add_pace(parser)
    parser.set_defaults(run=_collect)


def _collect(args: argparse.Namespace) -> int:
    """Run the experiment, and return 0 if it gave a data file. Any other ending raises an error with its cause."""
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
