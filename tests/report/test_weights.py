"""The weights that are computed again from the records, against those of the run itself."""

import numpy as np
import pytest

from controller.loop.cycle import Request
from controller.loop.step import build_loop
from controller.records.history import open_history
from controller.report.weights import recompute_weights
from tests.report.recorded_runs import make_rig, record


@pytest.mark.parametrize("preset", ["rig", "paper"])
def test_weights_from_the_records_are_those_of_the_run(tmp_path, preset):
    config, data = make_rig(tmp_path, changes={'preset = "rig"': f'preset = "{preset}"', "0.05 ": "0.005 "})
    loop = build_loop(config, data)
    trace = record(config, data, 260, loop=loop, requests={100: [Request("set", "level", 40)]})
    with open_history(config.state_dir) as history:
        early, late = recompute_weights(history, history.run(), build_loop(config, data), [0, 35, 250])
    assert (early.cycle, late.cycle) == (35, 250)  # Cycle 0 is in the warm-up, which makes no plan.
    _, weights, g = loop.automatic.planner.explain(trace.queries[35])
    np.testing.assert_allclose([early.weights, early.g], [weights, g], rtol=0, atol=1e-12)
    # For the late cycle the replay starts afresh in mid-run, and must find the operator's setpoint by itself.
    _, weights, g = loop.automatic.planner.explain(trace.queries[250])
    assert np.abs(late.weights - weights).sum() < 0.02
    assert np.linalg.norm(late.g - g) < 0.05 * np.linalg.norm(g)
