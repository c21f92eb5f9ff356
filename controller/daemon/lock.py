"""Ensures that only one process at a time drives a rig.

Two things are locked: the state folder, and each actuator. The second lock is needed because a copy of a configuration
has its own state folder but the same pump. The kernel releases both locks however their holder ends.
"""

import contextlib
import errno
import fcntl
import hashlib
import os
import socket
from collections.abc import Iterator
from dataclasses import dataclass, field

from controller.config.model import Config
from controller.errors import JobError, UserError
from controller.files import how_to_share, make_folder
from drivers.modbus import ModbusLink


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
def own_rig(config: Config) -> Iterator[None]:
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
            held.enter_context(_claim(config, place))
        yield


def in_use(config: Config) -> bool:
    """Return whether any wdpc is driving one of this configuration's actuators. This takes no lock."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return any(probe.connect_ex(_lock_name(place)) == 0 for place in actuator_places(config))


def actuator_places(config: Config) -> list[ActuatorPlace]:
    """Return where each actuator is wired, so that one pump can be recognised in two configurations."""
    places = []
    for link, wiring in config.wirings:
        for name, actuator in wiring.actuators.items():
            output: str | tuple[int, int] = actuator.node or actuator.key or name
            if isinstance(link, ModbusLink) and actuator.modbus:
                output = actuator.modbus.address, actuator.modbus.device(link.device_id)
            places.append(ActuatorPlace(link.address(config.folder), output, name))
    return places


def _lock_name(place: ActuatorPlace) -> str:
    """Return the name of an abstract socket. Only one process on the machine can bind such a name."""
    digest = hashlib.sha256(repr((place.address, place.output)).encode()).hexdigest()
    return f"\0weight-dpc/{digest}"


def _claim(config: Config, place: ActuatorPlace) -> socket.socket:
    claim = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        claim.bind(_lock_name(place))
    except OSError as error:
        claim.close()
        if error.errno != errno.EADDRINUSE:
            raise
        raise JobError(
            f"{config.path}: {place.name} at {place.address} is in use: another wdpc is already running on it, "
            "from another configuration. Stop it first."
        ) from None
    return claim
