import numpy as np
import pytest

from controller.dpc.rig.predictor import Predictor, Weighting
from controller.dpc.rig.windows import Windows
from tests.rigs import recorded


def test_each_step_ahead_is_the_weighted_regression_on_its_causes_alone():
    data, past, horizon = recorded()[1], 4, 6
    windows = Windows(1, 0, (1,) * past, (1,) * horizon)
    predictor = Predictor(data.u, data.y, windows, Weighting(lambda_sigma=1e12), [0], 1.0)
    u, y = predictor.u_scaling.standardise(data.u), predictor.y_scaling.standardise(data.y)
    weights = predictor.weights(u[496:500], y[497:501], y[501:507])
    future, root = predictor.fit(weights)[0].forecast, np.sqrt(weights)
    for ahead in range(1, horizon + 1):
        causes = np.array(
            [np.r_[1, u[k - past : k, 0], y[k - past + 1 : k + 1, 0], u[k : k + ahead, 0]] for k in predictor.rows]
        )
        expected = np.linalg.lstsq(causes * root[:, None], y[predictor.rows + ahead, 0] * root)[0]
        assert future[ahead - 1] == pytest.approx(np.pad(expected, (0, horizon - ahead)), abs=3e-3)


def test_a_wide_stride_spreads_the_weights_over_as_many_more_columns():
    data, counted = recorded()[1], []
    for stride in (1, 3):
        windows = Windows(stride, 0, (3,) * 4, (3,) * 5)
        predictor = Predictor(data.u, data.y, windows, Weighting(), [0], 1.0)
        u, y = predictor.u_scaling.standardise(data.u), predictor.y_scaling.standardise(data.y)
        weights = predictor.weights(u[488:500], y[489:501], y[501:516])
        counted.append(np.sum(weights >= weights.max() / 8))  # These lie within D*.
    assert counted[1] == pytest.approx(3 * counted[0], rel=0.3)


def test_the_price_is_the_variance_that_a_change_of_plan_adds_to_the_forecast():
    """Each step ahead is a regression, whose variance at a point is its residual's times that point's leverage."""
    data, past, horizon = recorded()[1], 4, 5
    windows = Windows(1, 0, (1,) * past, (1,) * horizon)
    predictor = Predictor(data.u, data.y, windows, Weighting(lambda_sigma=1e12), [0], 1.0)
    u, y = predictor.u_scaling.standardise(data.u)[:, 0], predictor.y_scaling.standardise(data.y)[:, 0]
    weights, change = predictor.weights(u[496:500], y[497:501], y[501:506]), np.array([1.0, -2, 0.5, 3, 1])
    expected = 0.0
    for ahead in range(1, horizon + 1):
        causes = np.array(
            [np.r_[1, u[k - past : k], y[k - past + 1 : k + 1], u[k : k + ahead]] for k in predictor.rows]
        )
        moments, outcomes = (causes.T * weights) @ causes, y[predictor.rows + ahead]
        residuals = outcomes - causes @ np.linalg.solve(moments, (causes.T * weights) @ outcomes)
        moved = np.r_[np.zeros(1 + 2 * past), change[:ahead]]
        expected += (weights @ residuals**2) * (moved @ np.linalg.solve(moments, moved))
    assert change @ predictor.fit(weights)[0].variance @ change == pytest.approx(expected, rel=0.01)
