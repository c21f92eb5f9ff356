"""`wdpc reset`"""

import argparse
import sys

from controller.cli.locate import steer
from controller.cli.options import add_config
from controller.daemon.client import NoDaemon
from controller.errors import with_path

EXAMPLE = "wdpc reset rig.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace) -> int:
    try:
        status = steer(args.config, {"do": "reset"})
    except NoDaemon:
        from controller.config.load import load_config
        from controller.daemon.offline import clear_trip
        from controller.records.state_file import load_state

        config = load_config(args.config)
        if not load_state(config).trip:
            raise
        if unsent := clear_trip(config):
            print(f"warning: {with_path(unsent, args.config)}", file=sys.stderr)
        print("the trip is cleared; no daemon is running")
        return 0
    print(
        f"the trip is cleared; going on in {status['asked']}" if status["was_tripped"] else "there is no trip to clear"
    )
    return 0
