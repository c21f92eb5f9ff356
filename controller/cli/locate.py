"""Finds a rig's daemon and its records from the configuration's path, without checking the whole file.

Checking it takes most of a second. Worse, a half-edited file would then keep the operator from stopping the pump, or
from reading the records. So the file is checked only when nothing is found, in order to explain why.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from controller.config.source import parse_toml, read_text
from controller.daemon.client import NoDaemon, ask_rig, signposted
from controller.errors import UserError

# This repeats the default of `rig.state_dir`, because importing that table's model would load pydantic.
_DEFAULT_STATE_DIR = "state"


def peek_state_dir(config_path: Path) -> Path | None:
    """Return the state folder that the file names, or None if the file is too spoilt to tell."""
    try:
        tables = parse_toml(read_text(config_path), config_path)
        name = tables.get("rig", {}).get("state_dir", _DEFAULT_STATE_DIR)
        return config_path.parent.joinpath(name) if name.isprintable() else None
    except (UserError, AttributeError):  # An AttributeError means that `rig` is no table, or `state_dir` no text.
        return None


def steer(config_path: Path, message: dict[str, Any]) -> dict[str, Any]:
    """Send a message to the rig's daemon, and return its status.

    With no daemon, this raises NoDaemon, or UserError if the file has a mistake. Either error warns if the last run may
    have left the pump running.
    """
    state_dir = peek_state_dir(config_path)
    with suppress(NoDaemon):
        return ask_rig(config_path, state_dir or signposted(config_path), message)

    from controller.config.load import load_config
    from controller.daemon.offline import absence
    from controller.records.ending import last_ending

    try:
        config = load_config(config_path)
    except UserError as mistake:
        if config_path.is_file():
            ending = last_ending(state_dir or config_path.parent / _DEFAULT_STATE_DIR)
            if ending.may_run:
                raise UserError(f"{mistake}\n{ending.pump}") from None
        raise
    explanation, _ = absence(config)
    raise NoDaemon(explanation)


def find_records(config_path: Path) -> Path:
    """Return the folder of the rig's records. A run holds its configuration, so the file may be spoilt or gone."""
    if config_path.exists():
        state_dir = peek_state_dir(config_path)
        if state_dir and state_dir.is_dir():
            return state_dir
    else:
        state_dir = config_path.parent / _DEFAULT_STATE_DIR
        # The name may only be mistyped, so the folder counts only if it holds a run of a file with this name.
        if state_dir.is_dir() and _has_run_of(config_path, state_dir):
            return state_dir

    from controller.config.load import load_config

    return load_config(config_path).state_dir


def _has_run_of(config_path: Path, state_dir: Path) -> bool:
    from controller.records.history import open_history

    with open_history(state_dir) as history:
        return any(Path(run.config_path).name == config_path.name for run in history.runs())
