"""`wdpc runs`"""

import argparse
from datetime import datetime

from controller.cli.locate import find_records
from controller.cli.options import add_config
from controller.records.history import open_history

EXAMPLE = "wdpc runs rig.toml\nwdpc export rig.toml first.csv --run 1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace) -> int:
    with open_history(find_records(args.config)) as history:
        runs = history.runs()
    print(f"{'run':>4}  {'started':19}  {'kind':8}  {'cycles':>8}  outcome")
    for each in runs:
        outcome = each.outcome or ("running, or killed" if each is runs[-1] else "killed")
        lost = f" ({each.lost} records lost)" if each.lost else ""
        started = f"{datetime.fromtimestamp(each.started):%Y-%m-%d %H:%M:%S}"
        print(f"{each.id:4}  {started}  {each.kind:8}  {each.cycles:8}  {outcome}{lost}")
    return 0
