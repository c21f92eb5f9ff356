"""Healthy rigs with real ones' habits, each from `collect` to `run`: good control, or a message that names a key."""

import numpy as np
import pytest

from benchmarks.jobs import job, whole_job
from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.study.rigs import collect, small_rig, with_dead_zone
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.experiment.rigs import PAPER_LEVELS
from tests.guards.test_overflow import recorded, run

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
    assert trace.rows[450].guards.tracks[0].profile.fitted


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
    assert "check its outlet" in reason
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
    outcome = whole_job(small_rig(pump_gain=0.2126, upper_outflow=0.904, pump_fade=0.15, warming_time=60.0))
    assert outcome.stopped == ""
    assert outcome.traces[1].levels[-100:].mean() == pytest.approx(15, abs=0.1)


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("sim", "table"), [(ONE_PEAK, PAPER_LEVELS), (COARSE_AT_FIRST, {}), (POURED_IN, PAPER_LEVELS)])
def test_a_habit_passes_for_neither_an_overflow_nor_a_loss_of_gain(sim, table):
    excitation, data, trace = collect(vary(small_rig(**sim), collect=table))
    assert (trace.state.saved.trip, excitation.doubt(data)) == ("", "")


AWKWARD = {
    "an echo": 129,
    "a run that begins on a draining tank": 455,
    "water at the start": 80_358,
    "a long blind spell": 80_498,
    "an echo as the first reading": 2598,
    "two echoes in a row from a slow sensor": 90_059,
    "an echo while the hose primes": 80_330,
    "water at the start and an empty hose": 1164,
    "a first model that is far too careful": 80_466,
    "a coarse sensor at rest after a swing": 2484,
    "a spike at a level above the data": 130_314,
    "an upper tank that spills during a step": 140_479,
    "a jug about as large as `max_jump`": 150_063,
    "a first model that comes while the pump trickles": 150_280,
    "a large step on one tank with ripple": 80_069,
    "a pump's curve that passes for a loss of gain": 170_113,
    "a first model that comes late in the experiment": 180_017,
    "a low crest that passes for a spill": 300_016,
    "a first model so unsure of the upper tank that the level stays in the dead zone": 320_025,
    "a weak pump and a long hose, with `levels`": 160_473,
}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("number", [*(pytest.param(n, id=why) for why, n in AWKWARD.items()), *range(20_000, 20_004)])
def test_a_drawn_healthy_job_is_not_stopped(number):
    assert job(number, faulty=False).stopped == ""


@pytest.mark.sweep(0)
def test_a_first_model_that_has_not_yet_seen_the_tank_drain_does_not_stop_the_experiment():
    assert len(job(170_275, faulty=False).traces) == 2


@pytest.mark.sweep(0)
def test_a_dead_zone_that_is_rounded_up_is_passed_with_the_fill_time_that_the_trip_asks_for():
    outcome = job(2688, faulty=False)
    assert "raise guards.fill_time" in outcome.stopped
    assert whole_job(vary(outcome.config, guards={"fill_time": 8.0})).stopped == ""


@pytest.mark.sweep(2)
@pytest.mark.parametrize("number", [*range(20_000, 20_006), pytest.param(100_273, id="a tube that drains early")])
def test_a_drawn_fault_floods_nothing(number):
    assert not job(number, faulty=True).flooded
