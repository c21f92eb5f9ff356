"""A pseudo-terminal behind a symbolic link, which stands in for a serial adapter."""

import asyncio
import os
import re
import tty
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from drivers.base import LinkError
from drivers.port import port_address


class Pty:
    """`received` gets whatever a client writes. Needs a running event loop."""

    def __init__(self, path: Path, received: Callable[[bytes], None]) -> None:
        self._path, self._received = path, received
        self._ends: tuple[int, int] | None = None
        self._name = ""

    @property
    def plugged(self) -> bool:
        return self._ends is not None

    async def appear(self) -> None:
        self.plug()

    def plug(self) -> None:
        """Raises ValueError for a path that is not the simulator's to take, and LinkError for one in use."""
        if self._ends:
            return
        self._clear_path()
        # The client's end stays open here too: without that, the server's end fails between clients.
        server, client = os.openpty()
        self._ends, self._name = (server, client), os.ttyname(client)
        tty.setraw(client)
        os.set_blocking(server, False)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.symlink_to(self._name)
        except OSError as error:
            self.unplug()
            raise LinkError(f"{self._path}: {error.strerror}. Set link.device to a path that you may write.") from None
        asyncio.get_running_loop().add_reader(server, self._readable, server)

    def unplug(self) -> None:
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
        """As on a wire, what nobody takes is lost."""
        if self._ends:
            with suppress(OSError):
                os.write(self._ends[0], data)

    def _readable(self, server: int) -> None:
        try:
            data = os.read(server, 4096)
        except OSError:
            return
        self._received(data)

    def _clear_path(self) -> None:
        path, place = self._path, port_address(self._path)
        ours = path.is_symlink() and re.fullmatch(r"/dev/pts/\d+", os.readlink(path))
        in_dev = place.startswith("/dev/") and not place.startswith("/dev/shm/")
        if in_dev or (os.path.lexists(path) and not ours):
            raise ValueError(
                f"link.device: {path} is {'the place of a real device' if in_dev else 'already there'}, and the "
                'simulator never replaces a device or a file. Name a free path, such as device = "rig.tty".'
            )
        if ours:
            # A killed simulator leaves its link. If that number is in use again, its pty is younger than the link.
            if path.exists() and path.stat().st_ctime_ns <= path.lstat().st_ctime_ns:
                raise LinkError(
                    f"{path} is in use: another program, such as a second `wdpc sim`, serves it. "
                    "Stop that one, or change link.device."
                )
            path.unlink()
