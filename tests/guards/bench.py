"""The guards alone, on readings that a test makes or spoils."""

import random
from collections import namedtuple

from controller.faults import Code, code_of
from controller.guards import Guards
from controller.lab.rollout import simulated_rig
from controller.study.tasks import vary
from tests.guards.rigs import rig

Played = namedtuple("Played", "state rejected trip reason applied")
STOOD_STILL = (Code.NO_RISE, Code.NO_FALL)


def held_back(rows):
    """The code of why each cycle's pumps were held back, or None where they were not."""
    return [code_of(row.held_back) for row in rows]


def play(guards, readings, pumps, state=None, *, filtered=False):
    """Up to the first trip. `pumps[k]` is in force before `readings[k]`; one channel may come as plain numbers.

    With `filtered` the pumps go through the overflow filter, which suits readings that do not depend on them.
    """
    state, rejected, applied = state or guards.start(), [], []
    for cycle, rows in enumerate(zip(readings, pumps, strict=True)):
        read, wanted = (tuple(row) if isinstance(row, list | tuple) else (row,) for row in rows)
        passed = guards.limit(state, wanted)[0] if filtered else wanted
        verdict = guards.observe(state, read, passed)
        state = verdict.state
        if fit := guards.fit_due(state):
            state = guards.adopt(state, fit())
        applied.append(passed[0])
        if verdict.rejected:
            rejected.append(cycle)
        if verdict.trip:
            return Played(state, rejected, cycle, verdict.trip, applied)
    return Played(state, rejected, None, "", applied)


def standing(guards, state, *readings):
    """Why a reset would be refused after these readings on a tripped rig."""
    for reading in readings:
        state = guards.observe(state, (reading,), (0,), resting=True).state
    return guards.standing(state).get("level", "")


def guards_of(name="paper", with_data=True):
    return Guards(rig(name).config, rig(name).data if with_data else None)


def levels(pumps, name="paper", **sim):
    """What the rig's first sensor reads, from rest at the first pump value."""
    config = vary(rig(name).config, sim={"start_input": pumps[0], "seed": 7, **sim})
    tanks, read = simulated_rig(config), []
    for value in pumps:
        tanks.write({"pump": value})
        tanks.advance(config.rig.sample_time)
        read.append(tanks.read()["level"])
    return read


def noisy(level, count, noise=0.05, seed=0):
    draw = random.Random(seed)
    return [draw.gauss(level, noise) for _ in range(count)]
