import pytest

from controller.study.tasks import offset
from tests.rigs import hold, recorded


def test_a_setpoint_far_beyond_the_data_is_reached_and_the_operator_is_told():
    trace = hold(*recorded(levels=(5, 5, 5)), 25, 150)
    assert offset(trace) < 0.03
    assert trace.levels.max() < 1.02 * 25
    assert "outside" in trace.rows[-1].reason
    assert "outside" not in hold(*recorded(), 25, 60).rows[-1].reason


@pytest.mark.parametrize("setpoint", [((0, 40),), ((0, 6), (30, 6), (60, 40))], ids=["step", "ramp"])
def test_a_max_far_beyond_the_data_holds(setpoint):
    trace = hold(*recorded(levels=(5, 5, 5)), 40, 180, level={"max": 25, "setpoint": setpoint})
    assert trace.levels.max() < 1.02 * 25
    assert trace.levels[-40:].mean() == pytest.approx(25, abs=0.1)
