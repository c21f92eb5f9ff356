"""A node-opcua server, a cable to it that can be cut, and drivers for it."""

import asyncio
import json
import subprocess
from contextlib import asynccontextmanager, suppress

from drivers.base import Wiring
from drivers.channel import ActuatorChannel, Channel
from drivers.links import make_driver
from drivers.opcua import OpcUaLink
from tests.support import ROOT, free_port, need, need_program

PEER = ROOT / "tests" / "peers" / "opcua"
PASSWORD = "s3cret wörd"
# A call that should succeed gets this many seconds.
PATIENCE = 30


def node(name):
    return f"nsu=urn:test:plc;s={name}"


def make_certificate(folder, name):
    """With the command that docs/links.md gives."""
    subprocess.run(
        [
            *(need_program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "3650"),
            *("-subj", "/CN=wdpc", "-keyout", f"{name}.key", "-outform", "DER", "-out", f"{name}.der"),
            *("-addext", "subjectAltName=URI:urn:wdpc:client"),
            *("-addext", "keyUsage=digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"),
            *("-addext", "extendedKeyUsage=clientAuth"),
        ],
        cwd=folder,
        check=True,
        capture_output=True,
    )


class Peer:
    def __init__(self, folder):
        need((PEER / "node_modules" / "node-opcua").exists(), "node-opcua in tests/peers/opcua")
        self.folder, self.port, self._options = folder, free_port(), None
        (folder / "password").write_text(PASSWORD + "\n", encoding="utf-8")
        make_certificate(folder, "client")
        self.login = {"user": "operator", "password_file": "password"}
        self.encryption = {"certificate_file": "client.der", "private_key_file": "client.key"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([need_program("node"), PEER / "server.js"], text=True, **pipes)

    def serving(self, **options):
        """In its first state. It restarts only for other options."""
        if options != self._options:
            fixed = {"port": self.port, "folder": str(self.folder), "trusted": str(self.folder / "client.der")}
            state, self._options = self.state(serve=options | fixed | {"password": PASSWORD}), options
            self.encryption["server_certificate_file"] = state["certificate"]
        self.state(level=12.5, status="Good", answer="Good", values={}, created=0)
        return self

    def stop(self):
        self._options = None
        self.state(serve=None)

    def close(self):
        self._process.kill()
        self._process.communicate()

    def state(self, **changes):
        print(json.dumps(changes), file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            if line.startswith("state "):
                return json.loads(line.removeprefix("state "))
        raise AssertionError("the node-opcua server ended")

    def driver(self, sensors=None, actuators=None, port=None, make=make_driver, **keys):
        """Channels are given by their keys; a level and a Double pump by default."""
        sensors = sensors or {"level": {"node": node("Level")}}
        actuators = actuators or {"pump": {"node": node("Double")}}
        wiring = Wiring(
            {name: Channel(**{"range": (-1, 90), **table}) for name, table in sensors.items()},
            {name: ActuatorChannel(**{"range": (0, 22), **table}) for name, table in actuators.items()},
            self.folder,
        )
        link = OpcUaLink(type="opcua", url=f"opc.tcp://127.0.0.1:{port or self.port}", **keys)
        link.check(wiring)
        return make(link, wiring)


@asynccontextmanager
async def connected(driver):
    try:
        await driver.connect(PATIENCE)
        yield driver
    finally:
        await driver.close()


class Cable:
    """A relay to a port on loopback. While `flowing` is clear it holds back what it is given.

    It also does so for the first `handshake` seconds of each connection.
    """

    def __init__(self, port, handshake=0):
        self._target, self._handshake, self._ends, self.flowing = port, handshake, [], asyncio.Event()
        self.flowing.set()
        self.carried, self.stall_after = bytearray(), None  # it stops flowing once, when it has carried these bytes

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._join, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()

    def cut(self):
        while self._ends:
            self._ends.pop().transport.abort()

    async def _join(self, reader, writer):
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(self._handshake)
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
            self._ends += [writer, far_writer]
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))

    async def _carry(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                await self.flowing.wait()
                self.carried += data
                writer.write(data)
                if self.stall_after and self.stall_after in data:
                    self.stall_after = None
                    self.flowing.clear()
        writer.close()


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)
