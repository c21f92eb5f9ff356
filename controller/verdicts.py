"""The verdicts of `wdpc test` and `wdpc hil`, as lines for people, and as JSON and JUnit XML for programs."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

from controller.errors import UserError, printable
from controller.files import claim, make_folder, writing

Verdict = Literal["PASS", "FAIL", "SKIP"]

# This is the version of the JSON's format.
_JSON_VERSION = 1


@dataclass(frozen=True)
class Result:
    """The verdict on one scenario of a test, or on one part of a trial.

    Attributes:
        detail: What was measured, what went wrong, or why it was not tried.
        seconds: How long it took.
        figures: What was measured, by name, for programs.
    """

    name: str
    verdict: Verdict
    detail: str
    seconds: float = 0.0
    figures: Mapping[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return printable(f"{self.verdict}  {self.name}: {self.detail}")


def as_json(results: Sequence[Result], **facts: object) -> str:
    """Return the results as one JSON object, with `facts` as further keys. A figure that is not finite becomes null."""
    entries = [
        {
            "name": result.name,
            "verdict": result.verdict,
            "detail": result.detail,
            "seconds": round(result.seconds, 3),
            "figures": {name: float(value) if math.isfinite(value) else None for name, value in result.figures.items()},
        }
        for result in results
    ]
    passed = all(result.verdict == "PASS" for result in results)
    return json.dumps({"version": _JSON_VERSION, "passed": passed, **facts, "results": entries}, indent=2)


def claim_junit(path: Path, command: str) -> None:
    """Make the file's folder, and raise UserError unless `command` can write the file. Call it before the work."""
    with suppress(OSError):
        make_folder(path.parent)
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise UserError(f"{path}: {path.parent} is not a folder that you may write in. Give --junit another file.")
    claim(path, command, "Give --junit another file")


def write_junit(path: Path, command: str, results: Sequence[Result]) -> None:
    """Write the results of `wdpc COMMAND` as a JUnit test suite, with one `testcase` for each."""
    verdicts = [result.verdict for result in results]
    totals = {
        "name": f"wdpc {command}",
        "tests": str(len(results)),
        "failures": str(verdicts.count("FAIL")),
        "errors": "0",
        "skipped": str(verdicts.count("SKIP")),
        "time": f"{sum(result.seconds for result in results):.3f}",
    }
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", totals)
    for result in results:
        # XML cannot hold control characters, even as escapes.
        name, detail = printable(result.name), printable(result.detail)
        case = ElementTree.SubElement(
            suite, "testcase", name=name, classname=f"wdpc.{command}", time=f"{result.seconds:.3f}"
        )
        if result.verdict == "PASS":
            ElementTree.SubElement(case, "system-out").text = detail
        else:
            tag = "failure" if result.verdict == "FAIL" else "skipped"
            ElementTree.SubElement(case, tag, message=detail).text = detail
    ElementTree.indent(root)
    with writing(path, command) as partial:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)
