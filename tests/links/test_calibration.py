import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config.model import Sensor
from drivers.channel import Channel

RISING = [[0, -1], [400, 12.5], [1023, 31]]
FALLING = [[1023, -1], [400, 12.5], [0, 31]]  # as an ultrasonic sensor above the water gives


@pytest.mark.parametrize("points", [RISING, FALLING])
@given(raw=st.floats(0, 1023))
def test_a_calibration_interpolates_linearly_in_both_directions(points, raw):
    channel = Channel(range=(-5, 40), calibration=points)
    value = channel.reading(raw).value
    assert value == pytest.approx(np.interp(raw, *zip(*sorted(points), strict=True)))
    assert channel.to_raw(value) == pytest.approx(raw, abs=1e-9)


@pytest.mark.parametrize("points", [RISING, FALLING])
@pytest.mark.parametrize("raw", [-30000, -11, 1034, 1100, 65535])
def test_a_raw_value_beyond_the_calibration_is_a_fault(points, raw):
    reading = Channel(range=(-5, 40), calibration=points).reading(raw)
    assert not -5 <= reading.value <= 40
    assert math.isnan(reading.value) == ("calibration" in reading.fault)


def test_noise_at_an_end_is_not_clamped():
    assert Channel(range=(-5, 40), calibration=RISING).reading(-4).value == pytest.approx(-1.135)


def test_a_level_above_the_table_still_reaches_the_trip():
    assert Sensor(range=(-5, 40), trip=30, calibration=RISING).reading(1100).value > 33
