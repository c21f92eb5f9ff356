"""`wdpc hil` runs the acceptance trial with the person at the terminal, and leaves a report for them to sign and file.

The trial itself is `controller.experiment.hil`. Questions go to standard error, beside the daemon's log.
"""

import argparse
import hashlib
import math
import os
import select
import socket
import sys
import textwrap
import time
from collections.abc import Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

from controller.cli import say
from controller.cli.pumping import load_for_pumping
from controller.config.model import Config
from controller.daemon.run import run_rig
from controller.errors import JobError, printable
from controller.experiment import how_to_reset, refuse_if_tripped
from controller.experiment.hil.parts import AcceptanceTest
from controller.experiment.hil.protections import Answer
from controller.files import replacing, spare_name
from controller.study.check import checked_data
from controller.verdicts import Result, as_json, claim_junit, write_junit

# A question that has had no answer for this many seconds shows that nobody is there.
_PATIENCE = 120.0
_ANSWERS = {
    **dict.fromkeys((b"", b"y", b"yes", b"ok", b"done"), Answer.DONE),
    **dict.fromkeys((b"s", b"skip"), Answer.SKIP),
    b"none": Answer.NONE,
}
_STANDARD_INPUT = 0
_WIDTH = 100  # The report's results are wrapped at this many characters.


def run_trial(args: argparse.Namespace) -> int:
    config, speed = load_for_pumping(args, has_data=_can_close_loop)
    refuse_if_tripped(config)
    if args.junit:
        claim_junit(args.junit, "hil")
    data = checked_data(config) if _can_close_loop(config) else None
    if not (args.yes or _agrees_to_trial(config)):
        raise JobError('the answer was not "yes", so nothing was run. A script can pass --yes.')

    facts = _trial_facts(config)
    trial = AcceptanceTest(config, data, Terminal(), lockstep=speed == math.inf)
    outcome = run_rig(config, data, speed=speed, sequencer=trial)
    results = trial.conclude(str(outcome) if outcome.exit_status or not trial.done else "")

    # A full disk must not cost the results on the screen, nor a closed terminal those in the files.
    report = None
    try:
        report = _write_report(config, facts, results)
        if args.junit:
            write_junit(args.junit, "hil", results)
    finally:
        lines = "\n".join(map(str, results))
        print(as_json(results, **facts, report=report and str(report)) if args.json else lines, flush=True)
    say(f"{_conclusion(results)}\nwrote {report}")
    if outcome.trip:
        say(how_to_reset(config))
    return outcome.exit_status or int(any(result.verdict == "FAIL" for result in results))


def _can_close_loop(config: Config) -> bool:
    return bool(config.controlled) and any(path.exists() for path in config.data_paths)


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


def _agrees_to_trial(config: Config) -> bool:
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


def _trial_facts(config: Config) -> dict[str, str]:
    """Return what identifies a trial that begins now, for the head of its report and for its JSON."""
    return {
        "date": datetime.now().astimezone().isoformat(timespec="seconds"),
        "rig": "simulated" if config.rehearsal else "real",
        "address": config.address,
        "config": str(config.path.absolute()),
        "config_sha256": hashlib.sha256(config.text.encode()).hexdigest(),
        "computer": socket.gethostname(),
        "wdpc": version("weight-dpc"),
    }


def _conclusion(results: Sequence[Result]) -> str:
    """Sum the trial up in one line. It has passed only if every part was tried."""
    failed = ", ".join(result.name for result in results if result.verdict == "FAIL")
    untried = ", ".join(result.name for result in results if result.verdict == "SKIP")
    if failed:
        return printable(f"FAILED: {failed}." + (f" Not tried: {untried}." if untried else ""))
    if untried:
        return printable(f"INCOMPLETE: nothing failed, but these were not tried: {untried}.")
    return "PASSED: every part was tried."


def _write_report(config: Config, facts: Mapping[str, str], results: Sequence[Result]) -> Path:
    """Write the report into the state folder, under a name that no earlier one has, and return its path."""
    path = config.state_dir / f"hil-{datetime.fromisoformat(facts['date']):%Y-%m-%d-%H%M%S}.txt"
    if os.path.lexists(path):
        path = spare_name(path, "later")
    paragraphs = [
        "Acceptance trial" + (" (a rehearsal, which says nothing of real hardware)" if config.rehearsal else ""),
        "\n".join(f"{key:<15}{printable(value)}" for key, value in facts.items()),
        "\n".join(textwrap.fill(str(result), _WIDTH, subsequent_indent=" " * 6) for result in results),
        textwrap.fill(_conclusion(results), _WIDTH),
        "Carried out by: ______________________    Signature: ______________________",
    ]
    with replacing(path) as partial:
        partial.write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8", errors="backslashreplace")
    return path
