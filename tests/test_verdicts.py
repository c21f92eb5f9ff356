"""The results of a test or a trial, as JSON and as JUnit XML."""

import json
import math
from xml.etree import ElementTree

import pytest

from controller.errors import UserError
from controller.verdicts import Result, as_json, claim_junit, write_junit

RESULTS = [
    Result("<b> & \x1b", "PASS", "fine", 1.5, {"error": 0.25, "offset": math.nan}),
    Result("leak", "FAIL", 'ran "over"\x00'),
    Result("float", "SKIP", "not tried"),
]


def test_junit_counts_each_verdict_and_keeps_text_as_text(tmp_path):
    path = tmp_path / "new" / "junit.xml"
    for _ in range(2):  # A command may replace its own result.
        claim_junit(path, "hil")
        write_junit(path, "hil", RESULTS)
    (suite,) = ElementTree.parse(path).getroot()
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert [case[0].tag for case in suite] == ["system-out", "failure", "skipped"]
    assert (suite[0].get("name"), suite[1][0].get("message")) == (r"<b> & \x1b", r'ran "over"\x00')


@pytest.mark.parametrize("name", ["notes.txt", "notes.txt/junit.xml", "notes.txt/deeper/junit.xml", "."])
def test_a_file_that_cannot_or_may_not_be_written_is_refused_by_name(tmp_path, name):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(UserError, match="--junit"):
        claim_junit(tmp_path / name, "hil")
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_json_passes_only_if_every_result_does():
    told = json.loads(as_json(RESULTS, rig="tank"))
    assert (told["rig"], told["results"][0]["figures"]) == ("tank", {"error": 0.25, "offset": None})
    assert [json.loads(as_json(each))["passed"] for each in (RESULTS[:1], RESULTS[:2], RESULTS[::2])] == [
        True,
        False,
        False,
    ]
