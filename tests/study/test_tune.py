"""`wdpc tune`: its output, what its settings gain on the true rig, and how it chooses among candidates."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from controller.config.load import parse_config
from controller.errors import JobError, UserError
from controller.report.scores import travel
from controller.study import tasks
from controller.study.closed_loop import TourScore
from controller.study.rigs import CATALOGUE_FOLDER, catalogue_rig
from controller.study.tune import choose, tune
from tests.rigs import recorded
from tests.support import wdpc


@pytest.fixture
def rig(tmp_path):
    """The conical rig with a fixed setpoint, and its data."""
    data = tasks.standard_data(catalogue_rig("conical"))
    rows = np.column_stack([np.arange(len(data.u)), data.u, data.y])
    np.savetxt(tmp_path / "conical.csv", rows, delimiter=",", header="time,pump,level", comments="")
    path = tmp_path / "rig.toml"
    path.write_text(re.sub(r"(?m)^setpoint = .*", "setpoint = 20", (CATALOGUE_FOLDER / "conical.toml").read_text()))
    return path


def pasted(path, table):
    return parse_config(re.sub(r"(?ms)^\[controller\].*?^$", table, path.read_text()), path).controller


def test_the_output_replaces_the_controller_table(rig):
    done = wdpc("tune", rig)
    assert done.returncode == 0
    table = pasted(rig, done.stdout)
    assert table.data == "conical.csv"
    assert None not in (table.past, table.r)
    assert re.search(r"RMS error of [\d.]+ cm in level, and a travel of [\d.]+ V for pump", done.stderr)


@pytest.mark.sweep(0)
def test_the_paper_preset_is_warned_of_noise_and_is_tuned_on_the_simulator(rig):
    text = rig.read_text().replace("setpoint = 20", "setpoint = [[0, 20], [10, 24]]")
    rig.write_text(text.replace("[controller]", '[controller]\npreset = "paper"'))
    assert "too much for these settings" in " ".join(wdpc("check", rig).stdout.split())
    done = wdpc("tune", rig, "--sim")
    assert done.returncode == 0, done.stderr
    assert tomllib.loads(done.stdout)["controller"].keys() >= {"preset", "lambda_g", "lambda_w", "lambda_sigma"}
    assert pasted(rig, done.stdout).preset == "paper"


def test_on_the_true_rig_tight_is_no_worse_than_the_defaults_and_calm_moves_the_pump_less():
    config, data = recorded()
    tuned = (tasks.vary(config, controller=tune(config, data, calm=calm).settings) for calm in (False, True))
    usual, tight, calm = (tasks.tour(one, data) for one in (config, *tuned))
    assert tight.cost < 1.2 * usual.cost
    assert travel(tight.u) < 1.3 * travel(usual.u)
    assert travel(calm.u) < 0.9 * travel(usual.u)


@pytest.mark.parametrize(
    ("error", "moved", "by_tight", "by_calm"),
    [
        (0.8, 1.0, True, True),
        (0.98, 1.0, False, False),  # So small a gain may be chance.
        (0.6, 3.0, False, False),  # The pump hunts.
        (0.1, 3.0, True, True),
        (1.3, 0.5, False, True),
        (3.0, 0.1, False, False),
    ],
)
def test_the_defaults_give_way_only_to_what_is_clearly_better(error, moved, by_tight, by_calm):
    scores = {
        i: TourScore(np.ones(1), np.ones(1), *figures, 100, "") for i, figures in enumerate([(1, 1), (error, moved)])
    }
    assert (choose(scores, calm=False), choose(scores, calm=True)) == (by_tight, by_calm)


def test_a_pump_that_stands_still_does_not_win_by_its_calm():
    still, good = (TourScore(np.ones(1), np.ones(1), *figures, 100, "") for figures in [(0.5, 0), (0.005, 0.05)])
    assert choose({0: still, 1: good}, calm=False) == 1
    assert choose({1: still, 2: good}, calm=True) == 2


def test_data_that_no_tank_model_follows_is_not_tuned_on():
    config, data = recorded()
    noise = np.random.default_rng(0).normal(20, 1, data.y.shape)
    with pytest.raises(UserError, match="no tank model follows level"):
        tune(tasks.vary(config, controller={"preset": "paper"}), replace(data, y=noise))


def test_a_simulated_rig_that_no_candidate_can_hold_is_reported():
    config, data = recorded()
    with pytest.raises(JobError, match="every candidate tripped or flooded"):
        tune(tasks.vary(config, sim={"lower_height": 3.0}), data, sim=True)


@pytest.mark.sweep(0)
def test_a_dask_cluster_gives_the_same_settings(rig):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        remote = wdpc("tune", rig, "--scheduler", cluster.scheduler_address)
    assert remote.returncode == 0, remote.stderr
    local = wdpc("tune", rig)
    assert remote.stdout == local.stdout
    assert re.search("With the defaults.*", remote.stderr)[0] in local.stderr
