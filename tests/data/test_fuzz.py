import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(("kind", "count"), [("text", 200), ("lvm", 150), ("xlsx", 12), ("mat", 3), ("toml", 200)])
def test_damaged_files_are_read_or_refused_within_the_caps(kind, count):
    command = [sys.executable, "-m", "tests.data.fuzz", kind, "0", str(count)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == f"{count} {kind} files, 0 failures\n", done.stdout + done.stderr
