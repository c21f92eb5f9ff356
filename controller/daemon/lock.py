"""One process at a time may drive a rig. The kernel frees these locks however their holder ends."""

import contextlib
import errno
import fcntl
import hashlib
import os
import socket
from collections.abc import Iterator

from controller.config.model import Config
from controller.errors import JobError, UserError
from drivers.base import Link, Wiring


@contextlib.contextmanager
def own_rig(config: Config) -> Iterator[None]:
    path = config.state_dir / "lock"
    with contextlib.ExitStack() as held:
        try:
            config.state_dir.mkdir(parents=True, exist_ok=True)
            file = held.enter_context(path.open("a+b", buffering=0))
        except OSError as error:
            raise UserError(
                f"{config.path}: rig.state_dir: cannot write in {config.state_dir}: {error.strerror}. "
                "Choose a folder that this user may write."
            ) from None
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = os.pread(file.fileno(), 20, 0).decode(errors="replace").strip()
            raise JobError(
                f"{config.path}: this rig is in use: another wdpc{f' (process {holder})' * bool(holder)} is already "
                f"running and holds the lock {path}. Stop it first."
            ) from None
        with contextlib.suppress(OSError):  # a full disk must not keep the daemon from starting
            file.truncate(0)
            file.write(f"{os.getpid()}\n".encode())
        for link, wiring in config.wirings:
            for name in wiring.actuators:
                held.enter_context(_claim(config, link, wiring, name))
        yield


def _claim(config: Config, link: Link, wiring: Wiring, name: str) -> socket.socket:
    """A copy of the configuration has a state folder of its own, but the same pump. An abstract socket names that."""
    actuator, address = wiring.actuators[name], link.address(config.folder)
    device = getattr(link, "device_id", None)
    register = actuator.modbus and (actuator.modbus.address, actuator.modbus.device_id or device)
    digest = hashlib.sha256(repr((address, register or actuator.node or actuator.key or name)).encode()).hexdigest()
    claim = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    try:
        claim.bind(f"\0weight-dpc/{digest}")
    except OSError as error:
        claim.close()
        if error.errno != errno.EADDRINUSE:
            raise
        raise JobError(
            f"{config.path}: {name} at {address} is in use: another wdpc is already running on it, "
            "from another configuration. Stop it first."
        ) from None
    return claim
