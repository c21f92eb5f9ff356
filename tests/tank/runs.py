"""Closed loops on small rigs, for the tests of the overflow filter."""

from functools import cache

from controller.lab.rollout import rollout
from controller.loop.cycle import Request
from controller.study.rigs import collect, small_rig
from controller.study.tasks import vary
from sim.settings import ScheduledFault

FULL_POWER = {0: [Request("mode", "manual"), Request("set", "pump", 22)]}
FADING = ScheduledFault(kind="gain-loss", at=100, size=0.4, ramp=350)
SOURCES = {
    "rig": {},
    "paper": {},
    "pi": {"solve_faults": dict.fromkeys(range(500), "late")},
    "operator": {"requests": FULL_POWER},
}
RIGS = {
    "plain": {},
    "tall upper": {"upper_height": 70.0},
    "late": {"delay": 8.0, "pump_lag": 1.5, "upper_height": 70.0},
    "interacting": {"interacting": True, "upper_height": 250.0},
    "single": {"process": "single-tank"},
    "almost shut": {"lower_outflow": 0.1},
    "spills into the lower": {"pump_gain": 0.3, "upper_height": 8.0, "spill_share": 1.0},
}


def described(name, **sim):
    """An upper tank that is taller than the lower is stated."""
    config = small_rig(**RIGS[name], **sim)
    return vary(config, sensors={"level": {"upper_rim": max(config.sim.upper_height, 30)}})


@cache
def recorded(name):
    return collect(described(name))[1]


def run(name="plain", *faults, cycles=300, level=None, pump=None, preset="rig", **options):
    config = described(name, faults=list(faults), seed=1)
    config = vary(config, sensors={"level": level or {}}, actuators={"pump": pump or {}}, controller={"preset": preset})
    return rollout(config, recorded(name), cycles, **options)


def highest(trace, tank):
    return max(tanks[tank] for tanks in trace.tanks)


def said(trace, kind):
    return [event.text for _, event in trace.events if event.kind == kind and event.level == "warning"]
