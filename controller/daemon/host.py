"""The daemon's dealings with its computer: the clock, signals, systemd's watchdog, and preventing a suspend."""

import contextlib
import math
import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from controller.faults import Event

# Each of these would end the process with the pumps running, so each becomes a request to stop.
_ENDING_SIGNALS = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2}
# The watchdog is lengthened to at least this many cycles. A shorter one would kill a healthy daemon again and again.
_WATCHDOG_CYCLES = 3
# systemd-inhibit holds logind's lock while `cat` runs, and `cat` ends with this process, however that ends.
_INHIBIT = ("systemd-inhibit", "--what=sleep:idle:handle-lid-switch", "--who=wdpc", "--why=A pump may run", "cat")


def uptime() -> float:
    """Read the cycles' clock, in seconds. Unlike `time.monotonic`, it runs on during a suspend, as the water does."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def seconds_suspended() -> float:
    """Return how long the computer has been suspended in all since it started."""
    return uptime() - time.monotonic()


class CycleClock:
    """Says when cycles run. Tick k is due at `start` + k × `period` by the clock of `uptime`, so no error adds up.

    In lockstep the period is 0.
    """

    def __init__(self, period: float, start: float) -> None:
        self._period = period
        self._start = start

    def tick(self, last: int, now: float) -> int:
        """Return the tick after `last` that is nearest to `now`. Any ticks between are missed, and never made up."""
        if not self._period:
            return last + 1
        return max(last + 1, math.floor((now - self._start) / self._period + 0.5))

    def wait(self, last: int, now: float) -> float:
        """Return the seconds until the next cycle that can still begin within half a period of its time."""
        return max(0.0, self._start + self.tick(last, now) * self._period - now)

    def lateness(self, tick: int, now: float) -> float:
        """Return the seconds by which a cycle that begins `now` is late."""
        return now - self._start - tick * self._period if self._period else 0.0


def hold_signals() -> None:
    """Make the ending signals wait until `stop_on_signals` is entered.

    A pump may still be running from before a crash, so even a run that is only starting must end with a safe write.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING_SIGNALS)


def release_signals() -> None:
    """Let the ending signals end the process again. Call this only once the pumps are safe."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _ENDING_SIGNALS)


@contextlib.contextmanager
def stop_on_signals(stop: Callable[[str], None]) -> Iterator[None]:
    """Within this block, a signal that would end the process calls `stop` with its name, on any thread.

    The signals are blocked, and a thread waits for them. An ordinary handler would not do, because OSQP installs its
    own for SIGINT during each solve. Enter this before starting other threads, so that they inherit the blocking.
    """
    done = threading.Event()

    def deliver(number: int, _frame: object = None) -> None:
        stop(signal.Signals(number).name)

    def listen() -> None:
        while True:
            number = signal.sigwait(_ENDING_SIGNALS)
            if done.is_set():
                return
            deliver(number)

    # A thread that was started earlier does not block the signals, so handlers are needed as well.
    old_handlers = {number: signal.signal(number, deliver) for number in _ENDING_SIGNALS}
    # Ctrl-Z is ignored, because it would freeze the loop with the pumps running.
    old_handlers[signal.SIGTSTP] = signal.signal(signal.SIGTSTP, signal.SIG_IGN)
    old_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING_SIGNALS)
    listener = threading.Thread(target=listen, name="signals", daemon=True)
    listener.start()
    try:
        yield
    finally:
        done.set()
        assert listener.ident
        signal.pthread_kill(listener.ident, signal.SIGUSR1)
        listener.join()
        signal.pthread_sigmask(signal.SIG_SETMASK, old_mask)
        for number, handler in old_handlers.items():
            signal.signal(number, handler)


class SystemdNotifier:
    """Tells systemd that the daemon is alive, in datagrams of KEY=value lines. `period` is a cycle's real seconds.

    It never waits, and does nothing outside systemd.
    """

    def __init__(self, period: float) -> None:
        self._opening_lines = ["READY=1"]
        allowed, needed = os.environ.get("WATCHDOG_USEC", ""), round(_WATCHDOG_CYCLES * period * 1e6)
        if allowed.isdecimal() and int(allowed) < needed:
            self._opening_lines.append(f"WATCHDOG_USEC={needed}")
        # A leading @ stands for the NUL with which an address in Linux's abstract namespace begins.
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._last_status = ""

    def send(self, *lines: str) -> bool:
        """Send one datagram, and return whether it was sent."""
        if not self._address:
            return False
        try:
            self._socket.sendto("\n".join(lines).encode(), self._address)
        except OSError:
            return False
        return True

    def alive(self, status: str) -> None:
        """Feed the watchdog, and set the line that `systemctl status` shows. The first call also reports the start."""
        status = " ".join(status.split())
        lines = [] if self._last_status else list(self._opening_lines)
        lines.append("WATCHDOG=1")
        if status != self._last_status:
            lines.append(f"STATUS={status}")
        if self.send(*lines):
            self._last_status = status

    def close(self) -> None:
        self._socket.close()


@contextlib.contextmanager
def keep_awake(tell: Callable[[Event], None]) -> Iterator[None]:
    """Keep the computer from suspending, since a device goes on pumping at its last command while the daemon sleeps.

    If that is refused, the run goes on, and `tell` gets a warning from another thread.
    """
    # Without a system bus there is no logind to ask. And logind refuses a service's user, so the service's unit takes
    # the lock as root, and sets WDPC_KEPT_AWAKE to say so.
    has_bus = "DBUS_SYSTEM_BUS_ADDRESS" in os.environ or Path("/run/dbus/system_bus_socket").exists()
    if not has_bus or "WDPC_KEPT_AWAKE" in os.environ:
        yield
        return
    reader, writer = os.pipe()
    threading.Thread(target=_inhibit_suspend, args=(reader, tell), name="awake", daemon=True).start()
    try:
        yield
    finally:
        os.close(writer)


def _inhibit_suspend(pipe: int, tell: Callable[[Event], None]) -> None:
    """Hold logind's lock until the other end of the pipe is closed."""
    try:
        # In a session of its own the program gets no Ctrl-C, so the lock lasts until the pumps are safe.
        done = subprocess.run(_INHIBIT, stdin=pipe, capture_output=True, check=False, start_new_session=True)
        refusal = done.stderr.decode(errors="replace").strip() if done.returncode else ""
    except OSError as error:
        refusal = f"{error.filename}: {error.strerror}"
    finally:
        os.close(pipe)
    if refusal:
        text = (
            f"the computer cannot be kept awake ({refusal}), and a suspend would leave the pump running. "
            "Install the service, or switch off suspend in the computer's settings"
        )
        tell(Event("awake", "warning", text))
