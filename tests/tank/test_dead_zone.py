"""Sound rigs whose level is slow to leave the sensor's dead zone."""

import pytest

from controller.errors import UserError
from controller.lab.rollout import rollout
from controller.study.rigs import collect, small_rig, with_dead_zone
from controller.study.tasks import vary
from tests.experiment.rigs import PAPER_LEVELS

NOISY = {"noise": 0.1, "upper_outflow": 0.58, "lower_outflow": 0.38}


def objections(zone, guards=None, **sim):
    config = with_dead_zone(vary(small_rig(blind_zone=zone, **sim), collect=PAPER_LEVELS))
    excitation, data, trace = collect(vary(config, guards=guards or {}))
    return trace.state.saved.trip, excitation.doubt(data)


def test_a_level_that_barely_leaves_it_gets_enough_flow_to_show_plainly():
    rig = {"pump_gain": 0.2, "upper_outflow": 0.704, "lower_outflow": 0.577, "delay": 4.4, "prime_time": 10.6}
    sensor = {"resolution": 0.25, "update_time": 2, "spikes": 0.005, "spike_size": 1.0}
    assert objections(2.577, {"fill_time": 6.0}, seed=908593, **rig, **sensor) == ("", "")


def test_a_sensor_that_rounds_its_edge_up_is_not_frozen():
    assert objections(2.424, resolution=0.03, pump_gain=0.118, seed=2, **NOISY) == ("", "")


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", [1, 6])
def test_a_spike_is_not_taken_for_a_level_that_has_shown(seed):
    assert objections(2.4, spikes=0.005, spike_size=2.4, pump_gain=0.09, seed=seed, **NOISY) == ("", "")


def test_a_pump_too_weak_to_show_names_a_key_that_helps():
    pump = {"pump_gain": 0.08, "dead_band": 2.5, "prime_time": 19.0}
    config = small_rig(blind_zone=3.0, upper_outflow=0.37, lower_outflow=0.32, slowdown=2.0, **pump)
    config = vary(config, sensors={"level": {"dead_zone": 3.0}}, collect={"samples": 400})
    _, data, trace = collect(config)
    assert "guards.fill_time" in trace.state.saved.trip
    with pytest.raises(UserError, match="level never rises above its dead_zone of 3"):
        rollout(config, data, 1)
    excitation, data, trace = collect(vary(config, guards={"fill_time": 40}))
    assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")
