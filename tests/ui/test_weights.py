import numpy as np
import pytest

from controller.loop.build import build_loop
from controller.loop.cycle import Request
from controller.records.history import open_history
from controller.report.weights import leanings
from tests.ui.rigs import make_rig, record


@pytest.mark.parametrize("preset", ["rig", "paper"])
def test_weights_from_the_records_are_those_of_the_run(tmp_path, preset):
    config, data = make_rig(tmp_path, changes={'preset = "rig"': f'preset = "{preset}"', "0.05 ": "0.005 "})
    trace = record(config, data, 260, requests={100: [Request("set", "level", 40)]})
    loop = build_loop(config, data)
    with open_history(config.state_dir) as history:
        early, late = leanings(history, history.run(), loop, [0, 35, 250])
    assert (early.cycle, late.cycle) == (35, 250)  # the warm-up has no plan
    _, shares, g = loop.automatic.planner.explain(trace.queries[35])
    np.testing.assert_allclose([early.shares, early.g], [shares, g], rtol=0, atol=1e-12)
    # This one starts afresh in the middle of the run, and must find the operator's setpoint by itself.
    _, shares, g = loop.automatic.planner.explain(trace.queries[250])
    assert np.abs(late.shares - shares).sum() < 0.02
    assert np.linalg.norm(late.g - g) < 0.05 * np.linalg.norm(g)
