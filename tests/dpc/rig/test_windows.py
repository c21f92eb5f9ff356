"""The choice of the windows, and of the rows that are left out as idle."""

from dataclasses import replace

import numpy as np
import pytest

from controller.dpc.rig.windows import Windows, choose_windows, without_idle
from controller.study import tasks
from tests.rigs import hold, recorded


@pytest.mark.parametrize("rows", [150, 400, 1000])
@pytest.mark.parametrize(("slow", "delay"), [(30, 60), (2000, 0), (2000, 250)])
def test_default_windows_fit_the_data_whatever_the_fit_says(rows, slow, delay):
    data = recorded()[1]
    fit = replace(data.plant.response, time_constant=np.array([slow]), delay=np.array([delay]))
    windows = choose_windows(fit, data.u[:rows], data.y[:rows])
    assert rows - (windows.past + windows.horizon) >= 2 * (windows.past + windows.horizon)


def test_held_readings_of_a_ramp_average_to_the_ramp():
    held = np.arange(1, 16) // 3 * 3
    assert (Windows.of(13, 15, interval=3).undo_hold() @ held)[:-2] == pytest.approx(np.arange(1, 14))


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
    data = tasks.record(config, np.concatenate(STRETCHES[name](clean.u[:, 0])))
    found, true = (one.plant.response for one in (data, clean))
    assert found.gain == pytest.approx(true.gain, rel=0.25)
    assert found.time_constant == pytest.approx(true.time_constant, rel=0.4)
    trace = hold(config, data, 25, 80)
    assert trace.levels.max() < 26
    assert np.abs(trace.errors[50:]).max() < 0.25


def test_a_dry_tank_is_found_though_its_sensor_does_not_read_zero_and_lively_data_stays_whole():
    config, clean = recorded(dead_band=3.0, levels=(6, 10, 14))
    data = tasks.record(config, np.r_[dry(300), clean.u[:, 0]])
    noise = clean.plant.response.noise
    gaps = np.isnan(without_idle(data.u, data.y + 20, noise)[1][:, 0])
    assert gaps[:300].all()
    assert not gaps[310:].any()
    assert np.array_equal(without_idle(clean.u, clean.y, noise)[1], clean.y)
