"""Says who holds a rig: the one process that may drive it, and the simulator that stands in for it, if there is one.

Each holder binds abstract Unix sockets, whose names only one process on the computer can have. The kernel frees those,
and the lock on the state folder, however their holder ends.

The driver locks the state folder and each actuator. The second lock is needed because a copy of a configuration has its
own state folder but the same pump.

A command on a simulated rig needs no calibration, so a real rig must never pass for one. The simulator binds "starting"
in its first moment, so that a command that was started beside it waits for the outcome. It binds "serving" only once
all its servers are up, which never happens if a real device has their address.
"""

import contextlib
import errno
import fcntl
import hashlib
import os
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, cast

from controller.errors import JobError, UserError
from controller.files import how_to_share, make_folder

if TYPE_CHECKING:  # The simulator announces itself before it spends time on slow imports.
    from controller.config.model import Config
    from drivers.modbus import ModbusLink

# A simulator that is starting is waited for this many seconds at most. One that takes longer has been suspended.
_MAX_START_SECONDS = 60.0


@dataclass(frozen=True)
class ActuatorPlace:
    """Where an actuator is wired. Two places are equal if they are the same output, whatever it is called.

    Attributes:
        address: The address of the link.
        output: The Modbus address and device id, the OPC UA node, or the board's key.
        name: The actuator's name in the configuration.
    """

    address: str
    output: str | tuple[int, int]
    name: str = field(compare=False)


@contextlib.contextmanager
def own_rig(config: "Config") -> Iterator[None]:
    """Hold the rig's locks while the context is open. Raise JobError if another process holds one of them."""
    folder = config.state_dir
    with contextlib.ExitStack() as held:
        try:
            make_folder(folder)
            # The folder itself is locked, because a lock file would belong to whichever user had made it.
            lock = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            held.callback(os.close, lock)
            if not os.access(folder, os.W_OK | os.X_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        except OSError as error:
            raise UserError(
                f"{config.path}: rig.state_dir: cannot write in {folder}: {error.strerror}. "
                f"Choose a folder that this user may write. {how_to_share(folder)}."
            ) from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise JobError(
                f"{config.path}: this rig is in use: another wdpc is already running and holds the lock on {folder}. "
                "Stop it first; `wdpc status` shows what it does."
            ) from None
        for place in actuator_places(config):
            claim = held.enter_context(_bind(_lock_name(place)))
            if not claim.getsockname():
                raise JobError(
                    f"{config.path}: {place.name} at {place.address} is in use: another wdpc is already running on it, "
                    "from another configuration. Stop it first."
                )
        yield


def in_use(config: "Config") -> bool:
    """Return whether any wdpc is driving one of this configuration's actuators. This takes no lock."""
    return any(_is_bound(_lock_name(place)) for place in actuator_places(config))


def actuator_places(config: "Config") -> list[ActuatorPlace]:
    """Return where each actuator is wired, so that one pump can be recognised in two configurations."""
    places = []
    for link, wiring in config.wirings:
        for name, actuator in wiring.actuators.items():
            output: str | tuple[int, int] = actuator.node or actuator.key or name
            if actuator.modbus:
                output = actuator.modbus.address, actuator.modbus.device(cast("ModbusLink", link).device_id)
            places.append(ActuatorPlace(link.address(config.folder), output, name))
    return places


def announce_starting(path: Path) -> socket.socket:
    """Announce that a simulator of this file is starting. Close the result after `announce_serving`, or on failure."""
    return _bind(_simulator_name("starting", path))


def announce_serving(config: "Config") -> socket.socket:
    """Announce that this configuration is being simulated, for as long as the result stays open.

    Of two simulators for one file, the later never gets this far, because it finds its address taken.
    """
    return _bind(_simulator_name("serving", config.path, config.address))


def is_simulated(config: "Config") -> bool:
    """Whether a `wdpc sim` serves this file at its present addresses. One that is still starting is waited for."""
    deadline = time.monotonic() + _MAX_START_SECONDS
    while _is_bound(_simulator_name("starting", config.path)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return _is_bound(_simulator_name("serving", config.path, config.address))


def _lock_name(place: ActuatorPlace) -> str:
    return f"\0weight-dpc/{_digest(place.address, place.output)}"


def _simulator_name(stage: str, path: Path, address: str = "") -> str:
    return f"\0weight-dpc/sim-{stage}/{_digest(os.path.realpath(path), address)}"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _bind(name: str) -> socket.socket:
    """Return a socket that has this name. If another process holds the name, the socket's `getsockname` is empty."""
    claim = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        claim.bind(name)
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
    return claim


def _is_bound(name: str) -> bool:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(name) == 0
