"""How a command or the web page talks to a running daemon. `server` is the other end.

The daemon listens on a Unix socket in the rig's state folder. Each connection carries one line of JSON each way.

The configuration file may be edited, or spoilt, while the daemon runs. So the daemon also listens on a "signpost": an
abstract socket that is named after the file's path, and that answers with the state folder in use. Each reply includes
a digest of the configuration in force. The client compares that with the file, so that no disk can hold up a cycle.
"""

import hashlib
import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from controller.config.source import parse_toml, read_text
from controller.errors import JobError, UserError

SOCKET_NAME = "control.sock"

Status = dict[str, Any]  # This is the daemon's reply to any request. `Cycles.handle` builds it.

# A daemon that has not answered within this many seconds is taken to be frozen.
_TIMEOUT = 3.0


class NoDaemon(JobError):
    """Nothing listens on the socket."""


class NoAnswer(JobError):
    """A daemon listens, but has not answered in time."""


class NoAccess(JobError):
    """This user may not open the socket."""


def ask(state_dir: Path, message: dict[str, Any], timeout: float = _TIMEOUT) -> Status:
    """Send a message to the daemon of this state folder, and return its status.

    If the daemon refuses, this raises UserError for a request that is wrong in itself, and otherwise JobError.
    """
    with _open_socket(state_dir / SOCKET_NAME, timeout) as connection, socket_address(state_dir) as address:
        connection.connect(address)
        connection.sendall(json.dumps(message).encode() + b"\n")
        reply = _read_reply(connection)
    if "error" in reply:
        raise UserError(reply["error"]) if reply["mistake"] else JobError(reply["error"])
    return reply


def ask_rig(config_path: Path, state_dir: Path, message: dict[str, Any], timeout: float = _TIMEOUT) -> Status:
    """Do as `ask` does, but allow for a configuration file that was edited after the daemon started.

    If no daemon is reached in `state_dir`, the signpost is followed. The status gains the key "outdated", which holds
    a warning if the file has been edited, and is otherwise empty. That warning also comes first among the "warnings".
    """
    try:
        status = ask(state_dir, message, timeout)
    except (NoDaemon, NoAccess) as error:
        try:
            state_dir = signposted(config_path, timeout)
        except NoDaemon:
            raise error from None
        status = ask(state_dir, message, timeout)
    if "digest" not in status:
        raise JobError("the daemon has the request, but is from an earlier release of weight-dpc: restart the service.")

    status["outdated"] = _edit_warning(Path(status["file"]), status["digest"])
    if status["outdated"]:
        status["warnings"].insert(0, status["outdated"])
    return status


def signposted(config_path: Path, timeout: float = _TIMEOUT) -> Path:
    """Return the state folder of the daemon that was started from this file. Raises NoDaemon or NoAnswer."""
    with _open_socket(config_path, timeout) as connection:
        connection.connect(signpost_address(config_path))
        return Path(_read_reply(connection)["state_dir"])


def signpost_address(config_path: Path) -> str:
    """Return the abstract socket's name for this file. It depends on the file's place, and not on what it holds."""
    place = os.fsencode(Path(os.path.realpath(config_path.parent), config_path.name))
    return f"\0weight-dpc/signpost/{hashlib.sha256(place).hexdigest()}"


@contextmanager
def socket_address(state_dir: Path) -> Iterator[str]:
    """Yield a short path to the control socket, through its open folder. A socket's path may have only 107 bytes."""
    folder = os.open(state_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)


def config_digest(text: str, path: Path) -> str:
    """Return a digest of a configuration's keys and values, which a new comment does not change. Raises UserError."""
    canonical = json.dumps(parse_toml(text, path), sort_keys=True, default=str)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _edit_warning(path: Path, digest_in_force: str) -> str:
    """Return what to tell the operator if the file differs from the configuration in force, and otherwise ""."""
    try:
        text = read_text(path)
        if config_digest(text, path) == digest_in_force:
            return ""
        from controller.config.load import parse_config  # This import is slow, so only an edited file pays for it.

        parse_config(text, path)
        advice = "Restart the daemon to apply it."
    except UserError as error:
        mistakes = str(error).replace(f"{path}: ", "")
        advice = f"A restart would be refused: {' '.join(mistakes.split())}"
    return f"{path} has changed since the daemon started, and the change is not in force. {advice}"


def _read_reply(connection: socket.socket) -> dict[str, Any]:
    with connection.makefile("rb") as stream:
        return dict(json.loads(stream.readline()))


@contextmanager
def _open_socket(path: Path, timeout: float) -> Iterator[socket.socket]:
    """Yield a socket that is not yet connected, and turn its failures into errors that name `path`."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout)
            yield connection
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise NoDaemon(f"no daemon is running for this rig (nothing listens on {path}).") from None
    except PermissionError:
        raise NoAccess(f"{path}: permission denied. Join the group that owns it, and log in again.") from None
    except (OSError, ValueError):
        raise NoAnswer(
            f"{path}: the daemon did not answer within {timeout:g} s. It may be frozen, so the pump may still be "
            "running. `wdpc safe` stops the pump without it."
        ) from None
