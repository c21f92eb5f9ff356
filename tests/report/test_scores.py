"""The scores, on short series whose answers can be worked out by hand."""

import math

import numpy as np
import pytest

from controller.report import scores


def holds_of(level, setpoint, in_control=True):
    shape = np.shape(level)
    return scores.find_holds(level, np.broadcast_to(setpoint, shape), np.broadcast_to(in_control, shape), 90)


def test_the_scores_skip_bad_readings_and_failed_writes():
    errors = np.array([[-1, 0], [np.nan, 3], [1, 0], [0, 4]])
    commands = np.array([[10, 1], [12, 0], [np.nan, 1], [20, 0]])
    assert scores.stage_costs(errors).tolist() == [1, 9, 1, 16]
    assert scores.cost(errors) == 27
    assert scores.rms_error(errors) == pytest.approx([math.sqrt(2 / 3), 2.5])
    assert scores.travel(commands).tolist() == [2, 3]
    assert scores.effort(commands) == 646


def test_each_cycle_has_the_worst_violation_of_any_limit():
    levels = np.array([[5, 5], [12, 0], [np.nan, 5], [np.nan, np.nan], [11, -3]])
    violations = scores.limit_violations(levels, np.array([np.nan, 1]), np.array([10, np.nan]))
    assert violations.tolist() == [0, 2, 0, 0, 4]


def test_overshoot_and_offset_of_a_step_up_and_a_step_down():
    setpoint = np.repeat([10.0, 30, 20], 90)
    level = setpoint + np.repeat([0, 0.25, -0.5], 90)
    level[[90, 91, 100]] = 10, 20, 33
    level[[180, 181, 190]] = 30, 25, 18
    rest, up, down = holds_of(level, setpoint)
    assert math.isnan(rest.overshoot)
    assert (up.first, up.last, up.move, up.overshoot, up.overshoot_percent, up.offset) == (90, 179, 20, 3, 15, 0.25)
    assert (down.move, down.overshoot, down.overshoot_percent, down.offset) == (-10, 2, 20, -0.5)


def test_a_ramp_is_part_of_its_move_and_a_slow_approach_is_no_overshoot():
    setpoint = np.interp(np.arange(100), [20, 40], [5, 25])
    _, hold = holds_of(setpoint - 1, setpoint)
    assert (hold.first, hold.move, hold.overshoot, hold.offset) == (40, 20, 0, -1)


def test_a_hold_ends_when_the_operator_takes_over():
    (hold,) = holds_of(np.repeat([10.0, 60], 50), 10, in_control=np.arange(100) < 50)
    assert (hold.last, hold.offset) == (49, 0)


def test_the_settling_time_of_a_first_order_step_is_three_time_constants_and_noise_does_not_stretch_it():
    time = np.arange(0, 300, 0.5)
    setpoint = np.where(time < 50, 10.0, 20.0)
    level = np.where(time < 50, 10, 20 - 10 * np.exp((50 - time) / 8))
    assert scores.settling_times(time, level, setpoint, 90) == [24]
    noisy = level + np.random.default_rng(0).normal(0, 0.3, len(time))
    assert scores.noise_band(noisy) == pytest.approx(4 * 0.3, rel=0.15)
    assert 15 < scores.settling_times(time, noisy, setpoint, 90)[0] < 35
    assert np.isnan(scores.settling_times(time, 0.9 * level, setpoint, 90)).all()
