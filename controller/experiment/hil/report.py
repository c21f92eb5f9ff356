"""The dated report of a trial, as plain text that a lab can print, sign and file."""

import hashlib
import os
import socket
import textwrap
from collections.abc import Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

from controller.config.model import Config
from controller.errors import printable
from controller.files import replacing, spare_name
from controller.verdicts import Result

_WIDTH = 100  # The report's results are wrapped at this many characters.


def trial_facts(config: Config) -> dict[str, str]:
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


def conclusion(results: Sequence[Result]) -> str:
    """Sum the trial up in one line. It has passed only if every part was tried."""
    failed = ", ".join(result.name for result in results if result.verdict == "FAIL")
    untried = ", ".join(result.name for result in results if result.verdict == "SKIP")
    if failed:
        return printable(f"FAILED: {failed}." + (f" Not tried: {untried}." if untried else ""))
    if untried:
        return printable(f"INCOMPLETE: nothing failed, but these were not tried: {untried}.")
    return "PASSED: every part was tried."


def write_report(config: Config, facts: Mapping[str, str], results: Sequence[Result]) -> Path:
    """Write the report into the state folder, under a name that no earlier one has, and return its path."""
    path = config.state_dir / f"hil-{datetime.fromisoformat(facts['date']):%Y-%m-%d-%H%M%S}.txt"
    if os.path.lexists(path):
        path = spare_name(path, "later")
    paragraphs = [
        "Acceptance trial" + (" (a rehearsal, which says nothing of real hardware)" if config.rehearsal else ""),
        "\n".join(f"{key:<15}{printable(value)}" for key, value in facts.items()),
        "\n".join(textwrap.fill(str(result), _WIDTH, subsequent_indent=" " * 6) for result in results),
        textwrap.fill(conclusion(results), _WIDTH),
        "Carried out by: ______________________    Signature: ______________________",
    ]
    with replacing(path) as partial:
        partial.write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8", errors="backslashreplace")
    return path
