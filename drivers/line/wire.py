"""One request and its reply at a time, over a serial port."""

import asyncio
import contextlib
import os
import secrets
import termios
from collections.abc import Mapping
from pathlib import Path

import serial

from drivers.base import LinkError
from drivers.line.protocol import REPLIES, Frame, Lines, decode, encode
from drivers.port import close_port, open_port

# Longer than a bootloader waits for its programmer: steady input can keep a board in there.
_REPEAT_SECONDS = 1.1
_REPLY_SECONDS = 0.22  # for a reply that follows a banner


class Wire:
    def __init__(self, path: Path, baudrate: int) -> None:
        self.path, self._baudrate = path, baudrate
        self._port: serial.Serial | None = None
        self._lines = Lines()
        # At random, so that a reply to an earlier process is not taken for one to this.
        self._tag = secrets.randbits(32)
        self._reply: Frame | None = None
        self._news = asyncio.Event()
        self._heard = b""  # the latest line since the request that was no reply to it

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self) -> None:
        self.close()
        self._port = open_port(self.path, self._baudrate)
        self._lines, self._news, self._loop = Lines(), asyncio.Event(), asyncio.get_running_loop()
        self._loop.add_reader(self._port.fileno(), self._readable, self._port.fileno())

    def close(self) -> None:
        if self._port:
            self._loop.remove_reader(self._port.fileno())
            self._discard_unsent()  # closing waits for it otherwise
            close_port(self._port)
        self._port = None
        self._news.set()

    async def insist(self, verb: str, fields: Mapping[str, str]) -> Frame:
        """Repeats a request until it is answered: a board resets when its port opens, and is deaf for a while."""
        request = self._request(verb, fields)
        while self._reply is None:
            self._send(request)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_REPEAT_SECONDS):
                    await self._news.wait()  # a banner tells that it is worth asking again
                async with asyncio.timeout(_REPLY_SECONDS):
                    await self._answer()
            self._news.clear()
        return self._reply

    async def ask(self, verb: str, fields: Mapping[str, str]) -> Frame:
        """Waits until cancelled. Only a whole line with this request's tag and a right checksum is an answer."""
        self._send(self._request(verb, fields))
        return await self._answer()

    def silence(self) -> str:
        """The likely reason why the latest request has no answer."""
        heard = self._heard or self._lines.pending
        if frame := decode(heard):
            if frame.verb in REPLIES:
                return "the board answers too late; shorten its loop, or raise link.baudrate or rig.sample_time"
            return "the port only echoes what is sent; check the wiring, and that the board runs the wdpc sketch"
        if not heard:
            return "check the cable, link.device and link.baudrate, and that the board runs the wdpc sketch"
        if heard.isascii() and heard.decode().isprintable():
            return f"the board said {heard[:60].decode()!r}; check that it runs the wdpc sketch, and does not reset"
        return f"only garbage came; check that the board's rate is link.baudrate = {self._baudrate}"

    def _request(self, verb: str, fields: Mapping[str, str]) -> bytes:
        self._tag = (self._tag + 1) % (1 << 32)
        self._reply, self._heard = None, b""
        self._news.clear()
        return encode(Frame(f"{self._tag:08x}", verb, fields))

    def _send(self, data: bytes) -> None:
        try:
            if self._port:
                if self._port.out_waiting:
                    self._discard_unsent()  # an old command must not wait its turn ahead of a new one
                os.write(self._port.fileno(), data)
        except BlockingIOError:
            self._discard_unsent()
        except OSError:
            self.close()
        self._require_port()

    async def _answer(self) -> Frame:
        while self._reply is None:
            self._require_port()
            self._news.clear()
            await self._news.wait()
        return self._reply

    def _require_port(self) -> None:
        if not self._port:
            raise LinkError(f"{self.path}: the port has gone; plug the board in again, and check its cable and power")

    def _discard_unsent(self) -> None:
        if self._port:
            with contextlib.suppress(OSError, termios.error):
                self._port.reset_output_buffer()

    def _readable(self, descriptor: int) -> None:
        try:
            data = os.read(descriptor, 4096)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:  # readable yet empty is how a pulled adapter shows
            self.close()
        for line in self._lines.feed(data):
            frame = decode(line)
            if frame and frame.verb in REPLIES and frame.tag == f"{self._tag:08x}":
                self._reply = self._reply or frame
            else:
                self._heard = line
            self._news.set()
