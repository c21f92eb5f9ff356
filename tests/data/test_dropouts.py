import numpy as np
import pytest

from tests.data.files import assert_twin, clean, excited, gapped, levels, read, text, write


@pytest.mark.parametrize(
    "cuts",
    [
        [(100, 101), (450, 451), (800, 801)],
        [(500, 503)],
        [(500, 501), (502, 503), (504, 505)],
        [(400, 460)],
        [(row, row + 1) for row in range(10, 990, 15)],
    ],
    ids=["three apart", "three together", "alternating", "a minute", "many"],
)
@pytest.mark.parametrize("value", [0, -1, -9999, 89.5])
def test_dropouts_are_left_out_and_reported(tmp_path, cuts, value):
    u, y = clean(1000)
    spoilt = y.copy()
    for first, end in cuts:
        spoilt[first:end] = value
    data = read(write(tmp_path, text(u, spoilt)))
    assert_twin(data, gapped(u, *cuts), gapped(y, *cuts))
    assert "'level'" in data.notices[0]
    assert str(cuts[0][0] + 2) in data.notices[0]


@pytest.mark.parametrize(("lost", "kept"), [(slice(0, 1), slice(1, None)), (slice(900, None), slice(0, 900))])
def test_a_dropout_at_either_end(tmp_path, lost, kept):
    u, y = clean(1000)
    y[lost] = 0
    assert_twin(read(write(tmp_path, text(u, y))), u[kept], y[kept])


def test_the_steps_of_a_very_slow_sensor_are_no_jumps(tmp_path):
    u, y = clean(3000)
    held = np.repeat(y[::12], 12)
    data = read(write(tmp_path, text(u, held)))
    assert_twin(data, u, held)
    assert not data.notices


def test_a_dropout_beside_a_missing_value(tmp_path):
    u, y = clean(1000)
    y[500:502] = np.nan, 0
    assert_twin(read(write(tmp_path, text(u, y))), gapped(u, (500, 502)), gapped(y, (500, 502)))


def test_a_marker_in_the_input_is_left_out_and_a_stop_of_the_pump_is_not(tmp_path):
    u, y = clean(1000)
    u[300], u[600] = 0, -9999
    assert_twin(read(write(tmp_path, text(u, y))), gapped(u, (600, 601)), gapped(y, (600, 601)))


def test_a_frozen_stretch_is_left_out(tmp_path):
    u, y = clean(1000)
    y[500:600] = y[500]
    data = read(write(tmp_path, text(u, y)))
    assert_twin(data, gapped(u, (501, 600)), gapped(y, (501, 600)))
    assert "lines 503, 504" in data.notices[0]


INPUTS = {
    "paper": excited(600),
    "slow bits": excited(600, hold=25),
    "drains empty": np.concatenate([np.zeros(30), excited(200), np.zeros(200), excited(170)[::-1]]),
    "rare pulses": np.where(np.arange(600) % 150 >= 146, 22.0, 0.0),
    "one pulse at rest": np.where(np.arange(600) == 300, 22.0, 8.0),
    "on and off": np.repeat([0.0, 12.0] * 3, 100),
}
RIGS = {
    "paper": {},
    "exact": {"noise": 0},
    "noisy": {"noise": 0.5},
    "fast": {"slowdown": 0.1},
    "all but static": {"slowdown": 0.02},
    "late": {"slowdown": 0.2, "delay": 4.0},
    "cone": {"cone": 0.2},
    "spilling": {"lower_height": 30.0},
}


@pytest.mark.sweep(10)
@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("experiment", INPUTS)
def test_a_healthy_rig_loses_no_row(tmp_path, experiment, rig):
    u = INPUTS[experiment]
    y = levels(u, **RIGS[rig])
    for seen in (y, np.maximum(y, 0), np.round(y * 2) / 2):
        assert_twin(read(write(tmp_path, text(u, seen))), u, seen)
