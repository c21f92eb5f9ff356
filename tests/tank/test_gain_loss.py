import numpy as np
import pytest

from controller.study.rigs import collect, small_rig
from controller.study.tasks import vary
from controller.tank import identify_sensor
from controller.tank.gain_loss import abrupt_fall
from controller.tank.identification import modelled_readings
from tests.rigs import bench, record
from tests.tank.recordings import fitted, recorded


@pytest.mark.parametrize(("start", "end"), [(60, 61), (20, 150), (400, 600)])
def test_the_tank_is_the_one_that_the_sensor_read_before_it_lost_gain(start, end):
    u, y = recorded()
    faded = np.ravel(y) * np.interp(np.arange(len(y)), [start, end], [1, 0.6])
    model = identify_sensor(u, faded)
    assert model.gain_lost == pytest.approx(0.4, abs=0.05)
    assert model.tank.steady_level([10]) == pytest.approx(fitted().tank.steady_level([10]), rel=0.08)
    assert np.std(modelled_readings(model, np.reshape(u, (-1, 1)), faded) - faded) < 0.1


@pytest.mark.parametrize("sim", [{}, {"pump_fade": 0.15}, {"prime_time": 15.0}, {"sensor_offset": 2.0}], ids=str)
def test_a_fading_or_priming_pump_or_an_offset_is_not_taken_for_a_loss_of_gain(sim):
    assert fitted(**sim).gain_lost == 0


@pytest.mark.parametrize(
    ("heights", "at"),
    [
        pytest.param([1, 1.5, 2, 2.5, 3, 3.5, 1.6, 1.8, 2, 2.2], 6, id="a loss of gain"),
        pytest.param([1, 1.5, 2, 2.5, 6, 3.5, 4, 4.5, 5, 5.5], 0, id="a spike"),
        pytest.param([5, 5.1, 5.2, 5.3, 5.4, 4, 2.8, 1.8, 1, 0.5], 0, id="a pump that stops"),
        pytest.param([1, 2, 5, 8, 8.5, 9, 5, 5.5, 6, 6.5], 0, id="a rig that rises as quickly"),
        pytest.param([3.4, 3.3, 3.2, 3.1, 3, 0, 0.01, 0, 0.01], 0, id="a blind zone"),
        pytest.param([5, 5.1, 5.2, 5.3, 5.4, 0, 5.5, 1, 1.1, 1.2], 0, id="a loose wire"),
        pytest.param([3, 1], 0, id="too few"),
    ],
)
def test_only_a_fall_that_no_water_makes_is_abrupt(heights, at):
    assert abrupt_fall(np.array(heights, dtype=float), 0.05) == at


def test_a_loss_from_the_start_gives_the_very_data_of_a_sound_rig():
    """So no guard can see it, as docs/safety.md says."""
    u, sim = np.repeat([5.0, 14.0, 0.0, 9.0], 40), bench().sim
    outflows = {key: getattr(sim, key) * 0.5**0.5 for key in ("upper_outflow", "lower_outflow")}
    sound = record(bench(noise=0.0, pump_gain=sim.pump_gain / 2, **outflows), u).y
    assert sound == pytest.approx(record(bench(noise=0.0), u).y / 2, abs=1e-6)


def test_a_spike_among_the_first_readings_of_a_slow_sensor_is_no_loss():
    sim = {"seed": 995416, "noise": 0.02, "resolution": 0.25, "spikes": 0.005, "spike_size": 2.03, "update_time": 3}
    sim |= {"blind_zone": 2.01, "blind_reading": 0.0, "start_level": 21.0, "pump_gain": 0.103, "dead_band": 0}
    config = small_rig(upper_outflow=0.453, lower_outflow=0.351, stiction=0.335, **sim)
    assert collect(vary(config, sensors={"level": {"dead_zone": 2.01}}))[1].plant.models[0].gain_lost == 0
