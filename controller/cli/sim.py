"""`wdpc sim` serves a simulated rig at the addresses that a configuration file gives, until it is stopped."""

import argparse
import gc
import math
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from controller.cli import say
from controller.daemon.lock import announce_serving, announce_starting
from controller.errors import JobError, UserError

if TYPE_CHECKING:
    from controller.config.model import Config
    from sim.device import Device


def simulate(args: argparse.Namespace) -> int:
    # This comes before every slow import, so that a command started at the same moment knows to wait for the simulator.
    with announce_starting(args.config) as starting:
        return _simulate(args, started=starting.close)


def _simulate(args: argparse.Namespace, started: Callable[[], None]) -> int:
    import asyncio

    from controller.config.load import load_config
    from sim.device import Device
    from sim.rig import SimulatedRig

    config = load_config(args.config)
    # Unlike other commands, this one need not check that the links are local. Each server refuses any other address.
    speed = math.inf if args.lockstep else args.speed or 1.0
    try:
        rig = SimulatedRig(config.sim, config.sensors, list(config.actuators), config.controlled, config.interlocks)
    except ValueError as error:
        raise UserError(f"{config.path}: {error}") from None
    safe = {name: actuator.safe for name, actuator in config.actuators.items()}
    asyncio.run(_serve(config, Device(rig, safe, config.rig.sample_time, speed), speed, started))
    spills = "; a tank ran over" if rig.plant.spilled else ""
    if rig.plant.upper_spilled:
        spills += "; an upper tank spilled"
    say(f"stopped after {rig.time:.0f} simulated seconds{spills}")
    return 0


async def _serve(config: "Config", device: "Device", speed: float, started: Callable[[], None]) -> None:
    """Serve every link, call `started`, and wait for a signal to stop."""
    import asyncio

    from drivers.base import LinkError
    from sim.servers import serve

    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        # If `nohup` has set SIGHUP to be ignored, it stays ignored.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    pace = {1.0: "in real time", math.inf: "in lockstep"}.get(speed, f"at {speed:g} times real time")
    async with AsyncExitStack() as servers:
        # An OPC UA server builds thousands of permanent nodes. Scanning them for garbage would double its start-up
        # time, and would later stall its replies.
        gc.disable()
        try:
            for link, wiring in config.wirings:
                await servers.enter_async_context(serve(link, wiring, device))
            gc.freeze()
        except ValueError as error:
            raise UserError(f"{config.path}: {wiring.with_table_name(error)}") from None
        except LinkError as error:
            raise JobError(wiring.with_table_name(error)) from None
        finally:
            gc.enable()
        servers.enter_context(announce_serving(config))
        started()
        where = config.address
        say(f"serving a simulated {config.sim.process} rig on {where}, {pace}; Ctrl-C stops it")
        await stop.wait()
