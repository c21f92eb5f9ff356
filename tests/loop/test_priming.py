"""A pump whose hose runs empty in a rest is kept running, unless the tank is to be empty or is full."""

from functools import cache

import numpy as np
import pytest

from benchmarks.jobs import collect, small_rig
from controller.lab.rollout import rollout
from controller.study.tasks import vary
from sim.settings import Fault

PRIMING = vary(small_rig(prime_time=15.0), collect={"levels": [6.0, 9.0, 12.0], "samples": 500})


@cache
def data():
    return collect(PRIMING)[1]


def step_down(to, *faults):
    setpoint = ((0, 15), (100, 15), (100, to))
    return rollout(vary(PRIMING, sensors={"level": {"setpoint": setpoint}}, sim={"faults": list(faults)}), data(), 220)


def test_a_step_down_keeps_the_hose_full_and_hardly_undershoots():
    trace = step_down(5)
    assert trace.u[80:].min() > PRIMING.sim.dead_band
    assert trace.levels[100:].min() > 4.3
    assert np.abs(trace.errors[-30:]).mean() < 0.1


def test_the_pump_stops_for_a_setpoint_of_zero():
    assert step_down(0).u[95:105] == pytest.approx(0, abs=1e-3)


def test_the_pump_stops_behind_a_shut_outlet():
    trace = step_down(15, Fault(kind="valve", at=60, size=0.02, ramp=40))
    assert trace.modes[-1] == "auto"
    assert trace.u[-20:].min() == pytest.approx(0, abs=1e-3)
    assert trace.levels.max() < np.nanmax(data().y) + 1
