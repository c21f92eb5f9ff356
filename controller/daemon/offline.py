"""What can be done to a rig with no daemon: make it safe, and clear its trip."""

import asyncio
import logging
from dataclasses import replace

from controller.config.model import Config
from controller.daemon.link import RigLink
from controller.daemon.lock import own_rig
from controller.errors import JobError
from controller.loop import readings
from controller.loop.cycle import Event, Inputs

_LOOKS, _BETWEEN_LOOKS = 5, 0.05  # a live sensor on an empty tank may well read 0 once


def write_safe(config: Config) -> str:
    """Why the safe values could not be written, or nothing. It takes no lock: a frozen daemon would hold that."""

    async def write() -> str:
        link = RigLink(config)
        try:
            return await link.make_safe(connect=True)
        finally:
            await link.close()

    logging.disable(logging.CRITICAL)
    return asyncio.run(write())


def clear_trip(config: Config) -> None:
    """For a trip that ended an experiment or a bounded run. Raises JobError while its cause can be seen."""
    from controller.records.recorder import add_late_event
    from controller.records.state_file import load_state, save_state

    async def read() -> list[Inputs]:
        link = RigLink(config)
        try:
            await link.connect()
            found = []
            for _ in range(_LOOKS):
                found.append(await link.read())
                await asyncio.sleep(_BETWEEN_LOOKS)
            return found
        finally:
            await link.close()

    logging.disable(logging.CRITICAL)
    with own_rig(config):
        saved, looks = load_state(config), asyncio.run(read())
        inputs, stuck = looks[-1], saved.stuck
        for look in looks:
            stuck = readings.stuck(config.sensors, stuck, (), look.readings, look.readings)
        still = (0.0,) * len(config.sensors)
        cause = (
            next(filter(None, map(readings.open_interlock, looks)), "")
            or next(iter(readings.unusable(config.sensors, inputs).values()), "")
            or next(iter(readings.too_high(config.sensors, inputs.readings, still, still).values()), "")
            or readings.still_stuck(config.sensors, stuck)
        )
        if cause:
            add_late_event(config, Event("request", "warning", f"refused: reset: the trip stands, because {cause}"))
            raise JobError(f"the trip stands, because {cause}")
        save_state(config, replace(saved, trip="", stuck={}))
        add_late_event(config, Event("request", "info", "accepted: reset, with no daemon running"))
