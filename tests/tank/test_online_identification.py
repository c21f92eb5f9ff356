"""Sensors that fail during an experiment, while there is no model yet, and live ones that could be taken for them."""

from itertools import groupby, pairwise

import numpy as np
import pytest

from controller.faults import Code
from controller.lab.rollout import rollout, simulated_rig
from controller.loop.cycle import Request
from controller.study.rigs import collect, small_rig, with_dead_zone
from controller.study.tasks import vary
from controller.tank.review import problems
from sim.settings import ScheduledFault
from tests.experiment.rigs import CRAMPED, PAPER_LEVELS, SHIPPED, without_table
from tests.guards.bench import STOOD_STILL, held_back


def failing(config, kind, at, sensor="level", **keys):
    """Why the experiment ended badly, the highest level over the rim, and its rows."""
    config = vary(config, sim={"faults": [ScheduledFault(kind=kind, at=at, channel=sensor, **keys)]})
    tanks = simulated_rig(config)
    excitation, data, trace = collect(config, tanks)
    peak = trace.levels.max()
    for _ in range(20):  # the upper tank goes on draining into the lower
        tanks.write(dict.fromkeys(config.actuators, 0.0))
        tanks.advance(config.sim.slowdown)
        peak = max(peak, *map(tanks.true_level, config.sensors))
    return trace.state.saved.trip or excitation.doubt(data), peak / config.sim.lower_height, trace.rows


@pytest.mark.parametrize("kind", ["frozen", "blocked", "zero"])
@pytest.mark.parametrize("levels", [True, False])
def test_a_sensor_that_is_dead_from_the_start_trips_a_strong_pump_below_the_rim(levels, kind):
    config = CRAMPED["strong pump"]
    why, peak, rows = failing(config if levels else without_table(config), kind, 0)
    assert why.code in STOOD_STILL
    assert peak < 0.95
    assert Code.NO_MODEL in held_back(rows)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("rim", [None, 30])
@pytest.mark.parametrize("at", [2, 4, 6, 8, 11, 15, 22])
def test_a_sensor_that_freezes_in_the_first_cycles_floods_no_tank_whose_levels_are_far_too_high(at, rim):
    why, peak, _ = failing(vary(CRAMPED["strong pump"], sensors={"level": {"rim": rim}}), "frozen", at)
    assert "level" in why
    assert peak < 0.97


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("name", "sensor", "at"),
    [
        pytest.param("strong and late", "level", 8, id="as the first water shows"),
        pytest.param("slow", "level", 620, id="slow, before a higher plateau"),
        pytest.param("quadruple", "level2", 580, id="quadruple, before a higher plateau"),
        pytest.param("guarded upper", "upper", 290, id="an upper tank"),
    ],
)
def test_a_tube_that_blocks_ends_the_experiment_badly_and_below_the_rim(name, sensor, at):
    why, peak, _ = failing(CRAMPED[name], "blocked", at, sensor)
    assert f"{sensor} " in why
    assert peak < 0.97


@pytest.mark.sweep(1)
@pytest.mark.parametrize(("at", "size"), [(0, 300), (60, 20), (400, 300), (490, 840)])
def test_a_tube_that_drains_neither_floods_the_tank_nor_passes_for_data(at, size):
    why, peak, _ = failing(small_rig(), "draining-tube", at, size=size)
    assert "level" in why
    assert peak < 0.97


def test_manual_mode_without_data_is_slow_at_first_and_then_stops_short_of_the_rim():
    config = vary(small_rig(upper_outflow=0.9), sensors={"level": {"trip": None}})
    trace = rollout(config, None, 250, requests={0: [Request("set", "pump", 22)]})
    assert Code.NO_MODEL in held_back(trace.rows[:10])
    assert held_back(trace.rows)[-1] is Code.NEAR_RIM
    assert 17 < trace.levels[-1, 0] <= trace.levels.max() < 28


@pytest.mark.sweep(1)
@pytest.mark.parametrize("name", ["bench-30cm", "quadruple-tank", "coarse-sensor"])
def test_a_shipped_rig_never_waits(name):
    trace = collect(vary(SHIPPED[name], collect={"samples": 120, "levels": SHIPPED[name].collect.levels[:1]}))[2]
    assert trace.u[1:].min() > 0


def test_a_slow_rig_waits_little_until_its_model_is_known():
    trace = collect(vary(SHIPPED["slow"], collect={"samples": 300, "levels": SHIPPED["slow"].collect.levels[:1]}))[2]
    assert (trace.u[1:] == 0).sum() < 40
    assert trace.rows[-1].guards.monitors[0].parameters.has_model


NEARLY_EMPTY_UPPER = {"seed": 135, "dead_band": 5.1, "noise": 0.01, "upper_outflow": 1.33, "slowdown": 0.73}


@pytest.mark.sweep(0)
def test_a_healthy_rig_with_a_dead_band_is_left_alone():
    config = vary(CRAMPED["guarded upper"], sim=NEARLY_EMPTY_UPPER)
    for chosen in (config, without_table(config)):
        excitation, data, trace = collect(chosen)
        assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("sim", "at", "size"),
    [
        ({"rim": 80.0, "pump_gain": 0.19, "lower_outflow": 0.34, "upper_outflow": 0.59, "sensor_lag": 1.45}, 12, 125),
        ({"pump_gain": 0.21, "lower_outflow": 0.46, "upper_outflow": 0.72, "resolution": 0.25}, 44, 94),
        ({"rim": 50.0, "pump_gain": 0.19, "lower_outflow": 0.34, "upper_outflow": 0.59, "resolution": 0.25}, 30, 60),
    ],
)
def test_a_tube_that_drains_before_there_is_a_model_shows_before_the_tank_is_full(sim, at, size):
    why, peak, _ = failing(small_rig(**sim), "draining-tube", at, size=size)
    assert "level" in why
    assert peak < 0.97


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "sim",
    [
        {"dead_band": 6.0, "pump_gain": 0.1, "update_time": 2},
        {"dead_band": 2.5, "pump_gain": 0.38, "update_time": 3, "process": "single-tank", "noise": 0.02},
    ],
)
def test_short_doses_are_enough_for_a_first_model(sim):
    excitation, data, trace = collect(small_rig(**sim))
    assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")
    assert np.nanmax(data.y) > 15


def test_a_first_model_that_more_rows_do_not_bear_out_is_dropped_and_still_bounds_the_pump():
    why, peak, rows = failing(vary(small_rig(), collect={"samples": 150}), "draining-tube", 50, size=40)
    changes = pairwise(row.guards.monitors[0].parameters for row in rows)
    last, after = next((one, other) for one, other in changes if one.has_model and not other.has_model)
    assert last.strong_tanks[0] in after.strong_tanks
    assert "level" in why
    assert peak < 0.5


def test_readings_that_only_sink_below_zero_are_no_tank():
    why, peak, _ = failing(small_rig(dead_band=6.0, prime_time=20.0), "drift", 0, size=-0.004)
    assert "level" in why
    assert peak < 0.97


@pytest.mark.sweep(1)
@pytest.mark.parametrize(("at", "ramp"), [(10, 180), (70, 0), (250, 0), (750, 200)])
def test_a_sensor_that_loses_gain_neither_floods_the_tank_nor_passes_for_data(at, ramp):
    why, peak, _ = failing(small_rig(), "gain-loss", at, size=0.45, ramp=ramp)
    assert "level" in why
    assert peak < 0.97


@pytest.mark.sweep(0)
def test_a_few_readings_of_a_slow_sensor_are_enough_to_show_that_it_lost_gain_after_them():
    pump = {"pump_gain": 0.404, "dead_band": 0, "pump_curve": 0.916, "prime_time": 10.4}
    tanks = {"upper_outflow": 1.059, "lower_outflow": 0.601, "slowdown": 2.0}
    config = vary(small_rig(noise=0.02, update_time=3, **pump, **tanks), collect=PAPER_LEVELS | {"samples": 500})
    why, peak, _ = failing(config, "gain-loss", 31, size=0.35)
    assert why.code is Code.GAIN_LOST
    assert peak < 0.97


@pytest.mark.parametrize(
    ("sim", "table", "at"),
    [
        ({"pump_gain": 0.44, "upper_outflow": 0.84, "dead_band": 2.5, "blind_zone": 1.0, "noise": 0.02}, {}, 53),
        ({"pump_gain": 0.41, "upper_outflow": 0.78, "update_time": 2, "prime_time": 8.0}, PAPER_LEVELS, 32),
    ],
)
def test_an_abrupt_loss_of_gain_in_the_first_minute_ends_the_experiment_at_once(sim, table, at):
    config = with_dead_zone(vary(small_rig(**sim), collect=table))
    why, peak, rows = failing(config, "gain-loss", at, size=0.6)
    assert why.code is Code.GAIN_LOST
    assert peak < 0.97
    assert len(rows) < 150


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("sim", "at", "ramp"),
    [
        ({"pump_gain": 0.41, "upper_outflow": 0.58, "update_time": 2, "delay": 4.3, "pump_curve": 1.12}, 38, 6),
        ({"pump_gain": 0.3, "lower_outflow": 0.39, "update_time": 3, "blind_zone": 1.0, "prime_time": 12.7}, 55, 20),
    ],
)
def test_a_loss_of_gain_within_seconds_and_before_the_first_model_floods_nothing(sim, at, ramp):
    config = small_rig(noise=0.02, slowdown=2.0, **sim)
    config = with_dead_zone(vary(config, collect=PAPER_LEVELS))
    why, peak, _ = failing(config, "gain-loss", at, size=0.62, ramp=ramp)
    assert why.code is Code.GAIN_LOST
    assert peak < 0.97


def test_a_tube_that_drains_into_the_dead_zone_before_the_first_model_floods_nothing():
    config = with_dead_zone(small_rig(blind_zone=2.5, pump_gain=0.45, upper_outflow=0.9))
    why, peak, _ = failing(config, "draining-tube", 30, size=22)
    assert why.code in STOOD_STILL
    assert peak < 0.97


def test_a_tube_that_blocks_above_the_dead_zone_before_the_first_model_floods_nothing():
    config = small_rig(blind_zone=1.7, pump_gain=0.5, upper_outflow=0.85, start_level=9.0)
    why, peak, _ = failing(with_dead_zone(config), "blocked", 3)
    assert why.code in STOOD_STILL
    assert peak < 0.97


def test_a_slow_tank_is_not_filled_for_long_once_its_tube_has_plainly_drained():
    sim = {"process": "single-tank", "pump_gain": 0.3, "lower_outflow": 0.327, "slowdown": 5.2, "dead_band": 2.5}
    config = vary(small_rig(80.0, seed=1, resolution=0.25, ripple=0.07, **sim), collect=PAPER_LEVELS)
    why, peak, rows = failing(config, "draining-tube", 15, size=208)
    assert why.code is Code.GAIN_LOST
    assert peak < 0.97
    assert len(rows) < 1000


@pytest.mark.parametrize(("pump_gain", "seconds"), [(0.2126, 4.7), (0.5, 2.0), (0.9, 1.1)])
@pytest.mark.parametrize("process", ["single-tank", "two-tank"])
def test_the_longest_fill_time_that_the_manual_allows_floods_nothing_with_a_dead_sensor(process, pump_gain, seconds):
    config = small_rig(process=process, pump_gain=pump_gain)
    why, peak, _ = failing(vary(config, guards={"fill_time": seconds}, collect={"levels": [22.0]}), "blocked", 0)
    assert why.code is Code.NO_RISE
    assert peak < 0.9


@pytest.mark.parametrize(("slowdown", "seconds"), [(1.0, 12), (6.0, 80)])
def test_half_the_time_that_filling_takes_with_the_outlet_open_floods_nothing_either(slowdown, seconds):
    config = vary(small_rig(pump_gain=0.2126, slowdown=slowdown), guards={"fill_time": seconds})
    why, peak, _ = failing(config, "blocked", 0)
    assert "guards.fill_time" in why
    assert peak < 0.9


@pytest.mark.parametrize(
    ("sim", "table"),
    [
        ({"pump_gain": 0.25, "process": "single-tank"}, {"levels": [22.0]}),
        ({"pump_gain": 0.4, "upper_outflow": 0.8}, {}),  # 7.4 of its 22 V overflow this one
    ],
)
def test_a_sensor_that_is_dead_in_its_dead_zone_floods_nothing(sim, table):
    config = vary(small_rig(blind_zone=3.0, **sim), collect=table)
    why, peak, _ = failing(with_dead_zone(config), "frozen", 0)
    assert why.code in STOOD_STILL
    assert peak < 0.97


@pytest.mark.sweep(0)
def test_the_data_of_a_sensor_that_lost_gain_is_a_problem():
    fading = small_rig(faults=[ScheduledFault(kind="gain-loss", at=200, size=0.45, ramp=200)])
    data = collect(vary(fading, collect={"samples": 600}))[1]
    assert next(problems(small_rig(), data)).code is Code.GAIN_LOST


def test_a_slow_and_coarse_sensor_does_not_shorten_the_priming_of_a_hose():
    sim = {"update_time": 3, "resolution": 0.25, "noise": 0.02, "dead_band": 2.5, "prime_time": 19.0}
    _, _, rows = failing(small_rig(**sim), "pump-dead", 0, sensor="pump")
    assert max(sum(1 for _ in run) for on, run in groupby(rows, key=trickling) if on) > 15


def trickling(row):
    return row.guards.monitors[0].still.trickle_cycles > 0


@pytest.mark.parametrize("size", [15, 40])
def test_a_reading_that_sinks_before_there_is_a_model_earns_the_pump_no_room(size):
    config = small_rig(pump_gain=0.3, start_level=12.0, faults=[ScheduledFault(kind="draining-tube", at=0, size=size)])
    trace = rollout(config, None, 150, requests={0: [Request("set", "pump", 22.0)]})
    assert trace.levels.max() < 27


def test_a_slow_sensor_on_a_draining_tank_does_not_pass_for_a_noisy_one_for_ever():
    pump = {"pump_gain": 0.4435, "upper_outflow": 0.9788, "lower_outflow": 0.5857, "dead_band": 0, "prime_time": 12.7}
    sensor = {"update_time": 2, "blind_zone": 2.864, "blind_reading": 0.0}
    config = with_dead_zone(small_rig(start_level=13.48, **pump, **sensor))
    excitation, data, trace = collect(vary(config, collect={"samples": 300}))
    assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")
    assert trace.state.guards.monitors[0].parameters.has_model
