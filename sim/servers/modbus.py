"""Serves the simulated rig over Modbus TCP, or RTU on a pty."""

import asyncio
import errno
import os
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import cast

from pymodbus.framer import FramerRTU, FramerSocket

from drivers.base import LinkError
from drivers.modbus.frames import find_frame
from drivers.modbus.settings import RtuLink, TcpLink
from drivers.modbus.tcp import take_frame
from sim.device import IoModule
from sim.servers.pty import Pty
from sim.servers.registers import REQUESTS, Registers

_LONGEST_FRAME = 256
_TCP, _RTU = FramerSocket(REQUESTS), FramerRTU(REQUESTS)
_FUNCTIONS = (1, 2, 3, 4, 5, 6, 15, 16, 17, 22, 23)  # whose length on a serial line is plain


def _rtu_line(registers: Registers, send: Callable[[bytes], None]) -> Callable[[bytes], None]:
    """Returns what takes the line's bytes."""
    buffer = b""

    def received(data: bytes) -> None:
        nonlocal buffer
        buffer = buffer[-_LONGEST_FRAME:] + data
        while found := find_frame(buffer, REQUESTS, _FUNCTIONS):
            device_id, payload = buffer[found[0]], buffer[found[0] + 1 : found[1] - 2]
            buffer = buffer[found[1] :]
            if device_id in registers.device_ids and (reply := registers.answer(device_id, payload)):
                send(_RTU.encode(reply, device_id, 0))

    return received


class _Client(asyncio.Protocol):
    def __init__(self, registers: Registers, transports: set[asyncio.Transport], framer: str) -> None:
        self._registers, self._transports, self._buffer = registers, transports, bytearray()
        self._gateway = _rtu_line(registers, lambda data: self._transport.write(data)) if framer == "rtu" else None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transports.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transports.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        if self._gateway:
            self._gateway(data)
            return
        self._buffer += data
        try:
            while not self._transport.is_closing() and (frame := take_frame(self._buffer)):
                device_id, number, payload = frame
                if reply := self._registers.answer(device_id, payload):
                    self._transport.write(_TCP.encode(reply, device_id, number))
        except ValueError:
            self._transport.abort()


class _TcpPort:
    def __init__(self, link: TcpLink, folder: Path, registers: Registers) -> None:
        if not link.is_local(folder):
            raise ValueError(f'link.host: the simulator serves on loopback only, not {link.host}; use "127.0.0.1"')
        self._link, self._address, self._registers = link, link.address(folder), registers
        self._server: asyncio.Server | None = None
        self._transports: set[asyncio.Transport] = set()

    async def appear(self) -> None:
        if self._server:
            return
        host = "127.0.0.1" if self._link.host == "localhost" else self._link.host
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _Client(self._registers, self._transports, self._link.framer), host, self._link.port
            )
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                cause = "the port is already in use, perhaps by another `wdpc sim`. Stop that, or change link.port."
            else:
                cause = f"{os.strerror(error.errno or errno.EINVAL)}. Use 127.0.0.1 and a link.port above 1023."
            raise LinkError(f"cannot serve on {self._address}: {cause}") from None

    def vanish(self) -> None:
        if self._server:
            self._server.close()
        self._server = None
        for transport in list(self._transports):
            transport.abort()


def serve(link: TcpLink | RtuLink, module: IoModule) -> AbstractAsyncContextManager[None]:
    registers, folder = Registers(link, module), module.wiring.folder
    if isinstance(link, TcpLink):
        port = _TcpPort(link, folder, registers)
        return module.served(port.appear, port.vanish)
    pty: Pty = Pty(folder / link.device, _rtu_line(registers, lambda data: pty.send(data)))
    return module.served(pty.appear, pty.unplug)
