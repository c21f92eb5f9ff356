"""The two complete configurations of docs/links.md, through every command, against `wdpc sim`."""

import re
from functools import partial

import pytest

from controller.cli.child import child
from tests.links.rigs import recorded_rows, saved, side_by_side
from tests.support import ROOT, free_port, wdpc

SHORT = "[collect]\nlevels = {}\nsamples = 200\n"
OPENS = '[[sim.faults]]\nkind = "interlock"\nat = 450\n'


def whole_job(text, levels, interlock, folder):
    def job(command, *flags, status=0):
        done = wdpc(command, config.path, *flags)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    config = saved(folder, text.replace("4840", str(free_port())) + SHORT.format(levels) + OPENS)
    with child(folder, "sim", config.path, "--lockstep") as simulator:
        simulator.line_with("serving")
        job("probe")
        job("collect", "--lockstep")
        job("hil", "--yes", "--lockstep")
        assert f"interlock {interlock} is open" in job("run", "--lockstep", "--steps", 240, status=3)
        assert interlock in job("reset", status=1)
        job("safe")
    rows = recorded_rows(config)
    first = next(index for index, row in enumerate(rows) if row.inputs.interlocks)
    assert [row.levels[0] for row in rows[first - 20 : first]] == pytest.approx([20] * 20, abs=0.5)
    assert (rows[first - 1].mode, rows[first].mode, rows[first].written) == ("auto", "tripped", (0,))


def test_the_whole_job_on_both_rigs(tmp_path):
    rs485, plc = re.findall(r"(?ms)^```toml\n(.*?)^```", (ROOT / "docs/links.md").read_text())
    side_by_side(
        tmp_path, partial(whole_job, rs485, [14, 24], "float"), partial(whole_job, plc, [6, 10], "emergency_stop")
    )
