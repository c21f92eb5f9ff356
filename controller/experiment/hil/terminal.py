"""The trial's dialogue with the person at the rig. Questions go to standard error, beside the daemon's log."""

import os
import select
import sys
import time

from controller.config.model import Config
from controller.errors import printable
from controller.experiment.hil.protections import Answer

# A question that has had no answer for this many seconds shows that nobody is there.
_PATIENCE = 120.0
_ANSWERS = {
    **dict.fromkeys((b"", b"y", b"yes", b"ok", b"done"), Answer.DONE),
    **dict.fromkeys((b"s", b"skip"), Answer.SKIP),
    b"none": Answer.NONE,
}
_STANDARD_INPUT = 0


class Terminal:
    """The person at the terminal. A pipe or a file is no person, whatever it answers."""

    def __init__(self) -> None:
        self.present = sys.stdin is not None and os.isatty(_STANDARD_INPUT) and not _in_background()
        self._asked_at = 0.0

    def ask(self, question: str) -> None:
        # A key that was pressed before the question was put is no answer to it.
        while self._typed_line() is not None:
            pass
        self._asked_at = time.monotonic()
        print("", *(f">>> {printable(line)}" for line in question.splitlines()), sep="\n", file=sys.stderr)

    def answer(self) -> Answer | None:
        line = self._typed_line()
        if line is None:
            self.present = self.present and time.monotonic() < self._asked_at + _PATIENCE
            return None if self.present else Answer.NOBODY
        answer = _ANSWERS.get(line.strip().lower())
        if not answer:
            self.ask('Press Enter alone when you have done it, or type "skip" or "none".')
        return answer

    def _typed_line(self) -> bytes | None:
        """Return a line if one has been typed, without waiting. At the end of the input, nobody is present any more."""
        if not (self.present and select.select([_STANDARD_INPUT], [], [], 0)[0]):
            return None
        try:
            line = os.read(_STANDARD_INPUT, 4096)
        except OSError:  # The terminal has been closed.
            line = b""
        self.present = bool(line)
        return line or None


def _in_background() -> bool:
    """Whether this is a shell's background job. A read of the terminal would then freeze it with the pump running."""
    try:
        return os.tcgetpgrp(_STANDARD_INPUT) != os.getpgrp()
    except OSError:  # It is not this process's controlling terminal, so no job control applies.
        return False


def agrees_to_trial(config: Config) -> bool:
    """Say what the trial will do, and wait for a "yes"."""
    print(
        f"This trial runs {' and '.join(config.actuators)} on the rig at {config.address}. At a low flow it tries the "
        "device's watchdog,\nand asks you to open each switch. It then holds the level at its setpoint.\n"
        "Open the tanks' outlets, and stay within reach of the pump's power switch. Ctrl-C stops the trial.\n"
        'Type "yes" to begin: ',
        end="",
        file=sys.stderr,
        flush=True,
    )
    answer = sys.stdin.buffer.readline() if sys.stdin else b""
    if not (answer and sys.stdin.isatty()):
        print(file=sys.stderr)  # No terminal has echoed the answer, so the question's line is still open.
    return answer.strip().lower() == b"yes"
