import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from sim.plant import SimulatedPlant
from sim.settings import SimTable


def plant(**keys):
    return SimulatedPlant(SimTable(**keys))


def held(tanks, volts, seconds):
    tanks.drive(volts)
    tanks.advance(seconds)
    return tanks.levels


def integrated(slopes, start, inputs):
    """The states after each second, by scipy."""
    states = [start]
    for u in inputs:
        done = solve_ivp(lambda _, x, u=u: slopes(np.maximum(x, 0), u), (0, 1), states[-1], rtol=1e-9, atol=1e-9)
        states.append(done.y[:, -1])
    return np.array(states[1:])


@pytest.mark.parametrize(("slowdown", "cone"), [(1, 1), (4, 1), (1, 0.5)])
def test_two_tanks_follow_the_papers_equations(slowdown, cone):
    def slopes(x, u):
        falling, width = 0.904 * math.sqrt(x[0]), cone + (1 - cone) * x[1] / 100
        return np.array([0.258 * u - falling, (falling - 0.508 * math.sqrt(x[1])) / width**2]) / slowdown

    tanks, volts = plant(start_input=8, slowdown=slowdown, cone=cone), np.random.default_rng(0).uniform(0, 22, 80)
    expected = integrated(slopes, [tanks.levels["upper"], tanks.levels["lower"]], volts)
    got = [[held(tanks, [u], 1)["upper"], tanks.levels["lower"]] for u in volts]
    np.testing.assert_allclose(got, expected, atol=0.03)


def test_four_tanks_follow_johanssons_equations():
    areas, holes = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])

    def slopes(h, v):
        out, one, two = holes * np.sqrt(2 * 981 * h), 3.33 * v[0], 3.35 * v[1]
        return (np.array([0.7 * one + out[2], 0.6 * two + out[3], 0.4 * two, 0.3 * one]) - out) / areas

    names, volts = ["lower1", "lower2", "upper1", "upper2"], np.random.default_rng(1).uniform(0, 8, (80, 2))
    tanks = plant(process="quadruple-tank", start_input=3)
    expected = integrated(slopes, [tanks.levels[name] for name in names], volts)
    got = [list(map(held(tanks, v, 1).get, names)) for v in volts]
    np.testing.assert_allclose(got, expected, atol=0.005)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"dead_band": 3, "pump_curve": 0.8},
        {"cone": 0.4},
        {"delay": 3},
        {"process": "quadruple-tank", "start_input": 3},
        {"upper_height": 5},
        {"upper_height": 5, "spill_share": 0.5},
    ],
    ids=str,
)
def test_the_tanks_start_at_rest(keys):
    tanks = plant(**{"start_input": 10, **keys})
    start = dict(tanks.levels)
    tanks.advance(200)
    assert tanks.levels == pytest.approx(start, abs=1e-6)


def test_the_level_settles_where_outflow_meets_inflow():
    assert held(plant(), [15], 600) == pytest.approx({"upper": 18.327, "lower": 58.035}, abs=0.001)


def test_tanks_drain_to_nothing_and_no_further():
    assert held(plant(start_input=10), [0], 200) == {"upper": 0, "lower": 0}


def test_a_lower_tank_runs_over_at_its_rim():
    tanks = plant(lower_height=30)
    held(tanks, [10], 300)
    assert not tanks.spilled
    assert held(tanks, [15], 100)["lower"] == 30
    assert tanks.spilled


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_an_upper_tank_passes_on_a_share_of_its_overflow(share):
    tanks, through = plant(upper_height=9, spill_share=share), 0.904 * 3
    flow = through + share * (0.258 * 15 - through)
    assert held(tanks, [15], 600) == pytest.approx({"upper": 9, "lower": (flow / 0.508) ** 2}, abs=0.01)
    assert not tanks.spilled


def test_a_pump_brings_nothing_inside_its_dead_band_and_bends_above_it():
    assert held(plant(dead_band=3), [3], 50)["upper"] == 0
    flow = 0.258 * 10 * (10 / 7) ** 0.8
    assert held(plant(dead_band=3, pump_curve=0.8), [13], 200)["upper"] == pytest.approx((flow / 0.904) ** 2)


def test_a_delay_shifts_the_answer_by_any_part_of_a_sample():
    late = plant(delay=2.5)
    assert held(late, [10], 2)["upper"] == 0
    assert held(late, [0], 3) == pytest.approx(_two_seconds_on_and_half_off())


def _two_seconds_on_and_half_off():
    prompt = plant()
    held(prompt, [10], 2)
    return held(prompt, [0], 0.5)
