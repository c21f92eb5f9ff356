"""`wdpc run`, the command that starts the daemon and controls the rig."""

import argparse

from controller.cli.options import add_config, add_pace, positive_integer
from controller.daemon.host import hold_signals
from controller.loop.modes import ASKABLE, Mode


def define_run(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "wdpc run rig.toml --mode manual\nwdpc run rig.toml --lockstep --steps 240   # against `wdpc sim --lockstep`"
    )
    add_config(parser)
    parser.add_argument("--steps", metavar="N", type=positive_integer, help="stop after N cycles")
    parser.add_argument(
        "--mode",
        choices=[mode.value for mode in ASKABLE],
        help="begin in this mode (default: as last asked, or auto); manual and off need no data file",
    )
    add_pace(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    # The imports take seconds, so signals are held before them, and a first line is logged before the slowest.
    hold_signals()
    from controller.cli.pumping import data_exists, load_for_pumping
    from controller.daemon.logs import log, logging_to_stderr

    config, speed = load_for_pumping(args, has_data=data_exists)
    with logging_to_stderr():
        files = ", ".join(str(path) for path in config.data_paths if path.exists())
        loading = f"the solver and {files}" if files else "the solver"
        log("info", f"starting {config.name}: loading {loading}", kind="start")

    from controller.daemon.run import run_rig
    from controller.records.state_file import load_state
    from controller.study.check import checked_data

    asked = Mode(args.mode) if args.mode else None
    # A new rig's pump is tried by hand before any data can be recorded, so only auto insists on a data file.
    needs_data = data_exists(config) or (asked or load_state(config).asked) is Mode.AUTO
    data = checked_data(config) if needs_data else None
    return run_rig(config, data, speed=speed, steps=args.steps, asked=asked).exit_status
