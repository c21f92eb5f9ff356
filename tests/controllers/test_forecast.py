import numpy as np
import pytest

from controller.controllers.forecast import forecast_errors
from tests.rigs import recorded
from tests.support import shared_data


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
