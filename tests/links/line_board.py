"""A scripted board on a pty, whose every byte a test decides, and a serial driver to talk to it."""

import asyncio

from drivers.base import Wiring
from drivers.channel import ActuatorChannel, Channel
from drivers.line import Frame, LineSplitter, SerialLink, decode, encode
from drivers.links import make_driver
from sim.servers import Pty

# A call that should succeed gets this many seconds.
PATIENCE = 30


def line_driver(path, sensors=None, actuators=None):
    """Return a driver for these channels, each given as a dictionary of keys. The default is a level and a pump."""
    wiring = Wiring(
        {name: Channel(**{"range": (-1, 90), **table}) for name, table in (sensors or {"level": {}}).items()},
        {name: ActuatorChannel(**{"range": (0, 22), **table}) for name, table in (actuators or {"pump": {}}).items()},
        path.parent,
    )
    link = SerialLink(type="serial", device=path.name)
    link.check(wiring)
    return make_driver(link, wiring)


def ok(request, **fields):
    return encode(Frame(request.tag, "ok", fields))


class ScriptedBoard:
    """Sends `script(request)`, which is `healthy` until a test replaces it."""

    def __init__(self, path):
        self.path, self.requests, self.script, self.level = path, [], self.healthy, "12.5"
        self.pty, self._lines = Pty(path, self._received), LineSplitter()

    def healthy(self, request):
        if request.verb == "hello":
            return ok(request, protocol="1")
        same = {"kind": "actuator", "get": self.level}.get(request.verb)
        return ok(request, **{key: same or value for key, value in request.fields.items()})

    def _received(self, data):
        for request in map(decode, self._lines.feed(data)):
            self.requests.append(request)
            self.pty.send(self.script(request))


def on_board(folder, job, connect=True, **channels):
    """Run `job(board, driver)`."""

    async def main():
        board = ScriptedBoard(folder / "rig.tty")
        await board.pty.open()
        driver = line_driver(board.path, **channels)
        try:
            if connect:
                await driver.connect(PATIENCE)
            await job(board, driver)
        finally:
            await driver.close()
            board.pty.close()

    asyncio.run(main())
