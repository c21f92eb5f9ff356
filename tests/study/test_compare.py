"""`wdpc compare`: its files, its searches and its conclusions."""

import csv

import numpy as np
import pytest

from controller.study.compare import PUBLISHED, Entrant, StudyRun, StudyScore, as_text, best_on_grids, recorded
from controller.study.compare_figures import state_distances
from controller.study.tasks import tour
from tests.support import wdpc

DEEPC, SELECT, WEIGHT = PUBLISHED


@pytest.mark.sweep(0)
def test_the_command_prints_and_writes_the_study(tmp_path):
    done = wdpc("compare", "--out", tmp_path / "new", "--noise", 0.01, "--seeds", 2, "--no-search", timeout=550)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "new/table.csv").open() as file:
        costs = {row["method"]: float(row["cost_mean"]) for row in csv.DictReader(file)}
    assert len(costs) == 11
    assert costs["rig preset"] < costs["weight-DPC"] < costs["DeePC"]
    assert costs["rig preset"] < min(costs["rig, uniform weights"], costs["PID with preview"])
    assert costs["PID with preview"] < 39  # A weaker PID would be no fair baseline.
    assert "the cosine distance beats the euclidean on" in done.stdout
    assert "the l1 regulariser beats l2 on" in done.stdout
    assert costs["weight-DPC, spc"] != costs["weight-DPC"]
    assert f"{costs['select-DPC']:.1f}" in done.stdout
    assert len((tmp_path / "new/runs.csv").read_text().splitlines()) == 23
    for name, words in (("data", "pump (V)"), ("tracking", "stage cost"), ("selector", "true state distance")):
        page = (tmp_path / f"new/{name}.html").read_text()
        assert words in page
        assert "<script src" not in page


@pytest.mark.parametrize(("words", "message"), [(["--seeds", 1], "at least 2"), (["--noise", 50], "at most 1 cm")])
def test_bad_usage_is_refused_before_any_work(tmp_path, words, message):
    done = wdpc("compare", "--out", tmp_path / "new", *words)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert not (tmp_path / "new").exists()


def test_each_search_gets_its_own_best_point():
    (deepc, _), (select, _) = best_on_grids(
        [(Entrant(DEEPC, 0.01), {"lambda_g": (1e6, 60)}), (Entrant(SELECT, 0.01), {"lambda_g": (40, 1e6)})], "searching"
    )
    assert (deepc.settings["lambda_g"], select.settings["lambda_g"], select.origin) == (60, 40, "searched")


def test_weight_dpc_leans_on_columns_whose_true_state_is_near():
    config, data, planner = StudyRun(WEIGHT, 0.01, 1).prepare()
    trace = tour(config, data, planner)
    rows, _, g = planner.explain(trace.queries[120])
    distances = state_distances(recorded(0.01, 1), trace)[120, rows]
    assert np.abs(g[distances < 10]).mean() > 2 * np.abs(g[distances > 30]).mean()


@pytest.mark.parametrize(("select", "verdict", "wins"), [(5, "not the paper's order", 0), (50, "as in the paper", 2)])
def test_the_text_says_whether_the_papers_order_holds(select, verdict, wins):
    scores = [
        StudyScore(StudyRun(method, 0.05, seed), cost + seed, 0, 0, False)
        for method, cost in ((DEEPC, 100), (SELECT, select), (WEIGHT, 10))
        for seed in (0, 1)
    ]
    assert verdict in as_text(scores)
    assert f"beats select-DPC on {wins} of 2 seeds" in as_text(scores)
