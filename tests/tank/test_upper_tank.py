"""An upper tank that has no sensor must not spill."""

from functools import cache

import pytest

from controller.faults import Code
from controller.lab.rollout import rollout
from controller.study.rigs import collect, small_rig
from controller.study.tasks import vary
from controller.tank.review import cautions
from tests.guards.bench import held_back
from tests.tank.runs import FULL_POWER, highest

OUTLET = 0.508
FLAWS = {
    "delay": 2.0,
    "stiction": 0.2,
    "prime_time": 5.0,
    "pump_lag": 1.5,
    "ripple": 0.05,
    "noise_time": 3.0,
    "sensor_lag": 2.0,
}


@cache
def job(upper_outlet, upper_rim=None):
    """The configuration, the data and the trace of `collect`, for a fill to 24 of 30 cm."""
    config = small_rig(pump_gain=0.2126, upper_outflow=upper_outlet * OUTLET, upper_height=upper_rim or 30.0)
    keys = {"setpoint": ((0, 24),), "max": 26, "upper_rim": upper_rim}
    config = vary(config, sensors={"level": keys})
    excitation, data, trace = collect(config)
    assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")
    return config, data, trace


@pytest.mark.parametrize("upper_outlet", [1.0, 0.8])
def test_it_spills_neither_in_the_experiment_nor_in_a_fill_nor_at_full_power(upper_outlet):
    config, data, experiment = job(upper_outlet)
    for trace in (experiment, rollout(config, data, 200), rollout(config, data, 200, requests=FULL_POWER)):
        assert highest(trace, "upper") < 29


def test_equal_outlets_still_reach_the_setpoint():
    config, data, _ = job(1.0)
    assert rollout(config, data, 250).levels[-1, 0] == pytest.approx(24, abs=0.3)


def test_a_narrow_upper_outlet_limits_the_level_as_was_said_until_upper_rim_describes_a_taller_tank():
    config, data, _ = job(0.8)
    (caution,) = cautions(config, data)
    assert "set sensors.level.upper_rim" in caution
    trace, foretold = rollout(config, data, 250), float(caution.partition("under about ")[2].partition(",")[0])
    assert trace.levels[-1, 0] == pytest.approx(foretold, abs=0.5)
    assert held_back(trace.rows)[-1] is Code.UPPER_TANK

    config, data, _ = job(0.8, upper_rim=50.0)
    trace = rollout(config, data, 250)
    assert trace.levels[-1, 0] == pytest.approx(24, abs=0.3)
    assert 30 < highest(trace, "upper") < 48


@pytest.mark.sweep(0)
def test_the_flow_at_which_the_upper_of_two_interacting_tanks_spilled_in_the_data_is_a_limit():
    config = small_rig(interacting=True)
    _, data, experiment = collect(config)
    assert highest(experiment, "upper") == 30
    assert 24 < highest(rollout(config, data, 300, requests=FULL_POWER), "upper") < 29.5


@pytest.mark.parametrize("upper_outlet", [1.0, 0.8])
def test_a_healthy_level_that_is_held_short_rests_there_and_the_pump_never_pauses(upper_outlet):
    config = small_rig(pump_gain=0.2126, upper_outflow=upper_outlet * OUTLET, start_input=7, **FLAWS)
    trace = rollout(config, collect(vary(config, collect={"samples": 600}))[1], 600, requests=FULL_POWER)
    assert held_back(trace.rows)[-1]
    assert trace.u[100:].min() > 5
