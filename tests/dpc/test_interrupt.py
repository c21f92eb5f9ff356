import signal
import subprocess
import sys

import pytest

from controller.dpc import interrupt
from tests.support import ROOT

INTERRUPTED = """
import signal, sys
from controller.dpc import SolveError
from controller.dpc.qp import DenseQP
from tests.dpc.test_qp import problem

signal.signal(signal.SIGINT, lambda *_: print("handled", file=sys.stderr, flush=True))
qp, hard = DenseQP(), problem(0, 4, 60)
qp.solve(**hard)
print("ready", file=sys.stderr, flush=True)
while True:
    try:
        qp.solve(**hard)
    except SolveError:
        pass
"""


@pytest.mark.timeout(120)
def test_every_sigint_reaches_a_process_that_is_always_solving(tmp_path):
    with (tmp_path / "out").open("w") as out:
        child = subprocess.Popen(
            [sys.executable, "-c", INTERRUPTED], cwd=ROOT, stdout=out, stderr=subprocess.PIPE, text=True
        )
    with child:
        try:
            assert child.stderr.readline() == "ready\n"
            for pause in range(60):
                sum(range(5000 * pause))  # so that the signals meet every part of a solve
                child.send_signal(signal.SIGINT)
                assert child.stderr.readline() == "handled\n"
        finally:
            child.kill()
    assert (tmp_path / "out").read_text() == ""


def test_osqp_still_has_the_flag_that_keeps_a_late_sigint():
    assert interrupt.interrupted is not int, "osqp_is_interrupted has gone; see controller/dpc/interrupt.py"
