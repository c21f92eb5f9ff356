"""From nothing to a closed loop, with the real commands against `wdpc sim`."""

import numpy as np
import pytest

from drivers.links import LINKS
from tests.experiment.served import column, edit, serve, write_config
from tests.support import wdpc


def succeed(*words):
    done = wdpc(*words)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def errors(path, steps, *names):
    succeed("run", path, "--lockstep", "--steps", steps)
    succeed("export", path, run := path.with_name("run.csv"))
    return np.array([column(run, name) - column(run, f"{name}_ref") for name in names])


@pytest.mark.sweep(1)
@pytest.mark.parametrize("link", LINKS)
def test_every_link_collects_and_then_controls(tmp_path, start, link):
    succeed("init", tmp_path, "--link", link)
    serve(start, path := edit(tmp_path / "rig.toml", samples=500))
    done = succeed("collect", path, "--lockstep")
    assert " 500 " in done.stdout
    assert len(column(tmp_path / "data.csv", "level")) == 500
    assert np.nanmean(np.abs(errors(path, 120, "level")[:, -30:])) < 0.2


@pytest.mark.sweep(0)
def test_both_levels_of_the_quadruple_tank_are_controlled(tmp_path, start):
    serve(start, path := write_config(tmp_path, "rigs/quadruple-tank"))
    succeed("collect", path, "--lockstep")
    assert np.nanmean(np.abs(errors(path, 440, "level1", "level2")[:, -60:]), axis=1).max() < 0.2


@pytest.mark.sweep(1)
@pytest.mark.parametrize(("levels", "says"), [([5, 10, 15], "backing off at sample"), (None, "pump was swept from")])
def test_a_30_cm_rig_is_recorded_without_flooding_and_then_controlled(tmp_path, start, levels, says):
    path = write_config(tmp_path, extra="lower_height = 30.0\n", max=26, trip=28, samples=600)
    if levels:
        path.write_text(path.read_text().replace("samples =", f"levels = {levels}\namplitude = 1.5\nsamples ="))
    sim = serve(start, path)
    assert says in succeed("collect", path, "--lockstep").stdout
    assert 20 < np.nanmax(column(tmp_path / "data.csv", "level")) < 26.3
    succeed("check", path)
    assert np.nanmean(np.abs(errors(path, 120, "level")[:, -30:])) < 0.2
    sim.terminate()
    sim.wait()
    assert "ran over" not in sim.output()
