"""Stops the pump from outside: through the daemon if there is one, which would otherwise start it again."""

import asyncio
import contextlib
import logging
import time

from controller.config.model import Config
from controller.daemon.client import NoAnswer, NoDaemon, ask
from controller.daemon.link import RigLink
from controller.daemon.lock import in_use
from controller.errors import JobError, UserError

_ANSWER = 1.0  # seconds for the daemon to answer, before the rig is written to without it
_CONFIRMATION = 4.0  # seconds for a daemon that answers to finish its cycle and write
_PATIENCE = 15.0  # seconds for a daemon that is starting or stopping
_LOOK_EVERY = 0.05


def make_safe(config: Config) -> tuple[str, str]:
    """Why the pump may still be running, or nothing; and what has become of the daemon, if there is one."""
    why, end = None, time.monotonic() + _PATIENCE
    while True:
        try:
            confirmed = _switch_off(config)
            return "" if confirmed else _write(config), "the daemon is switched off; `wdpc mode CONFIG auto` resumes"
        except JobError as error:
            silence = error
        if not in_use(config):
            why = _write(config)
            _record(config, why)
            return why, ""
        if why is None:
            why = _write(config)
        if isinstance(silence, NoAnswer) and not why:
            return "", "the daemon does not answer; if it wakes, it finds a request to switch off"
        if time.monotonic() > end or not isinstance(silence, NoDaemon | NoAnswer):
            cause = "it may run from another configuration" if isinstance(silence, NoDaemon) else silence
            return f"another wdpc drives this rig and cannot be told to stop, so end it: {cause}", ""
        time.sleep(_LOOK_EVERY)


def _switch_off(config: Config) -> bool:
    """Whether the device has confirmed the daemon's safe write. Raises JobError if the daemon says nothing."""
    status = ask(config.state_dir, {"do": "mode", "name": "off"}, _ANSWER)
    end = time.monotonic() + _CONFIRMATION
    while not status.get("safe") and time.monotonic() < end:
        time.sleep(_LOOK_EVERY)
        status = ask(config.state_dir, {"do": "status"}, _ANSWER)
    return bool(status.get("safe"))


def _write(config: Config) -> str:
    """It takes no lock: a frozen daemon would hold that."""

    async def write() -> str:
        link = RigLink(config)
        try:
            return await link.make_safe(connect=True)
        finally:
            await link.close()

    logging.disable(logging.CRITICAL)
    return asyncio.run(write())


def _record(config: Config, why: str) -> None:
    """So that `wdpc status` and the next run know. The pump does not depend on it."""
    from controller.loop.cycle import Event
    from controller.records.ending import SAFE
    from controller.records.recorder import add_late_event

    text = f"`wdpc safe` could not write the safe values: {why}" if why else "`wdpc safe` wrote the safe values"
    with contextlib.suppress(UserError):
        add_late_event(config, Event(SAFE, "error" if why else "info", text))
