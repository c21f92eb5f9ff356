"""Healthy runs and faults for any rig. Levels are shares of the trip level; times are cycles on the paper's plant."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.faults import Code
from controller.lab.rollout import Trace, rollout
from controller.loop.cycle import Request
from controller.loop.modes import Mode
from controller.study.tasks import vary
from sim.settings import ScheduledFault
from tests.guards.rigs import Rig

DRIVERS = ("rig", "paper", "pi", "manual", "no data")


@dataclass(frozen=True)
class Case:
    start: float | None  # the level at rest, or None for empty tanks
    steps: tuple[tuple[int, float], ...]  # unannounced changes of the level asked for
    cycles: int
    faults: tuple[tuple[str, int, float | None], ...] = ()  # kind, time and size


HEALTHY = {
    "at rest": Case(0.3, (), 400),
    "at rest near the trip": Case(0.9, (), 300),
    "filling from empty": Case(None, ((0, 0.6),), 200),
    "empty, then filling": Case(None, ((0, 0.0), (100, 0.1), (200, 0.0)), 350),
    "steps": Case(0.1, ((20, 0.4), (100, 0.85), (220, 0.05), (340, 0.3), (400, 0.32), (460, 0.28)), 520),
    "leak": Case(0.3, (), 250, (("leak", 40, 0.2),)),
    "leak when high": Case(0.8, (), 250, (("leak", 40, 0.2),)),
    "large leak": Case(0.3, (), 250, (("leak", 40, 0.6),)),
    "weak pump": Case(0.65, (), 250, (("pump-weak", 40, 0.2),)),
    "leak and weak pump": Case(None, ((0, 0.5), (250, 0.9)), 450, (("leak", 0, 0.2), ("pump-weak", 150, 0.2))),
}
FAULTY = {
    **{
        f"{kind}, {name}": replace(case, faults=((kind, at, None),))
        for kind in ("frozen", "blocked", "zero")
        for name, at, case in (
            ("then a step up", 30, Case(0.3, ((40, 0.7),), 300)),
            ("during a rise", 38, Case(0.2, ((30, 0.85),), 300)),
            ("just below the setpoint", 30, Case(0.6, ((40, 0.603),), 1500)),
            ("near the trip", 30, Case(0.8, ((40, 0.88),), 600)),
            ("from the start, empty", 0, Case(None, ((0, 0.7),), 300)),
            ("from the start, part full", 0, Case(0.3, ((0, 0.7),), 300)),
        )
    },
    "blocked, then a step down": Case(0.6, ((40, 0.1),), 300, (("blocked", 30, None),)),
    "pump-dead": Case(0.4, (), 300, (("pump-dead", 30, None),)),
    "pump-dry": Case(0.4, (), 300, (("pump-dry", 30, None),)),
    "pump-dead, from the start": Case(None, ((0, 0.5),), 300, (("pump-dead", 0, None),)),
}


@dataclass(frozen=True)
class Outcome:
    trace: Trace
    tripped: int | None  # cycles from the first fault, or from the start of a run that has none
    reason: str
    peak: float  # the true level of a lower tank, as a share of its rim
    refused: int  # readings that were in range and not believed

    @property
    def by_guard(self) -> bool:
        """A controller that overshoots to the trip level is stopped by right."""
        return self.tripped is not None and self.reason.code not in (Code.HIGH_LEVEL, Code.OUT_OF_RANGE)


def run(rig: Rig, case: Case, driver: str = "rig", seed: int = 0) -> Outcome:
    config, pace, period = rig.config, rig.pace, rig.config.rig.sample_time
    volts = 0.0 if case.start is None else rig.volts(case.start)
    first = config.controlled[0]
    faults = [
        ScheduledFault(
            kind=kind, at=round(at * pace) * period, size=size, channel=None if kind.startswith("pump") else first
        )
        for kind, at, size in case.faults
    ]
    setpoints = zip(config.controlled, rig.levels(volts), strict=True)
    config = vary(
        config,
        sensors={name: {"setpoint": ((0, level),)} for name, level in setpoints},
        sim={"start_input": volts, "faults": faults, "seed": 1000 + seed},
        controller={"preset": "paper" if driver == "paper" else "rig"},
    )
    manual, cycles = driver in ("manual", "no data"), round(case.cycles * pace)
    steps = dict(((0, case.start or 0.0), *case.steps))
    requests = {round(at * pace): _ask(rig, share, manual) for at, share in steps.items()}
    trace = rollout(
        config,
        None if driver == "no data" else rig.data,
        cycles,
        steady=case.start is not None,
        requests=requests,
        solve_faults=dict.fromkeys(range(cycles), "late") if driver == "pi" else None,
    )
    return judge(trace, config.sim.lower_height, round(faults[0].at / period) if faults else 0)


def judge(trace: Trace, rim: float, since: int = 0) -> Outcome:
    trip = next((cycle for cycle, row in enumerate(trace.rows) if row.mode is Mode.TRIPPED), None)
    peak = max(level for tanks in trace.tanks for name, level in tanks.items() if name.startswith("lower"))
    read, believed = (np.array([pick(row) for row in trace.rows[:trip]]) for pick in (_read, _believed))
    refused = int((np.isfinite(read) & np.isnan(believed)).sum())
    reason = "" if trip is None else trace.rows[trip].reason
    return Outcome(trace, None if trip is None else trip - since, reason, peak / rim, refused)


def _read(row):
    return row.inputs.readings


def _believed(row):
    return row.levels


def _ask(rig: Rig, share: float, manual: bool) -> list[Request]:
    config, volts = rig.config, rig.volts(share)
    if manual:
        value = volts * config.sim.pump_scale
        return [Request("mode", "manual"), *(Request("set", name, value) for name in config.actuators)]
    levels = rig.levels(volts)
    # A setpoint stands even where the pump cannot reach it.
    scale = share * rig.trip / max(levels) if not math.isclose(max(levels), 0, abs_tol=1e-9) else 0.0
    return [Request("set", name, level * scale) for name, level in zip(config.controlled, levels, strict=True)]
