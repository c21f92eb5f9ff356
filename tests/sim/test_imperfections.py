"""Tests the simulated imperfections of sensors, pumps and tanks, and the faults that develop gradually."""

import math

import numpy as np
import pytest

from sim.settings import ScheduledFault
from tests.sim.test_rig import AT_10_V, readings, rig


def quiet(*faults, **keys):
    return rig(*faults, **{"noise": 0, **keys})


def test_ripple_grows_with_the_flow():
    spreads = [readings(quiet(ripple=0.1, start_input=volts), 400, volts).std() for volts in (0, 5, 10)]
    assert spreads == pytest.approx([0, 0.05, 0.1], abs=0.005)


def test_coloured_noise_has_its_size_and_its_correlation_time():
    seen = readings(rig(noise=0.2, noise_time=4), 5000)
    assert seen.std() == pytest.approx(0.2, rel=0.1)
    assert np.corrcoef(seen[4:], seen[:-4])[0, 1] == pytest.approx(1 / math.e, abs=0.06)


def test_spikes_and_echoes_are_as_rare_and_as_large_as_asked():
    seen = readings(quiet(spikes=0.02, spike_size=3), 2000) - AT_10_V
    assert set(seen.round(6)) == {-3, 0, 3}
    assert np.mean(np.abs(seen) > 1) == pytest.approx(0.02, abs=0.01)
    assert readings(quiet(spikes=0.02, spike_reading=29), 500).max() == 29


def test_a_lagging_sensor_trails_a_ramp_by_its_time_constant():
    filling = {"process": "single-tank", "start_input": 0, "lower_outflow": 1e-9}
    assert readings(quiet(**filling, sensor_lag=2), 30)[-1] == pytest.approx(2.58 * 27, abs=0.01)


def test_a_slow_sensor_holds_its_value():
    slow, plain = readings(quiet(update_time=3), 12, 15), readings(quiet(), 12, 15)
    assert slow == pytest.approx(np.repeat(plain[::3], 3))


@pytest.mark.parametrize(("keys", "shown"), [({}, 3), ({"blind_reading": 0}, 0)])
def test_a_sensor_stands_still_in_its_blind_zone(keys, shown):
    seen = readings(rig(blind_zone=3, **keys), 100, 0)
    assert set(seen[-50:]) == {shown}
    assert seen[:10].min() > 3


def test_a_sensor_has_an_offset_and_a_top():
    seen = readings(quiet(sensor_offset=1.5, sensor_top=30), 100, 15)
    assert (seen[0], seen[-1]) == pytest.approx((AT_10_V + 1.5, 30))


def test_a_sticking_pump_ignores_a_small_change_but_always_stops():
    assert readings(quiet(stiction=0.5), 50, 10.4)[-1] == pytest.approx(AT_10_V)
    assert readings(quiet(stiction=0.5), 50, 10.6)[-1] > AT_10_V + 2
    assert readings(quiet(stiction=0.5, start_input=0.4), 50, 0)[-1] == 0


def test_a_hose_primes_after_each_rest():
    simulated = quiet(prime_time=15, start_input=0)
    for _ in range(2):
        assert np.flatnonzero(readings(simulated, 40))[0] == 16
        assert readings(simulated, 100, 0)[-1] == 0
    assert readings(quiet(prime_time=15), 20) == pytest.approx(AT_10_V)


def test_a_lagging_pump_loses_one_time_constant_of_flow_at_its_start():
    filling = {"process": "single-tank", "start_input": 0, "lower_outflow": 1e-9}
    assert readings(quiet(**filling, pump_lag=1.5), 30)[-1] == pytest.approx(2.58 * 27.5, abs=0.01)


def test_a_warm_pump_fades():
    assert readings(quiet(pump_fade=0.1), 4000)[-1] == pytest.approx(AT_10_V * 0.81, abs=0.02)


def test_interacting_tanks_rest_one_head_apart_and_answer_more_slowly():
    simulated = quiet(interacting=True)
    assert readings(simulated, 50) == pytest.approx(AT_10_V)
    assert simulated.plant.levels["upper"] == pytest.approx(AT_10_V + (2.58 / 0.904) ** 2)
    assert readings(simulated, 20, 15)[-1] < readings(quiet(), 20, 15)[-1] - 3


def test_an_upper_tank_that_spills_is_noted():
    simulated = quiet(upper_height=10)
    readings(simulated, 30, 15)
    assert (simulated.plant.upper_spilled, simulated.plant.spilled) == (True, False)


@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        (ScheduledFault(kind="draining-tube", at=10, size=20), AT_10_V / math.e),
        (ScheduledFault(kind="drift", at=10, size=-0.1), AT_10_V - 2),
        (ScheduledFault(kind="gain-loss", at=10, size=0.4, ramp=80), AT_10_V * 0.9),
    ],
)
def test_a_creeping_fault_moves_the_reading_and_not_the_water(fault, shown):
    simulated = quiet(fault)
    assert readings(simulated, 31)[[10, 30]] == pytest.approx([AT_10_V, shown])
    assert simulated.true_level("level") == pytest.approx(AT_10_V)


def test_a_valve_moves_over_its_ramp():
    seen = readings(quiet(ScheduledFault(kind="valve", at=0, size=1.5, ramp=1000)), 1200)
    assert seen[[500, -1]] == pytest.approx([AT_10_V / 1.25**2, AT_10_V / 1.5**2], rel=0.03)
    assert np.diff(readings(quiet(ScheduledFault(kind="valve", at=0, size=0)), 5)) == pytest.approx(2.58)


def test_a_jug_is_poured_in_once():
    seen = readings(quiet(ScheduledFault(kind="jug", at=5)), 200)
    assert seen[[5, 6, -1]] == pytest.approx([AT_10_V, AT_10_V + 2.4, AT_10_V], abs=0.05)
