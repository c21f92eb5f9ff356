"""How commands find the daemon and its records without validating the whole configuration."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from controller.config.source import parse_toml, read_text
from controller.daemon.client import NoDaemon, ask_rig, signposted
from controller.errors import UserError


def peek_state_dir(config: Path) -> Path | None:
    """Validating the whole file takes most of a second, and a half-edited one must not block `mode off`."""
    try:
        name = parse_toml(read_text(config), config).get("rig", {}).get("state_dir", "state")
        return config.parent.joinpath(name) if name.isprintable() else None
    except (UserError, AttributeError):
        return None


def steer(config: Path, message: dict[str, Any]) -> dict[str, Any]:
    """The daemon's status after the message. With no daemon, the error says what is known of the pump."""
    state_dir = peek_state_dir(config)
    with suppress(NoDaemon):
        return ask_rig(config, state_dir or signposted(config), message)
    from controller.config.load import load_config
    from controller.daemon.offline import absence
    from controller.records.ending import last_ending

    try:
        loaded = load_config(config)
    except UserError as mistake:
        if config.is_file() and (ending := last_ending(state_dir or config.parent / "state")).may_run:
            raise UserError(f"{mistake}\n{ending.pump}") from None
        raise
    raise NoDaemon(absence(loaded)[0])


def find_records(config: Path) -> Path:
    """The state folder. A run holds its own configuration, so the file may be spoilt or gone by now."""
    state_dir = peek_state_dir(config) if config.exists() else config.parent / "state"
    if state_dir and state_dir.is_dir() and (config.exists() or _recorded_from(config, state_dir)):
        return state_dir
    from controller.config.load import load_config

    return load_config(config).state_dir


def _recorded_from(config: Path, state_dir: Path) -> bool:
    from controller.records.history import open_history

    with open_history(state_dir) as history:
        return any(Path(run.config_path).name == config.name for run in history.runs())
