import numpy as np
import pytest
from scipy.signal import lfilter

from controller.study.rigs import catalogue_rig
from controller.study.tasks import standard_data, vary
from controller.tank import RigModel, identify, identify_sensor


def estimate_response(u, y):
    return identify(u, y).response


def linear(samples=1500, gain=3.0, slow=25.0, fast=5.0, delay=4):
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(2, 8, samples // 10), 10)
    y = np.r_[np.full(delay + 1, u[0]), u[: -delay - 1]] - u[0]
    for pole in np.exp([-1 / slow, -1 / fast]):
        y = lfilter([1 - pole], [1, -pole], y)
    return u, 7 + gain * y + random.normal(0, 0.05, samples)


def assert_found(response, gain=3.0):
    assert response.gain[0, 0] == pytest.approx(gain, rel=0.05)
    assert response.time_constant[0] == pytest.approx(25, rel=0.1)
    assert response.delay[0] == pytest.approx(4, abs=1)
    assert response.noise[0] == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("gain", [3.0, -3.0])
def test_a_linear_rig_is_recovered(gain):
    assert_found(estimate_response(*linear(gain=gain)), gain)


def test_the_liveliest_part_of_long_data_will_do():
    assert_found(RigModel((identify_sensor(*linear(60_000), most_rows=2000),)).response)


def test_gaps_joins_and_spikes_do_not_mislead():
    u, y = linear()
    y[[200, 640, 1100]] = 0
    u[300:305] = y[300:305] = u[800] = y[800] = np.nan
    kept = np.r_[0:801, 1000:1500]
    assert_found(estimate_response(u[kept], y[kept]))


@pytest.mark.parametrize(
    ("u", "y"), [(np.ones(99), np.arange(99.0)), (np.arange(99.0), np.ones(99)), ([1, 2], [3, 4]), ([np.nan], [1])]
)
def test_data_that_shows_nothing_gives_no_gain(u, y):
    assert not estimate_response(u, y).gain.any()


@pytest.mark.parametrize(("splits", "contrary"), [([0.7, 0.6], False), ([0.43, 0.34], True)])
def test_a_quadruple_tank_that_answers_the_wrong_way_is_recognised(splits, contrary):
    data = standard_data(vary(catalogue_rig("quadruple-tank"), sim={"splits": splits}))
    assert estimate_response(data.u, data.y).has_inverse_response is contrary
