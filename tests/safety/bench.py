"""The guards alone, on readings that a test makes or spoils."""

import random
from collections import namedtuple

from benchmarks.guard_rigs import rig
from controller.lab.rollout import simulated_rig
from controller.loop.guards import Guards
from controller.study.tasks import vary

Played = namedtuple("Played", "state rejected trip reason")


def play(guards, readings, pumps, state=None):
    """Up to the first trip. `pumps[k]` is in force before `readings[k]`; one channel may come as plain numbers."""
    state, rejected = state or guards.start(), []
    for cycle, rows in enumerate(zip(readings, pumps, strict=True)):
        verdict = guards.observe(state, *(row if isinstance(row, list | tuple) else [row] for row in rows))
        state = verdict.state
        if verdict.rejected:
            rejected.append(cycle)
        if verdict.trip:
            return Played(state, rejected, cycle, verdict.trip)
    return Played(state, rejected, None, "")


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
