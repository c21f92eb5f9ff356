"""The control socket's place and its client. Each connection carries one line of JSON each way."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from controller.errors import JobError, UserError

SOCKET_NAME = "control.sock"
_PATIENCE = 3.0  # seconds


class NoDaemon(JobError):
    pass


class NoAnswer(JobError):
    pass


@contextmanager
def socket_address(state_dir: Path) -> Iterator[str]:
    """A socket's path may have 107 bytes at most, so it is reached through its open folder."""
    folder = os.open(state_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)


def ask(state_dir: Path, message: dict[str, Any], timeout: float = _PATIENCE) -> dict[str, Any]:
    """The daemon's reply. A refusal is raised: UserError for a wrong request, and JobError otherwise."""
    path = state_dir / SOCKET_NAME
    try:
        with socket.socket(socket.AF_UNIX) as connection, socket_address(state_dir) as address:
            connection.settimeout(timeout)
            connection.connect(address)
            connection.sendall(json.dumps(message).encode() + b"\n")
            with connection.makefile("rb") as stream:
                reply: dict[str, Any] = json.loads(stream.readline())
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise NoDaemon(
            f"no daemon is running for this rig (nothing listens on {path}). `wdpc run` starts one."
        ) from None
    except PermissionError:
        raise JobError(f"{path}: permission denied. Join the group that owns it, and log in again.") from None
    except (OSError, ValueError):
        raise NoAnswer(
            f"{path}: the daemon did not answer within {timeout:g} s; it may be frozen or stopping. "
            "`wdpc safe` stops the pump without it."
        ) from None
    if "error" in reply:
        raise (UserError if reply["mistake"] else JobError)(reply["error"])
    return reply
