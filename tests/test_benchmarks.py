"""The frame that runs the benchmarks, and the rule that they and the tests do not import each other."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(("folder", "forbidden"), [("tests", "benchmarks"), ("benchmarks", "tests")])
def test_tests_and_benchmarks_do_not_import_each_other(folder, forbidden):
    """What both of them need belongs to the product, in `controller.study`."""
    statement = re.compile(rf"^\s*(from|import) {forbidden}\b", re.MULTILINE)
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    assert [str(path.relative_to(ROOT)) for path in files if statement.search(path.read_text())] == []


def test_a_benchmark_replaces_its_own_tables_in_the_manual_and_nothing_else(tmp_path):
    for folder in ("benchmarks", "docs"):
        (tmp_path / folder).mkdir()
    shutil.copy(ROOT / "benchmarks" / "__main__.py", tmp_path / "benchmarks")
    (tmp_path / "benchmarks" / "step.py").write_text(r'print("warming up\n| a |\n|---|\n| 1 |\ndone\n| b |")')
    (tmp_path / "benchmarks" / "cost.py").write_text('print("| half done |")\nraise SystemExit(1)')
    before = "Method.\n<!--step-->\n| old |\n<!--/step-->\n<!--cost-->\n| kept |\n<!--/cost-->\n"
    manual = tmp_path / "docs" / "benchmarks.md"
    manual.write_text(before)
    command = [sys.executable, "-m", "benchmarks", "step", "cost"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (1, "failed: cost\n")
    assert manual.read_text() == before.replace("| old |\n", "\n| a |\n|---|\n| 1 |\n\n| b |\n\n")
