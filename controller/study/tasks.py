"""The paper's plant, its experiment, and the three standard tasks on which controllers are compared.

The tasks are a tour of ramps and holds, a leak, and unannounced steps. `vary` changes a configuration for a study.
"""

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
from controller.experiment.excitation import plateaus
from controller.lab.rollout import Trace, rollout, simulated_rig
from controller.loop.cycle import Request
from controller.report.scores import travel
from sim.settings import ScheduledFault

# The tour's setpoint ramps between these points of (seconds, cm).
TOUR = ((0, 6), (30, 6), (45, 25), (80, 25), (100, 50), (140, 50), (175, 15), (200, 15), (215, 3), (240, 3))
TOUR_SECONDS = 240
# The leak task's fault makes the outflow a fifth larger. The other can take its place, and weakens the pump as much.
_LEAK = ScheduledFault(kind="leak", at=40, size=0.2)
WEAK_PUMP = ScheduledFault(kind="pump-weak", at=40, size=0.2)
# A run's offset and final travel are taken over this many samples at its end.
_FINAL_SAMPLES = 60
# This is added to the seed for a run, so that its noise differs from that of its data.
_RUN_SEED_OFFSET = 1_000_000

# The paper's plant has no rim. The tank here is so high that a method which overshoots wildly is scored, not stopped.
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
    """Return a copy of a configuration with some keys changed. The new values are not validated.

    For example: `vary(config, sim={"seed": 1}, sensors={"level": {"max": 20}})`.
    """
    changed: dict[str, Any] = {}
    for name, keys in tables.items():
        table = getattr(config, name)
        if isinstance(table, dict):
            changed[name] = {key: channel.model_copy(update=keys.get(key, {})) for key, channel in table.items()}
        else:
            changed[name] = table.model_copy(update=keys)
    return replace(config, **changed)


def paper_rig(noise: float = 0.05, seed: int = 0, **controller: Any) -> Config:
    """Describe the paper's plant, with this sensor noise in cm. The keyword arguments are keys of `[controller]`."""
    config = parse_config(_PAPER_RIG, Path("the paper's plant"))
    return vary(config, sim={"noise": noise, "seed": seed}, controller=controller)


def standard_data(config: Config, hold: int = 1) -> Dataset:
    """Record the paper's experiment on the simulated rig, in open loop and from rest at the first plateau.

    Args:
        config: The rig. Its `[collect]` table must give the plateaus' `levels`, and the `amplitude` of the random
            binary signal on top of them. The simulator's seed also chooses that signal.
        hold: For how many samples each random bit is held.
    """
    table, actuators = config.collect, config.actuators.values()
    assert table.levels
    assert table.amplitude
    base = np.array([plateaus(table.levels, sample / table.samples) for sample in range(table.samples)])
    bits = np.random.default_rng(config.sim.seed).choice([-1, 1], (math.ceil(table.samples / hold), len(actuators)))
    u = base[:, None] + table.amplitude * np.repeat(bits, hold, axis=0)[: table.samples]
    u = np.clip(u, *np.transpose([actuator.range for actuator in actuators]))
    return record(vary(config, sim={"start_input": table.levels[0] / config.sim.pump_scale, "faults": []}), u)


def record(config: Config, u: Array) -> Dataset:
    """Record the simulated rig in open loop, under commands `u` of shape (rows,) or (rows, actuators)."""
    u = u.reshape(len(u), -1)
    rig, readings = simulated_rig(config), []
    for commands in u.tolist():
        readings.append(list(rig.read().values()))
        rig.write(dict(zip(config.actuators, commands, strict=True)))
        rig.advance(config.rig.sample_time)
    return Dataset(u, np.array(readings), tuple(config.actuators), tuple(config.sensors), config.rig.sample_time)


def at_rest(config: Config, setpoint: tuple[tuple[float, float], ...], *faults: ScheduledFault) -> Config:
    """Give a rig a new setpoint and faults, and start it at rest at the first level. Its pump must be linear."""
    sim = config.sim
    volts = sim.lower_outflow * math.sqrt(setpoint[0][1] / sim.level_scale) / sim.pump_gain
    return vary(
        config,
        sensors={config.controlled[0]: {"setpoint": setpoint}},
        sim={"start_input": volts, "faults": list(faults), "seed": sim.seed + _RUN_SEED_OFFSET},
    )


def tour(config: Config, data: Dataset, planner: Planner | None = None) -> Trace:
    """Follow TOUR, whose ramps the controller knows ahead of time."""
    return rollout(at_rest(config, TOUR), data, TOUR_SECONDS, steady=True, planner=planner)


def leak(config: Config, data: Dataset, planner: Planner | None = None, fault: ScheduledFault | None = None) -> Trace:
    """Hold 20 cm for 200 s. At 40 s the outflow grows by 20 %, unless another `fault` is given."""
    return rollout(at_rest(config, ((0, 20),), fault or _LEAK), data, 200, steady=True, planner=planner)


def steps(config: Config, data: Dataset, planner: Planner | None = None) -> Trace:
    """Hold 6 cm for 20 s, 25 cm for 60 s and 3 cm for 60 s. The controller does not know of the steps beforehand."""
    name = config.controlled[0]
    requests = {20: [Request("set", name, 25)], 80: [Request("set", name, 3)]}
    return rollout(at_rest(config, ((0, 6),)), data, 140, steady=True, planner=planner, requests=requests)


def overshoot(trace: Trace) -> float:
    """Return the larger overshoot in a run of `steps`, in per cent of that step."""
    rising = float(trace.errors[20:80].max()) / (25 - 6)
    falling = float(-trace.errors[80:].min()) / (25 - 3)
    return 100 * max(rising, falling)


def offset(trace: Trace) -> float:
    """Return the size of the mean error in a run's last 60 samples."""
    return abs(float(trace.errors[-_FINAL_SAMPLES:].mean()))


def final_travel(trace: Trace) -> float:
    """Return the sum of a pump's moves in a run's last 60 samples. With several pumps, it is the mean of their sums."""
    return float(travel(trace.u[-_FINAL_SAMPLES - 1 :]).mean())


def final_mean_move(trace: Trace) -> float:
    """Return the final travel per sample."""
    return final_travel(trace) / _FINAL_SAMPLES
