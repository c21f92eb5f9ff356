"""The overflow filter tightens on water that the data does not explain, and only where that lasts."""

import pytest

from controller.faults import Code
from controller.guards import Guards
from controller.lab.rollout import rollout
from controller.study.rigs import small_rig
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.tank.runs import FADING, described, highest, recorded, run, said


def surplus(trace):
    return trace.state.guards.monitors[0].parameters.surplus


@pytest.mark.parametrize("change", [{"pump_gain": 0.2}, {"faults": [ScheduledFault(kind="valve", at=50, size=0.85)]}])
def test_a_rig_that_fills_more_readily_than_in_its_data_tightens_the_filter_and_goes_on(change):
    trace = rollout(small_rig(**change), recorded("plain"), 300)
    assert said(trace, "tightened level")[0].code is Code.TIGHTENED
    assert 0.08 < surplus(trace) < 0.25
    assert trace.modes[-1] == "auto"


@pytest.mark.parametrize("narrower", [0.06, 0.15])
def test_a_narrower_outlet_and_a_fading_sensor_flood_nothing(narrower):
    config = small_rig(lower_outflow=(1 - narrower) * small_rig().sim.lower_outflow, faults=[FADING])
    trace = rollout(vary(config, sensors={"level": {"setpoint": ((0, 20),)}}), recorded("plain"), 600)
    assert 22 < trace.levels.max() < 29.5
    assert highest(trace, "upper") < 29.5


@pytest.mark.parametrize("stronger", [1.1, 1.15])
def test_a_sensor_that_fades_before_the_surplus_has_lasted_floods_nothing(stronger):
    fading = ScheduledFault(kind="gain-loss", at=30, size=0.4, ramp=120)
    config = described("tall upper", pump_gain=stronger * small_rig().sim.pump_gain, faults=[fading])
    trace = rollout(vary(config, sensors={"level": {"setpoint": ((0, 20),)}}), recorded("tall upper"), 400)
    assert 22 < trace.levels.max() < 28.5


def test_a_jug_in_the_first_minute_holds_the_pumps_back_only_for_a_while():
    trace = run("plain", ScheduledFault(kind="jug", at=20, size=2), level={"setpoint": ((0, 15),)})
    suspected = [row.guards.monitors[0].parameters.suspected_surplus for row in trace.rows]
    assert max(suspected) > 0
    assert (suspected[-1], surplus(trace), said(trace, "tightened level")) == (0, 0, [])


@pytest.mark.parametrize(
    ("event", "level"),
    [(ScheduledFault(kind="jug", at=100, size=5), 15), (ScheduledFault(kind="jump", at=0, size=0.5), 0)],
)
def test_neither_a_jug_nor_the_zero_of_an_empty_tank_passes_for_a_stronger_pump(event, level):
    trace = run("plain", event, level={"setpoint": ((0, level),)})
    assert (surplus(trace), said(trace, "tightened level"), trace.modes[-1]) == (0, [], "auto")


def test_a_jug_just_before_a_stall_does_not_pass_for_a_lasting_surplus():
    trace = run("plain", ScheduledFault(kind="jug", at=100, size=1.5), cycles=103)
    guards = Guards(small_rig(), recorded("plain"))
    assert trace.state.guards.monitors[0].bounds.disturbance > 0.05
    assert guards.skip(trace.state.guards, (9.0,), 200).monitors[0].parameters.surplus == 0
