"""The byte streams that carry Modbus and the serial line protocol: a serial port, or a TCP connection.

A stream knows nothing about frames. A driver sends requests through it, and is called with whatever arrives.
"""

import asyncio
import errno
import fcntl
import os
import socket
import struct
import termios
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import serial

from drivers.base import LinkError, is_pty

# This ioctl asks whether another program has claimed the terminal. Root can open a claimed one, so it has to ask.
_TIOCGEXCL = 0x80045440
# A TCP connection is dropped once this many requests have gone unanswered, over at least this many seconds. A shorter
# stall does not cost the connection.
_SILENT_REQUESTS = 4
_SILENT_SECONDS = 2.0
# A new connection gets this many seconds instead. Some devices ignore every new connection at first, so reconnecting
# would not help.
_INITIAL_SILENCE_SECONDS = 5.0
_GONE = "the port has gone. Plug it back in, and check its cable."
_UNCONNECTED = "not connected. Check the device's power and cable."
_CLOSED = "the device closed the connection. It may have restarted, or may allow no more clients; check that."

# A listener is called with the bytes that arrive, and with empty bytes when the stream ends.
Listener = Callable[[bytes], None]


class Stream(ABC):
    """A two-way stream of bytes to a device. Errors from `open` name the address; the caller adds it to the others.

    Attributes:
        down: The reason why nothing can be sent. It is empty while the stream is open.
        checks: What the user should check when no Modbus reply comes.
        closed_after_reply: The stream is down only because the device closed it after a reply, as some always do.
        frame_pause: The shortest silence allowed between two Modbus frames, in seconds.
    """

    down: str
    checks: str
    closed_after_reply = False
    frame_pause = 0.0

    @abstractmethod
    async def open(self, listener: Listener, timeout: float) -> None:
        """Open the stream afresh, and pass everything that arrives to `listener`."""

    @abstractmethod
    def close(self) -> None:
        """Close the stream. This never fails, even if the adapter has been unplugged."""

    @abstractmethod
    def send(self, data: bytes) -> None:
        """Send these bytes. The stream must not be `down`."""

    def poll(self) -> None:  # noqa: B027
        """Pass on any bytes that have arrived but that the event loop has not yet noticed."""

    def timed_out(self) -> None:  # noqa: B027
        """Take note that a request went unanswered."""


class SerialStream(Stream):
    """A serial port, such as a USB to RS-485 adapter or an Arduino."""

    checks = "link.baudrate, link.parity, the A and B wires and the device's power"
    down = _GONE

    def __init__(self, path: str, baudrate: int, parity: str = "N", stop_bits: int = 1) -> None:
        self._settings = Path(path), baudrate, parity, stop_bits
        # The Modbus standard asks for 3.5 characters of 11 bits between frames, and for at least 1.75 ms.
        self.frame_pause = max(3.5 * 11 / baudrate, 0.00175)
        self._port: serial.Serial | None = None

    async def open(self, listener: Listener, timeout: float) -> None:
        self.close()
        self._port = open_port(*self._settings)
        self._listener, self.down = listener, ""
        asyncio.get_running_loop().add_reader(self._port.fileno(), self.poll)

    def close(self) -> None:
        if port := self._port:
            self._port, self.down = None, _GONE
            asyncio.get_running_loop().remove_reader(port.fileno())
            with suppress(OSError, termios.error):
                port.close()
            self._listener(b"")

    def send(self, data: bytes) -> None:
        assert self._port
        try:
            os.write(self._port.fileno(), data)
        except OSError:
            # This includes a full output buffer. The commands in it are stale, so discard them and start again.
            with suppress(OSError, termios.error):
                self._port.reset_output_buffer()
            self.close()

    def discard_unsent(self) -> None:
        with suppress(OSError, termios.error):
            if self._port and self._port.out_waiting:
                self._port.reset_output_buffer()

    def poll(self) -> None:
        if not self._port:
            return
        try:
            data = os.read(self._port.fileno(), 4096)
        except OSError:
            data = b""
        if data:
            self._listener(data)
        elif not os.isatty(self._port.fileno()):
            # An empty read may only mean that nothing has arrived, but this shows that the adapter is unplugged.
            self.close()


def open_port(path: Path, baudrate: int, parity: str = "N", stop_bits: int = 1) -> serial.Serial:
    """Open a port for exclusive use. It does not block, and has 8 data bits and an empty input buffer.

    Raises:
        LinkError: The port is missing, busy or forbidden, or does not accept these settings.
    """
    pty = is_pty(path)
    try:
        # A pty has no parity bit, and refuses to be given one.
        port = serial.Serial(
            str(path), baudrate, parity="N" if pty else parity, stopbits=stop_bits, timeout=0, exclusive=True
        )
    except (OSError, termios.error, ValueError, OverflowError) as error:
        raise LinkError(f"{path}: {_explain_open_error(path, error)}") from None
    with suppress(OSError):
        claimed = any(fcntl.ioctl(port.fileno(), _TIOCGEXCL, bytes(4)))
        if claimed or (not pty and _processes_using(path)):
            port.close()
            raise LinkError(f"{path}: {_busy_message(path)}")
        # On a pty the claim would outlive a killed process, and would then lock `wdpc safe` out.
        if not pty:
            fcntl.ioctl(port.fileno(), termios.TIOCEXCL)
    return port


def _explain_open_error(path: Path, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.ENOTDIR):
        return "no such serial port. Plug the adapter in and check link.device; for a simulated rig, start `wdpc sim`."
    if code in (errno.EACCES, errno.EPERM):
        return (
            "permission denied. Join the dialout group (`sudo usermod -aG dialout $USER`), then log out and in again."
        )
    if code in (errno.EBUSY, errno.EAGAIN):
        return _busy_message(path)
    return f"not a serial port, or not one with these settings ({error}). Check link.device, link.baudrate and parity."


def _busy_message(path: Path) -> str:
    holders = ", ".join(_processes_using(path))
    return (
        f"the port is busy: another program holds it{f' (open in {holders})' if holders else ''}. "
        "Close that program, which may be a serial monitor, ModemManager or another wdpc."
    )


def _processes_using(path: Path) -> list[str]:
    """Return the other processes that have the port open, among those that this user may inspect."""
    target, found = os.path.realpath(path), []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if int(process.name) != os.getpid() and any(os.readlink(fd) == target for fd in (process / "fd").iterdir()):
                found.append(f"{(process / 'comm').read_text().strip()}, pid {process.name}")
    return found


class TcpStream(Stream):
    """A TCP connection. It closes itself when the device has been silent for too long."""

    checks = "link.framer, link.gap, the cable and the device's load"
    down = _UNCONNECTED

    def __init__(self, host: str, port: int, address: str) -> None:
        self._host, self._port, self._address = host, port, address
        self._transport: asyncio.Transport | None = None
        self._unanswered = 0
        self._silent_since = 0.0
        self._allowed_silence = _INITIAL_SILENCE_SECONDS
        self._answered = False  # This becomes true at the first reply on each connection.

    async def open(self, listener: Listener, timeout: float) -> None:
        self.close()
        self._listener = listener
        try:
            async with asyncio.timeout(timeout):
                self._transport, _ = await asyncio.get_running_loop().create_connection(
                    lambda: _Protocol(self._received), self._host, self._port
                )
        except (OSError, UnicodeError) as error:
            raise LinkError(f"{self._address}: {_explain_connect_error(error, timeout)}") from None
        self.down = _CLOSED if self._transport.is_closing() else ""
        self._unanswered, self._allowed_silence = 0, _INITIAL_SILENCE_SECONDS

    def close(self) -> None:
        self.closed_after_reply = self._answered = False
        if transport := self._transport:
            self._transport, self.down = None, self.down or _UNCONNECTED
            if self._unanswered:
                abort(transport)
            transport.close()

    def send(self, data: bytes) -> None:
        assert self._transport
        if not self._unanswered:
            self._silent_since = time.monotonic()
        self._unanswered += 1
        self._transport.write(data)

    def timed_out(self) -> None:
        if self._unanswered >= _SILENT_REQUESTS and time.monotonic() - self._silent_since >= self._allowed_silence:
            self.close()

    def _received(self, transport: asyncio.BaseTransport, data: bytes) -> None:
        # An earlier connection may still report that it has closed. That must not affect the present one.
        if transport is self._transport:
            self._unanswered, self._allowed_silence = 0, _SILENT_SECONDS
            if data:
                self._answered = True
            else:
                self.down, self.closed_after_reply = _CLOSED, self._answered
            self._listener(data)


class _Protocol(asyncio.Protocol):
    """Forwards asyncio's callbacks to a function, together with the connection that they belong to."""

    def __init__(self, received: Callable[[asyncio.BaseTransport, bytes], None]) -> None:
        self._received = received

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._received(self._transport, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._received(self._transport, b"")


def _explain_connect_error(error: Exception, timeout: float) -> str:
    if isinstance(error, socket.gaierror | UnicodeError):
        return "this host name is not known. Check link.host, or write the device's IP address there."
    if isinstance(error, TimeoutError):
        return f"no connection within {timeout:.3g} s. Check link.host, the device's power and cable, and any firewall."
    code = getattr(error, "errno", None)
    # asyncio gives no error code when a host name has several addresses and all of them fail.
    if isinstance(error, ConnectionRefusedError) or not code:
        return (
            "connection refused: nothing is listening. Check link.host and link.port, and that the device's Modbus "
            "server is on; for a simulated rig, start `wdpc sim` first."
        )
    return f"{os.strerror(code).lower()}. Check link.host, the cable, and that this PC is on the device's subnet."


def abort(transport: asyncio.Transport) -> None:
    """Reset a TCP connection. A normal close would still deliver queued commands, perhaps after newer ones."""
    with suppress(OSError):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()
