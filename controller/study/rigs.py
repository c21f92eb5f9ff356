"""Simulated rigs for studies and trials, and a way to record data on one with the experiment of `wdpc collect`.

The catalogue is the folder `config/rigs`: a configuration for each kind of rig that the controller must cope with.
`wdpc test` records its data with `collect`. The rest is shared by the tests and the benchmarks.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.config.load import load_config
from controller.config.model import Config
from controller.config.tables import CollectTable
from controller.data.dataset import Dataset
from controller.experiment.excitation import Excitation
from controller.files import shipped_path
from controller.lab.rollout import Trace, rollout
from controller.loop.cycle import CycleRecord, Request
from controller.loop.modes import Mode
from controller.study.tasks import vary
from sim.rig import SimulatedRig

CATALOGUE_FOLDER = shipped_path("config/rigs")
RIG_NAMES = sorted(path.stem for path in CATALOGUE_FOLDER.glob("*.toml"))

# The experiment ends by itself. This number of cycles only bounds the simulation.
_LONGEST_EXPERIMENT = 1_000_000
# Adding this to a seed gives noise that none of the small seeds of a study has given.
_FRESH_SEED_OFFSET = 1000


def catalogue_rig(name: str, seed: int = 0) -> Config:
    """Load one of RIG_NAMES, with the given seed for its simulator's noise."""
    return vary(load_config(CATALOGUE_FOLDER / f"{name}.toml"), sim={"seed": seed})


def small_rig(rim: float = 30.0, **sim: Any) -> Config:
    """Describe a bench-top rig: two equal tanks of `rim` cm, one sensor, and a 22 V pump with a dead band.

    The sensor's `max` and `trip` are at 80 and 90 % of the rim. There is no `[collect]` table, so the experiment finds
    its own levels. The keyword arguments replace keys of `[sim]`.
    """
    config = load_config(CATALOGUE_FOLDER / "bench-30cm.toml")
    config = replace(config, sensors={"level": config.sensors["level"]}, collect=CollectTable())
    limits = {"range": (-rim / 15, 1.1 * rim), "max": 0.8 * rim, "trip": 0.9 * rim, "rim": rim, "setpoint": ((0, 15),)}
    plant = {"pump_gain": 0.18, "dead_band": 1.5, "upper_outflow": 0.508, "upper_height": rim, "lower_height": rim}
    return vary(config, sensors={"level": limits}, actuators={"pump": {"range": (0, 22)}}, sim=plant | sim)


def with_fresh_noise(config: Config) -> Config:
    """Change the simulator's seed, so that a run does not meet the same noise as its data did."""
    return vary(config, sim={"seed": config.sim.seed + _FRESH_SEED_OFFSET})


def with_dead_zone(config: Config) -> Config:
    """Add the keys that a person must enter if the simulated sensor of a `small_rig` has a blind zone.

    They are the sensor's `dead_zone`, and the `fill_time` that `wdpc calibrate` would find, which is four fifths
    of the time in which the pump at its full 22 V would fill a tank with no outlet.
    """
    sim = config.sim
    if not sim.blind_zone:
        return config
    full_flow = 10 * sim.pump_gain * ((22 - sim.dead_band) / (10 - sim.dead_band)) ** sim.pump_curve
    fill_time = 0.8 * sim.lower_height * sim.slowdown / full_flow
    return vary(config, sensors={"level": {"dead_zone": sim.blind_zone}}, guards={"fill_time": fill_time})


def collect(config: Config, rig: SimulatedRig | None = None) -> tuple[Excitation, Dataset, Trace]:
    """Run the experiment of `wdpc collect` in the simulator, under the guards, until it ends or the rig trips.

    Args:
        config: The rig. Its `[sim]` table describes the simulator.
        rig: A simulator to use in place of a new one, for a caller that goes on using it afterwards.

    Returns:
        The finished experiment, the data that it recorded, and the whole run with its true levels.
    """
    excitation = Excitation(config)

    def next_requests(row: CycleRecord) -> list[Request] | None:
        commands = None if row.mode is Mode.TRIPPED else excitation.next(row)
        if commands is None:
            return None
        return [Request("set", name, value) for name, value in zip(config.actuators, commands, strict=True)]

    trace = rollout(config, None, _LONGEST_EXPERIMENT, steer=next_requests, rig=rig)
    # The first cycle comes before the experiment's first request.
    rows = np.array([(*row.levels, *row.written) for row in trace.rows[1:]])
    return excitation, Dataset.recorded(config, rows), trace


def collected_on_paper_plant(seed: int, noise: float = 0.05) -> tuple[Config, Dataset]:
    """Return the paper's plant with a `max` of 70 cm, and what `wdpc collect` records on it by default."""
    config = vary(catalogue_rig("delay", seed), sim={"delay": 0.0, "noise": noise})
    config = replace(config, collect=CollectTable())
    return config, collect(config)[1]
