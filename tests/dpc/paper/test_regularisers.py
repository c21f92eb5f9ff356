"""A user's weighting, ℓ1 and SPC, against an independent solver on the printed problems."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from controller.dpc import Settings, SolveError, WeightDPC
from controller.dpc.hankel import hankel
from controller.dpc.paper.regularisers import PROBLEMS
from tests.dpc import printed
from tests.dpc.paper.test_weight_dpc import PUBLISHED, agreed_plan, window
from tests.dpc.recordings import linear, tanks

REGULARISERS = pytest.mark.parametrize("regulariser", PROBLEMS)


@pytest.mark.sweep(8)
@pytest.mark.parametrize("regulariser", ["l1", "spc"])
@pytest.mark.parametrize("noise", [0, 0.01, 0.2])
@pytest.mark.parametrize(
    ("k", "level", "changes"),
    [
        (250, 28, {}),
        (100, 60, {}),
        (450, 3, {}),
        (250, 40, {"y_max": 30}),
        (250, 28, {"keep": 150, "lambda_w": 0}),
        (250, 28, {"lambda_sigma": 1e3, "lambda_g": 0.01, "lambda_w": 1, "r": 0.01}),
    ],
)
def test_the_tanks_match_the_printed_problem(regulariser, noise, k, level, changes):
    u, y = tanks(noise, samples=500)
    settings = replace(PUBLISHED, regulariser=regulariser, **changes)
    plan = agreed_plan(u, y, settings, *window(u, y, k), np.full(15, level))
    assert 0 <= plan.u.min() <= plan.u.max() <= 22


@REGULARISERS
@pytest.mark.parametrize("seed", range(4))
def test_a_weighting_with_matrix_prices_and_polyhedral_limits(regulariser, seed):
    u, y = linear(2, 2, noise=0.02 * (seed > 0), seed=seed)
    settings = Settings(
        past=3, horizon=6, q=[[2, 0.5], [0.5, 1]], r=[[0.1, -0.02], [-0.02, 0.05]], a_u=[[1, 1], [-1, -1]],
        b_u=[0.3, 0.3], regulariser=regulariser, weighting=lambda w: 10.0**-seed * (1 + w**2), keep=150,
    )  # fmt: skip
    plan = agreed_plan(u, y, settings, *window(u, y, 50, 3), np.tile([4, -4], (6, 1)))
    kept, diagonal = printed.penalties(u, y, settings, *window(u, y, 50, 3))
    assert_allclose(plan.weights[kept], diagonal)
    assert np.isinf(np.delete(plan.weights, kept)).all()


@pytest.mark.parametrize(("lambda_sigma", "r"), [(1e6, 0.01), (1e4, 0)])
def test_l1_with_tiny_penalties_still_finds_the_least_cost(lambda_sigma, r):
    u, y = tanks(samples=400)
    settings = replace(PUBLISHED, regulariser="l1", lambda_g=0.01, lambda_w=0, lambda_sigma=lambda_sigma, r=r, y_max=70)
    question = *window(u, y, 250), np.full(15, 80)
    _, uf, yp, yf = printed.blocks(u, y, settings)

    def cost(g):
        squares = ((yf @ g - 80) ** 2).sum() + r * ((uf @ g) ** 2).sum()
        return squares + lambda_sigma * ((yp @ g - question[1]) ** 2).sum() + 0.01 * np.abs(g).sum()

    expected = printed.solve(u, y, settings, *question)
    assert cost(WeightDPC(u, y, settings).solve(*question).g) == pytest.approx(cost(expected.g), rel=1e-5)


def test_l1_needs_no_column_to_stay_at_zero():
    u, y = linear()
    assert not WeightDPC(u, y, Settings(regulariser="l1")).solve(np.zeros(5), np.zeros(5), 0).g.any()


@REGULARISERS
def test_soft_output_limits(regulariser):
    u, y = tanks(samples=300)
    settings, question = replace(PUBLISHED, regulariser=regulariser, y_max=20), (*window(u, y, 150), np.full(15, 30))
    problem = PROBLEMS[regulariser](hankel(u[:, None], y[:, None], 5, 15), settings, softness=np.array([0.5]))
    expected = printed.solve(u, y, settings, *question, softness=0.5)
    assert_allclose(problem.solve(np.concatenate(question)).u.ravel(), expected.u, atol=1e-3)


@REGULARISERS
def test_a_plan_depends_on_its_arguments_alone_and_contradictory_limits_give_none(regulariser):
    u, y = tanks(samples=300)
    dpc = WeightDPC(u, y, replace(PUBLISHED, regulariser=regulariser))
    first = dpc.solve(*window(u, y, 150), 40)
    dpc.solve(*window(u, y, 50), 3)
    for each in (dpc, pickle.loads(pickle.dumps(dpc))):
        assert_array_equal(each.solve(*window(u, y, 150), 40).u, first.u)
    with pytest.raises(SolveError, match="limits"):
        WeightDPC(u, y, replace(PUBLISHED, regulariser=regulariser, a_u=[1], b_u=-1)).solve(*window(u, y, 150), 40)


@REGULARISERS
def test_an_infinite_penalty_leaves_its_column_out(regulariser):
    u, y = tanks(samples=300)
    cut = replace(PUBLISHED, regulariser=regulariser, weighting=lambda w: np.where(w > np.sort(w)[149], np.inf, 0.9))
    kept = replace(PUBLISHED, regulariser=regulariser, lambda_w=0, keep=150)
    assert_allclose(*(WeightDPC(u, y, each).solve(*window(u, y, 150), 28).u for each in (cut, kept)), atol=1e-4)


@pytest.mark.parametrize(
    "weighting", [lambda w: -w, lambda w: 0 * w, lambda w: w + np.nan, lambda w: w + np.inf, np.diag, np.sum, str]
)
def test_a_bad_weighting_is_named(weighting):
    u, y = linear()
    with pytest.raises(ValueError, match="weighting"):
        WeightDPC(u, y, Settings(weighting=weighting)).solve(*window(u, y, 50), 1)


@pytest.mark.parametrize("setting", ["weighting", "regulariser"])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=setting):
        Settings(**{setting: "l3"})
