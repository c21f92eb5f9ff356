"""Tells a simulated rig from a real one, by whether a `wdpc sim` is serving the very same configuration file.

A command on a simulated rig is called a rehearsal. It needs no calibration, so a real rig must never pass for one.

The simulator announces itself by binding abstract Unix sockets, which the kernel frees however the process ends. It
binds a "starting" socket in its first moment, so that a command that was started beside it waits for the outcome. It
binds a "serving" socket only once all its servers are up, which never happens if a real device has their address.
"""

import errno
import hashlib
import os
import socket
import time
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The simulator announces itself before it spends time on heavy imports.
    from controller.config.model import Config

# A simulator that is starting is waited for this many seconds at most. One that takes longer has been suspended.
_MAX_START_SECONDS = 60.0


def announce_starting(path: Path) -> socket.socket:
    """Announce that a simulator of this file is starting. Close the result after `announce_serving`, or on failure."""
    return _bind(_socket_name("starting", path))


def announce_serving(config: "Config") -> socket.socket:
    """Announce that this configuration is being simulated, for as long as the result stays open."""
    return _bind(_socket_name("serving", config.path, config.address))


def is_simulated(config: "Config") -> bool:
    """Whether a `wdpc sim` serves this file at its present addresses. One that is still starting is waited for."""
    deadline = time.monotonic() + _MAX_START_SECONDS
    while _is_bound(_socket_name("starting", config.path)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return _is_bound(_socket_name("serving", config.path, config.address))


def _socket_name(stage: str, path: Path, address: str = "") -> str:
    place = repr((os.path.realpath(path), address))
    return f"\0weight-dpc/sim-{stage}/{hashlib.sha256(place.encode()).hexdigest()}"


def _bind(name: str) -> socket.socket:
    announcement = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        announcement.bind(name)
    except OSError as error:
        # Of two simulators for one file, the later fails when it finds its address taken, and says so then.
        if error.errno != errno.EADDRINUSE:
            raise
    return announcement


def _is_bound(name: str) -> bool:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(name) == 0
