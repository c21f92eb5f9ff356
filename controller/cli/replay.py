"""`wdpc replay`"""

import argparse

from controller.cli.locate import find_records
from controller.cli.options import add_config, add_run_choice
from controller.errors import JobError
from controller.records.history import open_history

EXAMPLE = "wdpc replay rig.toml\nwdpc replay rig.toml --run 2"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_run_choice(parser)


def run(args: argparse.Namespace) -> int:
    from controller.records.replay import disagreement

    with open_history(find_records(args.config)) as history:
        chosen = history.run(args.run_id)
        if how := disagreement(history, chosen):
            raise JobError(how)
    how = ", from the plug-in's recorded answers" * ("plugin" in chosen.settings)
    print(f"run {chosen.id}: all {chosen.cycles} cycles give the same commands{how}")
    return 0
