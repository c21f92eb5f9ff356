"""The two complete configurations of docs/links.md, through every command, against `wdpc sim`."""

import re

import pytest

from controller.cli.demo import child
from controller.daemon.lock import is_simulated
from tests.links.rigs import recorded_rows, saved
from tests.support import ROOT, free_port, wdpc

SHORT = "[collect]\nlevels = {}\nsamples = 200\n"
OPENS = '[[sim.faults]]\nkind = "interlock"\nat = 450\n'


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("example", "levels", "interlock"), [(0, [14, 24], "float"), (1, [6, 10], "emergency_stop")])
def test_the_whole_job_on_each_rig(tmp_path, example, levels, interlock):
    def job(command, *flags, status=0):
        done = wdpc(command, config.path, *flags)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    text = re.findall(r"(?ms)^```toml\n(.*?)^```", (ROOT / "docs/links.md").read_text())[example]
    config = saved(tmp_path, text.replace("4840", str(free_port())) + SHORT.format(levels) + OPENS)
    with child(tmp_path, "sim", config.path, "--lockstep") as simulator:
        simulator.wait_for(lambda: is_simulated(config))
        job("probe")
        job("collect", "--lockstep")
        job("hil", "--yes", "--lockstep")
        assert interlock in job("run", "--lockstep", "--steps", 240, status=3)
        assert interlock in job("reset", status=1)
        job("safe")
    rows = recorded_rows(config)
    first = next(index for index, row in enumerate(rows) if row.inputs.interlocks)
    assert [row.levels[0] for row in rows[first - 20 : first]] == pytest.approx([20] * 20, abs=0.5)
    assert (rows[first - 1].mode, rows[first].mode, rows[first].written) == ("auto", "tripped", (0,))
