"""Sensors that are stuck in ways that the simulator does not offer, and live ones that look like them."""

import random

import numpy as np
import pytest

from controller.data.dataset import Dataset
from controller.faults import Code
from controller.guards import Guards
from controller.study.tasks import vary
from tests.guards.bench import guards_of, levels, noisy, play, standing
from tests.guards.rigs import rig

REST = 25.8  # cm at 10 V


@pytest.fixture(scope="module")
def guards():
    return guards_of()


@pytest.mark.parametrize("with_data", [True, False])
def test_a_frozen_reading_trips_with_the_pump_at_rest_and_bars_a_reset_until_it_thaws(with_data):
    guards = guards_of(with_data=with_data)
    played = play(guards, noisy(REST, 100) + [25.81] * 30, [10] * 130)
    assert played.trip == 110
    assert played.reason.code is Code.FROZEN
    assert standing(guards, played.state, 25.81).code is Code.FROZEN
    assert standing(guards, played.state, 25.7) == ""


def test_a_blocked_tube_bars_a_reset_until_the_reading_falls(guards):
    played = play(guards, noisy(REST, 80), [10] * 40 + [20] * 40, filtered=True)
    assert played.reason.code is Code.NO_FALL
    assert standing(guards, played.state, *noisy(REST, 300, seed=1)).code is Code.NO_FALL
    assert standing(guards, played.state, *noisy(REST, 300, seed=1), *noisy(0, 10)) == ""


@pytest.mark.parametrize("noise", [0, 0.05])
def test_an_empty_tank_never_bars_a_reset(guards, noise):
    played = play(guards, noisy(0, 50, noise), [15] * 50, filtered=True)
    assert played.reason.code is Code.NO_RISE
    assert standing(guards, played.state, 0.0) == ""


def filtered(count, seed):
    draw, value = random.Random(seed), 0.0
    return [REST + (value := 0.9 * value + draw.gauss(0, 0.04)) for _ in range(count)]


STUCK = {
    "louder": lambda count, seed: noisy(REST, count, 0.2, seed),
    "filtered": filtered,
    "sinking": lambda count, seed: [value - 0.01 * k for k, value in enumerate(noisy(REST, count, seed=seed))],
    "coarse": lambda count, seed: [round(value * 2) / 2 for value in noisy(REST - 0.1, count, 0.1, seed)],
    "offset by its last noise": lambda count, seed: noisy(REST - 0.12, count, seed=seed),
}


# A reading that sinks while the pump creeps up is what a growing leak looks like too.
@pytest.mark.sweep(4)
@pytest.mark.parametrize(
    ("kind", "ramp"), [(kind, ramp) for kind in STUCK for ramp in (1, 0.1, 0.01) if (kind, ramp) != ("sinking", 0.01)]
)
def test_a_stuck_reading_of_any_kind_trips_before_the_rim(guards, kind, ramp):
    pumps = [10] * 60 + [min(10 + ramp * k, 22) for k in range(round(12 / ramp) + 60)]
    for seed in range(3):
        played = play(guards, noisy(REST, 60) + STUCK[kind](len(pumps) - 60, seed), pumps, filtered=True)
        assert played.trip
        assert max(levels(played.applied + [0] * 20)) < 75


STEPS = [10] * 60 + [0] * 150 + [15] * 80 + [5] * 80 + [22] * 20 + [0] * 120


@pytest.mark.sweep(3)
@pytest.mark.parametrize("with_data", [True, False])
@pytest.mark.parametrize(
    "transmitter",
    [
        lambda value: max(value, 0),
        lambda value: max(value, 1.5),
        lambda value: value if value > 1 else 0,
        lambda value: round(value, 2),
        lambda value: round(value, 1),
        round,
    ],
    ids=["no less than 0", "no less than 1.5", "cuts off", "2 decimals", "1 decimal", "whole cm"],
)
def test_a_live_transmitter_that_repeats_itself_does_not_trip(transmitter, with_data):
    played = play(guards_of(with_data=with_data), list(map(transmitter, levels(STEPS))), STEPS)
    assert (played.reason, played.rejected) == ("", [])


def test_a_clean_float32_signal_may_come_to_rest(guards):
    pumps = [5] * 5 + [10] * 900
    readings = np.float32(levels(pumps, noise=0)).tolist()
    assert readings[-100] == readings[-1]
    assert play(guards, readings, pumps).reason == ""


@pytest.mark.parametrize("hold", [2, 5])
def test_a_transmitter_that_is_slower_than_the_loop_does_not_trip(hold):
    def held(values):
        return np.repeat(values[::hold], hold, axis=0)[: len(values)]

    data = rig("paper").data
    guards = Guards(rig("paper").config, Dataset(data.u, held(data.y), data.inputs, data.outputs, 1.0))
    assert play(guards, held(levels(STEPS)).tolist(), STEPS).reason == ""


def test_an_overflow_that_the_data_shows_is_no_fault():
    data = rig("paper").data
    guards = Guards(rig("paper").config, Dataset(data.u, np.minimum(data.y, 25), data.inputs, data.outputs, 1.0))
    pumps = [5] * 30 + [22] * 200
    assert play(guards, [min(level, 25) for level in levels(pumps)], pumps).reason == ""
    assert play(guards, noisy(6.4, 230), pumps, filtered=True).trip < 75


@pytest.mark.parametrize("recorded", [True, False])
def test_a_sensor_that_the_pumps_do_not_move_is_left_alone(recorded):
    data = rig("paper").data
    room = np.c_[data.y, noisy(21, len(data.y))]
    data = Dataset(data.u, room, data.inputs, ("level", "upper"), 1.0) if recorded else data
    readings = list(zip(levels(STEPS), noisy(21, len(STEPS)), strict=True))
    assert play(Guards(rig("upper-at-rim").config, data), readings, STEPS).reason == ""


def test_a_valve_that_is_safe_when_open_is_guarded_like_a_pump():
    config, data = vary(rig("paper").config, actuators={"pump": {"safe": 22}}), rig("paper").data
    guards = Guards(config, Dataset(22 - data.u, data.y, data.inputs, data.outputs, 1.0))
    assert play(guards, levels(STEPS), [22 - value for value in STEPS]).reason == ""
    assert play(guards, noisy(REST, 80), [12] * 40 + [2] * 40, filtered=True).trip < 70


def test_observing_leaves_the_state_as_it_was(guards):
    state = play(guards, levels(STEPS[:90]), STEPS[:90]).state
    before = repr(state)
    assert guards.observe(state, (1.0,), (3,)) == guards.observe(state, (1.0,), (3,))
    assert repr(state) == before
