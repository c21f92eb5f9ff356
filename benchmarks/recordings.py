"""Makes the kinds of data that labs have. Each comes with its simulated rig, and a tour to score a controller on.

The real records are read from ../shared/data. Their rig is the simulator that `wdpc fit` finds for them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.lab.rollout import Trace, rollout, simulated_rig
from controller.report import scores
from controller.study import tasks
from controller.study.fit import fit_simulator
from controller.study.rigs import collect, collected_on_paper_plant, small_rig

SHARED = Path(__file__).parent.parent.parent / "shared" / "data"
# A tour rests at each of its five levels between a pair of these times, in samples, and ramps in between.
_TIMES = (0, 60, 90, 160, 200, 280, 350, 400, 430, 480)
# A simulated recording has this many rows.
_ROWS = 1000


@dataclass(frozen=True)
class Recording:
    """Data, and the configuration of its rig, which rests at the first level of the tour."""

    config: Config
    data: Dataset

    def tour(self, **controller) -> Trace:
        config = tasks.vary(self.config, controller=controller)
        return rollout(config, self.data, config.schedule_cycles - 1, steady=True)


def _touring(config: Config, data: Dataset, levels: tuple[float, ...]) -> Recording:
    """Give the rig a tour through these levels, and start it with the input that holds the first."""
    sim, period = config.sim, config.rig.sample_time
    points = tuple(zip((period * time for time in _TIMES), np.repeat(levels, 2).tolist(), strict=True))
    height = 10 * ((levels[0] - sim.level_offset) / (10 * sim.level_scale)) ** (1 / sim.level_curve)
    drive = (sim.lower_outflow * math.sqrt(height) / (10 * sim.pump_gain)) ** (1 / sim.pump_curve)
    start = {"start_input": sim.dead_band + (10 - sim.dead_band) * drive, "start_level": None, "seed": sim.seed + 1000}
    return Recording(tasks.vary(config, sensors={"level": {"setpoint": points}}, sim=start), data)


def paper_plant(seed: int, noise: float = 0.05) -> Recording:
    """Return the paper's plant, with the data that `wdpc collect` records on it by default."""
    config, data = collected_on_paper_plant(seed, noise)
    return Recording(tasks.at_rest(config, tasks.TOUR), data)


def _bench(record: Callable[[Config, np.random.Generator], Dataset], seed: int) -> Recording:
    """Return a rig of two equal 30 cm tanks, with the data that `record` makes on it."""
    config = small_rig(pump_gain=0.2126, start_input=7.0, seed=seed)
    return _touring(config, record(config, np.random.default_rng(seed)).on(config), (5, 13, 20, 10, 4))


def _plateaus(config: Config, _: np.random.Generator) -> Dataset:
    return tasks.standard_data(tasks.vary(config, collect={"levels": [5.5, 8.5, 11.0], "amplitude": 2.0}))


def _collected(config: Config, _: np.random.Generator) -> Dataset:
    return collect(tasks.vary(config, sim={"start_input": 0.0}))[1]


def _smooth_input(random: np.random.Generator) -> np.ndarray:
    waves = np.sin(np.outer(np.arange(_ROWS), random.uniform(0.005, 0.2, 30)) + random.uniform(0, 2 * np.pi, 30))
    return (8 + 0.5 * waves.sum(axis=1)).clip(0.5).round(3)


def _smooth(config: Config, random: np.random.Generator) -> Dataset:
    return tasks.record(config, _smooth_input(random))


def _steps(config: Config, random: np.random.Generator, count: int = 8) -> Dataset:
    return tasks.record(config, np.repeat(random.permutation(np.linspace(5, 11, count)), _ROWS // count))


def _log(config: Config, pump: Callable[[int, float], float], outlet: Callable[[int], float]) -> Dataset:
    """Log a run. `pump(row, level)` gives each command, and `outlet(row)` the share by which the outlet is wider."""
    rig, rows = simulated_rig(config), []
    for row in range(_ROWS):
        level = rig.read()["level"]
        rows.append((level, command := pump(row, level)))
        rig.write({"pump": command})
        rig.plant.leak["lower"] = outlet(row)
        rig.advance(1)
    return Dataset.recorded(config, np.array(rows))


def _wandering(config: Config, random: np.random.Generator) -> Dataset:
    """Record a smooth input, while the outlet wanders by 3 % with a time constant of 100 s."""
    u, kept = _smooth_input(random), math.exp(-1 / 100)
    wander = np.convolve(random.normal(0, 0.03 * math.sqrt(1 - kept**2), _ROWS), kept ** np.arange(_ROWS))
    return _log(config, lambda row, _: float(u[row]), lambda row: float(wander[row]))


def _pi_log(config: Config, random: np.random.Generator) -> Dataset:
    """Log a slow PI controller that follows eight setpoints."""
    setpoints = np.repeat(random.permutation(np.linspace(4, 20, 8)), _ROWS // 8)
    integral = 7.0

    def pump(row: int, level: float) -> float:
        nonlocal integral
        integral += 0.012 * (setpoints[row] - level)
        return float(np.clip(integral + 0.3 * (setpoints[row] - level), 0, 22))

    return _log(config, pump, lambda _: 0.0)


@cache
def _real_rig(name: str) -> tuple[Config, list[Dataset]]:
    """Return a real rig's records, and a simulator that is fitted to the last. Levels are in volts, with no limits."""
    if name == "cascaded":
        table = np.genfromtxt(SHARED / "cascaded_tanks.csv", delimiter=",", skip_header=1)
        period, records = 4.0, [table[:, [2, 0]], table[:, [3, 1]]]
    else:
        period, records = 1.0, [np.loadtxt(SHARED / "pilot_plant_training.csv", delimiter=",", skiprows=1)[:, [2, 1]]]
    level = {"range": (-1, 10.5), "rim": None, "trip": None, "max": None, "setpoint": ((0, 3),)}
    config = tasks.vary(
        small_rig(), rig={"sample_time": period}, sensors={"level": level}, actuators={"pump": {"range": (0, 10)}}
    )
    datasets = [Dataset.recorded(config, rows) for rows in records]
    return replace(config, sim=fit_simulator(config, datasets[-1]).table), datasets


def _real(name: str, record: int, seed: int) -> Recording:
    config, datasets = _real_rig(name)
    low, high = np.quantile(datasets[record].y, (0.05, 0.75))
    levels = low + (high - low) * np.array([0.06, 0.56, 1, 0.38, 0])
    return _touring(tasks.vary(config, sim={"seed": seed}), datasets[record], tuple(levels.tolist()))


KINDS: dict[str, Callable[[int], Recording]] = {
    "paper's plant, collect's data": paper_plant,
    "the same at 0.2 cm of noise": partial(paper_plant, noise=0.2),
    "30 cm rig, the paper's experiment": partial(_bench, _plateaus),
    "30 cm rig, collect's data": partial(_bench, _collected),
    "smooth input": partial(_bench, _smooth),
    "wandering outlet": partial(_bench, _wandering),
    "eight steps": partial(_bench, _steps),
    "four steps": partial(_bench, partial(_steps, count=4)),
    "PI loop's log": partial(_bench, _pi_log),
    "Cascaded Tanks, first record": partial(_real, "cascaded", 0),
    "Cascaded Tanks, second record": partial(_real, "cascaded", 1),
    "pilot plant": partial(_real, "pilot", 0),
}


def travel(trace: Trace) -> float:
    """Return Σ |Δu|, how far the pump's command has moved in all."""
    return float(scores.travel(trace.u).sum())


def error(trace: Trace) -> float:
    """Return Σ (y − r)², on the true level."""
    return scores.cost(trace.errors)
