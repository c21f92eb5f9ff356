"""`wdpc safe`"""

import argparse
import logging
import sys
from contextlib import suppress
from pathlib import Path

from controller.cli.locate import peek_state_dir, steer
from controller.cli.options import add_config
from controller.config.load import load_config
from controller.config.model import Config
from controller.config.source import parse_toml, read_text
from controller.daemon.safe import Outcome, last_run, make_safe, places
from controller.errors import JobError, UserError, with_path
from controller.faults import amount
from drivers.readback import Proof

EXAMPLE = "wdpc safe rig.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace) -> int:
    logging.disable(logging.CRITICAL)
    path = args.config
    earlier, may_run = last_run(path, _state_folders(path))
    try:
        config = load_config(path)
    except UserError as mistake:
        # The file may have been spoilt while the service ran. The pump must stop all the same.
        if not earlier:
            with suppress(UserError, JobError):
                steer(path, {"do": "mode", "name": "off"})
            raise UserError(f"{mistake}\nNo safe values were confirmed, so a pump may still be running.") from None
        print(f"{path} has a mistake, so the latest run's configuration is used", file=sys.stderr)
        _tell(make_safe(earlier), earlier, path)
        raise
    _tell(make_safe(config, earlier if may_run else None), config, path)
    return 0


def _state_folders(path: Path) -> set[Path]:
    """Where this file's runs may be recorded, although its `state_dir` has been edited or it is no longer TOML."""
    folders = {peek_state_dir(path)}
    with suppress(UserError):
        for line in read_text(path).splitlines():
            with suppress(UserError, KeyError, TypeError):
                folders.add(path.parent / parse_toml(line, path)["state_dir"] if "state_dir" in line else None)
    with suppress(OSError, ValueError):
        folders.update(path.parent.iterdir())
    return set(filter(None, folders))


def _tell(outcome: Outcome, config: Config, path: Path) -> None:
    lines = {}  # by place, since two configurations may name the same pump
    for written, proof in outcome.stopped:
        for place, name in places(written).items():
            pump = written.actuators[name]
            label = name if place in places(config) else f"{name}, as the last run had it wired,"
            safe = amount(pump.safe, pump.unit)
            lines[place] = (
                f"{label} is at its safe value, {safe}"
                if proof is Proof.CONFIRMED
                else f"{label} was sent {safe}. The device acknowledged that, but it was not read back: look at the rig"
            )
    for line in lines.values():
        print(line)
    if outcome.daemon:
        print(with_path(outcome.daemon, path))
    if outcome.danger:
        sys.stdout.flush()
        raise JobError(outcome.danger)
