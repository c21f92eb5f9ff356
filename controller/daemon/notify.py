"""systemd's notification protocol: one datagram of KEY=value lines."""

import contextlib
import os
import socket

_LEAST_CYCLES = 3  # a shorter watchdog would kill a healthy daemon again and again


class Notifier:
    """Does nothing outside systemd, and never waits."""

    def __init__(self, period: float) -> None:
        allowed, needed = os.environ.get("WATCHDOG_USEC", ""), round(_LEAST_CYCLES * period * 1e6)
        self._opening = ["READY=1", *[f"WATCHDOG_USEC={needed}"] * (allowed.isdecimal() and int(allowed) < needed)]
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._status = ""

    def send(self, *lines: str) -> bool:
        with contextlib.suppress(OSError):
            return bool(self._address and self._socket.sendto("\n".join(lines).encode(), self._address))
        return False

    def alive(self, status: str) -> None:
        """Feed the watchdog. The first call also says that the service has started."""
        status = " ".join(status.split())
        lines = [] if self._status else list(self._opening)
        lines += ["WATCHDOG=1"] if status == self._status else ["WATCHDOG=1", f"STATUS={status}"]
        if self.send(*lines):
            self._status = status

    def close(self) -> None:
        self._socket.close()
