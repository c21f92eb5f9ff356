"""Tests and benchmarks stay apart. What both need belongs to the product, in `controller.study`."""

import re

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(("folder", "forbidden"), [("tests", "benchmarks"), ("benchmarks", "tests")])
def test_tests_and_benchmarks_do_not_import_each_other(folder, forbidden):
    statement = re.compile(rf"^\s*(from|import) {forbidden}\b", re.MULTILINE)
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    assert [str(path.relative_to(ROOT)) for path in files if statement.search(path.read_text())] == []
