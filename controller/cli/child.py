"""Another `wdpc` command as a process of its own, with its output in a log file."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from controller.errors import JobError

POLL = 0.1  # seconds between looks at a child: too short to notice
_GRACE = 30  # seconds in which it may make the pumps safe and close its records


class Child:
    def __init__(self, words: tuple[object, ...], log: Path) -> None:
        self._name, self._log = f"wdpc {words[0]}", log
        log.touch(0o600)  # the page prints its token
        with log.open("wb") as sink:
            command = [sys.executable, "-P", "-m", "controller.cli", *map(str, words)]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink)

    def line_with(self, text: str) -> str:
        """Wait for it to print such a line."""
        while not (found := [line for line in self._lines() if text in line]):
            if self.process.poll() is not None:
                raise self.failure()
            time.sleep(POLL)
        return found[0]

    def failure(self) -> JobError:
        last = "".join(self._lines()[-1:]).strip()
        return JobError(f"`{self._name}` ended with status {self.process.returncode}: {last} (see {self._log})")

    def _lines(self) -> list[str]:
        return self._log.read_text(errors="replace").split("\n")[:-1]


@contextmanager
def child(logs: Path, *words: object) -> Iterator[Child]:
    started = Child(words, logs / f"{words[0]}.log")
    try:
        yield started
    finally:
        started.process.terminate()
        try:
            started.process.wait(_GRACE)
        except subprocess.TimeoutExpired:
            started.process.kill()
            started.process.wait()
