"""The rigs on which the guards are tried: the catalogue, harder ones beside it, and random ones."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

from controller.config.load import load_config
from controller.config.model import Config
from controller.data.dataset import Dataset
from controller.study.rigs import CATALOGUE_FOLDER, RIG_NAMES
from controller.study.tasks import standard_data, vary
from sim.plant import SimulatedPlant, tank_names

_HARDER: dict[str, Callable[[], Config]] = {
    "paper": lambda: _plain(100),
    "noise-free": lambda: _plain(100, noise=0.0),
    "noisy": lambda: _plain(100, noise=0.3),
    "coarse-and-quiet": lambda: _plain(100, noise=0.0, resolution=1.0),
    "strong-30cm": lambda: _plain(30, pump_gain=0.4),
    "paper-30cm": lambda: _plain(30),
    "weak-pump": lambda: _plain(100, pump_gain=0.15),
    "upper-at-rim": lambda: _plain(100, upper=True, upper_height=14.0),
}
NAMES = [*RIG_NAMES, *_HARDER]


@dataclass(frozen=True)
class Rig:
    name: str
    config: Config

    @cached_property
    def data(self) -> Dataset:
        return standard_data(self.config, hold=max(1, round(self.config.sim.slowdown / 2))).on(self.config)

    @property
    def pace(self) -> float:
        """Its time scale in cycles, over that of the paper's plant."""
        sim = self.config.sim
        return max(1.0, (4.0 if sim.process == "quadruple-tank" else sim.slowdown) / self.config.rig.sample_time)

    @property
    def trip(self) -> float:
        return self.config.sensors[self.config.controlled[0]].trip

    def levels(self, volts: float) -> list[float]:
        """Where the controlled sensors come to rest with every pump at `volts`."""
        sim = self.config.sim
        levels = SimulatedPlant(sim.model_copy(update={"start_input": volts})).levels
        return [levels[tank] * sim.level_scale for tank in tank_names(sim)[0]]

    def volts(self, share: float) -> float:
        """What holds the highest level at this share of the trip level, or comes nearest to it."""
        low, high = 0.0, next(iter(self.config.actuators.values())).range[1] / self.config.sim.pump_scale
        wanted = min(share * self.trip, max(self.levels(high)))
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if max(self.levels(middle)) < wanted else (low, middle)
        return high


@cache
def rig(name: str) -> Rig:
    """One of NAMES, or "random-N"."""
    if name.startswith("random-"):
        return Rig(name, _random(random.Random(name)))
    return Rig(name, _HARDER[name]() if name in _HARDER else load_config(CATALOGUE_FOLDER / f"{name}.toml"))


def _plain(height: float, upper: bool = False, **sim: float) -> Config:
    """Two tanks and a 22 V pump, with an experiment that reaches four fifths of the trip level."""
    config = load_config(CATALOGUE_FOLDER / "bench-30cm.toml")
    limits = {"range": (-3, height + 2), "trip": (0.75 if height > 50 else 0.9) * height, "max": None}
    config = vary(
        config,
        sensors={"level": limits, "upper": {**limits, "trip": height}},
        actuators={"pump": {"range": (0, 22)}},
        sim={"upper_height": height, "lower_height": height, **sim},
    )
    if not upper:
        del config.sensors["upper"]
    volts = [Rig("", config).volts(share) for share in (0.09, 0.35, 0.75)]
    amplitude = (volts[2] - max(config.sim.dead_band, 0)) / 7.5
    samples = 1000 if config.sim.slowdown < 4 else 3000
    return vary(config, collect={"levels": volts, "amplitude": amplitude, "samples": samples})


def _random(draw: random.Random) -> Config:
    height = draw.choice([30, 60, 100])
    sim = {
        "seed": draw.randrange(1000),
        "noise": draw.choice([0, 0.01, 0.05, 0.05, 0.1, 0.2]),
        "resolution": draw.choice([0, 0, 0, 0.01, 0.1, 0.5]),
        "pump_gain": draw.uniform(0.18, 0.4),
        "upper_outflow": draw.uniform(0.6, 1.5),
        "lower_outflow": draw.uniform(0.35, 0.7),
        "spill_share": draw.choice([0, 0.5]),
        "cone": draw.choice([1, 1, 1, 0.6, 0.4]),
        "slowdown": draw.choice([0.7, 1, 1, 1, 2, 4, 10]),
        "dead_band": draw.choice([0, 0, 2, 4]),
        "pump_curve": draw.choice([1, 1, 0.75, 1.3]),
        "delay": draw.choice([0, 0, 0, 1, 2.5, 5]),
    }
    return _plain(height, upper=draw.random() < 0.25, **sim)
