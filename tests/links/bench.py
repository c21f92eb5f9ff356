"""A simulated rig served in the test's own event loop, over any link, with a relay that can spoil the line."""

import asyncio
import functools
import math
import os
import time
from contextlib import asynccontextmanager

from controller.config.load import parse_config
from drivers.base import LinkError
from drivers.links import make_driver
from sim.device import Device
from sim.rig import SimulatedRig
from sim.servers import Pty, serve
from tests.support import free_port

# Only a broken link reaches this time-out, in seconds.
AMPLE = 20.0
# This time-out is for calls that are meant to time out.
BRIEF = 0.1


def in_loop(test):
    """Run an asynchronous test in an event loop of its own."""

    @functools.wraps(test)
    def run(*args, **options):
        asyncio.run(test(*args, **options))

    return run


def link_table(kind, place):
    where = {"modbus-tcp": f"port = {place}", "opcua": f'url = "opc.tcp://127.0.0.1:{place}"'}
    return f'[link]\ntype = "{kind}"\n' + where.get(kind, f'device = "{place}"') + "\n"


def rig_text(kind, place, link=""):
    """Return a configuration with two sensors and two actuators. The second of each is scaled."""

    def at(name, table, address):
        if kind.startswith("modbus"):
            return f'register = {{ table = "{table}", address = {address}, type = "float32" }}'
        return f'node = "ns=2;s={name}"' if kind == "opcua" else ""

    return f"""{link_table(kind, place)}{link}
[sensors.level]
range = [-1, 90]
trip = 75
setpoint = 10
{at("level", "input", 0)}
[sensors.upper]
range = [-1, 90]
scale = 0.5
offset = -2
{at("upper", "input", 2)}
[actuators.pump]
range = [0, 21.1]
safe = 0
{at("pump", "holding", 0)}
[actuators.valve]
range = [0, 100]
safe = 100
scale = 0.25
offset = 10
{at("valve", "holding", 2)}
"""


class ScriptedDevice(Device):
    """A device whose readings and faults the test sets."""

    silent = absent = False

    def __init__(self, config):
        rig = SimulatedRig(config.sim, config.sensors, list(config.actuators), config.controlled, config.interlocks)
        super().__init__(rig, {name: one.safe for name, one in config.actuators.items()}, 1.0, math.inf)
        # If this names a channel, `silent` and `absent` affect only that channel's link.
        self.only = None
        self.levels = dict.fromkeys(config.sensors, 12.5)
        self.refused, self.writes, self.beats, self.opened = set(), [], [], ()
        rig.open_interlocks = lambda: self.opened

    def link_fault(self, names, *kinds):
        scripted = (self.silent and "timeout" in kinds) or (self.absent and "link-lost" in kinds)
        return (scripted and (self.only is None or self.only in names)) or super().link_fault(names, *kinds)

    def read(self):
        return dict(self.levels)

    def write(self, name, value):
        self.writes.append((name, value))
        return name not in self.refused and super().write(name, value)

    def beat(self, value, names):
        self.beats.append(value)
        super().beat(value, names)


class Relay:
    """Passes bytes between a driver and a server, and can lose, damage, echo or delay them.

    While `holding` is true it keeps the replies back. It then releases them just before the next request.
    """

    def __init__(self):
        self.holding = self.deaf = self.echo = self.hangs_up = False
        self.spoil = lambda reply: reply
        self.requests, self.held = [], []
        # Requests are ignored for `rest` seconds after a reply, and for `deaf_for` seconds on a new connection.
        self.rest = self.deaf_for = 0.0
        self._listens_at = 0.0

    def request(self, data, to_server, to_client):
        self.requests.append(data)
        if self.echo:
            to_client(data)
        if not self.holding:
            while self.held:
                send, reply = self.held.pop(0)
                send(reply)
        if not self.deaf and time.monotonic() >= self._listens_at:
            # The pause lets a late reply arrive alone, when it is hardest to tell from the true one.
            asyncio.get_running_loop().call_later(0.003, to_server, data)

    def reply(self, data, to_client):
        self._listens_at = time.monotonic() + self.rest
        if self.holding:
            self.held.append((to_client, data))
        else:
            to_client(self.spoil(data))

    @asynccontextmanager
    async def between_ptys(self, near, far):
        loop, fd = asyncio.get_running_loop(), os.open(far, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        pty = Pty(
            near, lambda data: self.request(data, lambda data: near.is_symlink() and os.write(fd, data), pty.send)
        )
        await pty.open()
        loop.add_reader(fd, lambda: self.reply(os.read(fd, 4096), pty.send))
        try:
            yield
        finally:
            loop.remove_reader(fd)
            os.close(fd)
            pty.close()

    @asynccontextmanager
    async def between_ports(self, near, far):
        writers = []

        async def pump(reader, handle):
            try:
                while data := await reader.read(65536):
                    handle(data)
            except ConnectionError:
                return

        async def join(client_reader, client):
            def to_client(data):
                client.write(data)
                if self.hangs_up:
                    client.close()

            server_reader, server = await asyncio.open_connection("127.0.0.1", far)
            writers.extend((client, server))
            self._listens_at = time.monotonic() + self.deaf_for
            back = asyncio.create_task(pump(server_reader, lambda data: self.reply(data, to_client)))
            back.add_done_callback(lambda _: client.close())
            await pump(client_reader, lambda data: self.request(data, server.write, client.write))
            back.cancel()
            server.close()

        async with await asyncio.start_server(join, "127.0.0.1", near):
            try:
                yield
            finally:
                for writer in writers:
                    writer.close()


class Bench:
    """A simulated rig on one kind of link, which a driver can reach directly or through a relay."""

    def __init__(self, kind, folder, link="", edit=lambda text: text):
        self._kind, self._on_tcp = kind, kind in ("modbus-tcp", "opcua")
        self._places = (free_port(), free_port()) if self._on_tcp else (folder / "near.tty", folder / "far.tty")
        self.relayed_config, self.config = (
            parse_config(edit(rig_text(kind, place, link)), folder / "rig.toml") for place in self._places
        )
        self.device, self.relay = ScriptedDevice(self.config), Relay()

    def served(self):
        return serve(self.config.link, self.config.wiring, self.device)

    def between(self):
        return (self.relay.between_ports if self._on_tcp else self.relay.between_ptys)(*self._places)

    def near(self, link=""):
        """The configuration on this side of the relay."""
        return parse_config(rig_text(self._kind, self._places[0], link), self.config.path)

    def saved(self, link=""):
        self.config.path.write_text(self.near(link).text)
        return self.config.path

    def driver(self):
        return make_driver(*self.config.wirings[0])

    @asynccontextmanager
    async def direct(self):
        async with self.served(), connected(self.config) as driver:
            yield driver

    @asynccontextmanager
    async def relayed(self):
        async with self.served(), self.between(), connected(self.relayed_config) as driver:
            yield driver


@asynccontextmanager
async def connected(config):
    driver = make_driver(*config.wirings[0])
    await driver.connect(AMPLE)
    try:
        yield driver
    finally:
        await driver.close()


async def values(driver, timeout=AMPLE):
    return {name: reading.value for name, reading in (await driver.read(timeout)).items()}


async def reconnect(driver):
    async with asyncio.timeout(60):
        while not driver.connected:
            try:
                await driver.connect(AMPLE)
            except LinkError:
                await asyncio.sleep(0.05)
