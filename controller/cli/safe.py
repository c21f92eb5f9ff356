"""`wdpc safe`"""

import argparse
import sys
from pathlib import Path

from controller.alerts.conditions import safe_write
from controller.cli.locate import peek_state_dir
from controller.cli.options import add_config
from controller.config.load import load_config
from controller.config.model import Config
from controller.daemon.safe import make_safe
from controller.errors import JobError, UserError, with_path

EXAMPLE = "wdpc safe rig.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace) -> int:
    try:
        config = load_config(args.config)
    except UserError:
        # The file may have been edited while the service ran. The pump must stop all the same.
        if earlier := _last_used(args.config):
            print(f"{args.config} has a mistake, so the latest run's configuration is used", file=sys.stderr)
            _make_safe(earlier)
        raise
    _make_safe(config)
    return 0


def _last_used(path: Path) -> Config | None:
    from controller.records.history import open_history

    try:
        with open_history(peek_state_dir(path) or path.parent / "state") as history:
            run = history.run()
        return run.config() if Path(run.config_path).resolve() == path.resolve() else None
    except (UserError, JobError):
        return None


def _make_safe(config: Config) -> None:
    why, daemon = make_safe(config)
    if why:
        raise JobError(safe_write(why).text)
    for name, actuator in config.actuators.items():
        print(f"{name} is at its safe value, {actuator.safe:g} {actuator.unit}".rstrip())
    if daemon:
        print(with_path(daemon, config.path))
