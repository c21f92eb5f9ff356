"""After a stall, a lost link or a restart, the first reading is judged against the last good one and the time since."""

import math
from dataclasses import replace
from functools import cache

import pytest

from controller.controllers.planner import answer
from controller.lab.rollout import rollout, simulated_rig
from controller.loop.cycle import CycleInputs
from controller.loop.step import build_loop
from controller.study.tasks import at_rest
from tests.guards.rigs import rig


@cache
def loop():
    return build_loop(at_rest(rig("paper").config, ((0, 20),)), rig("paper").data)


def after(gap, cycles, *, zero, stops=False):
    """Holds 20 cm, has the gap, and goes on. The trip, and the highest true level. The device `stops` its pump."""
    config = loop().config
    tanks = simulated_rig(config)
    state, tick, since, peak = rollout(config, None, 40, steady=True, loop=loop(), rig=tanks).state, 40, None, 0
    if stops:
        tanks.write({"pump": 0.0})
    if gap.startswith("restart"):
        state = loop().start(replace(state.saved, handover=loop().handover(state, 0.0, stopped=stops)))
        tick, since = 0, cycles if gap == "restart" else None
    elif gap == "stall":
        tick += cycles
    lost = cycles * (gap == "lost link")
    tanks.advance(cycles - lost)
    for cycle in range(150):
        reading = math.nan if cycle < lost else 0.0 if zero else tanks.read()["level"]
        seen = loop().observe(state, CycleInputs(tick + cycle, (reading,), since=since))
        decision = loop().decide(seen, seen.query and answer(loop().automatic.planner, seen.query))
        state, *_ = loop().confirm(decision, "no reply" if cycle < lost else decision.commands)
        if cycle >= lost:
            tanks.write({"pump": decision.commands[0]})
        tanks.advance(1)
        peak = max(peak, tanks.true_level("level"))
    return state.saved.trip, peak


GAPS = [("lost link", 2), ("stall", 6), ("stall", 60), ("restart", 3), ("restart", 60), ("restart, no clock", 3)]


@pytest.mark.parametrize(("gap", "cycles"), GAPS)
def test_a_sensor_that_fell_to_zero_meanwhile_trips_and_the_level_hardly_rises(gap, cycles):
    trip, peak = after(gap, cycles, zero=True)
    assert "level" in trip
    assert peak < (21 if cycles < 10 and gap != "restart, no clock" else 27)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("stops", [False, True])
@pytest.mark.parametrize(("gap", "cycles"), [*GAPS, ("stall", 9)])
def test_a_sound_sensor_is_believed_whether_or_not_the_device_stopped_the_pump(gap, cycles, stops):
    assert after(gap, cycles, zero=False, stops=stops)[0] == ""
