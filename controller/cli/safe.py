"""`wdpc safe` stops the pumps and says how certain that is. It must work even if the configuration file is broken."""

import argparse
import logging
import sys
from contextlib import suppress
from pathlib import Path

from controller.cli import say
from controller.cli.operate import steer
from controller.config.load import load_config
from controller.config.model import Config
from controller.config.source import parse_toml, peek_state_dir, read_text
from controller.daemon.lock import actuator_places
from controller.daemon.safe import StopResult, last_run, make_safe
from controller.errors import JobError, UserError, with_path
from controller.faults import amount
from drivers.readback import Proof


def stop_pumps(args: argparse.Namespace) -> int:
    logging.disable(logging.CRITICAL)
    path = args.config
    earlier, may_run = last_run(path, _state_folders(path))
    try:
        config = load_config(path)
    except UserError as mistake:
        # The file may have been damaged while the service was running, and the pump must still be stopped. Without
        # records of a run, all that can be done is to ask a daemon to switch off.
        if not earlier:
            with suppress(UserError, JobError):
                steer(path, {"do": "mode", "name": "off"})
            raise UserError(f"{mistake}\nNo safe values were confirmed, so a pump may still be running.") from None
        say(f"{path} has a mistake, so the latest run's configuration is used")
        _report(make_safe(earlier), earlier, path)
        raise
    _report(make_safe(config, earlier if may_run else None), config, path)
    return 0


def _state_folders(path: Path) -> set[Path]:
    """Return every folder that may hold this file's records, even if `state_dir` was edited or the TOML is invalid."""
    folders = {peek_state_dir(path)}
    with suppress(UserError):
        # Each line is parsed by itself, so that a mistake elsewhere in the file does not hide `state_dir`.
        for line in read_text(path).splitlines():
            if "state_dir" in line:
                with suppress(UserError, KeyError, TypeError):
                    folders.add(path.parent / parse_toml(line, path)["state_dir"])
    with suppress(OSError, ValueError):
        folders.update(path.parent.iterdir())
    return set(filter(None, folders))


def _report(outcome: StopResult, config: Config, path: Path) -> None:
    """Print the state of each pump. Raise JobError if one may still be running."""
    # There is one line for each place, because the present and the earlier configuration may name the same pump.
    lines = {}
    for written, proof in outcome.stopped:
        for place in actuator_places(written):
            name = place.name
            pump = written.actuators[name]
            label = name if place in actuator_places(config) else f"{name}, as the last run had it wired,"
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
