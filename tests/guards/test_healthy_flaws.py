"""Healthy rigs with real ones' habits, each from `collect` to `run`: good control, or a message that names a key."""

import subprocess
import sys

import numpy as np
import pytest

from controller.faults import Code
from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.study.rigs import collect, small_rig, with_dead_zone
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.experiment.rigs import PAPER_LEVELS
from tests.support import ROOT
from tests.tank.runs import recorded, run

DRAIN_AND_REFILL = {100: [Request("mode", "off")], 200: [Request("mode", "auto")]}


def assert_controlled(trace):
    assert trace.state.saved.trip == ""
    assert np.abs(trace.errors[-30:]).mean() < 0.3


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("sim", "keys"),
    [
        pytest.param({"prime_time": 20.0}, {}, id="a hose that primes"),
        pytest.param({"prime_time": 45.0}, {}, id="for longer than the guards allow by default"),
        pytest.param({"blind_zone": 3.0}, {"dead_zone": 3.0}, id="reads 3 below 3 cm"),
        pytest.param({"blind_zone": 3.0, "blind_reading": 0.0}, {"dead_zone": 3.0}, id="reads 0 below 3 cm"),
        pytest.param({"blind_zone": 1.0, "blind_reading": 0.0}, {}, id="a small blind zone is learnt"),
        pytest.param({"spikes": 0.004, "spike_reading": 29.0}, {"trip_readings": 2}, id="echoes"),
        pytest.param({"update_time": 3.0}, {}, id="slow updates"),
    ],
)
def test_a_habit_trips_neither_the_experiment_nor_a_run_that_drains_and_refills(sim, keys):
    config = vary(small_rig(**sim), sensors={"level": keys})
    config = with_dead_zone(config) if "dead_zone" in keys else config
    excitation, data, trace = collect(config)
    assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")
    assert_controlled(rollout(config, data, 400, requests=DRAIN_AND_REFILL))


@pytest.mark.parametrize(
    ("sim", "key"),
    [
        ({"blind_zone": 3.0}, "sensors.level.dead_zone"),
        ({"blind_zone": 3.0, "blind_reading": 0.0}, "sensors.level.dead_zone"),
        ({"spikes": 0.004, "spike_reading": 29.0}, "sensors.level.trip_readings"),
        ({"prime_time": 120.0}, "guards.prime_time"),
        ({"sensor_top": 10.0}, "sensors.level.max"),
    ],
)
def test_a_habit_that_ends_the_experiment_names_the_key_to_set(sim, key):
    assert key in collect(small_rig(**sim))[2].state.saved.trip


@pytest.mark.sweep(0)
def test_the_water_that_a_priming_hose_kept_back_is_no_leak_once_the_pump_stops():
    sim = {"ripple": 0.04, "sensor_lag": 2.1, "pump_gain": 0.11, "upper_outflow": 0.36, "lower_outflow": 0.31}
    tour = ((0, 6), (80, 6), (80, 19.5), (170, 19.5), (200, 4.5))
    config = vary(small_rig(**sim), sensors={"level": {"setpoint": tour}})
    data = collect(config)[1]  # which shows no priming
    for seconds in (6.0, 7.0, 8.0, 9.0):
        assert rollout(vary(config, sim={"prime_time": seconds}), data, 230).state.saved.trip == ""


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", [4, 5])
def test_short_doses_on_a_slow_sensor_give_a_model_after_the_first_water_has_drained(seed):
    sim = {"process": "single-tank", "pump_gain": 0.228, "lower_outflow": 0.6, "dead_band": 2.5, "pump_lag": 1.27}
    trace = collect(small_rig(noise=0.1, update_time=3, start_level=13.0, prime_time=16.9, seed=seed, **sim))[2]
    assert trace.rows[450].guards.monitors[0].parameters.has_model


def test_a_hose_that_primes_does_not_make_the_level_swing_where_the_data_missed_it():
    sim = {"delay": 2.0, "stiction": 0.3, "pump_lag": 1.5, "ripple": 0.1, "noise_time": 3.0, "sensor_lag": 2.0}
    config = vary(small_rig(**sim), sensors={"level": {"setpoint": ((0, 6), (90, 6), (105, 14))}})
    trace = rollout(vary(config, sim={"prime_time": 8.0}), collect(config)[1], 250)
    assert np.abs(trace.errors[150:]).max() < 0.4


@pytest.mark.sweep(0)
def test_the_key_for_a_long_priming_time_helps():
    config = vary(small_rig(prime_time=120.0), guards={"prime_time": 180.0})
    assert collect(config)[2].state.saved.trip == ""


@pytest.mark.parametrize(
    "event", [ScheduledFault(kind="jug", at=100), ScheduledFault(kind="valve", at=100, size=1.3, ramp=100)]
)
def test_a_jug_or_a_valve_that_creeps_is_no_fault(event):
    assert_controlled(run("plain", event))


def test_a_blocked_outlet_trips_with_the_keys_that_leave_more_room():
    reason = run("plain", ScheduledFault(kind="valve", at=100, size=0)).rows[-1].reason
    assert reason.code is Code.HIGH_LEVEL
    assert "`sustained`" in reason


def test_a_tank_with_its_outlet_shut_may_stand_in_off():
    config = small_rig(start_input=10.0, faults=[ScheduledFault(kind="valve", at=15, size=0)])
    assert rollout(config, recorded("plain"), 300, requests={0: [Request("mode", "off")]}).modes[-1] == "off"


ONE_PEAK = {
    "rim": 50.0, "seed": 727829, "resolution": 0.03, "sensor_lag": 0.7767, "pump_gain": 0.9018, "upper_outflow": 0.673,
    "lower_outflow": 0.6325, "dead_band": 2.5,
}  # fmt: skip
COARSE_AT_FIRST = {
    "seed": 905218, "resolution": 0.25, "sensor_lag": 1.2028, "pump_gain": 0.0836, "upper_outflow": 0.517,
    "lower_outflow": 0.3357, "dead_band": 2.5, "pump_lag": 1.8015, "stiction": 0.107,
}  # fmt: skip
POURED_IN = {"start_level": 17.0, "prime_time": 12.0, "sensor_lag": 2.2, "pump_gain": 0.114, "lower_outflow": 0.355}


def test_a_pump_that_warms_up_in_a_minute_is_not_held_far_below_the_rim():
    config = small_rig(pump_gain=0.2126, upper_outflow=0.904, pump_fade=0.15, warming_time=60.0)
    assert rollout(config, collect(config)[1], 400).levels[-100:].mean() == pytest.approx(15, abs=0.1)


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("sim", "table"), [(ONE_PEAK, PAPER_LEVELS), (COARSE_AT_FIRST, {}), (POURED_IN, PAPER_LEVELS)])
def test_a_habit_passes_for_neither_an_overflow_nor_a_loss_of_gain(sim, table):
    excitation, data, trace = collect(vary(small_rig(**sim), collect=table))
    assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")


@pytest.mark.sweep(1)
@pytest.mark.parametrize("first", range(20_000, 20_012, 2))
def test_drawn_jobs_neither_flood_nor_stop_a_healthy_rig(first):
    """The safety benchmark prints a line that begins with a dash for each job that does either."""
    words = ["--healthy", "2", "--faulty", "2", "--first", str(first), "--cores", "1"]
    done = subprocess.run([sys.executable, "-m", "benchmarks.safety", *words], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [line for line in done.stdout.splitlines() if line.startswith("-")] == []
