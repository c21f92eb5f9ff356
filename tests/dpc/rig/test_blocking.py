from dataclasses import replace

import numpy as np
import pytest

from controller.dpc.rig.windows import Windows, choose_windows
from tests.rigs import recorded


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
