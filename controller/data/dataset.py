"""Recorded data, ready for use."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Array
from controller.config.model import Config
from controller.tank import RigModel, identify


@dataclass(frozen=True, eq=False)
class Dataset:
    """Evenly sampled rows: y(k), and the u(k) written after it.

    A gap, a missing value, a dropout or a join between files is a row of NaN in both arrays. Nothing may span one.
    For a configuration, `inputs` are all its actuators and `outputs` are those of its sensors that the data holds,
    which include every controlled one; both keep the configuration's order.
    """

    u: Array
    y: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float
    source: str = "the data"  # the file names, for messages
    notices: tuple[str, ...] = ()  # what was left out or changed, in words for the user
    ends: tuple[tuple[float, float], ...] = ()  # each output's likely reading of an empty tank, and its dead zone
    rehearsed: bool = False  # whether any of it was recorded in a rehearsal, and so describes the simulator

    @classmethod
    def recorded(cls, config: Config, rows: Array) -> "Dataset":
        """From rows of every sensor and then every actuator."""
        y, u = np.hsplit(np.where(np.isnan(rows).any(axis=1, keepdims=True), np.nan, rows), [len(config.sensors)])
        return cls(u, y, tuple(config.actuators), tuple(config.sensors), config.rig.sample_time).on(config)

    @cached_property
    def plant(self) -> RigModel:
        return identify(self.u, self.y, self.ends)

    def on(self, config: Config) -> "Dataset":
        """With what the configuration says of the sensors' low ends."""
        sensors = [config.sensors[name] for name in self.outputs]
        return replace(self, ends=tuple((s.zero, -math.inf if s.dead_zone is None else s.dead_zone) for s in sensors))
