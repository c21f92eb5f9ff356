import numpy as np

from controller.loop.cycle import Request
from sim.settings import ScheduledFault
from tests.rigs import hold, recorded


def test_minutes_of_saturation_leave_no_wind_up():
    config, data = recorded()
    trace = hold(config, data, 70, 380, pump={"range": (0, 15)}, requests={300: [Request("set", "level", 30)]})
    assert trace.u[100:300].min() == 15
    assert trace.u[301, 0] < 10
    assert np.abs(trace.errors[340:]).max() < 0.5


def test_minutes_with_a_dry_tank_leave_no_wind_up():
    trace = hold(*recorded(), 0, 380, requests={300: [Request("set", "level", 20)]})
    assert trace.u[301, 0] > 10
    assert trace.levels.max() < 21
    assert np.abs(trace.errors[340:]).max() < 0.5


def test_a_leak_learnt_in_manual_gives_no_bump_on_entering_auto():
    volts = 1.2 * 0.508 * 20**0.5 / 0.258
    requests = {1: [Request("mode", "manual"), Request("set", "pump", volts)], 150: [Request("mode", "auto")]}
    sim = {"start_input": volts, "faults": [ScheduledFault(kind="leak", at=0)]}
    trace = hold(*recorded(), 20, 200, sim=sim, steady=True, requests=requests)
    assert np.abs(trace.u[150:] - volts).max() < 1.5
    assert np.abs(trace.errors[150:]).max() < 0.2
