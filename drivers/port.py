"""Opens a serial port for exclusive use, and explains the cause when that fails.

Both Modbus RTU and the serial line protocol use it.
"""

from __future__ import annotations

import errno
import fcntl
import os
import stat
import termios
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from drivers.base import LinkError

if TYPE_CHECKING:
    import serial

# Linux gives pseudo-terminals these major device numbers (Documentation/admin-guide/devices.txt).
_PTY_MAJORS = range(136, 144)
# This ioctl asks whether another program has claimed the terminal. Root can open a claimed one, so it has to ask.
_TIOCGEXCL = 0x80045440


def is_pty(path: Path) -> bool:
    """Return whether the path leads to a pseudo-terminal, such as the simulator's, rather than to real hardware."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return False
    return stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) in _PTY_MAJORS


def port_address(path: Path) -> str:
    """Return a canonical spelling of a port's path.

    A symbolic link at the end is not followed, because its target changes when an adapter is plugged in again.
    """
    return str(Path(os.path.realpath(path.parent)) / path.name)


def open_port(path: Path, baudrate: int, parity: str = "N", stop_bits: int = 1) -> serial.Serial:
    """Return a non-blocking port with 8 data bits and an empty input buffer. Release it with `close_port`.

    Raises:
        LinkError: The port is missing, busy or forbidden, or does not accept these settings.
    """
    import serial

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


def close_port(port: serial.Serial) -> None:
    """Close the port. This never fails, even if the adapter has been unplugged."""
    with suppress(OSError, termios.error):
        port.close()


def _explain_open_error(path: Path, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.ENOTDIR):
        found = sorted(map(str, [*Path("/dev").glob("ttyUSB*"), *Path("/dev").glob("ttyACM*")]))
        return (
            "no such serial port. Plug the adapter in and check link.device"
            f"{' (present: ' + ', '.join(found) + ')' if found else ''}; for a simulated rig, start `wdpc sim` first."
        )
    if code in (errno.EACCES, errno.EPERM):
        return (
            "permission denied. Join the dialout group (`sudo usermod -aG dialout $USER`), then log out and in again."
        )
    if code in (errno.EBUSY, errno.EAGAIN):
        return _busy_message(path)
    if not path.is_char_device() or "Inappropriate ioctl" in str(error):
        return "not a serial port. Set link.device to one, such as /dev/ttyUSB0."
    return f"cannot be set up ({error}). Check link.baudrate and link.parity, or replug the adapter."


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
