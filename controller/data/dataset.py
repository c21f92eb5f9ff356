"""The recording from which every controller, guard and study learns the rig. `controller.data.load` makes one."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.tank import RigModel, identify


@dataclass(frozen=True, eq=False)
class Dataset:
    """Evenly sampled rows, each of which holds the readings y(k) and the commands u(k) that were written after them.

    A gap, a missing value, a dropout or a join between files is a row of NaN in both arrays. Nothing may span one.
    For a configuration, `inputs` are all its actuators and `outputs` are those of its sensors that the data holds,
    which include every controlled one; both keep the configuration's order.
    """

    u: Array  # The commands, with shape (rows, inputs).
    y: Array  # The readings, with shape (rows, outputs).
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float  # The seconds between rows.
    source: str = "the data"  # The files' names, for use in messages.
    notices: tuple[str, ...] = ()  # These tell the user what was left out or changed.
    # For each output, the reading that an empty tank is likely to give, and the top of the sensor's dead zone.
    ends: tuple[tuple[float, float], ...] = ()
    rehearsed: bool = False  # True if any of it was recorded in a rehearsal, and so describes the simulator.

    @classmethod
    def recorded(cls, config: Config, rows: Array) -> "Dataset":
        """Make a dataset from rows that hold every sensor and then every actuator of the configuration."""
        y, u = np.hsplit(np.where(np.isnan(rows).any(axis=1, keepdims=True), np.nan, rows), [len(config.sensors)])
        return cls(u, y, tuple(config.actuators), tuple(config.sensors), config.rig.sample_time).on(config)

    @cached_property
    def plant(self) -> RigModel:
        """The tank model that fits this data. The fit is slow, so it is made once, when it is first needed."""
        return identify(self.u, self.y, self.ends)

    def on(self, config: Config) -> "Dataset":
        """Return a copy whose `ends` are those of the configuration's sensors."""
        sensors = [config.sensors[name] for name in self.outputs]
        return replace(self, ends=tuple((s.zero, -math.inf if s.dead_zone is None else s.dead_zone) for s in sensors))
