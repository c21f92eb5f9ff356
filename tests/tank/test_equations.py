import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from controller.tank import Tank
from tests.rigs import bench, record
from tests.tank.recordings import experiment, levels

PAPER = Tank((0.258,), (0.0,), (0.0,), 0.508, storage=1 / 0.904**2)
TANKS = st.builds(
    PAPER._replace,
    outflow=st.floats(0.02, 1),
    storage=st.floats(0, 10),
    delay=st.floats(0, 9),
    pump_lag=st.floats(0, 5),
    sensor_lag=st.floats(0, 5),
    flare=st.floats(0, 0.05),
    bottom=st.floats(-5, 5),
)


def test_it_follows_the_papers_equations_as_another_solver_does():
    def slopes(_, x, volts):
        upper, lower = np.sqrt(np.maximum(x, 0))
        return [0.258 * volts - 0.904 * upper, 0.904 * upper - 0.508 * lower]

    inputs, x, exact = experiment()[40:140], [0.0, 0.0], []
    for volts in inputs:
        exact.append(x[1])
        x = solve_ivp(slopes, (0, 1), x, args=(volts,), rtol=1e-7, atol=1e-9).y[:, -1]
    assert levels(PAPER, inputs)[0] == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize(
    ("sim", "same"),
    [
        ({"process": "single-tank", "delay": 2.4}, {"storage": 0.0, "delay": 2.4}),
        ({"pump_lag": 1.5, "sensor_lag": 3.0}, {"pump_lag": 1.5, "sensor_lag": 3.0}),
        ({"prime_time": 15.0}, {"prime": 15.0, "air_leak": 1.5}),
        ({"pump_fade": 0.2}, {"fade": 0.2, "warming": 600.0}),
        ({"upper_height": 4.0, "spill_share": 0.4}, {"spill": 0.904 * 2, "spill_share": 0.4}),
        ({"lower_height": 20.0}, {"rim": 20.0}),
    ],
)
def test_its_parts_are_those_of_the_simulator(sim, same):
    plain = {"pump_gain": 0.258, "dead_band": 0.0, "upper_outflow": 0.904, "lower_height": 100.0, "noise": 0.0}
    inputs = np.r_[experiment(), np.zeros(5), np.full(40, 9)]
    readings = record(bench(**plain | sim), inputs).y[:, 0]
    assert levels(PAPER._replace(**same), inputs)[1] == pytest.approx(readings, abs=0.1, rel=0.015)


@given(TANKS, st.floats(0.5, 22))
def test_a_tank_at_rest_stays_there_and_its_input_is_found_again(tank, volts):
    state = tank.steady_state([volts])
    assert tank.step(state, [volts]).level == pytest.approx(tank.steady_level([volts]), abs=1e-6)
    assert tank.steady_input(state.level) == pytest.approx((volts,))


@given(TANKS, st.floats(1, 22), st.integers(1, 30))
def test_the_peak_is_the_highest_level_after_the_pump_stops(tank, volts, samples):
    state = tank.steady_state_at(tank.bottom + 2)
    for _ in range(samples):
        state = tank.step(state, [volts])
    highest = levels(tank, np.zeros(300), state)[0].max()
    assert highest - 1e-9 <= tank.peak(state) <= highest + 0.02
    assert tank.peak(state) <= tank.peak_bound(state) + 1e-9


@given(TANKS, st.lists(st.floats(0, 22), min_size=1, max_size=30))
def test_with_the_outlet_shut_no_water_is_lost_or_made(tank, inputs):
    tank = tank._replace(outflow=1e-12, flare=0.0)
    level = levels(tank, [*inputs, *[0] * 200])[0]
    assert level[-1] - tank.bottom == pytest.approx(0.258 * math.fsum(inputs), abs=1e-5)


def test_two_pumps_share_a_level_as_they_are_asked_to():
    tank = Tank((0.2, -0.1), (1.0, 20.0), (1.0, 0.0), 0.5, storage=2.0)
    first, second = tank.steady_input(16, like=(3, 14))
    assert tank.steady_level((first, second)) == pytest.approx(16)
    assert (first - 1) / (20 - second) == pytest.approx(2 / 6)
