"""Drives the step by hand, with a planner whose answers the test knows and guards that believe every reading."""

import math
from types import SimpleNamespace

import numpy as np

from controller.controllers.planner import Proposal
from controller.faults import Code, Fault
from controller.loop.cycle import CycleInputs
from controller.loop.state import SavedState
from controller.loop.step import Automatic, Loop
from controller.study.tasks import paper_rig, vary

PAST, HORIZON = 3, 9
NAN = math.nan


class ScriptedGuards:
    """They reject only the reading `rejects`, trip only with `trip`, and forbid a reset only with `cause`."""

    rejects, trip, cause = None, "", ""

    def start(self):
        return None

    def observe(self, state, readings, applied, **_):
        rejected = {"level": Fault(Code.JUMP, "an impossible jump")} if readings[0] == self.rejects else {}
        return SimpleNamespace(
            state=SimpleNamespace(averages=applied), rejected=rejected, trip=self.trip, warnings={}, estimates={}
        )

    def standing(self, state):
        return {"level": self.cause} if self.cause else {}

    def limit(self, state, wanted):
        return wanted, ""

    def skip(self, state, *_):
        return state

    reset = skip


class Stepper:
    """A plan starts at `planned` and rises by 0.01 a step. The PI controller adds 0.1 a cycle."""

    def __init__(self, saved=None, trip_readings=1, **pump):
        limits = {"range": (-1, 90), "trip": 75, "trip_readings": trip_readings, "setpoint": ((0, 10), (100, 20))}
        self.config = vary(paper_rig(), sensors={"level": limits}, actuators={"pump": pump})
        planner = SimpleNamespace(past=PAST, horizon=HORIZON, outputs=("level",))
        pi = SimpleNamespace(
            horizon=0, observe=lambda *_: True, command=lambda _, u, r: [0.1] if u is None else u + 0.1
        )
        self.guards = ScriptedGuards()
        self.loop = Loop(self.config, self.guards, Automatic(planner, pi))
        self.state = self.loop.start(saved or SavedState())
        self.tick, self.planned, self.events, self.query = -1, 0.5, [], None

    def cycle(self, level=10.0, *requests, solve=None, write=None, skip=0, link="", faults=None, interlocks=()):
        self.tick += 1 + skip
        observation = self.loop.observe(
            self.state, CycleInputs(self.tick, (level,), faults or {}, link, requests, interlocks)
        )
        self.query = observation.query
        plan = Proposal(self.planned + 0.01 * np.arange(HORIZON)[:, None], np.zeros((HORIZON, 1)), memory=self.tick)
        decision = self.loop.decide(observation, (solve or plan) if observation.query else None)
        self.state, row, events = self.loop.confirm(decision, write or decision.commands)
        self.events += events
        return row

    def warm(self):
        """Run until the pump follows plans freely."""
        for _ in range(PAST + 6):
            row = self.cycle()
        assert row.mode == "auto"
        self.events.clear()
        return self
