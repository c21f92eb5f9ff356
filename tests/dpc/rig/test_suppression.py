import numpy as np
import pytest

from controller.study import tasks
from controller.study.tasks import final_mean_move, offset
from tests.rigs import hold, recorded


@pytest.mark.parametrize(
    ("data_options", "sim", "setpoint"),
    [({}, {"pump_gain": 0.516}, 20), ({}, {"delay": 2.0}, 20), ({"levels": (14, 14, 14)}, {}, 4)],
    ids=["twice the gain", "a new delay", "far below the data"],
)
def test_a_rig_that_is_not_as_its_data_says_stops_swinging(data_options, sim, setpoint):
    """The detuning fades, so on about one seed in ten a brief swing returns within the minute that is judged."""
    traces = [hold(*recorded(**data_options), setpoint, 300, sim=sim | {"seed": seed}) for seed in (99, 100, 101)]
    assert np.median([np.abs(trace.errors[-60:]).max() for trace in traces]) < 0.3
    assert np.median([final_mean_move(trace) for trace in traces]) < 0.45


def test_a_pump_that_a_poor_predictor_throws_to_and_fro_calms_down():
    """Quiet, slow, sharply curved and late, with bits held too long to show what a quick move does."""
    sim = {"slowdown": 8.0, "delay": 15.0, "cone": 0.35, "dead_band": 3.5, "upper_outflow": 0.5}
    config = tasks.vary(tasks.paper_rig(0.02, 3), collect={"levels": [6, 9, 12], "amplitude": 1.5}, sim=sim)
    trace = hold(config, tasks.standard_data(config, hold=16), 6.3, 1000, sim={"start_input": 10.0}, steady=True)
    assert final_mean_move(trace) < 0.45
    assert offset(trace) < 0.3
