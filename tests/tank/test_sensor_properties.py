import math
from itertools import accumulate

import numpy as np
import pytest

from controller.study.rigs import catalogue_rig
from controller.study.tasks import standard_data
from controller.tank import Tank, identify_sensor
from controller.tank.sensor_properties import clipped_ends
from tests.tank.recordings import fitted, recorded


def test_a_plain_sensor_has_noise_and_no_other_flaw():
    model = fitted()
    assert model.noise == pytest.approx(0.05, rel=0.1)
    assert (model.sensor.interval, model.sensor.spikes, model.sensor.floor) == (1, 0, None)
    assert model.sensor.ceiling == math.inf


def test_spikes_are_counted_and_leave_the_noise_and_the_extremes_alone():
    model, plain = fitted(spikes=0.02, spike_reading=29.0), fitted()
    assert model.sensor.spikes == pytest.approx(np.mean(recorded(spikes=0.02, spike_reading=29.0)[1] == 29), rel=0.1)
    assert model.noise == pytest.approx(0.05, rel=0.15)
    assert model.sensor.highest == pytest.approx(plain.sensor.highest, abs=0.3)
    assert (model.sensor.largest_step < 1, model.error < 0.07) == (True, True)


def test_coloured_noise_counts_in_full_and_a_models_misfit_does_not():
    coloured = fitted(noise=0.1, noise_time=4.0)
    assert coloured.noise == pytest.approx(0.1, rel=0.25)
    assert coloured.sensor.jitter < 0.06
    u, y = recorded()
    wandering = identify_sensor(u, y + 0.5 * np.sin(np.arange(len(y)) / 15))
    assert wandering.error > 0.3
    assert wandering.noise == pytest.approx(0.05, rel=0.3)


def test_slow_updates_are_told_from_a_coarse_sensor():
    slow, coarse = fitted(update_time=3.0), fitted(resolution=0.5)
    assert (slow.sensor.interval, coarse.sensor.interval, coarse.sensor.quantum) == (3, 1, 0.5)
    assert slow.delay == pytest.approx(1, abs=0.3)
    assert coarse.sensor.ceiling == math.inf


@pytest.mark.parametrize("seed", [1, 9, 25])
def test_a_coarse_sensor_that_rests_near_its_extremes_has_no_ends_and_loses_no_gain(seed):
    model = standard_data(catalogue_rig("coarse-sensor", seed)).plant.models[0]
    assert (model.sensor.floor, model.sensor.ceiling, model.gain_lost) == (None, math.inf, 0)


@pytest.mark.parametrize(("sim", "floor"), [({}, 3.0), ({"blind_reading": 0.0}, 0.0)])
def test_a_blind_zone_is_found(sim, floor):
    sensor = fitted(blind_zone=3.0, **sim).sensor
    assert sensor.blind_below == pytest.approx(3, abs=0.15)
    assert (sensor.reading_at(1.0), sensor.reading_at(5.0)) == (floor, 5.0)


def test_whatever_is_read_in_a_stated_dead_zone_is_left_out():
    u, y = recorded()
    model = identify_sensor(u, np.where(y < 3, np.random.default_rng(0).uniform(0, 3, len(y)), y), dead_zone=3)
    assert model.error < 0.06


@pytest.mark.parametrize(("sim", "overflows"), [({"sensor_top": 15.0}, False), ({"lower_height": 15.0}, True)])
def test_clipping_and_an_overflow_cap_the_reading_but_not_the_model(sim, overflows):
    model = fitted(**sim)
    assert (model.sensor.ceiling, model.overflows) == (pytest.approx(15, abs=0.1), overflows)
    state = model.tank.steady_state([20])
    assert model.tank.step(state, [20]).level == pytest.approx(fitted().tank.steady_level([20]), rel=0.03)


def test_short_doses_between_long_rests_are_not_taken_for_spikes():
    tank, u = Tank((0.3,), (2.5,), (0.0,), 0.5), np.where(np.arange(400) % 61 < 2, 22.0, 2.6)[::-1]
    states = list(accumulate(u[:-1, None].tolist(), tank.step, initial=tank.steady_state([2.6])))
    read = np.array([state.level for state in states]) + np.random.default_rng(0).normal(0, 0.02, len(u))
    model = identify_sensor(u, np.repeat(read[::3], 3)[: len(u)])
    assert model.sensor.spikes < 0.01
    assert model.tank.steady_level([10]) == pytest.approx(tank.steady_level([10]), rel=0.1)


def test_readings_that_pile_up_at_an_end_are_clipped_and_those_of_a_coarse_sensor_are_not():
    level = 10 + 3 * np.random.default_rng(0).normal(size=2000)
    assert clipped_ends(np.r_[level.clip(6, 13), np.nan]) == (6, 13)
    assert clipped_ends(level.round()) == (-math.inf, math.inf)
