"""A node-opcua server, a cable to it that can be cut, and drivers for it."""

import asyncio
import json
import subprocess
from contextlib import asynccontextmanager, suppress

from drivers.base import Wiring
from drivers.channel import Channel, Output
from drivers.links import make_driver
from drivers.opcua.settings import OpcUaLink
from tests.support import ROOT, free_port, need, need_program

PEER = ROOT / "tests" / "peers" / "opcua"
PASSWORD = "s3cret wörd"
PATIENCE = 30  # seconds, for a call that should succeed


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
    def __init__(self, folder, **options):
        need((PEER / "node_modules" / "node-opcua").exists(), "node-opcua in tests/peers/opcua")
        self.folder, self.port = folder, free_port()
        (folder / "password").write_text(PASSWORD + "\n", encoding="utf-8")
        make_certificate(folder, "client")
        self.start(**options)

    def start(self, **options):
        options |= {"port": self.port, "folder": str(self.folder), "password": PASSWORD}
        options["trusted"] = str(self.folder / "client.der")
        self.process = subprocess.Popen(
            [need_program("node"), PEER / "server.js", json.dumps(options)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.login = {"user": "operator", "password_file": "password"}
        self.encryption = {
            "certificate_file": "client.der",
            "private_key_file": "client.key",
            "server_certificate_file": self._answer("ready "),
        }

    def stop(self):
        self.process.kill()
        self.process.communicate()

    def state(self, **changes):
        print(json.dumps(changes), file=self.process.stdin, flush=True)
        return json.loads(self._answer("state "))

    def _answer(self, start):
        for line in self.process.stdout:
            if line.startswith(start):
                return line.removeprefix(start).strip()
        raise AssertionError("the node-opcua server ended")

    def driver(self, sensors=None, actuators=None, port=None, **keys):
        """Channels are given by their keys; a level and a Double pump by default."""
        sensors = sensors or {"level": {"node": node("Level")}}
        actuators = actuators or {"pump": {"node": node("Double")}}
        wiring = Wiring(
            {name: Channel(**{"range": (-1, 90), **table}) for name, table in sensors.items()},
            {name: Output(**{"range": (0, 22), **table}) for name, table in actuators.items()},
            self.folder,
        )
        link = OpcUaLink(type="opcua", url=f"opc.tcp://127.0.0.1:{port or self.port}", **keys)
        link.check(wiring)
        return make_driver(link, wiring)


@asynccontextmanager
async def connected(driver):
    try:
        await driver.connect(PATIENCE)
        yield driver
    finally:
        await driver.close()


class Cable:
    """A relay to a port on loopback. While `flowing` is clear it holds back what it is given."""

    def __init__(self, port):
        self._target, self._ends, self.flowing = port, [], asyncio.Event()
        self.flowing.set()
        self.carried = bytearray()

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
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
        self._ends += [writer, far_writer]
        with suppress(asyncio.CancelledError):
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))

    async def _carry(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(65536):
                await self.flowing.wait()
                self.carried += data
                writer.write(data)
        writer.close()


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)
