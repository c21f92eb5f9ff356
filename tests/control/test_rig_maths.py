"""The predictor and the QP against plain formulations that other solvers solve."""

import numpy as np
import pytest
from scipy.optimize import minimize

from controller.dpc.rig.blocking import Blocking
from controller.dpc.rig.forecast import forecast_errors
from controller.dpc.rig.predictor import Predictor
from controller.dpc.rig.problem import Problem
from controller.dpc.rig.settings import Limits, Weighting
from tests.control.rigs import recorded
from tests.support import shared_data


def test_each_step_ahead_is_the_weighted_regression_on_its_causes_alone():
    data, past, horizon = recorded()[1], 4, 6
    blocking = Blocking(1, 0, (1,) * past, (1,) * horizon)
    predictor = Predictor(data.u, data.y, blocking, Weighting(lambda_sigma=1e12), [0], 1.0)
    u, y = predictor.u_units.remove(data.u), predictor.y_units.remove(data.y)
    shares = predictor.shares(u[496:500], y[497:501], y[501:507])
    future, root = predictor.fit(shares)[0][0], np.sqrt(shares)
    for ahead in range(1, horizon + 1):
        causes = np.array(
            [np.r_[1, u[k - past : k, 0], y[k - past + 1 : k + 1, 0], u[k : k + ahead, 0]] for k in predictor.rows]
        )
        expected = np.linalg.lstsq(causes * root[:, None], y[predictor.rows + ahead, 0] * root)[0]
        assert future[ahead - 1] == pytest.approx(np.pad(expected, (0, horizon - ahead)), abs=3e-3)


@pytest.mark.parametrize("top", [np.inf, 0.6])
def test_the_plan_is_the_optimum_of_the_stated_cost(top):
    steps, r, price, damping, suppression, last, now = 6, 0.01, 30.0, 2.0, 3.0, 0.1, 0.05
    forced, free = np.tril(0.3 * 0.8 ** np.subtract.outer(range(steps), range(steps))), np.full(steps, now)
    limits = Limits(*np.array([[-1], [2], [0.5], [-np.inf], [top]]))
    problem = Problem(
        Blocking(1, 0, (1,), (1,) * steps), np.eye(1), r * np.eye(1), limits, np.array([price]), np.zeros(1)
    )
    plan = problem.solve(
        free, forced, np.ones(steps), *np.array([[now], [last], [1.2]]), damping, suppression, np.array([last]), None
    )
    allowed = top * (1 - (fading := np.exp(-np.arange(1, steps + 1) / 8))) + now * fading

    def cost(u):
        y = free + forced @ u
        tracking = np.sum((y - 1) ** 2) + damping * np.sum(np.diff(y) ** 2)
        return (
            tracking
            + suppression * r * np.sum(np.diff(u, prepend=last) ** 2)
            + price * np.sum((y - allowed).clip(0) ** 2)
        )

    rate = [{"type": "ineq", "fun": lambda u, way=way: 0.5 + way * np.diff(u, prepend=last)} for way in (1, -1)]
    best = minimize(cost, np.full(steps, last), bounds=[(-1, 1.2)] * steps, constraints=rate, tol=1e-12)
    assert plan == pytest.approx(best.x, abs=1e-3)


def test_forecasts_on_the_real_cascaded_tanks():
    u, u_test, y, y_test = np.genfromtxt(shared_data("cascaded_tanks.csv"), delimiter=",", skip_header=1).T[:4, :, None]
    weighted, uniform = (forecast_errors(u, y, u_test, y_test, horizon=15, weighted=w) for w in (True, False))
    assert weighted.shape == (15, 1)
    assert weighted[-1, 0] < 0.34 < uniform[-1, 0]


def test_a_forecast_never_sees_what_it_is_judged_on():
    train, test = recorded()[1], recorded(seed=1)[1]
    u, y = test.u[500:524], test.y[500:524].copy()  # room for one forecast
    y[9:] += 30
    assert forecast_errors(train.u, train.y, u, y, horizon=15, weighted=True) == pytest.approx(30, abs=1)
