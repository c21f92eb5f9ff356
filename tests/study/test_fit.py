import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.data.dataset import Dataset
from controller.errors import UserError
from controller.faults import Code
from controller.lab.rollout import rollout
from controller.study.fit import fit_and_validate, fit_simulator
from controller.study.fit_table import as_toml, empty_outside_range
from controller.study.rigs import catalogue_rig
from controller.study.tasks import vary
from sim.settings import SimTable
from tests.rigs import HEIGHT, bench, record, volts
from tests.support import shared_data

UNITS = {
    "metres and per cent": {"level_scale": 0.01, "pump_scale": 5.0},
    "4 to 20 mA": {"level_scale": 0.5, "level_offset": 4.0, "pump_scale": 16 / 22, "pump_offset": 4.0},
    "a valve that closes": {"pump_scale": -4.0, "pump_offset": 100.0},
    "20 Hz": {"period": 0.05, "slowdown": 0.05, "step": 0.001, "delay": 0.1},
    "a sample a minute": {"period": 60.0, "slowdown": 60.0, "step": 1.0, "delay": 100.0},
}
CASES = UNITS | {
    "one tank, delayed": {"process": "single-tank", "delay": 3.3},
    "delay and lags": {"delay": 2.0, "pump_lag": 1.5, "sensor_lag": 2.0},
    "conical": {"cone": 0.5},
    "spilling": {"upper_height": 9.0, "spill_share": 0.5},
}


def as_printed(config, data):
    fitted = fit_simulator(config, data)
    return SimTable.model_validate(tomllib.loads(as_toml(fitted.keys, fitted.comments))["sim"])


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", CASES)
def test_the_printed_table_is_the_rig_on_input_that_it_has_not_seen(name):
    config = bench(**CASES[name])
    table = as_printed(config, record(config, volts(1)))
    unseen = record(vary(config, sim={"noise": 0.0}), volts(2, 500))
    twin = replace(config, sim=table.model_copy(update={"noise": 0.0}))
    readings = record(twin, (unseen.u - table.pump_offset) / table.pump_scale).y
    assert np.sqrt(np.mean((readings - unseen.y) ** 2)) < 0.002 * HEIGHT * config.sim.level_scale
    assert table.noise * table.level_scale == pytest.approx(0.05 * config.sim.level_scale, rel=0.15)


def test_tanks_that_interact_are_given_no_spill_that_only_fits_the_noise():
    config = bench(interacting=True, upper_height=60.0)
    result = fit_and_validate(config, record(config, volts(12), 12), record(config, volts(112), 112))
    assert result.validation_errors["level"] < 0.07


def test_the_sensors_offset_clipping_resolution_and_spikes_reach_the_table():
    properties = {"sensor_offset": 2.0, "sensor_top": 18.0, "resolution": 0.25, "update_time": 2.0, "spikes": 0.03}
    config = bench(**properties)
    table = as_printed(config, record(config, volts(1)))
    assert (table.level_offset, table.level_offset + table.sensor_top) == pytest.approx((2, 18), abs=0.15)
    assert (table.resolution, table.update_time) == (0.25, 2)
    assert table.spikes == pytest.approx(0.03, abs=0.02)


def test_a_sensor_on_the_upper_tank_is_followed_too():
    config = catalogue_rig("bench-30cm")
    result = fit_and_validate(config, record(config, 0.7 * volts(1)), record(config, 0.7 * volts(2, 400), seed=1))
    assert max(result.validation_errors.values()) < 0.07
    assert result.fitted.table.tanks == {"level": "lower", "upper": "upper"}
    assert not result.warnings


def test_the_cascaded_tanks_are_followed_almost_as_well_as_has_been_published():
    table = np.genfromtxt(shared_data("cascaded_tanks.csv"), delimiter=",", skip_header=1)
    config = vary(bench(4.0), sensors={"level": {"range": (0, 10.5)}}, actuators={"pump": {"range": (0, 10)}})
    data = Dataset(table[:, [0]], table[:, [2]], ("pump",), ("level",), 4.0).on(config)
    result = fit_and_validate(config, data, replace(data, u=table[:, [1]], y=table[:, [3]]))
    assert (result.validation_errors["level"] < 0.2, result.warnings) == (True, [])


def test_a_change_in_the_held_out_data_shows_as_a_poor_fit():
    config = bench()
    data = record(config, volts(1, 700))
    assert not fit_and_validate(config, data, None).warnings
    result = fit_and_validate(config, replace(data, y=data.y * np.where(np.arange(700) < 500, 1, 1.2)[:, None]), None)
    assert result.validation_errors["level"] > 1
    assert "the fit is poor" in result.warnings[0]


def test_data_at_one_level_leaves_the_offset_and_the_dead_band_open():
    config = bench(start_input=9.0)
    data = record(config, 9 + 0.3 * np.repeat(np.random.default_rng(0).choice([-1, 1], 100), 4))
    assert [warning.split()[0] for warning in fit_simulator(config, data).warnings] == ["level_offset", "dead_band"]


@pytest.mark.parametrize("offset", [-1.0, 0.07])
def test_an_empty_tank_that_reads_outside_the_range_is_reported_with_a_range_that_works(offset):
    rig = bench(sensor_offset=offset, start_input=8.0)
    config = vary(rig, sensors={"level": {"range": (0, 35)}})
    fitted = fit_simulator(config, record(rig, volts(1, 500)))
    twin = vary(replace(config, sim=fitted.table), sim={"start_input": 0.0})
    assert any(event.code is Code.OUT_OF_RANGE for _, event in rollout(twin, None, 200).events)
    remedy = tomllib.loads(re.search(r"range = \[.*?]", fitted.warnings[-1])[0])
    twin = vary(twin, sensors={"level": remedy})
    assert not any(event.code is Code.OUT_OF_RANGE for _, event in rollout(twin, None, 200).events)
    assert not empty_outside_range(fitted.table, twin.sensors)


NOT_A_TANK = {
    "noise": (lambda u, y: np.random.default_rng(0).normal(10, 1, y.shape), "does not follow"),
    "constant": (lambda u, y: 0 * y, "does not follow"),
    "falling": (lambda u, y: 30 - y, "falls as pump rises"),
    "swinging": (lambda u, y: lfilter([0, 0.05], [1, -1.9, 0.95], u, axis=0), "does not behave as the level"),
}


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", NOT_A_TANK)
def test_readings_that_no_tank_would_give_are_refused(name):
    config, (make, words) = bench(), NOT_A_TANK[name]
    data = record(config, volts(1, 400))
    with pytest.raises(UserError, match=words):
        fit_simulator(config, replace(data, y=make(data.u, data.y)))


@pytest.mark.parametrize(("inputs", "words"), [(np.full(200, 8), "never changes"), (volts(1, 30), "30 rows")])
def test_data_that_shows_too_little_is_refused(inputs, words):
    with pytest.raises(UserError, match=words):
        fit_simulator(bench(), record(bench(), inputs))


def test_several_pumps_are_refused_by_name():
    config = catalogue_rig("quadruple-tank")
    with pytest.raises(UserError, match="2 actuators"):
        fit_simulator(config, record(config, np.ones((60, 2))))
