"""Serves the simulated rig over each protocol, for `wdpc sim`.

`serve` picks the module for a link's protocol. The servers share the two kinds of port defined here: `TcpPort` for
links over a network, and `Pty` in place of a serial adapter. Both can be closed and reopened, to simulate a lost link.
"""

import asyncio
import errno
import os
import re
import tty
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from drivers.base import LinkError, LinkSettings, Wiring, canonical_host, port_address
from drivers.line import SerialLink
from drivers.opcua import OpcUaLink
from sim.device import Device, IoModule


def serve(link: LinkSettings, wiring: Wiring, device: Device) -> AbstractAsyncContextManager[None]:
    """Return a context that serves this link's channels of the device while it is open.

    Raises:
        ValueError: The link cannot be simulated, for example because its address is not on this machine.
        LinkError: Another program already uses the address.
    """
    # Only the module that is needed is imported, because its library can be slow to load.
    protocol = {OpcUaLink: "opcua", SerialLink: "line"}.get(type(link), "modbus")
    server: AbstractAsyncContextManager[None] = import_module(f"sim.servers.{protocol}").serve(
        link, IoModule(link, wiring, device)
    )
    return server


class TcpPort:
    """A listening socket on loopback.

    Args:
        host, port: Where to listen.
        key: The key that sets the port in the configuration file, for messages.
        protocol: Makes the handler for each new connection.

    Attributes:
        connections: The handlers, each with its `transport`. A handler keeps itself in this list while it is connected.
    """

    def __init__(self, host: str, port: int, key: str, protocol: Callable[[], asyncio.Protocol]) -> None:
        self.connections: list[Any] = []
        self._host = canonical_host(host)
        self._port = port
        self._key = key
        self._protocol = protocol
        self._server: asyncio.Server | None = None

    async def open(self) -> None:
        if self._server:
            return
        try:
            self._server = await asyncio.get_running_loop().create_server(self._protocol, self._host, self._port)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                cause = f"the port is already in use, perhaps by another `wdpc sim`. Stop that, or change {self._key}."
            else:
                cause = (
                    f"{os.strerror(error.errno or errno.EINVAL)}. Use 127.0.0.1 and a port above 1023 in {self._key}."
                )
            raise LinkError(f"cannot serve on {self._host}:{self._port}: {cause}") from None

    def close(self) -> None:
        """Stop accepting connections, and cut those that are open."""
        if self._server:
            self._server.close()
        self._server = None
        for connection in list(self.connections):
            connection.transport.abort()


class Pty:
    """A pseudo-terminal that stands in for a serial adapter. It needs a running event loop.

    Args:
        path: Where to make a symbolic link to the terminal, for clients to open.
        received: Is called with whatever a client writes.
    """

    def __init__(self, path: Path, received: Callable[[bytes], None]) -> None:
        self._path, self._received = path, received
        self._ends: tuple[int, int] | None = None
        self._name = ""

    async def open(self) -> None:
        """Create the terminal. Raise ValueError if the path must not be replaced, or LinkError if it is in use."""
        if self._ends:
            return
        self._clear_path()
        # The client's end is kept open here too. Otherwise reading the server's end fails whenever no client is
        # connected.
        server, client = os.openpty()
        self._ends, self._name = (server, client), os.ttyname(client)
        tty.setraw(client)
        os.set_blocking(server, False)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.symlink_to(self._name)
        except OSError as error:
            self.close()
            raise LinkError(f"{self._path}: {error.strerror}. Set link.device to a path that you may write.") from None
        asyncio.get_running_loop().add_reader(server, self._on_readable, server)

    def close(self) -> None:
        if not self._ends:
            return
        with suppress(OSError):
            if os.readlink(self._path) == self._name:
                self._path.unlink()
        asyncio.get_running_loop().remove_reader(self._ends[0])
        for end in self._ends:
            os.close(end)
        self._ends = None

    def send(self, data: bytes) -> None:
        """Send bytes to the client. As on a real wire, they are lost if nothing reads them."""
        if self._ends:
            with suppress(OSError):
                os.write(self._ends[0], data)

    def _on_readable(self, server: int) -> None:
        try:
            data = os.read(server, 4096)
        except OSError:
            return
        self._received(data)

    def _clear_path(self) -> None:
        """Remove a link that a killed simulator left at the path. Refuse to replace anything else."""
        path, place = self._path, port_address(self._path)
        links_to_pty = path.is_symlink() and re.fullmatch(r"/dev/pts/\d+", os.readlink(path))
        in_dev = place.startswith("/dev/") and not place.startswith("/dev/shm/")
        if in_dev or (os.path.lexists(path) and not links_to_pty):
            raise ValueError(
                f"link.device: {path} is {'the place of a real device' if in_dev else 'already there'}, and the "
                'simulator never replaces a device or a file. Name a free path, such as device = "rig.tty".'
            )
        if links_to_pty:
            # A terminal that is older than the link is the one that the link was made for, so its server is still
            # running. A newer one has only been given the same number since.
            if path.exists() and path.stat().st_ctime_ns <= path.lstat().st_ctime_ns:
                raise LinkError(
                    f"{path} is in use: another program, such as a second `wdpc sim`, serves it. "
                    "Stop that one, or change link.device."
                )
            path.unlink()
