"""The parts of `wdpc calibrate` that need no rig: the points, the bursts, and the rewriting of the file."""

import random
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config.load import parse_config
from controller.errors import UserError
from controller.experiment.calibrate.bursts import (
    ASSUMED_FILL_TIME,
    Burst,
    average_power,
    fill_time,
    length_with_ramp,
    next_length,
)
from controller.experiment.calibrate.points import add_point, summarise_readings
from controller.experiment.calibrate.rewrite import calibrated, with_fill_time
from controller.tank.review import cautions
from controller.tank.ruler import unchecked
from drivers.links import LINKS
from tests.support import ROOT

# These are the rulers of two sensors, of which one gives volts and the other gives true centimetres.
VOLTS = [(0.5, 0), (2.5, 16)]
TRUE = [(0, 0), (16, 16)]
LINK = '[link]\ntype = "serial"\ndevice = "rig.tty"\n'
PUMP = "[actuators.pump]\nrange = [0, 22]\nsafe = 0\n"


def parsed(text):
    return parse_config(text, Path("rig.toml"))


def template(link="modbus-tcp"):
    return parsed((ROOT / "config" / f"{link}.toml").read_text())


def with_sensor(keys, extra=""):
    """Return a configuration whose sensor has these keys."""
    return parsed(f"{LINK}{PUMP}[sensors.level]\n{keys}\n{extra}")


def level(config):
    return config.sensors["level"]


@pytest.mark.parametrize("link", LINKS)
def test_a_template_gets_the_limits_of_a_30_cm_tank_and_keeps_its_comments(link):
    before = template(link)
    after = with_fill_time(calibrated(before, "level", 30, VOLTS), 3.5)
    sensor = level(after)
    assert (sensor.scale, sensor.offset, sensor.range, sensor.trip, sensor.max) == (8, -4, (-1, 33), 25, 23)
    assert (sensor.setpoint, after.guards.fill_time) == (((0, 6), (30, 6), (45, 15)), 3.5)
    assert set(re.findall("#.*", before.text)) <= set(re.findall("#.*", after.text))
    assert unchecked(after, has_data=False) == cautions(after, None) == []


@given(
    rim=st.floats(-2, 4).map(lambda power: 10**power),
    gain=st.sampled_from([1, 0.1, -0.37, 1e-3, 250]),
    bias=st.sampled_from([0, 0.2, -3, 100]),
    low=st.floats(0, 0.6),
    errors=st.tuples(st.floats(-0.01, 0.01), st.floats(-0.01, 0.01)),
)
def test_any_tank_may_be_pumped_after_calibration_and_reads_within_range_when_empty(rim, gain, bias, low, errors):
    def raw(share):
        return gain * rim * (share + bias)

    ruler = [(raw(share), max(share + error, 0) * rim) for share, error in zip((low, low + 0.36), errors, strict=True)]
    after = calibrated(template(), "level", rim, ruler)
    sensor = level(after)
    assert unchecked(after, has_data=False) == cautions(after, None) == []
    assert sensor.range[0] <= sensor.from_raw(raw(0))
    assert sensor.zero == 0
    assert sensor.setpoint[-1][1] <= sensor.max < sensor.trip <= 0.9 * rim < sensor.range[1]
    assert calibrated(after, "level", rim, ruler).text == after.text


def test_limits_and_a_scaling_that_suit_the_tank_are_kept():
    before = with_sensor("range = [-2, 32]\ntrip = 20\nmax = 18\nmin = 2\nsetpoint = 17\nscale = 8.1\noffset = -4.2")
    after = calibrated(before, "level", 30, VOLTS)
    assert level(after).model_copy(update={"rim": None, "ruler": None}).model_dump() == level(before).model_dump()


def test_a_low_limit_is_raised_only_where_the_range_was_not_made_for_this_tank():
    mine = level(calibrated(with_sensor("range = [-1, 33]\ntrip = 10\nmax = 4"), "level", 30, VOLTS))
    assert (mine.trip, mine.max) == (10, 4)
    assert level(calibrated(with_sensor("range = [0, 5]\ntrip = 4"), "level", 30, VOLTS)).trip == 25


def test_a_trip_stays_within_what_the_sensor_can_read():
    assert level(calibrated(with_sensor("range = [-1, 24]"), "level", 30, TRUE)).trip == 20


def test_a_noisy_sensor_gets_more_room_below_empty():
    assert level(calibrated(template(), "level", 30, VOLTS, noise=0.05)).range[0] == -3


def test_keys_that_were_made_for_a_taller_tank_are_lowered_or_commented_out():
    keys = "range = [-1, 90]\nrim = 80\ntrip = 75\nmin = 30 # mine\nsetpoint = [\n [0, 3], # fill\n [9, 60],\n]"
    after = calibrated(
        with_sensor(keys, "[collect]\nlevels = [\n 5,\n 15] # in turn\namplitude = 2"), "level", 12, TRUE[:1]
    )
    assert (after.collect.levels, after.collect.amplitude, level(after).min) == (None, None, None)
    assert level(after).setpoint == ((0, 3), (9, 6))
    assert all(comment in after.text for comment in ("# mine", "# fill", "# in turn"))


@pytest.mark.parametrize(
    "text",
    [
        f"sensors.level.range = [0, 5]\nsensors.level.calibration = [[0, 0], [5, 5]]\n{LINK}{PUMP}",
        f"{LINK}{PUMP}[sensors]\nlevel = {{ range = [0, 5], calibration = [[0, 0], [5, 5]] }}",
        f"{LINK}{PUMP}[sensors]\nlevel.range = [0, 5]\nother.range = [0, 1]\nlevel.setpoint = 3",
        f"{LINK}[sensors.level]\nrange = [0, 5]\n{PUMP}[sensors.other]\nrange = [0, 1]",
        f"guards.max_jump = 1\n{LINK}{PUMP}[sensors.'level']\n  'range' = [0, 5] # volts",
        '[link]\ntype = "modbus-tcp"\n[sensors.level]\nrange = [0, 5]\n' + PUMP + "register.address = 0\n"
        'register.table = "holding"\nregister.type = "int16"\n'
        '[sensors.level.register]\ntable = "input"\naddress = 0\ntype = "float32"',
    ],
    ids=["dotted", "inline", "dotted in a table", "split", "quoted", "with a table of its own"],
)
def test_the_sensors_table_is_edited_in_whichever_toml_style_it_is_written(text):
    after = with_fill_time(calibrated(parsed(text), "level", 30, VOLTS), 3)
    assert (level(after).from_raw(3), level(after).trip, after.guards.fill_time) == (20, 25, 3)


def test_a_curve_is_kept_if_it_agrees_and_is_never_replaced_by_a_line():
    curve = with_sensor("range = [-1, 33]\ncalibration = [[0.5, 0], [1, 8], [2.5, 16], [5, 33]]")
    assert level(calibrated(curve, "level", 30, VOLTS)).calibration == level(curve).calibration
    with pytest.raises(UserError, match=r"sensors\.level\.calibration"):
        calibrated(curve, "level", 30, TRUE)


def give_points(*points, rim=30, same_sitting=True):
    """Give these points one at a time. Return the levels that stay in the ruler, and whether pumps may now run."""
    config = template()
    for point in points:
        ruler = add_point("level", level(config), point, rim, noise=0.005, same_sitting=same_sitting)
        config = calibrated(config, "level", rim, ruler)
    return [shown for _, shown in level(config).ruler], not unchecked(config, has_data=False)


@pytest.mark.parametrize(
    ("points", "levels", "done"),
    [
        (VOLTS[:1], [0], False),
        ([(0.7, 0), *VOLTS], [0, 16], True),
        (VOLTS[::-1], [16, 0], True),
        ([*VOLTS, (2.51, 16)], [0, 16], True),
        ([*VOLTS, (3.5, 24)], [0, 16, 24], True),
        ([*VOLTS, (3.0, 24)], [24], False),
        ([*VOLTS, (2.8, 16)], [16], False),
        ([*VOLTS, (0.8, 0), (2.8, 16)], [0, 16], True),
        ([*VOLTS, (0.5, 0), (1.7, 16)], [0, 16], True),
    ],
    ids=["one", "repeat", "down", "repeat last", "third", "wrong third", "moved", "moved, again", "lost gain, again"],
)
def test_each_point_joins_or_replaces_the_earlier_ones(points, levels, done):
    assert give_points(*points) == (levels, done)


def test_an_old_point_is_never_paired_with_one_from_a_sensor_that_has_changed():
    assert give_points(*VOLTS, (0.5, 0), (1.7, 16), same_sitting=False) == ([16], False)


@pytest.mark.parametrize(("point", "figure"), [((1.5, 8), "10 cm"), ((0.52, 16), "0.52")])
def test_a_second_point_is_refused_if_it_is_too_near_or_the_sensor_did_not_move(point, figure):
    with pytest.raises(UserError, match=figure):
        give_points(VOLTS[0], point)


@pytest.mark.parametrize("drift", [0, -0.2])
def test_a_sample_ignores_spikes_and_traces_a_drift_back(drift):
    chance = random.Random(1)
    readings = [(t, 10 + drift * t + chance.gauss(0, 0.05)) for t in (1 + k / 20 for k in range(40))]
    readings[3], readings[30] = (readings[3][0], 400), (readings[30][0], 0)
    sample = summarise_readings(readings)
    assert (sample.raw, sample.noise, sample.drift) == pytest.approx((10, 0.05, drift), abs=0.06)
    assert bool(sample.drift) == bool(drift)


@pytest.mark.parametrize("seconds", [2, 3, 5, 20, 200])
@pytest.mark.parametrize("starting", [0, 0.3, 1.5])
def test_bursts_never_overfill_and_give_at_most_four_fifths_of_the_true_fill_time(seconds, starting):
    bursts = []
    while sum(burst.rise for burst in bursts) < 1 / 3:
        length = next_length(bursts)
        bursts.append(Burst(length, length, max(length - starting, 0) / seconds, settled=True))
    assert sum(burst.rise for burst in bursts) < 0.7
    most = max(0.8 * seconds, ASSUMED_FILL_TIME)
    assert 0.45 * seconds < fill_time([bursts], None) <= round(most, 9)


def test_bursts_of_one_length_cannot_raise_the_fill_time_because_the_pump_may_start_late():
    # The pump takes 1.5 s to start, and then fills the tank in 3 s.
    bursts = [Burst(length, length, max(length - 1.5, 0) / 3, settled=True) for length in (0.5, 1, 2, 2)]
    assert fill_time([bursts], None) == ASSUMED_FILL_TIME


def test_water_that_drains_or_a_tank_filled_by_jug_cannot_raise_the_fill_time():
    kept = [Burst(1, 1, 0.05, settled=True), Burst(2, 2, 0.1, settled=True)]
    draining = [Burst(1, 1, 0.05, settled=True), Burst(2, 2, 0.1, settled=False)]
    assert (fill_time([kept], 4), next_length(kept)) == (16, 4)
    assert (fill_time([draining], None), next_length(draining)) == (2, 2)
    assert (fill_time([kept, []], 4), fill_time([kept, []], 60)) == (4, 16)


def pumps(keys):
    return parsed(f"{LINK}{PUMP}{keys}\n[sensors.level]\nrange = [0, 5]").actuators.values()


@pytest.mark.parametrize(
    ("keys", "seconds", "power"),
    [
        ("", 2, 1),
        ("sustained = 11", 2, 0.5),
        ("max_rate = 11", 3, 0.68),
        ("max_rate = 1", 9.4, 0.22),
        ("max_rate = 0.01\nminimum = 11", 4, 0.5),
        ("max_rate = 1e-9", 60, 0),
    ],
)
def test_a_burst_is_longer_by_what_its_ramp_takes_away(keys, seconds, power):
    assert length_with_ramp(pumps(keys), 2) == seconds
    assert average_power(pumps(keys), seconds) == pytest.approx(power, abs=0.01)


@pytest.mark.parametrize(("rise", "stated", "seconds"), [(0.15, None, 2), (0.25, 1, 1), (0.8, 9, 1), (0.04, 1, 5)])
def test_bursts_at_half_power_lower_the_fill_time_only_by_the_flow_that_they_show(rise, stated, seconds):
    bursts = [Burst(length, length / 2, rise * length / 2, settled=True, power=0.5) for length in (2, 4)]
    assert fill_time([bursts], stated) == seconds
