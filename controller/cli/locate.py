"""How commands find the daemon and its records without validating the whole configuration."""

import tomllib
from pathlib import Path
from typing import Any

from controller.daemon.client import NoDaemon, ask

_MOST_BYTES = 1 << 20  # no configuration is longer


def peek_state_dir(config: Path) -> Path | None:
    """Validating the whole file takes most of a second, and a half-edited one must not block `mode off`."""
    try:
        with config.open("rb") as file:
            tables = tomllib.loads(file.read(_MOST_BYTES).decode("utf-8-sig"))
        return config.parent.joinpath(tables.get("rig", {}).get("state_dir", "state"))
    except (OSError, ValueError, TypeError, AttributeError, RecursionError):
        return None


def steer(config: Path, message: dict[str, Any]) -> dict[str, Any]:
    if state_dir := peek_state_dir(config):
        try:
            return ask(state_dir, message)
        except NoDaemon:
            pass  # a mistake in the file may be the reason, and is the more useful message
    from controller.config.load import load_config

    loaded = load_config(config)
    try:
        return ask(loaded.state_dir, message)
    except NoDaemon:
        from controller.daemon.offline import absence

        raise NoDaemon(absence(loaded)[0]) from None


def tripped(status: dict[str, Any]) -> bool:
    """Not after a reset that the next cycle will apply. An earlier release's daemon gives only its mode."""
    return bool(status.get("trip", status["mode"] == "tripped"))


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
