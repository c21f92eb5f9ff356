"""The standard tasks on the paper's plant, and the means to vary a configuration for a study."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.config.load import parse_config
from controller.config.model import Config
from controller.controllers.planner import Planner
from controller.data.dataset import Dataset
from controller.lab.rollout import Trace, rollout, simulated_rig
from controller.loop.cycle import Request
from sim.settings import ScheduledFault

TOUR = ((0, 6), (30, 6), (45, 25), (80, 25), (100, 50), (140, 50), (175, 15), (200, 15), (215, 3), (240, 3))
TOUR_SECONDS = 240
WEAK_PUMP = ScheduledFault(kind="pump-weak", at=40, size=0.2)
_RAMP = 0.05  # of the experiment's time, between two plateaus
_SETTLED = 60  # the last samples of a run, over which its offset and jitter are taken
_RUN_SEEDS = 1_000_000  # a run's noise must differ from its data's

# The paper's plant has no rim, so a method that floods it is scored and not stopped.
_PAPER_RIG = """
[link]
type = "modbus-tcp"
host = "127.0.0.1"
port = 5020
[sensors.level]
unit = "cm"
range = [-5, 200]
trip = 190
setpoint = 6
register = { table = "input", address = 0, type = "float32" }
[actuators.pump]
unit = "V"
range = [0, 22]
safe = 0
register = { table = "holding", address = 0, type = "float32" }
[collect]
levels = [5, 10, 15]
amplitude = 2
samples = 1000
[sim]
lower_height = 200
"""


def vary(config: Config, **tables: dict[str, Any]) -> Config:
    """A copy with keys changed, unchecked: `vary(c, sim={"seed": 1}, sensors={"level": {"max": 20}})`."""
    changed: dict[str, Any] = {}
    for name, keys in tables.items():
        table = getattr(config, name)
        if isinstance(table, dict):
            changed[name] = {key: channel.model_copy(update=keys.get(key, {})) for key, channel in table.items()}
        else:
            changed[name] = table.model_copy(update=keys)
    return replace(config, **changed)


def paper_rig(noise: float = 0.05, seed: int = 0, **controller: Any) -> Config:
    config = parse_config(_PAPER_RIG, Path("the paper's plant"))
    return vary(config, sim={"noise": noise, "seed": seed}, controller=controller)


def standard_data(config: Config, hold: int = 1) -> Dataset:
    """The paper's experiment at the `[collect]` levels, from rest at the first, with each bit held `hold` samples."""
    table, actuators = config.collect, config.actuators.values()
    assert table.levels
    assert table.amplitude
    count = len(table.levels)
    plateau = (1 - _RAMP * (count - 1)) / count
    corners = [i * (plateau + _RAMP) + end for i in range(count) for end in (0, plateau)]
    base = np.interp(np.arange(table.samples) / table.samples, corners, np.repeat(table.levels, 2))
    bits = np.random.default_rng(config.sim.seed).choice([-1, 1], (math.ceil(table.samples / hold), len(actuators)))
    u = base[:, None] + table.amplitude * np.repeat(bits, hold, axis=0)[: table.samples]
    u = np.clip(u, *np.array([actuator.range for actuator in actuators]).T)
    return record(vary(config, sim={"start_input": table.levels[0] / config.sim.pump_scale, "faults": []}), u)


def record(config: Config, u: Array) -> Dataset:
    """The simulated rig's readings under these inputs, in open loop."""
    rig, y, u = simulated_rig(config), [], u.reshape(len(u), -1)
    for commands in u.tolist():
        y.append(list(rig.read().values()))
        rig.write(dict(zip(config.actuators, commands, strict=True)))
        rig.advance(config.rig.sample_time)
    return Dataset(u, np.array(y), tuple(config.actuators), tuple(config.sensors), config.rig.sample_time)


def at_rest(config: Config, setpoint: tuple[tuple[float, float], ...], *faults: ScheduledFault) -> Config:
    """A two-tank rig with a plain pump, resting at the first point of its new setpoint."""
    sim = config.sim
    volts = sim.lower_outflow * math.sqrt(setpoint[0][1] / sim.level_scale) / sim.pump_gain
    return vary(
        config,
        sensors={config.controlled[0]: {"setpoint": setpoint}},
        sim={"start_input": volts, "faults": list(faults), "seed": sim.seed + _RUN_SEEDS},
    )


def tour(config: Config, data: Dataset, planner: Planner | None = None) -> Trace:
    return rollout(at_rest(config, TOUR), data, TOUR_SECONDS, steady=True, planner=planner)


def leak(config: Config, data: Dataset, planner: Planner | None = None, fault: ScheduledFault | None = None) -> Trace:
    """Hold 20 cm for 200 s; at 40 s the outflow grows by 20 %, or `fault` strikes. Judge the last 60 s."""
    fault = fault or ScheduledFault(kind="leak", at=40, size=0.2)
    return rollout(at_rest(config, ((0, 20),), fault), data, 200, steady=True, planner=planner)


def steps(config: Config, data: Dataset, planner: Planner | None = None) -> Trace:
    """6 cm for 20 s, 25 cm for 60 s and 3 cm for 60 s, unannounced."""
    name = config.controlled[0]
    requests = {20: [Request("set", name, 25)], 80: [Request("set", name, 3)]}
    return rollout(at_rest(config, ((0, 6),)), data, 140, steady=True, planner=planner, requests=requests)


def offset(trace: Trace) -> float:
    return abs(float(trace.errors[-_SETTLED:].mean()))


def jitter(trace: Trace) -> float:
    return float(np.abs(np.diff(trace.u[-_SETTLED - 1 :], axis=0)).mean())


def overshoot(trace: Trace) -> float:
    """Return the larger overshoot of the two steps in a run of `steps`, in per cent of that step."""
    return 100 * max(float(trace.errors[20:80].max()) / 19, float(-trace.errors[80:].min()) / 22)
