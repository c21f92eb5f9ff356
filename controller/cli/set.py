"""`wdpc set`"""

import argparse
import shlex

from controller.cli.locate import steer, tripped
from controller.cli.options import add_config, finite_number
from controller.errors import with_path

EXAMPLE = """wdpc set rig.toml level 20
wdpc set rig.toml level schedule   # back to the configured setpoint
wdpc set rig.toml pump 6.5   # in manual mode"""


def _value(text: str) -> float | None:
    return None if text == "schedule" else finite_number(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument("name", metavar="NAME", help="a controlled sensor, or an actuator")
    parser.add_argument("value", metavar="VALUE", type=_value, help='in the channel\'s unit, or "schedule"')


def run(args: argparse.Namespace) -> int:
    if args.value is None:
        status = steer(args.config, {"do": "schedule", "name": args.name})
        print(f"{args.name} follows its schedule again, which is at {status['setpoints'][args.name]:g}")
        return 0
    status = steer(args.config, {"do": "set", "name": args.name, "value": args.value})
    if args.name not in status["setpoints"]:
        print(f"{args.name} goes to {args.value:g}")
        return 0
    mode = "tripped" if tripped(status) else status["asked"]
    later = "" if mode == "auto" else f"; it takes effect in auto, and the mode is {mode}"
    print(f"the setpoint of {args.name} is {args.value:g}{later}")
    undo = f"`wdpc set CONFIG {shlex.quote(args.name)} schedule`"
    print(with_path(f"it overrides the schedule, also after a restart, until {undo}", args.config))
    for key, limit in status["limits"].get(args.name, {}).items():
        if limit is not None and (args.value > limit if key == "max" else args.value < limit):
            print(f"that is beyond {key} = {limit:g}, so the level will rest there")
    return 0
