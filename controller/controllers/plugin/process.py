"""One life of a plug-in's process: its start, its answers, what it prints, and its end."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing import Pipe
from pathlib import Path
from typing import Any

_WORKER = Path(__file__).with_name("worker.py")
_ENDING = 2.0  # seconds to wait for a process that was told to end
_LINES, _BURST = (
    10,
    200,
)  # that it may print for each question, and at once; more would push the daemon's out of the log
_LONGEST_LINE = 2000  # characters
_CHUNK, _PAUSE = 1 << 16, 0.005  # bytes read at once, and seconds between reads: a flood costs the daemon little


class Ended(Exception):
    """The process has gone. The message says how."""


class Process:
    """`asked` is when the question that it still works on was put; its start counts as one."""

    def __init__(self, job: bytes, printed: Callable[[str], None]) -> None:
        self.asked: float | None = time.monotonic()
        self._allowance = _BURST
        self._connection, theirs = Pipe()
        their_line, our_line = os.pipe()
        self._lifeline = open(our_line, "wb")  # noqa: SIM115
        # Only the daemon may feed systemd's watchdog.
        environment = {key: value for key, value in os.environ.items() if not key.startswith(("NOTIFY_", "WATCHDOG_"))}
        with theirs, open(their_line, "rb"), open(os.memfd_create("job"), "w+b") as given:
            given.write(job)
            given.seek(0)
            passed = theirs.fileno(), their_line
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", _WORKER, *map(str, passed)], pass_fds=passed, env=environment,
                stdin=given, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True,
            )  # fmt: skip
        self._relay = threading.Thread(target=self._pass_on, args=(printed,), name="plug-in", daemon=True)
        self._relay.start()

    def ask(self, question: object) -> None:
        self.asked, self._allowance = time.monotonic(), min(self._allowance + _LINES, _BURST)
        with contextlib.suppress(OSError):  # `answer` finds that it has gone
            self._connection.send(question)

    def answer(self, seconds: float) -> dict[str, Any] | None:
        """None if it does not come in time. Raises Ended."""
        try:
            if not self._connection.poll(max(seconds, 0)):
                return None
            self.asked = None
            return dict(json.loads(self._connection.recv_bytes()))
        except (EOFError, OSError, ValueError):
            raise Ended(self._how_it_ended()) from None

    def close(self) -> None:
        self._lifeline.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_ENDING)
        self._process.kill()
        self._relay.join(_ENDING)

    def _how_it_ended(self) -> str:
        try:
            code = self._process.wait(_ENDING)
        except subprocess.TimeoutExpired:
            return "closed its connection"
        number = -code if code < 0 else code - 128
        if number in tuple(signal.Signals):
            return f"was ended by {signal.Signals(number).name}"
        return f"exited with status {code}"

    def _pass_on(self, printed: Callable[[str], None]) -> None:
        assert self._process.stdout
        with self._process.stdout as output:
            begun, flooded = b"", False
            while True:
                chunk = os.read(output.fileno(), _CHUNK)
                *lines, begun = (begun + (chunk or b"\n")).split(b"\n", self._allowance + 1)
                if len(begun) > _LONGEST_LINE or b"\n" in begun:
                    lines, begun = [*lines, begun], b""
                for line in lines:
                    if not line.strip() or bytes(_WORKER) in line:  # a stack's frames that are not the user's
                        continue
                    if self._allowance:
                        self._allowance -= 1
                        text = line[:_LONGEST_LINE].decode(errors="replace").rstrip()
                        printed("".join(letter if letter.isprintable() else " " for letter in text))
                    elif not flooded:
                        flooded = True
                        printed(f"(it prints over {_LINES} lines a step, and the rest are left out)")
                if not chunk:
                    return
                time.sleep(_PAUSE)
