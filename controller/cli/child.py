"""Runs another `wdpc` command as a child process, with its output in a log file. The demo and benchmarks use this."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.errors import JobError

# A child is looked at again after this many seconds, which is too short for a person to notice.
POLL_SECONDS = 0.1

# A child that is told to end has this many seconds to make the pumps safe and close its records, before it is killed.
_GRACE_SECONDS = 30


class Child:
    """The process of `wdpc WORDS...`, which starts at once and writes all its output to the file `log`."""

    def __init__(self, words: tuple[object, ...], log: Path) -> None:
        self._name = f"wdpc {words[0]}"
        self._log = log
        log.touch(0o600)  # The log is private, because `wdpc ui` prints the token that gives access to the page.
        with log.open("wb") as output:
            command = [sys.executable, "-P", "-m", "controller.cli", *map(str, words)]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def line_with(self, text: str) -> str:
        """Wait for the child to print a line that holds `text`, and return it. Raises JobError if it ends first."""
        while True:
            for line in self._complete_lines():
                if text in line:
                    return line
            if self.process.poll() is not None:
                raise self.failure()
            time.sleep(POLL_SECONDS)

    def failure(self) -> JobError:
        """Return an error that says how the child ended, with the last line that it printed."""
        lines = self._complete_lines()
        last_line = lines[-1].strip() if lines else ""
        return JobError(f"`{self._name}` ended with status {self.process.returncode}: {last_line} (see {self._log})")

    def _complete_lines(self) -> list[str]:
        *lines, _unfinished = self._log.read_text(errors="replace").split("\n")
        return lines


@contextmanager
def child(log_folder: Path, *words: object) -> Iterator[Child]:
    """Run `wdpc WORDS...` for the length of the block, and end it afterwards if it is still running."""
    started = Child(words, log_folder / f"{words[0]}.log")
    try:
        yield started
    finally:
        started.process.terminate()
        try:
            started.process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            started.process.kill()
            started.process.wait()
