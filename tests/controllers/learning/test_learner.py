"""Which cycles are learnt from, and what that does to control."""

from dataclasses import replace

import numpy as np
import pytest

from controller.controllers.learning.learner import HELD_BACK
from controller.lab.rollout import rollout
from controller.loop.modes import Mode
from controller.study import tasks
from sim.settings import ScheduledFault
from tests.controllers.learning.rigs import runs, told, toured

WEAK_PUMP = ScheduledFault(kind="pump-weak", at=0, size=0.2)
RAMP = ((0, 8), (150, 50))


def test_later_tours_cost_far_less_than_without_learning():
    third, learnt = toured(3)
    assert toured(2)[0].cost + third.cost < 0.7 * (runs().run(None, 2).cost + runs().run(None, 3).cost)
    assert (learnt.gain == 1).all()
    shown = runs().learner(learnt).figures()
    assert shown["error"]["level"] < 0.8 * shown["error_without"]["level"]
    assert f"{shown['samples']} samples learnt" in told(third, "learnt")


def test_the_configuration_switches_it_on_in_a_rollout():
    config = tasks.at_rest(tasks.vary(runs().config, controller={"learn": True}), RAMP)
    assert "samples learnt from" in told(rollout(config, runs().data, 45, steady=True), "learnt")


def test_a_rest_changes_nothing():
    before = toured(2)[1]
    after = runs().after(before, 9, setpoint=((0, 20),), steps=200)[1]
    assert all(map(np.array_equal, after.rows, before.rows))


@pytest.mark.parametrize("kind", ["nan", "out-of-range", "write-refused", "link-lost"])
def test_a_bad_cycle_and_those_before_it_are_left_out(kind):
    trace, learnt = runs().after(None, 1, ScheduledFault(kind=kind, at=60, duration=2), setpoint=RAMP, steps=112)
    cycles = learnt.rows.ticks - 2
    assert cycles.tolist() == [*range(60 - HELD_BACK), *range(62, 112 - HELD_BACK)]
    assert learnt.rows.y[:, 0].tolist() == [trace.rows[k].levels[0] for k in cycles]


def test_a_sensor_that_freezes_just_before_the_end_teaches_nothing():
    trace, learnt = runs().after(None, 1, ScheduledFault(kind="frozen", at=95), setpoint=RAMP, steps=100)
    assert trace.modes[-1] is Mode.AUTO
    assert (learnt.rows.ticks - 2).tolist() == list(range(100 - HELD_BACK))


def test_it_learns_what_the_device_held_and_no_window_spans_a_missed_cycle():
    loop, learner = runs().loop, runs().learner()
    trace = runs().run(None, 1, setpoint=RAMP, steps=90)
    state = trace.state._replace(tick=None)
    seen = loop.observe(state, trace.rows[-1].inputs)
    rows = [replace(row, written=(round(row.commands[0], 1),)) for row in trace.rows if row.inputs.tick != 45]
    for row in rows:
        learner.end(seen._replace(before=state), row)
        state = state._replace(tick=row.inputs.tick)
    learner.finish()
    assert learner.learnt.rows.u.tolist() == [list(row.written) for row in rows[:-HELD_BACK]]
    assert np.flatnonzero(np.diff(learner.learnt.rows.ticks) > 1).tolist() == [44]


def test_a_creeping_fault_teaches_nothing_and_trips_the_rig():
    before, tube = toured(1)[1], ScheduledFault(kind="draining-tube", at=100, size=60)
    learner = runs().learner(before)
    trace = runs().run(learner, 2, tube, setpoint=((0, 8), (100, 45)), steps=260)
    assert trace.modes[-1] is Mode.TRIPPED
    assert "a fault may have crept in" in told(trace)
    assert all(map(np.array_equal, learner.learnt.rows, before.rows))
    assert (learner.learnt.gain == 1).all()
    assert learner.planner.control.predictor.available == runs().learner(before).planner.control.predictor.available


def test_nothing_is_learnt_around_a_warning_of_missing_water():
    trace, learnt = runs().after(
        None, 1, ScheduledFault(kind="pump-weak", at=80, duration=60, size=0.7), setpoint=((0, 30), (70, 55)), steps=150
    )
    assert trace.modes[-1] is Mode.AUTO
    warned = next(cycle for cycle, event in trace.events if event.kind.startswith("residual"))
    assert "a fault may have crept in" in told(trace)
    assert (learnt.rows.ticks > warned).all()


def test_a_lost_link_takes_back_only_its_last_cycles():
    trace, learnt = runs().after(None, 1, ScheduledFault(kind="link-lost", at=90), setpoint=RAMP, steps=110)
    assert trace.modes[-1] is Mode.TRIPPED
    assert (learnt.rows.ticks - 2).tolist() == list(range(90 - HELD_BACK))


def test_old_data_gives_way_to_a_weaker_pump_and_returns_with_a_mended_one():
    trace, learnt = runs().after(toured(2)[1], 5, WEAK_PUMP)
    assert learnt.gain[0] == pytest.approx(0.8, abs=0.03)
    assert "older data gives way" in told(trace)
    assert trace.cost < 0.5 * runs().run(None, 5, WEAK_PUMP).cost
    trace, learnt = runs().after(learnt, 6, steps=130)
    assert learnt.gain[0] == 1
    assert "as in its data file again" in told(trace)
