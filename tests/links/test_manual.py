"""The two complete configurations of docs/links.md, through every command, against `wdpc sim`."""

import re

import pytest

from tests.links.rigs import command, recorded_rows, saved
from tests.support import ROOT, free_port, wait_for, wdpc

RS485, PLC = re.findall(r"(?ms)^```toml\n(.*?)^```", (ROOT / "docs/links.md").read_text())
SHORT = "[collect]\nlevels = {}\nsamples = 200\n"
OPENS = '[[sim.faults]]\nkind = "interlock"\nat = 600\n'


@pytest.mark.parametrize(
    ("text", "levels", "interlock"),
    [(RS485, [14, 24], "float"), (PLC, [6, 10], "emergency_stop")],
    ids=["rs485", "plc"],
)
@pytest.mark.usefixtures("brief_probe")
def test_the_whole_job(tmp_path, start, capsys, text, levels, interlock):
    def job(*words, status=0):
        done = wdpc(words[0], config.path, *words[1:])
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    config = saved(tmp_path, text.replace("4840", str(free_port())) + SHORT.format(levels) + OPENS)
    simulator = start("sim", config.path, "--lockstep")
    wait_for(lambda: "serving" in simulator.output(), "the simulator")
    status, said = command(capsys, "probe", config.path)
    assert status == 0, said
    job("collect", "--lockstep")
    job("hil", "--yes", "--lockstep")
    assert f"interlock {interlock} is open" in job("run", "--lockstep", "--steps", 400, status=3)
    rows = recorded_rows(config)
    first = next(index for index, row in enumerate(rows) if row.inputs.interlocks)
    assert [row.levels[0] for row in rows[first - 20 : first]] == pytest.approx([20] * 20, abs=0.5)
    assert (rows[first - 1].mode, rows[first].mode, rows[first].written) == ("auto", "tripped", (0,))
    assert interlock in job("reset", status=1)
    job("safe")
