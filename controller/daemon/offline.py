"""A rig with no daemon: what is known of it, and how its trip is cleared."""

import asyncio
import logging
from dataclasses import replace

from controller.alerts.sender import Alerts
from controller.config.model import Config
from controller.daemon.link import RigLink
from controller.daemon.lock import in_use, own_rig
from controller.errors import JobError
from controller.faults import Event
from controller.loop.cycle import Inputs, Request
from controller.loop.requests import Refused
from controller.records.ending import last_ending
from controller.records.recorder import add_late_event
from controller.records.state_file import load_state, save_state

_LOOKS, _BETWEEN_LOOKS = 5, 0.05  # a live sensor on an empty tank may well read 0 once


def absence(config: Config) -> tuple[str, bool]:
    """What to say when nothing listens on the control socket, and whether the pump may be running."""
    if in_use(config):
        return (
            "no daemon is running here yet: a wdpc holds the rig, and is starting, stopping or another file's.",
            False,
        )
    ending, trip = last_ending(config.state_dir), load_state(config).trip
    sentences = [
        f"no daemon is running for this rig{f', and {ending.how}' * bool(ending.how)}.",
        ending.pump,
        trip and f"The rig is tripped: {trip.rstrip('.')}. `wdpc reset` clears that.",
        "" if ending.may_run else "`wdpc run` starts a daemon.",
    ]
    return " ".join(filter(None, sentences)), ending.may_run


def clear_trip(config: Config) -> str:
    """Judged by the step, as a daemon would. Raises JobError if it refuses. Returns why an alert was not sent."""
    from controller.loop.build import build_loop

    logging.disable(logging.CRITICAL)
    with own_rig(config):
        loop = build_loop(config, None)
        state = loop.start(load_state(config))
        for inputs in asyncio.run(_read(config)):
            state = loop.observe(state, inputs).state
        try:
            save_state(config, loop.grant(state, Request("reset")).saved)
        except Refused as refusal:
            add_late_event(config, Event("request", "warning", f"refused: reset: {refusal}"))
            raise JobError(str(refusal)) from None
        add_late_event(config, Event("request", "info", "accepted: reset, with no daemon running"))
    failures: list[str] = []
    alerts = Alerts(config, failures.append)
    alerts.send("trip-ended", "the trip has been reset, and no daemon is running")
    alerts.close()
    return "\n".join(failures)


async def _read(config: Config) -> list[Inputs]:
    link = RigLink(config)
    try:
        await link.connect()
        found = []
        for tick in range(_LOOKS):
            found.append(replace(await link.read(), tick=tick))
            await asyncio.sleep(_BETWEEN_LOOKS)
        return found
    finally:
        await link.close()
