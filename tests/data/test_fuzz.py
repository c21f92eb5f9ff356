import subprocess
import sys

from tests.support import ROOT


def test_damaged_files_are_read_or_refused_within_the_caps():
    counts = "text=50", "lvm=20", "xlsx=2", "mat=1", "toml=72", "shape=5"
    command = [sys.executable, "-m", "tests.data.fuzz", "0", *counts]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.stdout == "150 files, 0 failures\n", done.stdout + done.stderr
