"""Recordings as users have them: with dry tanks, rests, feedback, smooth inputs and smoothed noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.data.dataset import Dataset
from controller.dpc import DataError
from controller.dpc.rig.acceptance import agreement
from controller.dpc.rig.blocking import choose_blocking
from controller.dpc.rig.idle import without_idle
from controller.lab.rollout import simulated_rig
from controller.loop.pi import PIController
from controller.loop.rig_planner import RigPlanner
from controller.plant import identify
from controller.study import tasks
from sim.settings import Fault
from tests.control.rigs import hold, recorded
from tests.support import shared_data


def driven(config, *stretches):
    """From empty tanks."""
    rig, u, y = simulated_rig(config), np.concatenate(stretches, dtype=float), []
    for volts in u.tolist():
        y.append(rig.read()["level"])
        rig.write({"pump": volts})
        rig.advance(1)
    return Dataset(u[:, None], np.array(y)[:, None], ("pump",), ("level",), 1.0)


def exported(trace, data):
    return replace(data, u=trace.u, y=np.array([row.levels for row in trace.rows]))


def dry(rows):
    return np.random.default_rng(0).uniform(0, 3, rows)


STRETCHES = {
    "a dry start": lambda u: (dry(60), u),
    "mostly dry": lambda u: (dry(2000), u),
    "off in the middle": lambda u: (u[:500], np.zeros(500), u[500:]),
    "off at the end": lambda u: (u, np.zeros(1000)),
    "a long rest": lambda u: (u[:500], np.full(2000, 10), u[500:]),
}


@pytest.mark.parametrize("name", STRETCHES)
def test_idle_stretches_do_not_mislead(name):
    config, clean = recorded(dead_band=3.0, levels=(6, 10, 14))
    data = driven(config, *STRETCHES[name](clean.u[:, 0]))
    found, true = (one.plant.response for one in (data, clean))
    assert found.gain == pytest.approx(true.gain, rel=0.25)
    assert found.time_constant == pytest.approx(true.time_constant, rel=0.4)
    trace = hold(config, data, 25, 80)
    assert trace.levels.max() < 26
    assert np.abs(trace.errors[50:]).max() < 0.25


def test_a_dry_tank_is_found_though_its_sensor_does_not_read_zero_and_lively_data_stays_whole():
    config, clean = recorded(dead_band=3.0, levels=(6, 10, 14))
    data = driven(config, dry(300), clean.u[:, 0])
    noise = clean.plant.response.noise
    gaps = np.isnan(without_idle(data.u, data.y + 20, noise)[1][:, 0])
    assert gaps[:300].all()
    assert not gaps[310:].any()
    assert np.array_equal(without_idle(clean.u, clean.y, noise)[1], clean.y)


def test_a_dead_band_within_the_data_is_found_and_a_curve_is_not_taken_for_one():
    config, data = recorded(dead_band=6.0, levels=(5, 8, 10))
    data = tasks.standard_data(config, hold=3)
    assert data.plant.response.dead_band[0, 0] == pytest.approx(6, abs=0.6)
    assert np.abs(hold(config, data, 6, 100).errors[50:]).max() < 0.25
    plain = recorded()[1]
    assert plain.plant.response.dead_band[0, 0] == -np.inf


def test_an_export_of_a_tour_serves_as_data():
    config, data = recorded()
    assert tasks.tour(config, exported(tasks.tour(config, data), data)).cost < 40


@pytest.mark.parametrize("faults", [[], [Fault(kind="leak", at=200, duration=200, size=0.2)]], ids=["still", "leak"])
def test_an_export_of_a_run_at_one_setpoint_is_refused(faults):
    config, data = recorded()
    with pytest.raises(DataError, match="does not show how level responds to pump"):
        RigPlanner(config, exported(hold(config, data, 20, 600, sim={"faults": faults}), data))


def test_a_level_that_ignores_the_pump_drives_nothing():
    config, data = recorded()
    unrelated = replace(data, y=20 + 5 * np.sin(np.arange(1000)[:, None] / 9))
    with pytest.raises(DataError, match="does not show how"):
        RigPlanner(config, unrelated)
    pi, (nine, before, now) = PIController(config, unrelated), np.array([[9.0], [20], [21]])
    assert pi.command(pi.observe(pi.observe(None, nine, before), nine, now), nine, np.array([[30.0]])) == 9


def test_a_few_steps_control_loosely_with_a_notice():
    config = recorded()[0]
    data = driven(config, np.repeat([0, 5, 10, 15, 10, 5, 0, 10], 125))
    assert "large moves" in RigPlanner(config, data).notices[0]
    trace = hold(config, data, 25, 150)
    assert trace.levels.max() < 27.5
    assert np.abs(trace.errors[100:]).max() < 0.3


def test_the_smooth_input_of_a_real_recording_gives_a_plan_that_pushes_the_right_way():
    table = np.genfromtxt(shared_data("cascaded_tanks.csv"), delimiter=",", skip_header=1, usecols=(0, 2))
    config, data = recorded()
    planner = RigPlanner(config, replace(data, u=table[:, :1], y=table[:, 1:]))
    assert agreement(planner.control.predictor, planner.control.response, 0) == pytest.approx(1, abs=0.3)


def test_smoothed_noise_shows_in_full_on_a_slow_rig():
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(2, 8, 60), 50)
    noise = lfilter([0.6], [1, -0.8], random.normal(0, 0.1, len(u)))
    level = lfilter([0, 1 / 300], [1, 1 / 300 - 1], u - u[0])
    assert identify(u, 9 + 3 * level + noise).response.noise[0] == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("rows", [150, 400, 1000])
@pytest.mark.parametrize(("slow", "delay"), [(30, 60), (2000, 0), (2000, 250)])
def test_default_windows_fit_the_data_whatever_the_fit_says(rows, slow, delay):
    data = recorded()[1]
    fit = replace(data.plant.response, time_constant=np.array([slow]), delay=np.array([delay]))
    blocking = choose_blocking(fit, np.hstack([data.u, data.y])[:rows])
    assert rows - (blocking.past + blocking.horizon) >= 2 * (blocking.past + blocking.horizon)
