import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from controller.study.fit import fit_simulator
from controller.study.rigs import catalogue_rig, collect, small_rig
from controller.study.tasks import standard_data
from controller.tank import TankModel, identify, identify_sensor
from tests.rigs import bench, record
from tests.support import shared_data
from tests.tank.recordings import experiment, fitted, levels, recorded

RIGS = [
    {},
    {"process": "single-tank"},
    {"interacting": True},
    {"delay": 23.4},
    {"delay": 2.0, "pump_lag": 1.5, "sensor_lag": 2.0},
    {"prime_time": 15.0},
    {"blind_zone": 3.0, "blind_reading": 0.0},
    {"sensor_offset": 2.0},
    {"pump_curve": 0.8},
    {"pump_fade": 0.15},
    {"upper_height": 9.0, "spill_share": 0.5},
    {"lower_outflow": 0.05, "levels": (2, 2.2, 2.5)},
    {"noise": 0.5},
]


@pytest.mark.parametrize("sim", RIGS, ids=str)
def test_the_model_holds_far_beyond_its_data(sim):
    model, burst = fitted(**sim), np.r_[np.full(45, 22), np.zeros(60)]
    keys = {"upper_height": 200.0, "lower_height": 200.0} | sim | {"noise": 0.0}
    true = record(bench(**{key: value for key, value in keys.items() if key != "levels"}), burst).y
    assert model.error < 1.2 * sim.get("noise", 0.05)
    assert levels(model.tank, burst)[1].max() == pytest.approx(true.max(), rel=0.03)


def test_a_part_is_added_only_where_the_rig_has_it():
    assert fitted(noise=0.1, noise_time=4.0).fitted_parameters == fitted().fitted_parameters
    assert fitted().tank.prime == 0
    assert fitted(prime_time=15.0).tank.prime == pytest.approx(15, abs=1.5)


def test_a_growing_record_is_followed_and_its_standard_error_is_honest():
    (u, y), model, spreads = recorded(delay=8.0), None, []
    true = (0.18 * 10 / 0.508) ** 2
    for rows in range(10, 210, 10):
        model = identify_sensor(u[:rows], y[:rows], start=model)
        spreads.append(model.uncertainty(lambda tank: tank.steady_level([10])))
        assert model.tank is None or abs(model.tank.steady_level([10]) - true) < 4 * spreads[-1]
    assert spreads[0] == np.inf
    assert spreads[-1] < 0.02 * true


def test_gaps_joins_and_units_change_nothing():
    u, y = (values.copy() for values in recorded())
    lost = np.r_[20:600:37, 200:230]
    u[lost] = y[lost] = np.nan
    order = np.r_[390:600, 20, 0:390]
    tank = identify_sensor(20 - 0.8 * u[order], 5530 + 900 * y[order], zero=5530).tank
    assert tank.steady_level([12]) == pytest.approx(5530 + 900 * fitted().tank.steady_level([10]), rel=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_level_that_wanders_by_itself_gets_no_tank(seed):
    u = recorded()[0]
    model = identify_sensor(u, 50 + np.cumsum(np.random.default_rng(seed).normal(0, 0.3, len(u))))
    assert (model.tank, model.gain) == (None, (0,))


def test_the_fit_repeats_to_the_bit_even_on_threads_beside_other_fits():
    recordings = [recorded(prime_time=15.0), recorded(pump_fade=0.15)]
    with ThreadPoolExecutor(2) as pool:
        models = list(pool.map(lambda recording: identify_sensor(*recording), recordings))
    assert models == [fitted(prime_time=15.0), fitted(pump_fade=0.15)]


def test_a_model_comes_back_whole_from_json():
    assert TankModel.from_json(json.loads(json.dumps(fitted()))) == fitted()


def test_both_pumps_of_the_quadruple_tank_are_found():
    plant = standard_data(catalogue_rig("quadruple-tank")).plant
    assert max(model.error for model in plant.models) < 0.06
    # Johansson's balance: each lower tank drains one pump's direct share and the other's crossed one.
    shares = np.array([[0.7 * 3.33, 0.4 * 3.35], [0.3 * 3.33, 0.6 * 3.35]])
    steady = (shares @ [2.6, 3.1] / [0.071, 0.057]) ** 2 / (2 * 981)
    assert plant.steady_input(steady, [0, 1]) == pytest.approx([2.6, 3.1], abs=0.05)
    assert identify([1, 2], [3, 4]).steady_input([5], [0]) is None


def test_water_that_runs_off_at_the_start_while_a_hose_primes_does_not_bend_the_model():
    data = record(bench(start_level=17.0, prime_time=12.0, sensor_lag=2.0), experiment()[60:])
    model = identify_sensor(data.u, data.y[:, 0])
    assert (model.tank.outflow, model.gain_lost) == (pytest.approx(bench().sim.lower_outflow, rel=0.1), 0)
    assert model.error < 0.07


@pytest.mark.sweep(0)
def test_a_pump_that_fades_under_even_sweeps_does_not_pass_for_one_that_empties_the_tank():
    data = collect(small_rig(process="single-tank", pump_fade=0.25, warming_time=400.0))[1]
    assert data.plant.models[0].tank.fade == pytest.approx(0.25, abs=0.03)
    assert fit_simulator(small_rig(), data).table.pump_fade == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("gap", [4, 9])
def test_a_hose_is_followed_across_a_gap_and_through_a_rest_at_zero(gap):
    inputs = np.r_[experiment(200)[60:], np.zeros(25), experiment(300)[60:]]
    data = record(bench(prime_time=15.0, dead_band=0.0, pump_curve=0.95), inputs)
    u, y = data.u[:, 0].copy(), data.y[:, 0].copy()
    u[gap] = y[gap] = np.nan
    model = identify_sensor(u, y)
    assert (model.gain_lost, model.tank.inflow([0.0])) == (0, 0)
    assert model.tank.prime == pytest.approx(15, abs=1.5)
    assert model.error < 0.1


def test_a_step_test_that_begins_with_a_fall_is_fitted_whole():
    config = bench(start_input=11.0)
    data = record(config, np.repeat([7.0, 11.0], 300))
    model = identify_sensor(data.u, data.y[:, 0])
    assert model.tank.steady_level([7.0]) == pytest.approx(data.y[250:300].mean(), rel=0.02)


def upper_over_lower(model):
    """The ratio of the two tanks' steady levels."""
    return model.tank.storage * model.tank.outflow**2


@pytest.mark.parametrize("upper_outlet", [0.7, 1.4])
def test_large_steps_show_which_of_the_two_tanks_is_the_slower(upper_outlet):
    config = bench(upper_outflow=0.5 * upper_outlet, lower_outflow=0.5, upper_height=200.0, lower_height=200.0)
    data = record(config, np.tile(np.repeat([10.0, 3.0], 100), 3))
    model = identify_sensor(data.u, data.y[:, 0])
    assert upper_over_lower(model) == pytest.approx(upper_outlet**-2, rel=0.1)
    assert model.other_order is None


def test_both_orders_are_kept_where_small_moves_cannot_tell_them_apart():
    config = bench(upper_outflow=0.35, lower_outflow=0.5, upper_height=200.0, lower_height=200.0, start_input=9.0)
    data = record(config, 9 + 0.5 * np.repeat(np.random.default_rng(1).choice([-1, 1], 60), 10))
    model = identify_sensor(data.u, data.y[:, 0])
    assert sorted(map(upper_over_lower, (model, model.other_order))) == pytest.approx([0.49, 2.04], rel=0.25)


@pytest.mark.parametrize("record_index", [0, 1])
def test_the_cascaded_tanks_are_followed_and_their_clipped_sensor_is_not_taken_for_an_overflow(record_index):
    table = np.genfromtxt(shared_data("cascaded_tanks.csv"), delimiter=",", skip_header=1)
    model = identify_sensor(table[:, record_index], table[:, 2 + record_index])
    assert model.error < 0.4
    assert (model.sensor.ceiling, model.overflows) == (10, False)
