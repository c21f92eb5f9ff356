"""What the operator's commands do when no daemon is running: say what is known of the rig, and clear its trip."""

import asyncio
import logging
from dataclasses import replace

from controller.alerts import Alerts
from controller.config.model import Config
from controller.daemon.link import RigLink
from controller.daemon.lock import in_use, own_rig
from controller.errors import JobError
from controller.faults import Event
from controller.loop.cycle import CycleInputs, Request
from controller.loop.requests import Refused
from controller.records.history import last_ending
from controller.records.recorder import add_late_event
from controller.records.state_file import load_state, save_state

# Before a reset the rig is read this many times, this many seconds apart. One reading is not enough to tell a dead
# sensor from a live one on an empty tank, which may well read exactly 0 once.
_READS_BEFORE_RESET = 5
_SECONDS_BETWEEN_READS = 0.05


def absence(config: Config) -> tuple[str, bool]:
    """Return what to tell the operator when no daemon answers, and whether the pump may still be running."""
    if in_use(config):
        explanation = (
            "no daemon is running here yet, but a wdpc holds the rig. "
            "It is starting or stopping, or it was started from another file."
        )
        return explanation, False

    ending = last_ending(config.state_dir)
    how_it_ended = f", and {ending.how}" if ending.how else ""
    sentences = [f"no daemon is running for this rig{how_it_ended}."]
    if ending.pump:
        sentences.append(ending.pump)
    if trip := load_state(config).trip:
        sentences.append(f"The rig is tripped: {trip.rstrip('.')}. `wdpc reset` clears that.")
    if not ending.may_run:
        sentences.append("`wdpc run` starts a daemon.")
    return " ".join(sentences), ending.may_run


def clear_trip(config: Config) -> str:
    """Clear the stored trip if its cause has gone, and send the alert that says so.

    The rig is read, and the control loop judges the request just as it would in a daemon. A refusal raises JobError.
    Returns why the alert could not be sent, or "" if it was.
    """
    from controller.loop.step import build_loop

    logging.disable(logging.CRITICAL)  # The protocols' libraries would otherwise log to the operator's terminal.
    with own_rig(config):
        loop = build_loop(config, None)
        state = loop.start(load_state(config))
        for inputs in asyncio.run(_read_rig(config)):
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


async def _read_rig(config: Config) -> list[CycleInputs]:
    link = RigLink(config)
    try:
        await link.connect()
        readings = []
        for tick in range(_READS_BEFORE_RESET):
            readings.append(replace(await link.read(), tick=tick))
            await asyncio.sleep(_SECONDS_BETWEEN_READS)
        return readings
    finally:
        await link.close()
