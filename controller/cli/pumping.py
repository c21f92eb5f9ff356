"""The first step of every command that runs the pumps: `collect`, `hil`, `run` and `campaign`.

It decides whether the rig is simulated or real, and refuses a real rig that has not been calibrated against a ruler.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace

from controller.config.load import load_config
from controller.config.model import Config
from controller.daemon.lock import in_use, is_simulated
from controller.errors import UserError
from controller.tank.ruler import calibrate_command, unchecked


def data_exists(config: Config) -> bool:
    """Whether every data file that the configuration names is there."""
    return all(path.exists() for path in config.data_paths)


def load_for_pumping(args: argparse.Namespace, has_data: Callable[[Config], bool]) -> tuple[Config, float]:
    """Load the configuration of a command that is about to run the pumps. Raises UserError if they may not run.

    Args:
        args: The command's arguments, with `config`, `speed` and `lockstep`.
        has_data: Says whether the command will give the guards a data file, to which they fit their model of the tank.

    Returns:
        The configuration, with `rehearsal` set if the rig is simulated; and how many times faster than real time the
        clock runs, which is infinite in lockstep.
    """
    config = load_config(args.config)
    # This must come before the links are looked at, because it waits for a simulator that has yet to make its pty.
    simulated = is_simulated(config)

    if args.speed is not None or args.lockstep:
        _refuse_remote_links(config, "--lockstep" if args.lockstep else "--speed")
        speed = math.inf if args.lockstep else float(args.speed)
        return replace(config, rehearsal=True), speed
    if not simulated:
        _refuse_if_uncalibrated(config, has_data(config))
    return replace(config, rehearsal=simulated), 1.0


def stop_forgotten_pump(config: Config) -> str:
    """Write the safe values if the last run ended without them. Return what to tell the user, or "" if all was well.

    A new run would stop such a pump. A command that gives up before it gets that far must not leave the pump running.
    """
    from controller.daemon.safe import last_run, make_safe

    last_config, pump_may_run = last_run(config.path, [config.state_dir])
    if not (last_config and pump_may_run):
        return ""
    # In the records, a run that is still going looks like one that was killed. Its pumps are locked, though, and the
    # file may have been edited since, so the locks of both configurations are tried.
    if in_use(config) or in_use(last_config):
        return ""
    danger = make_safe(config, last_config).danger
    return danger or "The last run may have left the pump running, so the safe values have now been written."


def _refuse_if_uncalibrated(config: Config, has_data: bool) -> None:
    problems = unchecked(config, has_data=has_data)
    if not problems:
        return
    lines = [f"{config.path}: no pump is started until this rig is calibrated."]
    lines += [f"- {problem}." for problem in problems]
    if notice := stop_forgotten_pump(config):
        lines.append(notice)
    lines.append(f"Fetch a ruler, and run:\n  {calibrate_command(config)}")
    raise UserError("\n".join(lines))


def _refuse_remote_links(config: Config, flag: str) -> None:
    """A faster clock would make the guards misjudge a real tank, so it is allowed only where a simulator can be."""
    for link, _ in config.wirings:
        if not link.is_local(config.folder):
            raise UserError(
                f"{flag} needs every link on loopback or a pty, and {config.path} names {link.address(config.folder)}. "
                "Real water keeps its own time: leave the flag out, or start `wdpc sim` first if this is a simulated "
                "rig."
            )
