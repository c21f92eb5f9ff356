"""Short forms of the benchmarks `week` and `kills`. Each checks its own result, and fails by its exit status."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("benchmark", "size"), [("week", 1500), ("kills", 3)])
def test_the_daemon_endures(benchmark, size):
    command = [sys.executable, "-m", f"benchmarks.{benchmark}", str(size)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
