"""Keeps the computer from suspending, since a device goes on pumping at its last command while the daemon sleeps."""

import os
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.faults import Event

# systemd-inhibit holds logind's lock while `cat` runs, and `cat` ends with this process, however that ends.
_INHIBIT = ("systemd-inhibit", "--what=sleep:idle:handle-lid-switch", "--who=wdpc", "--why=A pump may run", "cat")


@contextmanager
def keep_awake(tell: Callable[[Event], None]) -> Iterator[None]:
    """A refusal does not stop the run. `tell` hears of it, from another thread."""
    # Without a system bus there is no logind to ask. It refuses a service's user, so the unit takes the lock as root.
    has_bus = "DBUS_SYSTEM_BUS_ADDRESS" in os.environ or Path("/run/dbus/system_bus_socket").exists()
    if not has_bus or "WDPC_KEPT_AWAKE" in os.environ:
        yield
        return
    reader, writer = os.pipe()
    threading.Thread(target=_hold, args=(reader, tell), name="awake", daemon=True).start()
    try:
        yield
    finally:
        os.close(writer)


def _hold(pipe: int, tell: Callable[[Event], None]) -> None:
    try:
        # In a session of its own it gets no Ctrl-C, so the lock lasts until the pump is safe.
        done = subprocess.run(_INHIBIT, stdin=pipe, capture_output=True, check=False, start_new_session=True)
        why = done.stderr.decode(errors="replace").strip() if done.returncode else ""
    except OSError as error:
        why = f"{error.filename}: {error.strerror}"
    finally:
        os.close(pipe)
    if why:
        text = (
            f"the computer cannot be kept awake ({why}), and a suspend would leave the pump running. "
            "Install the service, or switch off suspend in the computer's settings"
        )
        tell(Event("awake", "warning", text))
