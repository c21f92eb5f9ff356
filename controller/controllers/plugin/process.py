"""The daemon's handle on one plug-in process: it starts it, exchanges messages, relays what it prints, and ends it.

Questions go out pickled. Answers come back as JSON, so that the daemon never unpickles what a user's code made.
"""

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
# The daemon waits this many seconds for a process that it has told to end.
_EXIT_TIMEOUT = 2.0
# A plug-in may print this many lines for each step, and save up to a burst. More would crowd out the daemon's own log.
_LINES_PER_STEP = 10
_LINES_PER_BURST = 200
# A printed line is cut to this many bytes.
_LONGEST_LINE = 2000
# Printed output is read in chunks of this many bytes, with a pause in seconds, so that a flood costs the daemon little.
_READ_SIZE = 1 << 16
_READ_PAUSE = 0.005
# Like a shell, the worker reports a death by signal N as the exit status 128 + N.
_SIGNAL_STATUS = 128


class ProcessEnded(Exception):
    """The plug-in's process has gone, or must go. The message completes the sentence "the plug-in …"."""


class PluginProcess:
    """Starts `worker.py` on a pickled `job`. Each line that it prints is passed to `on_line`, on another thread.

    Attributes:
        busy_since: The monotonic time of the start or the question that is still unanswered, or None if it is idle.
    """

    def __init__(self, job: bytes, on_line: Callable[[str], None]) -> None:
        self.busy_since: float | None = time.monotonic()
        self._on_line = on_line
        self._lines_left = _LINES_PER_BURST
        self._told_of_flood = False
        self._connection, worker_connection = Pipe()
        # Nothing is ever written to the lifeline. It closes however the daemon ends, and the worker then ends too.
        worker_lifeline, own_lifeline = os.pipe()
        self._lifeline = open(own_lifeline, "wb")  # noqa: SIM115
        # Only the daemon may feed systemd's watchdog.
        environment = {key: value for key, value in os.environ.items() if not key.startswith(("NOTIFY_", "WATCHDOG_"))}
        with worker_connection, open(worker_lifeline, "rb"), open(os.memfd_create("job"), "w+b") as job_file:
            job_file.write(job)
            job_file.seek(0)
            descriptors = worker_connection.fileno(), worker_lifeline
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-u", _WORKER, *map(str, descriptors)],
                pass_fds=descriptors,
                env=environment,
                stdin=job_file,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self._relay = threading.Thread(target=self._relay_output, name="plug-in", daemon=True)
        self._relay.start()

    def ask(self, question: object) -> None:
        """Send a question. If the process has gone, the next call of `answer` says so."""
        self.busy_since = time.monotonic()
        self._lines_left = min(self._lines_left + _LINES_PER_STEP, _LINES_PER_BURST)
        with contextlib.suppress(OSError):
            self._connection.send(question)

    def answer(self, seconds: float) -> dict[str, Any] | None:
        """Return the next answer, or None if it does not come in time. Raises ProcessEnded if the process has gone."""
        try:
            if not self._connection.poll(max(seconds, 0)):
                return None
            self.busy_since = None
            return dict(json.loads(self._connection.recv_bytes()))
        except (EOFError, OSError, ValueError):
            raise ProcessEnded(self._how_it_ended()) from None

    def close(self) -> None:
        """End the process, and everything that it has started."""
        self._lifeline.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_TIMEOUT)
        self._process.kill()
        self._relay.join(_EXIT_TIMEOUT)

    def _how_it_ended(self) -> str:
        try:
            status = self._process.wait(_EXIT_TIMEOUT)
        except subprocess.TimeoutExpired:
            return "closed its connection"
        number = -status if status < 0 else status - _SIGNAL_STATUS
        if number in tuple(signal.Signals):
            return f"was ended by {signal.Signals(number).name}"
        return f"exited with status {status}"

    def _relay_output(self) -> None:
        """Read what the process prints, until it ends."""
        assert self._process.stdout
        with self._process.stdout as output:
            unfinished = b""
            while chunk := os.read(output.fileno(), _READ_SIZE):
                # A flood is not split into more lines than can be logged. Its remainder counts as one line.
                *lines, unfinished = (unfinished + chunk).split(b"\n", self._lines_left + 1)
                if len(unfinished) > _LONGEST_LINE or b"\n" in unfinished:
                    lines.append(unfinished)
                    unfinished = b""
                for line in lines:
                    self._relay_line(line)
                time.sleep(_READ_PAUSE)
            self._relay_line(unfinished)

    def _relay_line(self, line: bytes) -> None:
        # In a printed stack, the frames of the worker itself are of no use to the user.
        if not line.strip() or bytes(_WORKER) in line:
            return
        if self._lines_left:
            self._lines_left -= 1
            text = line[:_LONGEST_LINE].decode(errors="replace").rstrip()
            self._on_line("".join(letter if letter.isprintable() else " " for letter in text))
        elif not self._told_of_flood:
            self._told_of_flood = True
            self._on_line(f"(it prints over {_LINES_PER_STEP} lines a step, and the rest are left out)")
