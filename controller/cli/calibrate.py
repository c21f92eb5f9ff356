"""`wdpc calibrate`"""

import argparse
import sys
import time
from typing import TYPE_CHECKING

from controller.cli.options import add_config, finite_number, positive_number
from controller.errors import JobError, UserError

if TYPE_CHECKING:
    from controller.config.model import Config
    from controller.experiment.calibrate.rig import Rig

EXAMPLE = """\
wdpc calibrate rig.toml
wdpc calibrate rig.toml level 0 --rim 30   # with no questions: the tank is empty
wdpc calibrate rig.toml level 16           # and now the ruler shows 16"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add("name", metavar="NAME", nargs="?", help="a sensor, to store one point with no questions and no pumping")
    add("level", metavar="LEVEL", nargs="?", type=finite_number, help="what the ruler shows now, in the sensor's unit")
    add("--rim", metavar="RIM", type=positive_number, help="the level at which that sensor's tank runs over")


def run(args: argparse.Namespace) -> int:
    moment = time.monotonic()  # The ruler was read now, and the imports below take a while.
    import asyncio
    import logging

    from controller.cli.pumping import stop_forgotten_pump
    from controller.config.load import load_config
    from controller.daemon.lock import own_rig
    from controller.daemon.signals import stop_on_signals
    from controller.experiment.calibrate.rig import Rig
    from controller.experiment.calibrate.store import check_writable, store

    if args.level is None and (args.name is not None or args.rim is not None):
        raise UserError("give both NAME and LEVEL, as in `wdpc calibrate CONFIG level 12`, or CONFIG alone.")
    config = load_config(args.config)
    logging.disable(logging.CRITICAL)  # The protocols' libraries would write between the questions.
    if told := stop_forgotten_pump(config):
        print(told, file=sys.stderr)
    check_writable(config)
    rig = Rig(config)
    with own_rig(config), stop_on_signals(rig.stop):
        new = asyncio.run(_calibrate(args, config, rig, moment))
        copy = store(config, new)
    _report(config, new, args.name)
    print(f"wrote {config.path}, and kept the old file as {copy}" if copy else f"{config.path} needed no change")
    print(f"next: {_next_step(new, args.name)}")
    return 0


async def _calibrate(args: argparse.Namespace, config: "Config", rig: "Rig", moment: float) -> "Config":
    from controller.experiment.calibrate.dialogue import calibrate_by_dialogue
    from controller.experiment.calibrate.rig import Stopped, Unsafe
    from controller.experiment.calibrate.step import calibrate_one_point

    try:
        async with rig.connected():
            if args.name is None:
                return await calibrate_by_dialogue(config, rig)
            return await calibrate_one_point(config, rig, args.name, args.level, args.rim, moment)
    except Stopped:
        raise JobError(f"the calibration was stopped before its end, so {config.path} is unchanged.") from None
    except Unsafe as why:
        raise JobError(f"THE PUMP MAY STILL BE RUNNING: switch it off. The safe values failed: {why}") from None
    except (UserError, JobError) as error:
        raise type(error)(f"{error}\n{config.path} is unchanged.") from None


def _report(old: "Config", new: "Config", name: str | None) -> None:
    from controller.experiment.calibrate.rewrite import changes

    if name and len(old.sensors[name].ruler or ()) > 1 and len(new.sensors[name].ruler or ()) == 1:
        print(f"{name} no longer agrees with its earlier points, so they are dropped, and this is the first of two")
    if name and old.sensors[name].rim is not None and new.sensors[name].rim is None:
        print("the file's rim is put aside, because it may be another tank's. Give this tank's with --rim")
    for line in changes(old, new):
        print(line)


def _next_step(config: "Config", name: str | None) -> str:
    import shlex

    from controller.cli.pumping import data_exists
    from controller.experiment.calibrate.points import levels_wanted
    from controller.faults import amount
    from controller.guards.ruler import calibrate_command, ruler_problem, unchecked

    if name and ruler_problem(name, sensor := config.sensors[name]):
        command = calibrate_command(config, name, "LEVEL")
        if sensor.rim is None:
            return (
                f"no pump will start without the rim. Measure it, and run `{command} --rim RIM` "
                "with the level at least a third of the rim away from the first point"
            )
        return f"bring the level to {levels_wanted(sensor, sensor.ruler or (), sensor.rim)}, and run `{command}`"
    if problems := unchecked(config, has_data=data_exists(config)):
        return f"`{calibrate_command(config)}`, because no pump will start yet: {problems[0]}"
    path = shlex.quote(str(config.path))
    job = f"`wdpc check {path}` says whether the data still fits" if data_exists(config) else f"`wdpc collect {path}`"
    rims = (f"a rim of {amount(sensor.rim, sensor.unit)}" for sensor in config.sensors.values() if sensor.rim)
    return f"the rig is calibrated, for {' and '.join(rims)}. Open the outlets, and then {job}"
