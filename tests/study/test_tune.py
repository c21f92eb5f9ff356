import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.control import RIGS, catalogue_rig
from controller.config.load import parse_config
from controller.errors import JobError
from controller.study import tasks
from controller.study.tasks import jitter
from controller.study.tune import tune
from controller.study.tune_sim import tune_in_closed_loop
from tests.control.rigs import recorded
from tests.support import wdpc


@pytest.fixture
def rig(tmp_path):
    """The conical rig with a fixed setpoint, and its data."""
    data = tasks.standard_data(catalogue_rig("conical"))
    rows = np.column_stack([np.arange(len(data.u)), data.u, data.y])
    np.savetxt(tmp_path / "conical.csv", rows, delimiter=",", header="time,pump,level", comments="")
    path = tmp_path / "rig.toml"
    path.write_text(re.sub(r"(?m)^setpoint = .*", "setpoint = 20", (RIGS / "conical.toml").read_text()))
    return path


def pasted(path, table):
    return parse_config(re.sub(r"(?ms)^\[controller\].*?^$", table, path.read_text()), path).controller


def test_the_output_replaces_the_controller_table(rig):
    done = wdpc("tune", rig)
    assert done.returncode == 0
    table = pasted(rig, done.stdout)
    assert table.data == "conical.csv"
    assert None not in (table.past, table.horizon, table.lambda_w, table.r)
    assert "forecasts of level miss by" in done.stderr


@pytest.mark.sweep(0)
def test_the_paper_preset_is_warned_of_noise_and_is_tuned_in_closed_loop_only(rig):
    text = rig.read_text().replace("setpoint = 20", "setpoint = [[0, 20], [10, 24]]")
    rig.write_text(text.replace("[controller]", '[controller]\npreset = "paper"'))
    assert "too much for these settings" in " ".join(wdpc("check", rig).stdout.split())
    refused, done = wdpc("tune", rig), wdpc("tune", rig, "--sim")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "--sim" in refused.stderr
    assert done.returncode == 0, done.stderr
    assert tomllib.loads(done.stdout)["controller"].keys() >= {"preset", "lambda_g", "lambda_w", "lambda_sigma"}
    assert pasted(rig, done.stdout).preset == "paper"


def test_tight_tracks_better_than_the_defaults_and_calm_moves_the_pump_less():
    config, data = recorded(0.01)
    tight, calm = (tasks.vary(config, controller=tune(config, data, calm=c).settings) for c in (False, True))
    assert tasks.tour(tight, data).cost < tasks.tour(config, data).cost
    assert jitter(tasks.leak(calm, data)) < 0.6 * jitter(tasks.leak(config, data))


@pytest.mark.sweep(0)
def test_a_default_gives_way_to_a_clearly_better_forecast():
    config, data = recorded()
    # Part of the water comes by a long way round, which the default window does not reach back to.
    u = np.random.default_rng(0).uniform(5, 15, data.u.shape)
    y = lfilter([0, 0.5, *[0] * 10, 0.15], [1, -0.6], u, axis=0) + np.random.default_rng(1).normal(0, 0.01, u.shape)
    assert tune(config, replace(data, u=u, y=y)).settings["past"] > 12


def test_data_too_short_to_hold_out_keeps_the_defaults():
    config, data = recorded()
    tuned = tune(config, replace(data, u=data.u[:100], y=data.y[:100]))
    assert "too short" in tuned.notes[0]
    assert tuned.settings["r"] == 1e-5


def test_a_simulated_rig_that_no_candidate_can_hold_is_reported():
    config, data = recorded()
    with pytest.raises(JobError, match="every candidate tripped or flooded"):
        tune_in_closed_loop(tasks.vary(config, sim={"lower_height": 3.0}), data)


@pytest.mark.sweep(0)
def test_a_dask_cluster_gives_the_same_settings(rig):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        remote = wdpc("tune", rig, "--scheduler", cluster.scheduler_address)
    assert remote.returncode == 0, remote.stderr
    local = wdpc("tune", rig)
    assert remote.stdout == local.stdout
    assert re.search("miss by .*", remote.stderr)[0] in local.stderr
